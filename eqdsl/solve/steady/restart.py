"""Continues a run from the values of an earlier result, which are matched by name.

A result holds only what the model declares. The state that the compiler adds, such as the truth of each condition and
the count of a `sample`, is worked out again from those values.
"""

from __future__ import annotations

import json
import math
import os
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from eqdsl.base.arrays import SymbolIds, Values, join
from eqdsl.base.diagnostics import EqdslError, listing, warn
from eqdsl.base.graphs import without
from eqdsl.base.quantities import quantity
from eqdsl.compiler.case import Case
from eqdsl.io.text import read_source
from eqdsl.ir.calculus import derivative
from eqdsl.ir.expressions import ONE
from eqdsl.ir.model import Flag, Kind
from eqdsl.results.signals import Signals
from eqdsl.results.simulation import Simulation
from eqdsl.results.solution import Solution
from eqdsl.results.statistics import parse_statistic
from eqdsl.solve.nonlinear.initialization import instant
from eqdsl.structure.sorting.blt import compute, upstream
from eqdsl.structure.symbols import Role

STEADY = "steady"
CHOICES = 'give "steady", or the JSON file that `simulate -o` or `steady -o` wrote'
MAX_NAMED = 6


@dataclass(frozen=True, eq=False)
class InitialState:
    """What a run starts from, in place of the model's own conditions."""

    values: Mapping[str, float] | None  # by name; None for the model's steady state
    time: float | None = None  # None if the values are those of a steady state
    source: str = ""  # for messages
    signals: Signals | None = None  # the run's inputs, which may have a step at its start


def read_initial(given: Any, signals: Signals | None = None) -> InitialState | None:
    """From "steady", the path of a JSON file, or a result."""
    if given is None or isinstance(given, InitialState):
        return given
    if isinstance(given, str) and given == STEADY:
        return InitialState(None, signals=signals)
    if isinstance(given, str | os.PathLike):
        return _from_file(Path(given))
    if isinstance(given, Simulation):
        names, symbols = given.flat.select(None)
        table = given.history.symbols
        stored = given.history.outputs.stored
        derivatives = stored[(table.role[stored] == Role.DER) & (table.kind[stored] == Kind.CONTINUOUS)]
        numbers = given.last(join([symbols, derivatives])).tolist()
        values = dict(zip([*names, *table.names(derivatives)], numbers, strict=True))
        return InitialState(values, float(given.time[-1]), "the earlier result")
    if isinstance(given, Solution) and hasattr(given, "vector"):
        names, symbols = given.flat.select(None)
        return InitialState(dict(zip(names, given.vector[symbols].tolist(), strict=True)), None, "the steady state")
    raise EqdslError(f"a run cannot start from a {type(given).__name__}", None, f"{CHOICES}, or a result of those")


def _from_file(path: Path) -> InitialState:
    if not path.exists():
        raise EqdslError(f"there is no file '{path}' to start from", None, CHOICES)
    try:
        data = json.loads(read_source(path).text)
    except (ValueError, RecursionError) as error:
        raise EqdslError(f"'{path}' is not JSON: {error}", None, CHOICES) from None
    if not isinstance(data, dict) or not isinstance(data.get("values"), dict):
        raise EqdslError(f"'{path}' has no \"values\" to start from", None, CHOICES)
    time = data.get("time")
    if time is not None and not _is_number(time):
        raise EqdslError(f"the \"time\" in '{path}' is not a number", None, CHOICES)
    values = {name: float(value) for name, value in data["values"].items() if _is_number(value)}
    return InitialState(values, None if time is None else float(time), f"'{path}'")


def _is_number(value: Any) -> bool:
    try:
        return isinstance(value, int | float) and math.isfinite(value)
    except OverflowError:
        return False


def resume(case: Case, values: Values, initial: InitialState) -> None:
    """Fills in the states, the discrete variables and the tears. The parameters and inputs stay those of this run."""
    compiled = case.compiled
    system = compiled.system
    symbols, numbers = _match(case, values, initial)
    is_variable = np.isin(compiled.symbols.kind[symbols], (Kind.CONTINUOUS, Kind.DISCRETE))
    unknown = join([system.selection.independent, system.running.blt.tears])
    values[unknown] = compiled.symbols.starts(values, unknown)
    values[symbols[is_variable]] = numbers[is_variable]
    compute(system.selection.starts(), values)

    is_changed = ~is_variable & ~np.isclose(values[symbols], numbers, 1e-12, 0)
    _warn_of_other_parameters(case, initial, symbols[is_changed], numbers[is_changed])
    if len(system.running.discretes):
        earlier = _with_earlier_parameters(case, values, symbols[~is_variable], numbers[~is_variable])
        _restore_hidden_state(case, earlier, symbols[is_variable])
        running = system.running
        hidden = without(running.discretes, symbols)
        hidden = hidden[compiled.symbols.role[hidden] != Role.HELPER]  # those are the flags of failed checks
        values[hidden] = earlier[hidden]


def _match(case: Case, values: Values, initial: InitialState) -> tuple[SymbolIds, Values]:
    """The symbols that have a value, and those values. Says which names differ."""
    assert initial.values is not None
    flat = case.flat
    symbol_of = case.compiled.kept("symbols by name", lambda: _symbols_by_name(case))
    given = {name: value for name, value in initial.values.items() if name in symbol_of}
    symbols = np.array([symbol_of[name] for name in given], int)
    numbers = np.array(list(given.values()), float)
    table = case.compiled.symbols
    lacking = without(_needed(case), symbols)
    derivatives = lacking[table.role[lacking] == Role.DER]
    if len(derivatives):
        rates = np.zeros(len(derivatives))  # at rest
        if initial.time is not None:
            rates = _rates(case, values, symbols, numbers)[derivatives]
        is_known = np.isfinite(rates)
        symbols = np.append(symbols, derivatives[is_known])
        numbers = np.append(numbers, rates[is_known])
        lacking = without(lacking, symbols)

    foreign = [
        name
        for name in initial.values
        if name not in symbol_of and not (name.startswith("der(") or parse_statistic(name))
    ]
    has_foreign = f"has {listing(foreign, MAX_NAMED)}, which {flat.name} does not"
    if len(lacking):
        message = f"{initial.source} lacks {table.listing(lacking, MAX_NAMED)}, which {flat.name} needs to go on"
        remedy = "write it from this model, with the same sizes, and without --select"
        if (table.role[lacking] == Role.DER).all():
            remedy = f"a result holds only variables, so declare one for it: rate = {table.name(int(lacking[0]))}"
        raise EqdslError(f"{message}; it {has_foreign}" if foreign else message, table.span(int(lacking[0])), remedy)

    differences = [has_foreign] if foreign else []
    absent = without(np.array(list(symbol_of.values()), int), symbols)
    absent = absent[absent < flat.size]
    was_selected = not (table.kind[symbols] == Kind.PARAMETER).any()
    if len(absent) and not was_selected:
        differences.append(f"lacks {table.listing(absent, MAX_NAMED)}")
    if differences:
        message = f"{initial.source} may be from another model: it {', and '.join(differences)}"
        warn(message, flat.span, "the run starts from the names that both have")
    return symbols, numbers


def _rates(case: Case, values: Values, symbols: SymbolIds, numbers: Values) -> Values:
    """By symbol, each derivative that one equation gives from these numbers, as der(x) = v does. Else NaN."""
    system = case.compiled.system
    is_derivative = system.symbols.role == Role.DER
    is_derivative &= system.symbols.kind == Kind.CONTINUOUS
    known = np.where(system.symbols.kind == Kind.CONTINUOUS, np.nan, values[: len(system.symbols)])
    known[is_derivative] = 0
    known[symbols] = numbers
    rates = np.full(len(known), np.nan)
    for family in system.equations:
        has_one = is_derivative[family.symbols].sum(axis=1) == 1
        for slot in family.expr.slots:
            rows = family.take(has_one & is_derivative[family.symbols[:, slot]])
            if not len(rows):
                continue
            factor = derivative(family.expr, {slot: ONE})
            if slot not in factor.slots:  # the equation is linear in it
                with np.errstate(all="ignore"):
                    found = -rows.evaluate(known) / rows.evaluate(known, factor)
                is_found = np.isfinite(found)
                rates[rows.symbols[is_found, slot]] = found[is_found]
    return rates


def _symbols_by_name(case: Case) -> dict[str, int]:
    names, symbols = case.flat.select(None)
    system = case.compiled.system
    unknowns = join([system.selection.independent, system.running.blt.tears])
    derivatives = unknowns[system.symbols.role[unknowns] == Role.DER]
    return dict(zip([*names, *system.symbols.names(derivatives)], join([symbols, derivatives]).tolist(), strict=True))


def _needed(case: Case) -> SymbolIds:
    """What the model declares and cannot compute: its states, its memory, and what the initial equations set."""
    system = case.compiled.system
    selection = system.selection
    _, sources = upstream(selection.starts(), [selection.states], len(system.symbols))
    sources = sources[system.symbols.kind[sources] == Kind.CONTINUOUS]
    needed = np.unique(join([sources, system.running.remembered_discretes, system.initial_parameters]))
    is_hidden = case.flat.flagged(Flag.HIDDEN)[system.symbols.declared(needed)]
    return needed[~is_hidden & np.isin(system.symbols.role[needed], (Role.DECLARED, Role.DER))]


def _warn_of_other_parameters(case: Case, initial: InitialState, changed: SymbolIds, numbers: Values) -> None:
    """A parameter that was set for the earlier run, and is not set for this one, is easily forgotten."""
    flat = case.flat
    if not len(changed):
        return
    names = [*case.compiler.model_source.parameters, *case.parameters]
    found = (flat.find(name) for name in names)
    chosen = np.union1d(case.held, join(symbols for symbols in found if symbols is not None))
    following = join(assignment.targets for assignment in case.compiled_model.following(chosen, chosen))
    is_forgotten = ~np.isin(changed, join([chosen, following])) & (flat.kinds[changed] == Kind.PARAMETER)
    if is_forgotten.any():
        symbol = int(changed[is_forgotten][0])
        variable = flat.variable(symbol)
        before = quantity(numbers[is_forgotten][0], variable)
        now = quantity(case.values[symbol], variable)
        message = f"'{flat.name_of(symbol)}' is {before} in {initial.source}, but {now} in this run"
        warn(message, variable.span, "parameters are not taken over; set it again, to either value")


def _with_earlier_parameters(case: Case, values: Values, symbols: SymbolIds, numbers: Values) -> Values:
    """A condition that only the new parameters or inputs make true is then an event at the start of the run."""
    earlier = values.copy()
    earlier[symbols] = numbers
    compute(case.compiled_model.following(symbols, symbols), earlier)
    clocks = join(family.inputs for family in case.compiled.system.running.timed_relations)
    earlier[clocks] = values[clocks]  # a sample counts in its new period
    return earlier


def _restore_hidden_state(case: Case, values: Values, known: SymbolIds) -> None:
    """Lets an event pass while the known variables are held, so that only the compiler's own can change."""
    compiled = case.compiled
    system = compiled.system
    running = system.running
    pre = compiled.symbols.pre

    # The initial equations say how many samples lie before this time.
    hidden = without(running.remembered_discretes, known)
    at_start = values.copy()
    compute(upstream(system.initial.blt.assignments, [pre[hidden]], len(values))[0], at_start)
    values[hidden] = np.nan_to_num(at_start[pre[hidden]])
    for family in running.relations:
        values[family.targets] = family.evaluate(values, family.definition)

    events = instant(compiled, compiled.running)
    events.recall(values)
    held = join([system.selection.states, pre[np.intersect1d(running.remembered_discretes, known)]])
    held_values = values[held]

    def solve(values: Values) -> bool:
        values[held] = held_values
        return events.loops.solve(values)

    events.settle(values, "the earlier values do not fit the model's conditions", solve)

"""What the structural analysis made of a model."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from eqdsl.base.arrays import SymbolIds, Values, join, partition
from eqdsl.base.diagnostics import EqdslError, Span, issue_warning
from eqdsl.compiler.case import Case
from eqdsl.solve.nonlinear import initialization
from eqdsl.solve.nonlinear.conflicts import Conflict
from eqdsl.solve.settings import Settings
from eqdsl.structure.singular import plainest_first, spans
from eqdsl.structure.symbols import Role, Symbols
from eqdsl.structure.system import System

MAX_NAMES_IN_REASON = 5


class Differentiated(NamedTuple):
    """An equation that index reduction differentiated."""

    span: Span | None
    times: int
    reason: str
    count: int  # type: ignore[assignment]  # of scalar equations


class Loop(NamedTuple):
    """Equations that must be solved together."""

    variables: list[str]
    iterated: list[str]  # the tears
    spans: list[Span]
    linear: bool


@dataclass(frozen=True)
class Explanation:
    equations: int
    index: int
    states: list[str]  # one for each degree of freedom
    dynamic_states: list[str]  # all of these are integrated, and kept on their constraints
    conserved: dict[str, list[str]]  # each sum that is integrated in place of a state, and the variables in it
    differentiated: list[Differentiated]
    loops: list[Loop]
    assumed: list[tuple[str, float]]  # the start values that are used although they are not fixed
    events: list[Span]


def explain(case: Case) -> Explanation:
    """Raises if the conditions at the start contradict each other."""
    system = case.compiled.system
    symbols = system.symbols
    settings = Settings(intervals=1).resolved(case.flat)
    values = initialization.blank(case, symbols, settings.start_time, settings.length)
    if system.initial.redundant:
        _check_start(case, values)
    return Explanation(
        equations=case.flat.equation_count,
        index=system.reduction.index,
        states=symbols.names(system.selection.independent),
        dynamic_states=symbols.names(system.selection.projected),
        conserved=_conserved(system),
        differentiated=_differentiated(system),
        loops=_loops(system),
        assumed=initialization.assumed_starts(case, values),
        events=list(dict.fromkeys(map(symbols.span, system.running.relation_symbols.tolist()))),
    )


def _check_start(case: Case, values: Values) -> None:
    """Only the solution can show whether redundant conditions agree."""
    try:
        initialization.initialise(case, values)
    except Conflict:
        raise
    except EqdslError as error:  # the model may still be fine with its real inputs
        issue_warning(replace(error.diagnostics[0], severity="warning"))


def _conserved(system: System) -> dict[str, list[str]]:
    symbols = system.symbols
    sums = {}
    for family in system.selection.conservation.definitions:
        for total, terms in zip(family.targets.tolist(), family.inputs, strict=True):
            sums[symbols.name(total)] = symbols.names(np.unique(terms[symbols.varies(terms)]))
    return sums


def _differentiated(system: System) -> list[Differentiated]:
    symbols = system.symbols
    reduction = system.reduction
    constraints = system.constraints
    numbers = np.flatnonzero(reduction.times)
    found = []
    for positions in partition(np.column_stack([reduction.origins[numbers], reduction.times[numbers]])):
        first = numbers[positions[0]]
        origin = reduction.origins[first]
        tied = next(step.tied for step in reduction.rounds if origin in step.origins)
        own = join(family.symbols[family.origins == origin] for family in constraints)
        reason = _reason(symbols, tied, np.intersect1d(own, tied))
        found.append(Differentiated(symbols.origin(origin).span, int(reduction.times[first]), reason, len(positions)))
    return found


def _reason(symbols: Symbols, tied: SymbolIds, in_equation: SymbolIds) -> str:
    """`tied` are the states of a whole constraint, of which some may stand in this equation."""
    if not len(in_equation):
        return f"it is part of a constraint on {symbols.listing(plainest_first(symbols, tied), MAX_NAMES_IN_REASON)}"
    names = symbols.listing(plainest_first(symbols, in_equation), MAX_NAMES_IN_REASON)
    if len(in_equation) == 1:
        return f"it constrains {names}, whose derivative is needed"
    return f"it constrains {names}, which cannot all be free states"


def _loops(system: System) -> list[Loop]:
    symbols = system.symbols
    blt = system.running.blt
    is_tear = symbols.mask(blt.tears)
    nonlinear = set(blt.nonlinear.tolist())
    loops = []
    for rows in partition(blt.loops[:, 0]):
        numbers, unknowns, origins = blt.loops[rows].T
        unknowns = np.sort(unknowns[symbols.role[unknowns] != Role.HELPER])
        loop = Loop(
            variables=symbols.names(unknowns),
            iterated=symbols.names(unknowns[is_tear[unknowns]]),
            spans=spans(symbols, origins),
            linear=numbers[0] not in nonlinear,
        )
        loops.append(loop)
    return loops

"""Finds consistent values for the start of a run."""

from __future__ import annotations

import numpy as np

from eqdsl.backend.compiled import CompiledSystem
from eqdsl.backend.instant import Kernels
from eqdsl.backend.zero_crossings import NEVER
from eqdsl.base.arrays import Array
from eqdsl.base.diagnostics import EqdslError, note, warn
from eqdsl.base.graphs import without
from eqdsl.compiler.case import Case
from eqdsl.ir.families import Family, select_rows
from eqdsl.ir.model import BLEND, HORIZON, INITIAL, TIME, Kind
from eqdsl.solve.nonlinear.event_iteration import EventIteration
from eqdsl.structure.singular import equation_notes, singular
from eqdsl.structure.sorting.blt import compute, upstream
from eqdsl.structure.symbols import Role, Start, Symbols
from eqdsl.structure.system import System

FAILURE = "the start values cannot be found"
AGREEMENT = 1e-8


class Conflict(EqdslError):
    """The conditions at the start contradict each other."""


def instant(compiled: CompiledSystem, kernels: Kernels) -> EventIteration:
    return compiled.kept(kernels, lambda: EventIteration(kernels))


def blank(case: Case, symbols: Symbols, time: float, horizon: float) -> Array:
    """The parameters and inputs, with zero for every variable."""
    values = np.nan_to_num(symbols.value)
    values[: len(case.values)] = np.where(symbols.kind[: len(case.values)] == Kind.PARAMETER, case.values, 0)
    inputs = case.inputs
    values[inputs] = np.where(np.isnan(case.values[inputs]), symbols.starts(values, inputs), case.values[inputs])
    values[[TIME, HORIZON, BLEND, case.compiled.system.running.next_knot]] = time, horizon, 1, NEVER
    return values


def warn_of_open_inputs(case: Case, values: Array, driven: Array) -> None:
    for symbol in without(case.inputs[np.isnan(case.values[case.inputs])], driven)[:5].tolist():
        message = f"the input '{case.flat.name_of(symbol)}' has no value, so {values[symbol]:g} is used"
        warn(message, case.flat.variable(symbol).span, "set it like a parameter, or drive it from a table")


def initialise(case: Case, values: Array, guess: Array | None = None) -> None:
    """Fills in the states, the discrete variables and the guesses for the tears."""
    compiled = case.compiled
    system, solver = compiled.system, instant(compiled, compiled.starting)
    values[INITIAL] = 1
    _guess(case, values)
    if guess is not None:
        searched = np.append(solver.tears, system.starting.relation_symbols)
        values[searched] = guess[searched]
    elif compiled.kept("homotopy", lambda: _uses_homotopy(system)):
        direct = values.copy()
        _follow_homotopy(solver, values)
        _warn_of_another_root(solver, direct, values)
    solver.settle(values, FAILURE, lambda values: solver.solve(values, warm=False))
    if system.initial.surplus:
        _refuse_conflicts(system, values.copy())
    values[INITIAL] = 0


def _guess(case: Case, values: Array) -> None:
    problem = case.compiled.system.starting
    symbols, tears = problem.symbols, problem.blt.tears
    declared = tears[symbols.role[tears] == Role.DECLARED]
    values[tears] = symbols.starts(values, tears)
    if len(declared):
        low, high = (case.attribute(name)[declared] for name in ("min", "max"))
        values[declared] = np.fmin(np.fmax(values[declared], low), high)
    for family in problem.relations:
        guesses = values.copy()
        unknown = family.symbols[np.isin(symbols.kind[family.symbols], (Kind.DISCRETE, Kind.CONTINUOUS))]
        guesses[unknown] = symbols.starts(values, unknown)
        values[family.targets] = family.evaluate(guesses, family.definition)


def _uses_homotopy(system: System) -> bool:
    blt = system.starting.blt
    return BLEND in upstream(blt.assignments, (g.symbols for g in blt.residuals), len(system.symbols))[1]


def _follow_homotopy(solver: EventIteration, values: Array) -> None:
    """From the simplified equations to the actual ones. If the path is lost, the end is tried from there."""
    blend, step, nominal = 0.0, 0.0, solver.nominal(values)

    def solve(trial: Array) -> bool:
        return solver.newton.solve(trial, nominal, 8) if step else solver.solve(trial, warm=False)

    while blend < 1:
        trial = values.copy()
        trial[BLEND] = min(1, blend + step)
        try:
            solver.settle(trial, FAILURE, solve)
            values[:], blend, step = trial, trial[BLEND], min(0.1, 2 * step) or 0.1
        except EqdslError:
            if (step := step / 4) < 1e-6:
                break
    values[BLEND] = 1


def _warn_of_another_root(solver: EventIteration, direct: Array, followed: Array) -> None:
    """Where start values and homotopy disagree, tools differ in which they follow."""
    symbols, tears = solver.symbols, solver.tears
    try:
        solver.settle(direct, FAILURE, lambda values: solver.newton.solve(values, solver.nominal(values)))
    except EqdslError:
        return
    differs = ~np.isclose(direct[tears], followed[tears], 1e-4, 1e-6 * solver.nominal(direct))
    for tear in tears[differs & (symbols.confidence[tears] >= Start.GIVEN)][:1].tolist():
        found = f"homotopy leads to {followed[tear]:.6g}, which is used, and the start values to {direct[tear]:.6g}"
        message = f"the start has several solutions for '{symbols.name(tear)}': {found}"
        warn(message, symbols.span(tear), "give a start value near the solution that you want")


def assumed_starts(case: Case, values: Array) -> list[tuple[str, float]]:
    """The variables that nothing determines at the start, and the values that they were given."""
    symbols, assumed = case.compiled.symbols, case.compiled.system.initial.assumed
    assumed = assumed[~case.flat.flagged("hidden")[symbols.declared(assumed)]] if len(assumed) else assumed
    return list(zip(symbols.names(assumed), symbols.starts(values, assumed).tolist(), strict=True))


def _refuse_conflicts(system: System, values: Array) -> None:
    """More conditions than freedoms are fine, as long as they agree."""
    surplus, position = system.initial.surplus, 0
    compute(upstream(system.initial.blt.assignments, (g.symbols for g in surplus), len(values))[0], values)
    for family in surplus:
        size = np.abs(values[family.symbols]).max(axis=1, initial=0)
        for row in np.flatnonzero(~(np.abs(family.evaluate(values)) <= AGREEMENT * size + 1e-12))[:1]:
            raise _conflict(system, position + row, values)
        position += len(family)


def _conflict(system: System, position: int, values: Array) -> EqdslError:
    symbols = system.symbols
    row: Family = next(select_rows(system.initial.surplus, np.array([position])))[1]
    origin, rivals = int(row.origins[0]), system.initial.rivals(position)
    miss, span = row.evaluate(values)[0], symbols.origin(origin).span
    message = f"this condition at the start contradicts the others, by {abs(miss):.6g}"
    if origin < 0:
        holder = row.symbols[0, 1:]
        wanted = values[holder[0]] if len(holder) else 0
        message = f"'{symbols.name(~origin)}' is fixed to start at {wanted:.9g}, but must be {wanted + miss:.9g}"
    others = np.unique(~rivals[rivals < 0])
    if len(others):
        message = f"conflicting start values: {message} given the fixed start of {symbols.listing(others)}"
    elif origin < 0 and system.reduction.rounds and np.isin(system.reduction.rounds[0].origins, rivals).all():
        # No freedom is left to the variable at all, which is more likely a slip in the equations.
        first = system.reduction.rounds[0]
        error = singular(symbols, first.origins, first.crowded, first.loose)
        (found,) = error.diagnostics
        return Conflict(found.message, found.span, found.remedy, [*found.notes, note(f"as written, {message}", span)])
    remedy = "drop fixed = true from one of them, or remove an initial equation"
    return Conflict(message, span, remedy, equation_notes(symbols, rivals, "this takes part"))

"""Finds consistent values for the start of a run, from the initial equations and the start values."""

from __future__ import annotations

import numpy as np

from eqdsl.backend.compiled import CompiledSystem
from eqdsl.backend.event_policy import NEVER
from eqdsl.backend.instant import Kernels
from eqdsl.base.arrays import SymbolIds, Values
from eqdsl.base.diagnostics import EqdslError, Interrupted, warn
from eqdsl.base.graphs import without
from eqdsl.base.log import logger
from eqdsl.compiler.case import Case
from eqdsl.ir.model import BLEND, HORIZON, INITIAL, TIME, Flag, Kind
from eqdsl.solve.nonlinear.conflicts import refuse_conflicts
from eqdsl.solve.nonlinear.continuation import Continuation
from eqdsl.solve.nonlinear.event_iteration import EventIteration
from eqdsl.solve.nonlinear.ranges import Ranges, ranges_of
from eqdsl.structure.sorting.blt import upstream
from eqdsl.structure.symbols import StartQuality, Symbols
from eqdsl.structure.system import System

FAILURE = "the start values cannot be found"
MAX_OPEN_INPUTS = 5  # that are named in warnings
MAX_BLEND_STEP = 0.1


def instant(compiled: CompiledSystem, kernels: Kernels) -> EventIteration:
    """The one solver of a problem, which keeps its compiled loops from run to run."""
    return compiled.kept(kernels, lambda: EventIteration(kernels))


def blank(case: Case, symbols: Symbols, time: float, horizon: float) -> Values:
    """The parameters and inputs, with zero for every variable."""
    values = np.where(np.isfinite(symbols.value), symbols.value, 0)
    is_parameter = symbols.kind[: len(case.values)] == Kind.PARAMETER
    values[: len(case.values)] = np.where(is_parameter, case.values, 0)
    if len(case.inputs):
        defaults = case.values[case.inputs]
        values[case.inputs] = np.where(np.isnan(defaults), symbols.starts(values, case.inputs), defaults)
    values[TIME] = time
    values[HORIZON] = horizon
    values[BLEND] = 1
    values[case.compiled.system.running.next_knot] = NEVER
    return values


def warn_of_open_inputs(case: Case, values: Values, driven: SymbolIds) -> None:
    open_inputs = case.inputs[np.isnan(case.values[case.inputs])]
    for symbol in without(open_inputs, driven)[:MAX_OPEN_INPUTS].tolist():
        message = f"the input '{case.flat.name_of(symbol)}' has no value, so {values[symbol]:g} is used"
        warn(message, case.flat.variable(symbol).span, "set it like a parameter, or drive it from a table")


def assumed_starts(case: Case, values: Values) -> list[tuple[str, float]]:
    """The variables that nothing determines at the start, and the values that they were given."""
    symbols = case.compiled.symbols
    assumed = case.compiled.system.initial.assumed
    if len(assumed):
        assumed = assumed[~case.flat.flagged(Flag.HIDDEN)[symbols.declared(assumed)]]
    return list(zip(symbols.names(assumed), symbols.starts(values, assumed).tolist(), strict=True))


def initialise(case: Case, values: Values, guess: Values | None = None) -> None:
    """Fills in the states, the discrete variables and the tears. `guess` takes the place of the start values."""
    compiled = case.compiled
    system = compiled.system
    solver = instant(compiled, compiled.starting)
    values[INITIAL] = 1
    if len(solver.loops.tears) or len(system.starting.discretes):
        ranges = ranges_of(system.symbols, values)
        _guess_from_start_values(system, values, ranges)
        if guess is not None:
            searched = np.append(solver.loops.tears, system.starting.relation_symbols)
            values[searched] = guess[searched]
        if guess is None and compiled.kept("homotopy", lambda: _uses_homotopy(system)):
            _solve_by_homotopy(solver, values, ranges)
        else:
            _solve(solver, values, ranges)
            _warn_of_nearer_root(solver, values)
    else:
        solver.settle(values, FAILURE)
    if system.initial.redundant:
        refuse_conflicts(system, values.copy())
    values[INITIAL] = 0


def _guess_from_start_values(system: System, values: Values, ranges: Ranges) -> None:
    """Guesses the tears, and the truth of each relation."""
    problem = system.starting
    symbols = problem.symbols
    tears = problem.blt.tears
    values[tears] = np.clip(symbols.starts(values, tears), ranges.low[tears], ranges.high[tears])
    for family in problem.relations:
        guesses = values.copy()
        unknown = family.symbols[np.isin(symbols.kind[family.symbols], (Kind.DISCRETE, Kind.CONTINUOUS))]
        guesses[unknown] = symbols.starts(values, unknown)
        values[family.targets] = family.evaluate(guesses, family.definition)


def _solve(solver: EventIteration, values: Values, ranges: Ranges) -> None:
    solver.settle(values, FAILURE, lambda values: solver.loops.search(values, ranges))


def _warn_of_nearer_root(solver: EventIteration, values: Values) -> None:
    search = solver.loops.last_search
    rival = search.rival() if search else None
    if rival:
        found = f"{values[rival.tear]:.6g} is used, but {rival.value:.6g} is nearer to the start value"
        _warn_of_several_solutions(solver.symbols, rival.tear, found)


def _warn_of_several_solutions(symbols: Symbols, tear: int, found: str) -> None:
    message = f"the start has several solutions for '{symbols.name(tear)}': {found}"
    warn(message, symbols.span(tear), "give a start value near the solution that you want")


def _uses_homotopy(system: System) -> bool:
    blt = system.starting.blt
    _, roots = upstream(blt.assignments, (family.symbols for family in blt.residuals), len(system.symbols))
    return BLEND in roots


def _solve_by_homotopy(solver: EventIteration, values: Values, ranges: Ranges) -> None:
    """From the simplified equations to the actual ones. If that fails, the start values are tried by themselves."""
    guess = values.copy()

    def blank_at(blend: float) -> Values:
        blended = guess.copy()
        blended[BLEND] = blend
        return blended

    try:
        simplified = blank_at(0)
        _solve(solver, simplified, ranges)
        reached = Continuation(solver, blank_at, MAX_BLEND_STEP).follow(simplified)
        if reached.loss:
            logger.info("the homotopy's path %s at %.3g; solving from there", reached.loss.value, reached.share)
        values[:] = reached.values
        values[BLEND] = 1
        _solve(solver, values, ranges)
    except Interrupted:
        raise
    except EqdslError:
        logger.info("the homotopy failed; solving from the start values")
        values[:] = guess
        _solve(solver, values, ranges)
    else:
        _warn_of_another_root(solver, guess, values, ranges)


def _warn_of_another_root(solver: EventIteration, direct: Values, followed: Values, ranges: Ranges) -> None:
    """Where start values and homotopy lead to two solutions, tools differ in which they follow."""
    symbols = solver.symbols
    loops = solver.loops
    nominal = loops.nominal(direct)
    try:
        solver.settle(direct, FAILURE, lambda values: loops.newton.solve(values, nominal))
    except EqdslError:
        return
    loops.whole.complete(direct)
    if ranges.is_outside(direct, ranges.bounded).any():
        return
    differs = ~np.isclose(direct[loops.tears], followed[loops.tears], 1e-4, 1e-6 * nominal)
    disputed = loops.tears[differs & (symbols.start_quality[loops.tears] >= StartQuality.GIVEN)]
    if len(disputed):
        tear = int(disputed[0])
        found = f"homotopy leads to {followed[tear]:.6g}, which is used, and the start values to {direct[tear]:.6g}"
        _warn_of_several_solutions(symbols, tear, found)

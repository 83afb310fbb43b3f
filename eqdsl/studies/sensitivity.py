"""Exact derivatives of results with respect to parameters."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import NamedTuple

import casadi
import numpy as np

from eqdsl.base.arrays import SymbolIds, Values, join, partition
from eqdsl.base.diagnostics import EqdslError, held_warnings, listing, warn
from eqdsl.base.log import logger
from eqdsl.base.quantities import number
from eqdsl.compiler.case import Case
from eqdsl.ir.model import FlatModel, Variable
from eqdsl.results.simulation import Simulation
from eqdsl.results.statistics import Reduction, Statistic, refuse_statistics, split_statistics, statistic_variable
from eqdsl.solve.settings import Settings
from eqdsl.solve.steady import solver as steady_solver
from eqdsl.solve.symbolic.evidence import MAKE_EVENT, MOVING_JUMP, moving_jump
from eqdsl.solve.symbolic.steady import steady_function
from eqdsl.solve.symbolic.trajectory import DISAGREES, trajectory_function
from eqdsl.solve.transient.simulate import simulate
from eqdsl.studies import parameters
from eqdsl.studies.derivatives import evaluate, jacobian, prefers_reverse, silenced
from eqdsl.studies.kinks import warn_of_kinks
from eqdsl.studies.runs import precise, warn_if_simultaneous

PEAK_OFFSETS = np.logspace(-10, -4, 13)  # shares of the run, by which to look to both sides of a peak
PEAK_DROP = 100  # relative tolerances by which a result must fall there
MAX_DIFFERENCED = 50  # parameters
DIFFERENCE_STEP = 1e-4  # of each parameter
DIFFERENCE_RTOL = 1e-10


@dataclass(frozen=True, eq=False, repr=False)
class Derivatives:
    flat: FlatModel
    of: list[str]
    wrt: list[str]
    matrix: Values  # a row for each of `of`, and a column for each of `wrt`
    results: Values
    parameters: Values
    time: float | None  # None at steady state
    variables: list[Variable]  # for each result, a declaration with its unit


def sensitivity(
    case: Case,
    of: Sequence[str],
    wrt: Sequence[str] | None = None,
    *,
    steady: bool = False,
    settings: Settings | None = None,
) -> Derivatives:
    flat = case.flat
    if steady:
        refuse_statistics(flat, of, "at a steady state")
    ordinary, statistics = split_statistics(flat, of)
    names, outputs = flat.select(ordinary)
    symbols = parameters.chosen(case, wrt) if wrt else case.tunable()
    if not names and not statistics:
        raise EqdslError("there is no result to differentiate", flat.span, "name one with --of")
    if not len(symbols):
        raise EqdslError(f"{flat.name} has no parameter that can vary", flat.span, "declare a 'parameter Real'")
    time = None
    if steady:
        state = steady_solver.steady(case)
        results = state.vector[outputs]
        matrix = _matrix(case, symbols, lambda some: steady_function(case, some, outputs, state.unknowns))
        warn_of_kinks(case, state.unknowns, symbols)
    else:
        over_time = _OverTime(case, precise(case, settings or Settings()), outputs, list(statistics.values()))
        time = float(over_time.simulation.time[-1])
        results = over_time.results(over_time.simulation)
        matrix = over_time.derivatives(symbols)

    # The rows go back into the order in which they were asked for.
    row_of = {name: row for row, name in enumerate([*names, *statistics])}
    asked = list(dict.fromkeys(name for pattern in of for name in _names(flat, pattern)))
    rows = [row_of[name] for name in asked]
    variables = [*map(flat.variable, outputs.tolist()), *(statistic_variable(flat, s) for s in statistics.values())]
    wrt = [flat.name_of(symbol) for symbol in symbols]
    found = Derivatives(
        flat, asked, wrt, matrix[rows], results[rows], case.values[symbols], time, [variables[row] for row in rows]
    )
    _check_finite(found)
    return found


def _names(flat: FlatModel, pattern: str) -> list[str]:
    ordinary, statistics = split_statistics(flat, [pattern])
    return [*flat.select(ordinary)[0], *statistics]


class _NotDifferentiable(EqdslError):
    """The CasADi graph cannot follow the simulation."""


def _matrix(case: Case, symbols: SymbolIds, build: Callable[[SymbolIds], casadi.Function]) -> Values:
    """A function holds each of its arguments apart from the others, which would make derivatives partial.

    Parameters that follow from one another therefore go into separate functions.
    """
    parts = partition(parameters.generations(case.flat, symbols)[symbols])
    blocks = []
    for columns in parts:
        with held_warnings() as warnings:
            function = build(symbols[columns])
        if any(warning.message == DISAGREES for warning in warnings):
            raise _NotDifferentiable(DISAGREES, case.flat.span, f"ask for at most {MAX_DIFFERENCED} parameters")
        point = case.values[symbols[columns]]
        reverse = prefers_reverse(function)
        block = evaluate(jacobian(function, reverse), point)
        if reverse and not np.isfinite(block).all():
            logger.info("retry: forward derivatives, since in reverse one that is infinite spoils the others")
            block = evaluate(jacobian(function, False), point)
        blocks.append(block)
    return np.hstack(blocks)[:, np.argsort(join(parts))]


class _Term(NamedTuple):
    """One part of a result: a row of the differentiable simulation, at one time, with a weight."""

    result: int
    row: int
    time: float
    weight: float = 1


class _OverTime:
    """Results at the end of a run, and statistics of it."""

    def __init__(self, case: Case, settings: Settings, outputs: SymbolIds, statistics: list[Statistic]) -> None:
        self.case = case
        self.settings = settings
        self.outputs = outputs
        self.statistics = statistics
        self.simulation = simulate(case, settings)
        warn_if_simultaneous(case.flat, self.simulation)
        if self.simulation.terminated is not None:
            time = number(self.simulation.time[-1])
            message = f"the run terminates at {time} s, a time that itself depends on the parameters"
            raise EqdslError(message, case.flat.span, "stop earlier, or record the result in a when clause")

    def results(self, simulation: Simulation) -> Values:
        return np.append(simulation.last(self.outputs), simulation.statistics(self.statistics))

    def derivatives(self, symbols: SymbolIds) -> Values:
        integrands = [statistic.quantity() for statistic in self.statistics if not statistic.is_extreme]
        span = moving_jump(self.simulation.run, symbols, integrands)
        if len(symbols) > MAX_DIFFERENCED:
            if span:
                warn(MOVING_JUMP, span, f"{MAKE_EVENT}; or ask for at most {MAX_DIFFERENCED} parameters")
            return self._through_graph(symbols)
        if span is None:
            with suppress(_NotDifferentiable):
                return self._through_graph(symbols)
        logger.info("retry: central differences, for a jump without an event or a very steep corner in a loop")
        return np.column_stack([self._difference(symbol) for symbol in symbols.tolist()])

    def _through_graph(self, symbols: SymbolIds) -> Values:
        # The function's rows are the outputs, the variable of each statistic, and then each statistic.
        end = self.settings.stop_time
        outputs = join([self.outputs, [statistic.symbol for statistic in self.statistics]])
        terms = [_Term(row, row, end) for row in range(len(self.outputs))]
        bounds: list[float] = []  # times that are not read, but begin an interval
        for index, statistic in enumerate(self.statistics):
            result = len(self.outputs) + index
            if statistic.is_extreme:
                terms += self._peak_terms(statistic, result, len(outputs) + index, bounds)
            else:
                terms.append(_Term(result, len(outputs) + index, end))
        times = np.unique([*(term.time for term in terms), *bounds, end])
        rows = len(outputs) + len(self.statistics)
        cells = [term.row + rows * int(times.searchsorted(term.time)) for term in terms]
        weights = casadi.DM.triplet(
            [term.result for term in terms], list(range(len(terms))), [float(term.weight) for term in terms]
        )

        def build(some: SymbolIds) -> casadi.Function:
            settings = replace(self.settings, times=times)
            function = trajectory_function(
                self.case, some, outputs, settings, statistics=self.statistics, simulation=self.simulation
            )
            p = casadi.MX.sym("p", len(some))
            return casadi.Function("results", [p], [casadi.mtimes(weights, casadi.vec(casadi.vec(function(p))[cells]))])

        return _matrix(self.case, symbols, build)

    def _peak_terms(self, statistic: Statistic, result: int, statistic_row: int, bounds: list[float]) -> list[_Term]:
        """The derivative of an extreme is that of its variable at the time of the extreme, if that is a smooth peak.

        At a corner the time moves too. The two sides then count in inverse proportion to their steepness, which for a
        smooth peak gives the same. At an event, the graph's own extreme follows the event's time.
        """
        simulation = self.simulation
        extremes = simulation.extremes(np.array([statistic.symbol]))
        is_max = statistic.reduction is Reduction.MAX
        time = float(extremes.high_time[0] if is_max else extremes.low_time[0])
        peak = extremes.high[0] if is_max else extremes.low[0]
        start = self.settings.start_time
        end = self.settings.stop_time
        if time in (start, end):
            return [_Term(result, result, time)]
        distances = np.abs(np.append(simulation.event_times, [start, end]) - time)
        is_at_event = distances < PEAK_OFFSETS[0] * self.settings.length
        offsets = np.minimum(PEAK_OFFSETS * self.settings.length, distances[~is_at_event].min(initial=np.inf) / 2)
        if is_at_event[:-2].any():
            bounds.append(max(time - offsets[-1], start))
            return [_Term(result, statistic_row, min(time + offsets[-1], end))]
        sides = simulation.history.at([statistic.quantity()], np.append(time - offsets, time + offsets))
        drops = np.abs(sides.reshape(2, -1) - peak)
        is_clear = drops.max(axis=0) > PEAK_DROP * self.settings.rtol * max(abs(extremes.high[0]), abs(extremes.low[0]))
        chosen = int(is_clear.argmax()) if is_clear.any() else -1
        before, after = drops[:, chosen]
        weight = after / (before + after) if before + after else 0.5
        earlier = _Term(result, result, max(time - offsets[chosen], start), weight)
        return [earlier, _Term(result, result, min(time + offsets[chosen], end), 1 - weight)]

    def _difference(self, symbol: int) -> Values:
        value = self.case.values[symbol]
        step = DIFFERENCE_STEP * (abs(value) or 1)
        settings = replace(self.settings, rtol=min(self.settings.rtol, DIFFERENCE_RTOL))
        with silenced():
            above, below = (
                self.results(simulate(self.case.with_values(np.array([symbol]), np.array([value + change])), settings))
                for change in (step, -step)
            )
        return (above - below) / (2 * step)


def _check_finite(found: Derivatives) -> None:
    finite = np.isfinite(found.matrix)
    names = [found.wrt[column] for column in np.flatnonzero(~finite.all(axis=0))]
    message = f"the derivative with respect to {listing(names)} is not finite here"
    remedy = (
        "look for a root or power of zero, a singular steady state, or an iteration without a derivative annotation"
    )
    if not finite.any():
        raise EqdslError(message, found.flat.span, remedy)
    if names:
        warn(message, found.flat.span, remedy)

"""The model at one choice, solved as `eqdsl steady` or `eqdsl simulate` would, with all their checks."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from eqdsl.base.arrays import SymbolIds, Values
from eqdsl.base.diagnostics import Diagnostic, EqdslError, Interrupted, held_warnings, warning
from eqdsl.compiler.case import Case
from eqdsl.results.signals import Signals
from eqdsl.results.simulation import Simulation
from eqdsl.results.steady import SteadySolution
from eqdsl.solve.settings import Settings
from eqdsl.solve.steady.restart import InitialState
from eqdsl.solve.steady.solver import refuse_singular, steady
from eqdsl.solve.steady.system import steady_system
from eqdsl.solve.symbolic.dae import dae
from eqdsl.solve.transient.simulate import simulate
from eqdsl.studies.derivatives import silenced
from eqdsl.studies.optimize.constraints import ScalarConstraint
from eqdsl.studies.optimize.problem import DesignProblem, even_fractions
from eqdsl.studies.runs import precise, warn_if_simultaneous

MIN_OUTPUT_INTERVALS = 400
OTHER_ROOT = 1e-4  # a relative difference between two solutions of the initial equations


class Approach(NamedTuple):
    """Where a constraint is nearest to being broken, or is broken most."""

    left: float
    right: float
    excess: float  # negative if there is room
    time: float | None  # only for a constraint along the path


@dataclass(frozen=True, eq=False)
class Trial:
    problem: DesignProblem
    choice: Values
    case: Case
    result: SteadySolution | Simulation
    warnings: list[Diagnostic]  # of the model; they are issued only if this is the point that is reported
    _approaches: dict[ScalarConstraint, Approach] = field(default_factory=dict)

    @property
    def run(self) -> Simulation:
        assert isinstance(self.result, Simulation)
        return self.result

    @property
    def steady_state(self) -> Values | None:
        return self.result.unknowns if isinstance(self.result, SteadySolution) else None

    @property
    def objective(self) -> float:
        terms = self.problem.cost_terms
        cost = self.series(list(terms))[:, -1] @ list(terms.values())
        return float(self.problem.direction * cost)

    def series(self, symbols: SymbolIds | list[int]) -> Values:
        """A row for each symbol. A steady state has one column."""
        symbols = np.asarray(symbols, int)
        if isinstance(self.result, SteadySolution):
            return self.result.vector[symbols, np.newaxis]
        if not len(symbols):
            return np.zeros((0, len(self.result.time)))
        series = self.result.evaluate(symbols)
        for symbol, definition in (self.problem.constants_of_points or {}).items():  # the run did not know x(t) yet
            series[symbols == symbol] = definition.evaluate(self.case.values)
        return series

    def last(self, symbols: SymbolIds) -> Values:
        if isinstance(self.result, SteadySolution):
            return self.result.vector[symbols]
        return self.result.last(symbols)

    def extremes(self, symbols: SymbolIds) -> tuple[Values, Values]:
        """The lowest and the highest value of each symbol."""
        if isinstance(self.result, SteadySolution):
            return self.result.vector[symbols], self.result.vector[symbols]
        extremes = self.result.extremes(symbols)
        return extremes.low, extremes.high

    def sides(self, constraint: ScalarConstraint) -> tuple[Values, Values]:
        left = self.series([constraint.left])[0]
        if constraint.right is None:
            return left, np.full_like(left, constraint.limit)
        return left, self.series([constraint.right])[0]

    def approach(self, constraint: ScalarConstraint) -> Approach:
        if constraint not in self._approaches:
            self._approaches[constraint] = self._approach(constraint)
        return self._approaches[constraint]

    def _approach(self, constraint: ScalarConstraint) -> Approach:
        left, right = self.sides(constraint)
        if isinstance(self.result, SteadySolution) or not constraint.along_path:
            return Approach(float(left[-1]), float(right[-1]), float(constraint.excess(left[-1], right[-1])), None)
        minus = None if constraint.right is None else np.array([constraint.right])
        extremes = self.run.extremes(np.array([constraint.left]), minus)
        differences = np.append(extremes.low, extremes.high) - constraint.limit
        worst = np.argmax(constraint.excess(differences, 0))
        time = float(np.append(extremes.low_time, extremes.high_time)[worst])
        # The difference is exact. The side that varies less is taken from the output times.
        right_there = float(np.interp(time, self.run.time, right))
        difference = float(differences[worst])
        return Approach(right_there + difference, right_there, constraint.excess(difference, 0), time)


def solve_at(
    problem: DesignProblem, choice: Values, steady_state: Values | None = None, initial: InitialState | None = None
) -> Trial:
    """The solver starts from the search's own solution if that is given: a `steady_state`, or an `initial` state."""
    case = problem.case_at(choice)
    if problem.design.static:
        with held_warnings() as warnings:
            solution = steady(case, guess=steady_state)
        if steady_state is None:  # a search cannot start from a trivial root
            refuse_singular(case, steady_system(case), solution.unknowns)
        return Trial(problem, choice, case, solution, warnings)

    per_interval = max(2 * problem.pieces + 1, -(-MIN_OUTPUT_INTERVALS // problem.intervals))
    fractions = np.union1d(even_fractions(problem.intervals * per_interval), problem.point_fractions)
    settings = replace(settings_at(problem, choice, fractions), initial=initial)
    with held_warnings() as warnings:
        run = _whole_run(case, settings)
        if len(problem.point_parameters):  # x(t) is a parameter, whose value only a run can give
            columns = run.on_grid[np.searchsorted(fractions, problem.point_fractions)]
            case = case.with_values(problem.point_parameters, np.diag(run.evaluate(problem.point_variables, columns)))
            if problem.constants_of_points is None:
                warnings.clear()
                run = _whole_run(case, settings)
        warn_if_simultaneous(problem.flat, run)
    return Trial(problem, choice, case, run, warnings)


def try_solve_at(problem: DesignProblem, choice: Values, steady_state: Values | None = None) -> Trial | None:
    """Nothing if the model fails there."""
    try:
        return solve_at(problem, choice, steady_state)
    except Interrupted:
        raise
    except EqdslError:
        return None


def try_on_branch_of_search(problem: DesignProblem, choice: Values, cold: Trial | None) -> Trial | None:
    """A trial over time from the search's own start. Nothing if that is the one that the `cold` trial had.

    The initial equations may have several solutions. A search follows one of them as the parameters move, and at its
    end the start values may be nearer to another.
    """
    flat = problem.flat
    if not len(problem.case.compiled.system.starting.blt.tears):
        return None
    names, symbols = flat.select()
    case = problem.case_at(choice)
    time = problem.horizon(case)[0]
    p = problem.free_values(choice)
    u = np.nan_to_num(case.values[case.inputs])
    try:
        with silenced():
            model = dae(problem.case, problem.free, symbols)
            x, z, d = model.initialize(time, p, u)
            values = model.outputs(time, x, z, p, u, d).full().ravel()
        if not np.isfinite(values).all():
            return None
        is_other = np.ones(len(symbols), bool)
        if cold:
            is_other = ~np.isclose(cold.run.evaluate(symbols, cold.run.on_grid[:1])[:, 0], values, OTHER_ROOT, 1e-12)
        if not is_other.any():
            return None
        initial = InitialState(dict(zip(names, values.tolist(), strict=True)), time, "the search")
        trial = solve_at(problem, choice, initial=initial)
    except Interrupted:
        raise
    except EqdslError:
        return None
    message = "at the optimum, the start values do not lead to the solution that the search followed and reports"
    remedy = "before you simulate this design, give it start values near the reported ones"
    trial.warnings.append(warning(message, flat.variable(symbols[is_other][0]).span if cold else flat.span, remedy))
    return trial


def settings_at(problem: DesignProblem, choice: Values, fractions: Values) -> Settings:
    """To simulate the choice, with results at these fractions of the horizon."""
    case = problem.case_at(choice)
    start, end = problem.horizon(case)
    times = start + fractions * (end - start)
    signals = None
    if len(problem.controls):
        # A time that stands twice is a step.
        edges = start + even_fractions(problem.intervals) * (end - start)
        steps = np.repeat(problem.control_values(choice), 2, axis=1)
        signals = Signals(problem.controls, np.repeat(edges, 2)[1:-1], steps)
    settings = Settings(start_time=start, stop_time=times[-1], times=times, rtol=problem.rtol, signals=signals)
    return precise(case, settings)


def _whole_run(case: Case, settings: Settings) -> Simulation:
    run = simulate(case, settings)
    if run.terminated is not None:
        message = f"the run terminates at {run.time[-1]:g} s, before finalTime"
        raise EqdslError(message, run.flat.span, "record the result in a when clause, and let the run go on")
    return run

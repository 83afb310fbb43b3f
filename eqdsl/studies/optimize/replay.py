"""Solves the model at a choice with the ordinary solvers, which share no state with the search."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from eqdsl.base.arrays import Array
from eqdsl.base.diagnostics import EqdslError, Interrupted
from eqdsl.compiler.case import Case
from eqdsl.results.simulation import Result, SteadyState
from eqdsl.solve.nonlinear.steady import steady
from eqdsl.solve.transient.simulate import Settings, Signals, simulate
from eqdsl.studies.derivatives import silenced
from eqdsl.studies.optimize.constraints import Limit
from eqdsl.studies.optimize.problem import Problem
from eqdsl.studies.runs import precise

MIN_TIMES = 400


@dataclass(frozen=True, eq=False)
class Replay:
    problem: Problem
    choice: Array
    case: Case
    result: SteadyState | Result

    def series(self, symbols: Array | list[int]) -> Array:
        """A row for each symbol. A steady state has one column."""
        symbols = np.asarray(symbols, int)
        if isinstance(self.result, SteadyState):
            return self.result.vector[symbols, None]
        return self.result.evaluate(symbols) if len(symbols) else np.zeros((0, len(self.result.time)))

    @property
    def objective(self) -> float:
        return float(self.series(self.problem.terms)[:, -1].sum())

    def sides(self, limit: Limit) -> tuple[Array, Array]:
        left = self.series([limit.left])[0]
        return left, np.full_like(left, limit.offset) if limit.right is None else self.series([limit.right])[0]

    def closest(self, limit: Limit) -> tuple[float, float, int]:
        """Both sides where the limit is nearest to being broken, and the column at which that is."""
        left, right = self.sides(limit)
        excess = abs(left - right) if limit.operator == "=" else limit.sign * (left - right)
        column = int(np.argmax(excess)) if limit.along_path else len(left) - 1
        return float(left[column]), float(right[column]), column

    def excess(self, limit: Limit) -> float:
        left, right, _ = self.closest(limit)
        return abs(left - right) if limit.operator == "=" else limit.sign * (left - right)


def replay(problem: Problem, choice: Array) -> Replay:
    case, points = problem.case_at(choice), problem.design.points
    if problem.design.static:
        return Replay(problem, choice, case, steady(case))
    # Finer than the search's grid, so that a limit broken between its points shows.
    pieces = problem.intervals * max(2 * problem.refinement + 1, -(-MIN_TIMES // problem.intervals))
    fractions = np.union1d(grid(pieces), problem.fractions)
    settings = settings_at(problem, choice, fractions)
    if len(points):  # x(t) is a parameter, whose value only a first run can give
        with silenced():
            run = _whole(simulate(case, settings))
        columns = run.on_grid[np.searchsorted(fractions, problem.fractions)]
        case = case.with_values(points[:, 0], run.evaluate(points[:, 1])[np.arange(len(points)), columns])
    return Replay(problem, choice, case, _whole(simulate(case, settings)))


def grid(pieces: int) -> Array:
    """Even fractions of the horizon, rounded so that those of different grids coincide."""
    return np.round(np.arange(pieces + 1) / pieces, 12)


def settings_at(problem: Problem, choice: Array, fractions: Array) -> Settings:
    """To simulate the choice, with results at these fractions of the horizon."""
    case = problem.case_at(choice)
    start, end = problem.horizon(case)
    times, edges = (start + shares * (end - start) for shares in (fractions, grid(problem.intervals)))
    steps = np.repeat(problem.split(choice)[1], 2, axis=1)
    signals = Signals(problem.controls, np.repeat(edges, 2)[1:-1], steps) if len(steps) else None
    settings = Settings(start_time=start, stop_time=times[-1], times=times, rtol=problem.rtol, signals=signals)
    return precise(case, settings)


def try_replay(problem: Problem, choice: Array) -> Replay | None:
    try:
        with silenced():
            return replay(problem, choice)
    except Interrupted:
        raise
    except EqdslError:
        return None


def _whole(run: Result) -> Result:
    if run.terminated is not None:
        message = f"the run terminates at {run.time[-1]:g} s, before finalTime"
        raise EqdslError(message, run.flat.span, "record the result in a when clause, and let the run go on")
    return run

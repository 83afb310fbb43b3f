"""Solves an optimization class: searches from each start, then checks the best answer independently."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import casadi
import numpy as np

from eqdsl.base.arrays import Array
from eqdsl.base.diagnostics import EqdslError, Interrupted, listing, warn
from eqdsl.base.quantities import number, quantity
from eqdsl.compiler.case import Case
from eqdsl.results.simulation import Result
from eqdsl.solve.symbolic.functions import steady_function
from eqdsl.studies.derivatives import silenced
from eqdsl.studies.executors import run_tasks
from eqdsl.studies.optimize import constraints as limits
from eqdsl.studies.optimize import starts as starting
from eqdsl.studies.optimize.failures import choice_text, failure, with_note
from eqdsl.studies.optimize.optimum import Optimum
from eqdsl.studies.optimize.problem import Problem, Transcription
from eqdsl.studies.optimize.replay import Replay, replay, try_replay
from eqdsl.studies.optimize.search import Search, Solution, least_violation
from eqdsl.studies.runs import warn_if_simultaneous

__all__ = ["Optimum", "optimize"]

SPARE_STARTS = 8  # tried if the model fails at its own
MAX_EXACT = 100  # free parameters whose dense Hessian is worth computing
MAX_REFINEMENT = 9  # pieces in an interval, unless the whole grid then still has fewer than FINE
FINE = 300
AGREEMENT = 1e-4  # between the search and the replay, as a share of a value's scale
PATH_AGREEMENT = 1e-3


class Outcome(NamedTuple):
    start: Array
    solution: Solution
    owners: Array
    method: str


def optimize(
    case: Case,
    *,
    starts: int = 1,
    intervals: int | None = None,
    jobs: int = 1,
    scheduler: str | None = None,
    seed: int = 0,
    rtol: float | None = None,
    guess: Optimum | None = None,
) -> Optimum:
    if starts < 1:
        raise EqdslError(f"the number of starts is {starts}", None, "give 1 or more")
    problem = Problem.of(case, intervals, rtol)
    start = starting.own_start(problem)
    if guess is not None:
        start = starting.warm_start(problem, start, guess.free, guess.controls)
    start, before = _workable(problem, start, seed)
    problem = replace(problem, case=problem.case_at(start))
    choices = [start, *starting.spread(problem, start, starts - 1, seed)]
    while True:
        outcomes = _search_all(problem, choices, jobs, scheduler)
        best = min(outcomes, key=_rank)
        choice = best.solution.x[: len(start)]
        if more := _ranges_left(problem, choice):
            problem = replace(problem, limits=problem.limits + more)
        elif best.solution.status == "solved":
            break
        else:
            raise failure(problem, *best[:3])
    best, after = _refined(problem, best)
    _warn_of_doubts(best, after)
    objectives = [o.solution.values[0] if o.solution.status == "solved" else np.nan for o in outcomes]
    objectives += [np.nan] * (starts - len(outcomes))
    return Optimum(after.problem, start, before, after, best.solution, best.owners, best.method, objectives)


def _workable(problem: Problem, start: Array, seed: int) -> tuple[Array, Replay | None]:
    """The start, or another if the model fails there. Collocation needs no simulation to begin."""
    before = try_replay(problem, start)
    if before is None and not _collocates(problem):
        for other in starting.spread(problem, start, SPARE_STARTS, seed):
            if before := try_replay(problem, other):
                message = f"the model fails at the start, so the search began at {choice_text(problem, other)}"
                warn(message, problem.design.span, "choose a start with --set or initialGuess")
                return other, before
    return start, before


def _collocates(problem: Problem) -> bool:
    return len(problem.controls) > 0 and not problem.flat.has_events


def transcribe(problem: Problem) -> Transcription:
    with silenced():
        if problem.design.static:
            return _static(problem)
        from eqdsl.studies.optimize import collocation, shooting

        return collocation.transcribe(problem) if _collocates(problem) else shooting.transcribe(problem)


def _static(problem: Problem) -> Transcription:
    """Every iterate is a steady state, so the search needs no guesses for the model's own variables."""
    x = casadi.MX.sym("x", len(problem.free))
    rows = problem.rows(steady_function(problem.case, problem.free, problem.outputs)(x), np.array([0]))
    function = casadi.Function("static", [x], [rows.values])
    return Transcription(problem.program(function, rows, len(problem.free) <= MAX_EXACT), "at steady state")


def _search_all(problem: Problem, choices: list[Array], jobs: int, scheduler: str | None) -> list[Outcome]:
    """Each task takes a share of the starts, since building the program can cost more than a search."""
    count = len(choices) if scheduler else max(1, min(jobs, len(choices)))
    shares = np.array_split(np.array(choices), count)
    # A worker has its own case, and the rest of the problem is sent to it.
    rest = {"free": problem.free, "controls": problem.controls, "limits": problem.limits}
    work = partial(_search_share, rest | {"intervals": problem.intervals, "rtol": problem.rtol}, choices[0])
    found = dict(run_tasks(work, problem.case, shares, jobs, scheduler))
    outcomes = [o for index in range(count) if not isinstance(found[index], EqdslError) for o in found[index]]
    if not outcomes:
        raise with_note(found[0], f"at the start of the search, {choice_text(problem, choices[0])}")
    return outcomes


def _search_share(fields: dict, base: Array, case: Case, choices: Array) -> list[Outcome]:
    assert case.flat.design
    problem = Problem(case, case.flat.design, **fields)
    return _search(replace(problem, case=problem.case_at(base)), list(choices))


def _search(problem: Problem, choices: list[Array]) -> list[Outcome]:
    program, method, completed = transcribe(problem)
    search, outcomes = Search(program), []
    for choice in choices:
        x = completed(choice)
        found = search.run(x)
        if found.status in ("stalled", "unbounded") and program.exact and len(x) == len(choice):
            other = Search(replace(program, exact=False)).run(x)  # quasi-Newton steps cope better with a kink
            found = other if other.status == "solved" else found
        if found.status in ("stalled", "infeasible"):
            found = _recovered(search, found)
        for other_start in starting.longer(problem, choice) if found.status in ("stalled", "infeasible") else ():
            if (other := search.run(completed(other_start))).status == "solved":
                found = other
                break
        outcomes.append(Outcome(choice, found, program.owners, method))
    return outcomes


def _recovered(search: Search, failed: Solution) -> Solution:
    """Looks for a feasible point. The search goes on from there, or else the conflict is the answer."""
    program = search.program
    if not (program.owners >= 0).any() or not np.isfinite(failed.values).all():
        return replace(failed, status="stalled")
    if (program.violations(failed.values) <= 1e-6 * failed.scales.values[1:]).all():
        return replace(failed, status="stalled")
    found = least_violation(program, failed)
    if found.status != "solved":
        return found
    found = search.run(found.x)
    return replace(found, status="stalled") if found.status == "infeasible" else found


def _rank(outcome: Outcome) -> tuple[int, float]:
    """One start that runs away for ever shows that no other has found the minimum."""
    order = ["unbounded", "solved", "stalled", "infeasible", "overdetermined", "undefined"]
    status, values = outcome.solution.status, outcome.solution.values
    return order.index(status), values[0] if status == "solved" else 0


def _ranges_left(problem: Problem, choice: Array) -> list[limits.Limit]:
    """The min and max of variables become constraints only once crossed: a library may have thousands."""
    symbols = limits.ranged(problem.case)
    if not len(symbols) or not (trial := try_replay(problem, choice)):
        return []
    known = {limit.name for limit in problem.limits}
    crossed = limits.exceeded(trial.case, problem.free, trial.series(symbols))
    return [limit for limit in crossed if limit.name not in known]


def _refined(problem: Problem, best: Outcome) -> tuple[Outcome, Replay]:
    """Searches again on a finer grid while a simulation of the optimum disagrees with the search."""
    size = len(best.start)
    has_grid = _collocates(problem) or any(limit.along_path for limit in problem.limits)
    most = max(MAX_REFINEMENT, FINE / problem.intervals)
    while has_grid and not problem.design.static and problem.refinement < most:
        trial = try_replay(problem, best.solution.x[:size])
        if trial and not _disagreements(best, trial):
            break
        finer = replace(problem, refinement=3 * problem.refinement)
        again = _search(finer, [best.solution.x[:size]])[0]
        if again.solution.status != "solved":
            break
        path = best.solution.path + again.solution.path
        problem, best = finer, again._replace(start=best.start, solution=replace(again.solution, path=path))
    try:
        return best, replay(problem, best.solution.x[:size])
    except Interrupted:
        raise
    except EqdslError as error:
        remedy = "add a constraint, or a min or max, that keeps the search where the model is valid"
        raise with_note(error, f"at the optimum, {choice_text(problem, best.solution.x)}", remedy) from None


def _disagreements(best: Outcome, after: Replay) -> list[tuple[str, limits.Limit | None]]:
    problem, result, sizes = after.problem, after.result, best.solution.scales.values
    how = "simulating" if isinstance(result, Result) else "solving afresh at"
    found: list[tuple[str, limits.Limit | None]] = []
    objective = best.solution.values[0]
    if not abs(after.objective - objective) <= AGREEMENT * max(abs(objective), 0.01 * sizes[0]):
        values = f"an objective of {number(after.objective)}, where the search had {number(objective)}"
        found.append((f"{how} the optimum gives {values}", None))
    for index, limit in enumerate(problem.limits):
        is_path = limit.along_path and isinstance(result, Result)
        size = sizes[1:][best.owners == index].max()
        swing = np.clip(np.ptp(after.sides(limit)[0]), 0.01 * size, size)
        if not after.excess(limit) <= (PATH_AGREEMENT * swing if is_path else AGREEMENT * size):
            left, right, column = after.closest(limit)
            values = f"{quantity(left, limit.shown_as)} against {quantity(right, limit.shown_as)}"
            when = f" at {number(result.time[column])} s" if is_path and isinstance(result, Result) else ""
            found.append((f"{how} the optimum breaks this constraint{when}: {values}", limit))
    return found


def _warn_of_doubts(best: Outcome, after: Replay) -> None:
    problem = after.problem
    remedy = "the model may have several steady states; give it start values near the one you mean"
    if isinstance(after.result, Result):
        remedy = "use more --intervals; an unstable system also magnifies the smallest error"
        warn_if_simultaneous(problem.flat, after.result)
    for message, limit in _disagreements(best, after):
        warn(message, limit.span if limit else problem.design.objective_span or problem.design.span, remedy)
    idle = np.unique(problem.symbols[best.solution.idle[best.solution.idle < len(problem.symbols)]])
    if len(idle):
        names = listing([f"'{problem.flat.name_of(symbol)}'" for symbol in idle])
        message = f"near the optimum, {names} has no effect on the objective or the constraints"
        warn(
            message,
            problem.flat.variable(idle[0]).span,
            "its value is arbitrary: fix it, or start it elsewhere",
        )

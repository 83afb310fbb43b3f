"""Solves an optimization class.

1. A search runs from each start (`candidates.py`).
2. The model is solved at the best candidate by the ordinary solvers, starting from the search's own solution.
3. If that trial differs from the search or breaks a constraint, the problem is tightened (`check.py`), and the
   search goes on from there.

Only a candidate that passes is an optimum. Anything else is an error.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from eqdsl.base.arrays import Values
from eqdsl.base.diagnostics import EqdslError, Interrupted, counted, issue_warning, warn
from eqdsl.base.log import logger, stage
from eqdsl.compiler.case import Case
from eqdsl.studies import parameters
from eqdsl.studies.optimize import check
from eqdsl.studies.optimize.candidates import (
    BestSoFar,
    Candidate,
    jumps_between_whole_numbers,
    search_from_all,
)
from eqdsl.studies.optimize.failures import check_failure, search_failure, with_note
from eqdsl.studies.optimize.nlp.program import Status
from eqdsl.studies.optimize.optimum import DesignOutcome
from eqdsl.studies.optimize.problem import DesignProblem
from eqdsl.studies.optimize.starts import own_start, spread_starts, warm_start
from eqdsl.studies.optimize.trial import Trial, solve_at, try_on_branch_of_search, try_solve_at
from eqdsl.studies.runs import warn_if_jump_moves

SPARE_STARTS = 8  # are tried if the model fails at its own
MAX_SEARCHES = 12  # each of a tighter problem
SEARCHES_PER_GRID = 3  # of collocation with more and more peaks, before its grid is refined too
KEEP_AWAY = "add a constraint, or a min or max, that keeps the search where the model is valid"


def optimize(
    case: Case,
    *,
    starts: int = 1,
    intervals: int | None = None,
    jobs: int = 1,
    scheduler: str | None = None,
    seed: int = 0,
    rtol: float | None = None,
    guess: DesignOutcome | None = None,
) -> DesignOutcome:
    """Ctrl-C raises `Interrupted`, whose `result` is the best point so far. `guess` is an earlier optimum."""
    if starts < 1:
        raise EqdslError(f"the number of starts is {starts}", None, "give 1 or more")
    problem = DesignProblem.of(case, intervals, rtol)
    start = own_start(problem)
    if guess is not None:
        start = warm_start(problem, start, guess.free, guess.controls)
    try:
        start, before = _workable_start(problem, start, seed)
    except Interrupted:
        raise KeyboardInterrupt from None

    study = _Study(replace(problem, case=problem.case_at(start)), start, before)
    try:
        return study.run([start, *spread_starts(problem, start, starts - 1, seed)], jobs, scheduler)
    except (KeyboardInterrupt, Interrupted):
        raise study.interruption() from None


def _workable_start(problem: DesignProblem, start: Values, seed: int) -> tuple[Values, Trial | None]:
    """The start, or another if the model fails there. Collocation needs no simulation to begin."""
    before = try_solve_at(problem, start)
    if before is None and not problem.is_collocated:
        for other in spread_starts(problem, start, SPARE_STARTS, seed):
            before = try_solve_at(problem, other)
            if before:
                message = f"the model fails at the start, so the search began at {problem.describe(other)}"
                warn(message, problem.design.span, "choose a start with --set or initialGuess")
                return other, before
        if problem.design.static:
            _explained_trial(problem, start, None, "at the start of the search", "")
    return start, before


class _Study:
    def __init__(self, problem: DesignProblem, start: Values, before: Trial | None) -> None:
        self.problem = problem  # it is replaced whenever it is tightened
        self.start = start
        self.before = before
        self.best_so_far = BestSoFar(start)

    def run(self, starts: list[Values], jobs: int, scheduler: str | None) -> DesignOutcome:
        self._watch_first_peaks()
        iterates: list[Values] = []
        for attempt in range(1, MAX_SEARCHES + 1):
            candidates = self._search(starts, jobs, scheduler)
            best = min(filter(None, candidates), key=lambda candidate: candidate.rank)
            iterates += best.solution.iterates
            with stage("checking"):
                trial = self._trial_of(best)
            if attempt == MAX_SEARCHES or not self._tighten(self._tighter(best, trial, attempt)):
                break
            starts = [
                found.choice if found and found.solution.is_solved else start
                for found, start in zip(candidates, starts, strict=True)
            ]

        best = replace(best, solution=replace(best.solution, iterates=iterates))
        trial = self._confirmed(best, trial)
        objectives = [
            self.problem.direction * found.solution.objective if found and found.solution.is_solved else np.nan
            for found in candidates
        ]
        return DesignOutcome(self.start, self.before, trial, best, len(iterates), objectives)

    def _watch_first_peaks(self) -> None:
        """A grid that misses a short pulse altogether would leave the first search without any limit."""
        problem = self.problem
        if self.before and problem.has_path_constraints and not problem.is_collocated:
            paths = [constraint for constraint in problem.constraints if constraint.along_path]
            paths = [constraint for constraint in paths if not constraint.is_equality]
            self._tighten(check.with_peaks(problem, self.before, paths))
            if paths and not len(problem.controls):
                self._tighten(check.with_transients(self.problem, self.before, paths))

    def _search(self, starts: list[Values], jobs: int, scheduler: str | None) -> list[Candidate | None]:
        """Nothing for a start at which the model fails."""
        try:
            outcomes = search_from_all(self.problem, self.before, starts, jobs, scheduler, self.best_so_far)
            errors = [outcome for outcome in outcomes if isinstance(outcome, EqdslError)]
            if len(errors) == len(starts):
                raise errors[0]
        except Interrupted:
            raise
        except EqdslError as error:
            raise with_note(error, f"at the start of the search, {self.problem.describe(starts[0])}") from None
        return [outcome if isinstance(outcome, Candidate) else None for outcome in outcomes]

    def _trial_of(self, candidate: Candidate) -> Trial | None:
        problem = self.problem
        trial = try_solve_at(problem, candidate.choice, candidate.steady_state)
        if problem.design.static or not candidate.solution.is_solved:
            return trial
        if trial is None or check.discrepancies(candidate, trial):
            return try_on_branch_of_search(problem, candidate.choice, trial) or trial
        return trial

    def _tighten(self, tighter: DesignProblem | None) -> bool:
        if tighter is not None:
            self.problem = tighter
            self.best_so_far.forget_rank()
        return tighter is not None

    def _tighter(self, candidate: Candidate, trial: Trial | None, attempt: int) -> DesignProblem | None:
        """Nothing if the trial agrees with the candidate, or if nothing more can be done."""
        problem = self.problem
        has_diverged = candidate.solution.status in (Status.UNBOUNDED, Status.STALLED)
        if has_diverged and problem.is_collocated and problem.simulates_start:
            logger.info("searching again without a simulation as the start, since an unstable one runs far away")
            return replace(problem, simulates_start=False)
        if trial is None:
            return check.with_finer_grid(problem) if candidate.solution.is_solved else None
        # Also a search that failed may only lack this constraint.
        with_ranges = check.with_crossed_ranges(trial)
        if with_ranges:
            logger.info("searching again, with the min or max of a variable as a constraint")
            return with_ranges
        if problem.design.static or not candidate.solution.is_solved:
            return None
        discrepancies = check.discrepancies(candidate, trial)
        if not discrepancies:
            return None
        logger.info("searching again, since %s", discrepancies[0].message)
        peaking = [found.peaking for found in discrepancies if found.peaking]
        finer = None
        if len(peaking) < len(discrepancies) or attempt % SEARCHES_PER_GRID == 0:
            finer = check.with_finer_grid(problem)
        return check.with_peaks(finer or problem, trial, peaking) or finer

    def _confirmed(self, candidate: Candidate, trial: Trial | None) -> Trial:
        """Raises an error unless the candidate is an optimum, and warns of what is doubtful about it."""
        problem = self.problem
        if not candidate.solution.is_solved:
            raise search_failure(problem, candidate)
        trial = trial or _explained_trial(
            problem, candidate.choice, candidate.steady_state, "where the search ended", KEEP_AWAY
        )
        discrepancies = check.discrepancies(candidate, trial)
        if discrepancies:
            raise check_failure(problem, candidate, discrepancies)
        for warning in trial.warnings:
            issue_warning(warning)
        if not problem.design.static:
            warn_if_jump_moves(trial.run, np.append(problem.free, problem.controls))
        check.warn_of_loose_equalities(candidate, trial)
        _warn_of_idle(problem, candidate)
        _warn_of_whole_numbers(problem, candidate)
        return trial

    def interruption(self) -> Interrupted:
        best = self.best_so_far
        try:
            branch = best.transcription.branch if best.transcription else None
            trial = try_solve_at(self.problem, best.choice, branch.state_at(best.choice) if branch else None)
        except (KeyboardInterrupt, Interrupted):  # a second Ctrl-C
            trial = None
        where = self.problem.describe(best.choice)
        error = Interrupted(f"interrupted before an optimum was found; the best point so far is {where}")
        if trial:
            error.result = DesignOutcome(self.start, self.before, trial, None, best.iterations, [])
        return error


def _explained_trial(problem: DesignProblem, choice: Values, state: Values | None, where: str, remedy: str) -> Trial:
    """Repeats a trial that failed, to raise its error."""
    try:
        return solve_at(problem, choice, state)
    except Interrupted:
        raise
    except EqdslError as error:
        raise with_note(error, f"{where}, {problem.describe(choice)}", remedy) from None


def _warn_of_idle(problem: DesignProblem, candidate: Candidate) -> None:
    idle = candidate.solution.idle
    symbols = np.unique(problem.symbols[idle[idle < len(problem.symbols)]])
    if symbols.size:
        names = parameters.quoted_names(problem.flat, symbols)
        message = f"near the optimum, {names} has no effect on the objective or the constraints"
        warn(message, problem.flat.variable(symbols[0]).span, "its value is arbitrary: fix it, or start it elsewhere")


def _warn_of_whole_numbers(problem: DesignProblem, candidate: Candidate) -> None:
    tally = candidate.tally
    if tally is None:
        return
    symbols = problem.symbols[problem.is_whole]
    if tally.unresolved:
        cause = f"{counted(tally.unresolved, 'range')} of them failed or were not reached"
    elif not tally.tried_all and jumps_between_whole_numbers(problem):
        cause = "the model jumps between them, and they are too many to try all"
    else:
        return
    message = f"other whole numbers for {parameters.quoted_names(problem.flat, symbols)} may be better: {cause}"
    warn(message, problem.flat.variable(symbols[0]).span, "narrow the min and max, or compare them with `eqdsl sweep`")

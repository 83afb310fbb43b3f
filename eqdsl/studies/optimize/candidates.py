"""Searches for the optimum from one start or many. What a search finds is a *candidate* until it is checked."""

from __future__ import annotations

import uuid
from dataclasses import dataclass, field, fields, replace
from functools import lru_cache, partial
from typing import Any

import numpy as np

from eqdsl.base.arrays import Indices, Values
from eqdsl.base.diagnostics import EqdslError
from eqdsl.base.log import logger, stage
from eqdsl.compiler.case import Case
from eqdsl.ir.calculus import dependence
from eqdsl.studies import parameters
from eqdsl.studies.derivatives import silenced
from eqdsl.studies.executors import run_tasks
from eqdsl.studies.optimize.nlp.branch_and_bound import MAX_NODES, BranchAndBound, Tally
from eqdsl.studies.optimize.nlp.program import Solution, Status
from eqdsl.studies.optimize.nlp.search import Search
from eqdsl.studies.optimize.problem import DesignProblem
from eqdsl.studies.optimize.starts import longer_horizons
from eqdsl.studies.optimize.transcription import collocation, shooting, static
from eqdsl.studies.optimize.transcription.rows import Transcription
from eqdsl.studies.optimize.trial import Trial

NEARLY_FEASIBLE = 1e-4  # the worst scaled violation of an iterate that counts as feasible


@dataclass(frozen=True, eq=False)
class Candidate:
    start: Values
    choice: Values
    solution: Solution
    constraint_of_row: Indices
    method: str
    steady_state: Values | None  # of a static problem: the solution of the model that the search was on
    tally: Tally | None  # if there are whole numbers

    @property
    def rank(self) -> tuple[int, float]:
        """The best candidate has the lowest."""
        return self.solution.status.value, self.solution.objective if self.solution.is_solved else 0


class BestSoFar:
    """The best iterate of all searches, for when they are interrupted. A feasible one beats any other."""

    def __init__(self, choice: Values) -> None:
        self.choice = choice
        self.transcription: Transcription | None = None  # of the search that found it
        self.iterations = 0
        self.forget_rank()

    def forget_rank(self) -> None:
        """For when the constraints have changed."""
        self._rank = (np.inf, np.inf)

    def offer(self, choice: Values, cost: float, violation: float, transcription: Transcription | None) -> None:
        rank = (violation if violation > NEARLY_FEASIBLE else 0, cost)
        if rank <= self._rank:
            self._rank = rank
            self.choice = choice.copy()
            self.transcription = transcription


def transcribe(problem: DesignProblem, solved: Trial | None = None) -> Transcription:
    """`solved` is a trial of the problem's own case, if there is one already."""
    with silenced(), stage("building the program"):
        if problem.design.static:
            return static.transcribe(problem, solved.steady_state if solved else None)
        if problem.is_collocated:
            return collocation.transcribe(problem)
        return shooting.transcribe(problem, solved.run if solved else None)


class Searcher:
    """Builds the program once, since that can cost more than a search."""

    def __init__(
        self, problem: DesignProblem, solved: Trial | None = None, best_so_far: BestSoFar | None = None
    ) -> None:
        self.problem = problem
        self.best_so_far = best_so_far
        self.transcription = transcribe(problem, solved)
        self._search = Search(self._observe if best_so_far else None)

    def _observe(self, x: Values, cost: float, violation: float) -> None:
        assert self.best_so_far
        self.best_so_far.iterations += 1
        choice = x[: len(self.problem.symbols)]
        if (choice[self.problem.is_whole] % 1 == 0).all():
            self.best_so_far.offer(choice, cost, violation, self.transcription)

    def search_from(self, start: Values) -> Candidate:
        logger.info("searching %s from %s", self.transcription.method, self.problem.describe(start))
        candidate = self._search_once(start)
        if candidate.solution.status in (Status.STALLED, Status.INFEASIBLE):
            for longer in longer_horizons(self.problem, start):
                logger.info("searching again from a longer horizon")
                other = self._search_once(longer)
                if other.solution.is_solved:
                    return replace(other, start=start)
        return candidate

    def _search_once(self, start: Values) -> Candidate:
        program, method, start_from, branch = self.transcription
        whole = np.flatnonzero(self.problem.is_whole)
        tally = None
        if whole.size:
            lower, upper = self.problem.bounds
            combinations = float(np.prod((upper - lower + 1)[whole]))
            try_all = combinations <= MAX_NODES and jumps_between_whole_numbers(self.problem)
            solution, tally = BranchAndBound(self._search, program, whole).minimise(start_from(start), try_all)
        else:
            solution = self._search.minimise(program, start_from(start))
        choice = solution.x[: len(start)]
        steady_state = branch.state_at(choice) if branch else None
        return Candidate(start, choice, solution, program.constraint_of_row, method, steady_state, tally)


def jumps_between_whole_numbers(problem: DesignProblem) -> bool:
    """Whether a free Integer stands in a condition or is rounded. Its derivatives then say nothing of the next one."""
    flat = problem.flat
    moves = parameters.moving_with(flat, problem.symbols[problem.is_whole])
    return any(
        moves[family.symbols[:, sorted(dependence(family.expr).stepwise)]].any()
        for family in flat.bindings + flat.equations + flat.initial_equations + flat.discrete_equations + flat.relations
    )


def search_from_all(
    problem: DesignProblem,
    solved: Trial | None,
    starts: list[Values],
    jobs: int,
    scheduler: str | None,
    best_so_far: BestSoFar,
) -> list[Candidate | EqdslError]:
    """A candidate for each start, or the error that kept its search from beginning."""
    if jobs == 1 and not scheduler:
        work = partial(_search_here, Searcher(problem, solved, best_so_far))
    else:
        work = partial(_search_in_worker, _ProblemForWorkers.of(problem))
    outcomes = {}
    for index, outcome in run_tasks(work, problem.case, starts, jobs, scheduler):
        outcomes[index] = outcome
        if isinstance(outcome, Candidate) and outcome.solution.is_solved:
            best_so_far.offer(outcome.choice, outcome.solution.objective, 0, None)
    return [outcomes[index] for index in range(len(starts))]


def _search_here(searcher: Searcher, _: Case, start: Values) -> Candidate:
    return searcher.search_from(start)


@dataclass(frozen=True)
class _ProblemForWorkers:
    """A problem without its case, since a worker has its own. Its key lets a worker keep the program it built."""

    key: uuid.UUID
    attributes: dict[str, Any] = field(compare=False)
    choice: Values = field(compare=False)  # at which the program is built

    @classmethod
    def of(cls, problem: DesignProblem) -> _ProblemForWorkers:
        names = [attribute.name for attribute in fields(problem) if attribute.name != "case"]
        return cls(uuid.uuid4(), {name: getattr(problem, name) for name in names}, problem.case.values[problem.symbols])


@lru_cache(maxsize=1)
def _searcher_of_worker(sent: _ProblemForWorkers, case: Case) -> Searcher:
    own = DesignProblem.of(case, sent.attributes["intervals"], sent.attributes["rtol"])
    problem = replace(own, **sent.attributes)
    return Searcher(replace(problem, case=problem.case_at(sent.choice)))


def _search_in_worker(sent: _ProblemForWorkers, case: Case, start: Values) -> Candidate:
    return _searcher_of_worker(sent, case).search_from(start)

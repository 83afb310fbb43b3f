"""Finds a minimum at which some variables are whole numbers, by branch and bound.

A *node* is the program with narrower bounds. It is solved with every variable real, which gives a lower bound for
all whole numbers in it. If a variable then lies between two whole numbers, the node is split there. A node whose
bound is no better than the best whole solution is dropped. R. J. Dakin, "A tree-search algorithm for mixed integer
programming problems", The Computer Journal 8 (1965).

The bound comes from a local search, so on a program that is not convex it can be too high. As a last step, the
whole numbers next to the best ones are therefore tried too. Each node is solved by `Search`, and not by Bonmin,
so that it gets the same scaling and the same checks as any other design.
"""

from __future__ import annotations

import heapq
import itertools
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from eqdsl.base.arrays import Indices, Values
from eqdsl.base.log import logger
from eqdsl.studies.optimize.nlp.program import NEGLIGIBLE, Program, Solution, Status
from eqdsl.studies.optimize.nlp.search import Search

MAX_NODES = 1000
WHOLE = 1e-4  # the distance from a whole number that is put down to the search's tolerance


class Tally(NamedTuple):
    """How complete a search among whole numbers was."""

    solved: int  # nodes
    unresolved: int  # nodes that could hold a better solution, but failed or were not reached
    tried_all: bool  # every combination was solved, so that no bound had to be trusted


@dataclass(order=True)
class _Node:
    bound: float  # no whole solution in the node is lower
    number: int  # of nodes with one bound, the oldest is taken first
    lower: Values = field(compare=False)  # for the whole variables
    upper: Values = field(compare=False)
    start: Values = field(compare=False)  # for all variables


class BranchAndBound:
    def __init__(self, search: Search, program: Program, whole: Indices) -> None:
        self.search = search
        self.program = program
        self.whole = whole
        self._numbers = itertools.count()
        self._open: list[_Node] = []
        self._tried: set[tuple[float, ...]] = set()
        self._best: Solution | None = None
        self._failures: list[Solution] = []
        self._unresolved_bounds: list[float] = []
        self._iterates: list[Values] = []
        self._solved = 0

    def minimise(self, start: Values, try_all: bool) -> tuple[Solution, Tally]:
        """With `try_all` every combination is solved, for a program that jumps between the whole numbers."""
        lower = self.program.lower[self.whole]
        upper = self.program.upper[self.whole]
        if try_all:
            for numbers in itertools.product(*map(np.arange, lower, upper + 1)):
                self._try(np.array(numbers), start, -np.inf)
        else:
            self._add(-np.inf, lower, upper, start)
        while self._open and self._solved < MAX_NODES and not self._is_unbounded:
            node = heapq.heappop(self._open)
            if self._could_improve(node.bound):
                self._visit(node)
        self._try_neighbours()

        bounds = self._unresolved_bounds + [node.bound for node in self._open]
        tally = Tally(self._solved, sum(map(self._could_improve, bounds)), try_all)
        return self._outcome(), tally

    @property
    def _is_unbounded(self) -> bool:
        return any(failure.status is Status.UNBOUNDED for failure in self._failures)

    def _could_improve(self, bound: float) -> bool:
        return self._best is None or bound < self._best.objective - NEGLIGIBLE * self._best.scales.objective

    def _add(self, bound: float, lower: Values, upper: Values, start: Values) -> None:
        if (lower <= upper).all():
            heapq.heappush(self._open, _Node(bound, next(self._numbers), lower, upper, start))

    def _solve(self, lower: Values, upper: Values, start: Values) -> Solution:
        program = replace(self.program, lower=self.program.lower.copy(), upper=self.program.upper.copy())
        program.lower[self.whole] = lower
        program.upper[self.whole] = upper
        found = self.search.minimise(program, start)
        logger.info("whole numbers from %s to %s: %s, %g", lower, upper, found.status.name.lower(), found.objective)
        self._solved += 1
        self._iterates += found.iterates
        if not found.is_solved:
            self._failures.append(found)
        return found

    def _try(self, numbers: Values, start: Values, bound: float) -> None:
        """Solves for the real variables at these whole numbers."""
        if tuple(numbers) in self._tried:
            return
        self._tried.add(tuple(numbers))
        found = self._solve(numbers, numbers, start)
        if found.is_solved:
            if self._best is None or found.objective < self._best.objective:
                self._best = found
        elif found.status is not Status.INFEASIBLE:
            self._unresolved_bounds.append(bound)

    def _visit(self, node: _Node) -> None:
        if (node.lower == node.upper).all():
            self._try(node.lower, node.start, node.bound)
            return
        relaxed = self._solve(node.lower, node.upper, node.start)
        if relaxed.status is Status.INFEASIBLE:
            return
        if not relaxed.is_solved:
            self._halve(node)
            return
        if not self._could_improve(relaxed.objective):
            return
        numbers = relaxed.x[self.whole]
        distances = abs(numbers - np.round(numbers))
        if distances.max() <= WHOLE:
            self._try(np.round(numbers), relaxed.x, relaxed.objective)
            return
        index = int(np.argmax(distances))
        self._split(replace(node, bound=relaxed.objective, start=relaxed.x), index, np.floor(numbers[index]))

    def _halve(self, node: _Node) -> None:
        """Splits a node whose search failed, along its widest range."""
        index = int(np.argmax(node.upper - node.lower))
        lower = node.lower[index]
        upper = node.upper[index]
        if np.isfinite(upper - lower):
            self._split(node, index, np.floor((lower + upper) / 2))
        else:
            self._unresolved_bounds.append(node.bound)
            self._try(np.clip(np.round(node.start[self.whole]), node.lower, node.upper), node.start, node.bound)

    def _split(self, node: _Node, index: int, last_below: float) -> None:
        upper = node.upper.copy()
        upper[index] = last_below
        self._add(node.bound, node.lower, upper, node.start)
        lower = node.lower.copy()
        lower[index] = last_below + 1
        self._add(node.bound, lower, node.upper, node.start)

    def _try_neighbours(self) -> None:
        """Moves one whole variable up or down by one, for as long as that helps."""
        centre = None
        while self._best is not centre and self._solved < MAX_NODES and not self._is_unbounded:
            centre = self._best
            assert centre is not None
            for index, step in itertools.product(self.whole, (-1, 1)):
                x = centre.x.copy()
                x[index] += step
                self._try(self.program.clipped(x)[self.whole], x, np.inf)

    def _outcome(self) -> Solution:
        if self._best is None or self._is_unbounded:
            found = min(self._failures, key=lambda failure: failure.status.value)
        else:
            found = self._best
        # A node's bounds are not the user's, and a whole number cannot move by a little.
        multipliers = found.bound_multipliers.copy()
        own_bound = np.where(multipliers > 0, self.program.upper, self.program.lower)
        is_in_the_way = (abs(found.x - own_bound) <= WHOLE) & (not found.is_solved)
        multipliers[self.whole[~is_in_the_way[self.whole]]] = 0
        idle = np.setdiff1d(found.idle, self.whole)
        return replace(found, bound_multipliers=multipliers, iterates=self._iterates, idle=idle)

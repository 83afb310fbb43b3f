"""Solves a problem's loops from a rough guess, and chooses among their roots.

The levels are solved in turn by Newton's method. A loop gets other guesses if that fails, or if its root is unfit:

- a variable is outside its `min` or `max`;
- the root is one of a continuum, as is the trivial solution of a phase equilibrium, in which both phases are one.

An unfit root stays if no better one is found. The checks of the result then warn of it.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import chain, islice
from typing import NamedTuple

import numpy as np

from eqdsl.base.arrays import Mask, SymbolIds, Values, join
from eqdsl.base.log import logger
from eqdsl.solve.nonlinear.guesses import Guesses
from eqdsl.solve.nonlinear.levels import Loops
from eqdsl.solve.nonlinear.ranges import Ranges

MAX_VAIN_SEARCHES = 6  # for a better root; many cells of one model may be out of range with no remedy
MAX_LOOPS_TO_REVISE = 6  # on earlier levels, for a variable that is out of range on a later one
MAX_ROOTS_TO_REVISE = 8  # of each of those
OTHER_ROOT_ITERATIONS = 50
SAME_ROOT = 1e-6
CLEARLY_NEARER = 0.99  # of the distance from the guess; of two roots that mirror each other, neither is nearer
ROOT_UNCERTAINTY = 1e-9  # a bound that is broken by less than this changes a variable counts as met
CONTINUUM_STEP = 1e-3

Preference = Callable[[Loops, Values], bool]  # whether a root of one loop is to be taken before others


class Rival(NamedTuple):
    """A root that is as fit as the one that was found."""

    tear: int
    value: float


class RootSearch:
    """One solution of all levels. It works on a vector of its own, in which it also keeps the assigned symbols."""

    values: Values
    failed: Loops | None  # the loop for which no root was found

    def __init__(
        self,
        levels: Sequence[Loops],
        values: Values,
        nominal: Values,
        ranges: Ranges,
        preference: Preference | None = None,
    ) -> None:
        """`nominal` has a value for each of the problem's tears."""
        self.levels = levels
        self.guess = values.copy()
        self.values = values.copy()
        self.nominal = nominal
        self.ranges = ranges
        self.preference = preference
        self.failed = None
        self._is_bounded = levels[0].symbols.mask(ranges.bounded)
        self._vain_searches = 0
        self._guessed_again: list[Loops] = []

    def run(self) -> bool:
        self.levels[0].complete(self.values)
        if not self._solve_levels(1):
            return False
        if len(self.ranges.bounded) and len(self.levels) > 2:
            self._revise_earlier_levels()
        return True

    def rival(self) -> Rival | None:
        """After `run`: a root nearer to the guess, of a loop with one tear for which the guess led to no root.

        Which root the other guesses found is then a matter of chance.
        """
        found = self.values.copy()
        for loop in [loop for loop in self._guessed_again if len(loop.tears) == 1][:MAX_VAIN_SEARCHES]:
            tear = int(loop.tears[0])
            near = CLEARLY_NEARER * abs(found[tear] - self.guess[tear])
            for (root,) in islice(self._other_roots(loop), MAX_ROOTS_TO_REVISE):
                if abs(root - self.guess[tear]) < near and self._is_solution(loop):
                    return Rival(tear, float(root))
            self.values[:] = found
        return None

    def _is_solution(self, loop: Loops) -> bool:
        """Whether the later levels can be solved from a loop's present root, with every variable in its range."""
        index = next(index for index, level in enumerate(self.levels) if loop.tears[0] in level.tears)
        return self._solve_levels(index + 1) and not len(self._all_outside())

    def _solve_levels(self, first: int) -> bool:
        for level in self.levels[first:]:
            self.values[level.tears] = self.guess[level.tears]
            if not level.newton.solve(self.values, self.nominal[level.rows]):
                self.values[level.tears] = self.guess[level.tears]
                if not all(self._solve_alone(level.single(number)) for number in level.numbers.tolist()):
                    return False
            if level is not self.levels[-1] or len(self.ranges.bounded):
                level.complete(self.values)
            if level.is_nonlinear.any():
                self._replace_unfit_roots(level)
        return True

    def _solve_alone(self, loop: Loops) -> bool:
        """Tries every means for one loop of a level that has failed. A failure leaves the first attempt's end."""
        nominal = self.nominal[loop.rows]
        loop.enter_domain(self.values, nominal, self.ranges)
        guess = self.values[loop.tears]
        if loop.newton.solve(self.values, nominal):
            return True

        logger.info("trying other guesses for %s", loop.symbols.listing(loop.tears))
        first_end = self.values[loop.tears]
        guesses = self._guesses(loop, guess)
        points = chain(guesses.nearby(), guesses.scanned(), guesses.least_squares(), guesses.scattered())
        if len(loop.tears) > 1:
            points = chain(guesses.uphill(), points)
        for point in points:
            self.values[loop.tears] = point
            if loop.newton.solve(self.values, nominal):
                self._guessed_again.append(loop)
                return True
        self.values[loop.tears] = first_end
        self.failed = loop
        return False

    def _replace_unfit_roots(self, level: Loops) -> None:
        nominal = self.nominal[level.rows]
        is_suspect = level.newton.is_singular(level.newton.linearise(self.values, nominal), nominal)
        outside = self._outside(level)
        if len(outside):
            is_suspect |= level.behind(outside)
        for number in np.unique(level.loop_of[level.tears[is_suspect & level.is_nonlinear]]).tolist():
            if self._vain_searches < MAX_VAIN_SEARCHES:
                self._improve(level.single(number))

    def _improve(self, loop: Loops) -> None:
        """Takes the first root without faults, or else the one with the fewest."""
        best = self.values[loop.tears]
        fewest = first_faults = self._faults(loop)
        if not fewest:
            return
        logger.info("looking for another root for %s", loop.symbols.listing(loop.tears))
        is_preferred = True  # another root with as many faults is no reason to leave the first
        for root in self._other_roots(loop):
            faults = self._faults(loop)
            is_wanted = self.preference is None or self.preference(loop, self.values)
            if faults < fewest or (faults == fewest and is_wanted and not is_preferred):
                best = root
                fewest = faults
                is_preferred = is_wanted
            if not fewest and is_preferred:
                break
        if fewest == first_faults:
            self._vain_searches += 1
        self.values[loop.tears] = best
        loop.complete(self.values)

    def _revise_earlier_levels(self) -> None:
        """A variable may be out of range for the choice of a root on an earlier level than its own."""
        outside = self._all_outside()
        if not len(outside):
            return
        for index, loop in islice(self._nonlinear_loops_behind(outside), MAX_LOOPS_TO_REVISE):
            kept = self.values.copy()
            for _ in islice(self._other_roots(loop), MAX_ROOTS_TO_REVISE):
                if self._solve_levels(index + 1) and len(self._all_outside()) < len(outside):
                    self._revise_earlier_levels()
                    return
            self.values[:] = kept
        self.failed = None

    def _nonlinear_loops_behind(self, outside: SymbolIds) -> Iterator[tuple[int, Loops]]:
        """Those on which the symbols depend by way of a later level, the latest first, with their level's index."""
        needed = outside
        for index in range(len(self.levels) - 1, 0, -1):
            level = self.levels[index]
            is_behind: Mask = level.behind(np.setdiff1d(needed, outside))
            for number in np.unique(level.loop_of[level.tears[is_behind & level.is_nonlinear]]).tolist():
                yield index, level.single(number)
            if level.behind(needed).any() or np.isin(needed, level.determined).any():
                read = (family.symbols for family in [*level.assignments, *level.residuals])
                needed = np.union1d(needed, np.setdiff1d(join(read), level.determined))

    def _other_roots(self, loop: Loops) -> Iterator[Values]:
        """Puts each further root of a loop into `values`, with what follows from it."""
        nominal = self.nominal[loop.rows]
        known = [self.values[loop.tears]]
        guesses = self._guesses(loop, self.guess[loop.tears])
        points: Iterable[Values] = guesses.scanned()
        if len(loop.tears) > 1:
            points = chain([guesses.mirrored(known[0]), guesses.mirrored(guesses.first)], guesses.scattered())
        for point in points:
            self.values[loop.tears] = point
            if not loop.newton.solve(self.values, nominal, OTHER_ROOT_ITERATIONS):
                continue
            root = self.values[loop.tears]
            if not any(np.allclose(root, other, SAME_ROOT, 1e-14 * nominal) for other in known):
                known.append(root)
                loop.complete(self.values)
                yield root

    def _guesses(self, loop: Loops, first: Values) -> Guesses:
        values = self.values.copy()
        values[loop.tears] = first
        low = self.ranges.low[loop.tears]
        high = self.ranges.high[loop.tears]
        return Guesses(loop.newton, values, self.nominal[loop.rows], low, high)

    def _faults(self, loop: Loops) -> int:
        return len(self._outside(loop)) + self._is_in_continuum(loop)

    def _all_outside(self) -> SymbolIds:
        return join(self._outside(level) for level in self.levels[1:])

    def _outside(self, loops: Loops) -> SymbolIds:
        """What these loops determine, and is out of range by more than their root's rounding explains."""
        bounded = loops.determined[self._is_bounded[loops.determined]]
        outside = bounded[self.ranges.is_outside(self.values, bounded)]
        if not len(outside):
            return outside
        shaken = self.values.copy()
        uncertainty = ROOT_UNCERTAINTY * np.abs(shaken[loops.tears]) + 1e-15 * self.nominal[loops.rows]
        shaken[loops.tears] += uncertainty * np.cos(np.arange(len(loops.tears)))
        loops.complete(shaken)
        own = self.values[outside]
        excess = np.abs(own - np.clip(own, self.ranges.low[outside], self.ranges.high[outside]))
        return outside[~(excess <= np.abs(shaken[outside] - own))]

    def _is_in_continuum(self, loop: Loops) -> bool:
        """After a small push, Newton's method comes back to an isolated root, even to a singular one."""
        newton = loop.newton
        nominal = self.nominal[loop.rows]
        root = newton.linearise(self.values, nominal)
        if len(loop.tears) == 1 or not newton.is_singular(root, nominal).any():
            return False
        if np.array_equal(root.point, self.guess[loop.tears]):
            return False  # the modeller has asked for this very solution
        pushed = self.values.copy()
        push = CONTINUUM_STEP * np.abs(root.point) * np.cos(np.arange(len(root.point)))
        pushed[loop.tears] += push
        newton.solve(pushed, nominal)
        has_stayed = np.abs(pushed[loop.tears] - root.point) > 0.01 * np.abs(push) + 1e-8 * root.scale
        return bool(has_stayed.any())

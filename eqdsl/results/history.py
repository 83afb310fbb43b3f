"""The whole solution of a run, and the extremes and integrals that are taken over it."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from eqdsl.backend.switching import find_switching
from eqdsl.base.arrays import SymbolIds, Values
from eqdsl.ir.families import Family, count
from eqdsl.results.dense import DenseTrajectory
from eqdsl.results.sampling import MAX_ROUNDS, Functions, Samples, may_reach_zero, resolve
from eqdsl.results.trajectory import Trajectory
from eqdsl.structure.symbols import Symbols

Consumer = Callable[[DenseTrajectory], Any]

MAX_KEPT_NUMBERS = 20_000_000
ACCURACY = 1e-3  # of an extreme or an integral on the computed solution, as a share of the relative tolerance

# Lobatto's rule with five points, on an interval from 0 to 1. Simpson's rule uses three of them.
LOBATTO_POINTS = 0.5 + np.array([-0.5, 0, 0.5]) * np.sqrt(3 / 7)
LOBATTO_END_WEIGHT = 1 / 20
LOBATTO_WEIGHTS = np.array([49, 64, 49]) / 180


@dataclass(frozen=True, eq=False)
class Extremes:
    """The lowest and highest value of each of some quantities, and the first time at which it has them."""

    low: Values
    low_time: Values
    high: Values
    high_time: Values

    def include(self, time: Values, values: Values) -> None:
        """Widens them by more values, which have a row for each time."""
        columns = np.arange(values.shape[1])
        for sign, best, best_time in ((-1, self.low, self.low_time), (1, self.high, self.high_time)):
            rows = np.nan_to_num(sign * values, nan=-np.inf).argmax(axis=0)
            is_better = sign * values[rows, columns] > sign * best
            best[is_better] = values[rows, columns][is_better]
            best_time[is_better] = time[rows[is_better]]


class History:
    """Keeps the pieces of a solution. What it has no room for, it gets by repeating the run."""

    def __init__(self, symbols: Symbols, outputs: Trajectory, rtol: float) -> None:
        self.symbols = symbols
        self.outputs = outputs  # the run at its output times and events
        self.rtol = rtol
        self.noise = np.zeros(len(outputs.constants))  # by symbol: the uncertainty of those that are integrated
        self.repeat: Callable[[Consumer], None] | None = None  # runs again, and hands over each piece
        self.solve_loops: Callable[[Trajectory], None] | None = None  # makes the tears of some rows exact, in place
        self.likely: Callable[[], SymbolIds] = lambda: np.empty(0, int)  # those that will probably be asked for
        self._pieces: list[DenseTrajectory] = []
        self._kept = outputs.stored  # the columns that the pieces have
        self._size = 0

    def clear(self) -> None:
        self._pieces = []
        self._kept = self.outputs.stored
        self._size = 0

    def add(self, piece: DenseTrajectory) -> None:
        """When there is no more room, only the likely columns are kept, and after that nothing."""
        if self._size > MAX_KEPT_NUMBERS:
            return
        self._pieces.append(piece.narrowed(self._kept))
        self._size += len(piece.nodes) * (len(self._kept) + 3)
        if self._size > MAX_KEPT_NUMBERS and self._kept is self.outputs.stored:
            self._kept = self.outputs.formula(self.likely()).reads
            self._pieces = [kept.narrowed(self._kept) for kept in self._pieces]
            self._size = sum(len(kept.nodes) for kept in self._pieces) * (len(self._kept) + 3)
        if self._size > MAX_KEPT_NUMBERS:
            self._pieces = []

    def extremes(self, quantities: Sequence[Family]) -> Extremes:
        """For each row of the families."""
        size = count(quantities)
        found = Extremes(np.full(size, np.inf), np.zeros(size), np.full(size, -np.inf), np.zeros(size))
        formula = self.outputs.formula(families=quantities)
        found.include(self.outputs.time, formula(self.outputs).T)

        def visit(samples: Samples, columns: slice) -> None:
            self._climb_peaks(samples, columns, found)
            values = samples.values[:, columns]
            if self.solve_loops is None or samples.dense.nodes.stored is not self.outputs.stored:
                found.include(samples.time, values)
                return
            # Between the ends of steps, a tear is only as good as the absolute tolerance.
            lows = values.argmin(axis=0)[values.min(axis=0) < found.low]
            highs = values.argmax(axis=0)[values.max(axis=0) > found.high]
            for position in np.union1d(lows, highs).tolist():
                row = samples.row(position)
                self.solve_loops(row)
                found.include(row.time, formula(row).T)

        self.sample(quantities, visit)
        return found

    def integrals(self, quantities: Sequence[Family]) -> Values:
        """For each row of the families."""
        totals = np.zeros(count(quantities))

        def visit(samples: Samples, columns: slice) -> None:
            totals[:] += self.gap_integrals(samples, columns).sum(axis=0)

        self.sample(quantities, visit)
        return totals

    def at(self, quantities: Sequence[Family], times: Values) -> Values:
        """A row for each row of the families, and a column for each of any times within the run."""
        formula = self.outputs.formula(families=quantities)
        values = np.full((formula.size, len(times)), np.nan)

        def consume(piece: DenseTrajectory) -> None:
            is_inside = (times >= piece.nodes.time[piece.start]) & (times <= piece.nodes.time[-1])
            if is_inside.any():
                values[:, is_inside] = formula(piece.at(times[is_inside]))

        self.visit(formula.reads, consume)
        return values

    def sample(self, quantities: Sequence[Family], visit: Callable[[Samples, slice], None]) -> None:
        """Hands over samples that resolve the quantities, and says in which columns these stand."""
        if self.outputs.time[-1] == self.outputs.time[0]:
            return
        switching = find_switching(self.symbols, self.outputs.assignments, quantities).affordable()
        formula = self.outputs.formula(families=[*switching.levels, *switching.phases, *quantities])
        levels = count(switching.levels)
        phases = count(switching.phases)
        functions = Functions(lambda trajectory: formula(trajectory).T, 0, levels, phases)
        end = self.outputs.time[-1]

        def consume(piece: DenseTrajectory) -> None:
            if piece.nodes.time[piece.start] > end:
                return
            piece = piece.until(end) if piece.nodes.time[-1] > end else piece
            if self.solve_loops is None:
                piece = piece.narrowed(formula.reads)
            for samples in resolve(piece, functions, self.noise[piece.nodes.stored]):
                with np.errstate(all="ignore"):
                    visit(samples, slice(levels + phases, None))

        self.visit(formula.reads, consume)

    def visit(self, needed: SymbolIds, consume: Consumer) -> None:
        """Hands over the kept pieces if they have the needed columns, and otherwise repeats the run."""
        if self._pieces and np.isin(needed, self._kept).all():
            for piece in self._pieces:
                consume(piece)
            return
        assert self.repeat is not None
        is_first_time = not self._size

        def keep_and_consume(piece: DenseTrajectory) -> None:
            if is_first_time:
                self.add(piece)
            consume(piece)

        self.repeat(keep_and_consume)

    def _climb_peaks(self, samples: Samples, columns: slice, known: Extremes) -> None:
        """Adds samples wherever a quantity bends enough to pass its extreme so far."""
        samples.refresh()
        low = known.low
        high = known.high
        for _ in range(MAX_ROUNDS):
            _, values = samples.fresh_values(columns)
            low = np.fmin(low, np.fmin.reduce(values))
            high = np.fmax(high, np.fmax.reduce(values))
            floor = np.maximum(samples.floor[columns], ACCURACY * self.rtol * np.maximum(np.abs(low), np.abs(high)))
            gaps = samples.fresh_gaps(columns)
            sag = np.fmax(gaps.sag_before, gaps.sag_after)
            arch = -np.fmin(gaps.sag_before, gaps.sag_after)
            may_be_lower = may_reach_zero(gaps.left - low, gaps.right - low, sag) & (sag > floor)
            may_be_higher = may_reach_zero(high - gaps.left, high - gaps.right, arch) & (arch > floor)
            times = samples.inside(gaps, may_be_lower | may_be_higher)
            if not len(times) or samples.is_full:
                return
            samples.add(times)

    def gap_integrals(self, samples: Samples, columns: slice) -> Values:
        """A row for each gap between the samples. A gap is halved until Lobatto's and Simpson's rules agree on it."""
        values = samples.values[:, columns]
        begin = samples.time[:-1]
        width = np.diff(samples.time)
        lasts = width > 0
        left = values[:-1][lasts]
        right = values[1:][lasts]
        begin = begin[lasts]
        width = width[lasts]
        gaps = np.flatnonzero(lasts)
        totals = np.zeros((len(lasts), values.shape[1]))
        mean_size = width @ (np.abs(left) + np.abs(right)) / (2 * max(len(width), 1))
        while len(width):
            times = begin[:, np.newaxis] + width[:, np.newaxis] * LOBATTO_POINTS
            inner = samples.functions.evaluate(samples.dense.at(times.ravel()))[:, columns].reshape(*times.shape, -1)
            middle = inner[:, 1]
            lobatto = LOBATTO_END_WEIGHT * (left + right) + np.einsum("p,gpc->gc", LOBATTO_WEIGHTS, inner)
            difference = np.abs(lobatto - (left + 4 * middle + right) / 6)
            is_rough = (difference * width[:, np.newaxis] > 0.1 * self.rtol * mean_size) & (
                difference > samples.floor[columns]
            )
            halved = is_rough.any(axis=1) & (width > samples.shortest)
            if halved.sum() > 64 * len(samples):  # rounding noise
                halved[:] = False
            np.add.at(totals, gaps[~halved], width[~halved, np.newaxis] * lobatto[~halved])
            gaps = np.tile(gaps[halved], 2)
            begin = np.append(begin[halved], begin[halved] + width[halved] / 2)
            width = np.tile(width[halved] / 2, 2)
            left = np.concatenate([left[halved], middle[halved]])
            right = np.concatenate([middle[halved], right[halved]])
        return totals

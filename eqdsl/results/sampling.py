"""Samples functions of a solution so densely that nothing can hide between two samples.

The integrator's nodes resolve the states, but not every function of them and of time. Samples are therefore added,
round after round, wherever one of these things holds:

1. A *phase*, the argument of a periodic function, advances too far. This rules out aliasing.
2. A *level* bends so much that it could reach zero, or cross it more than once.
3. Two levels change sign between the same two samples, so that the time between their zeros has none.
4. One level changes sign, and another may have a corner there, as `1 - abs(x)/w` has at the zero of x.
5. One level changes sign, and another begins or ends there, since it stands in the branch of an `if`.

The constants are those of backend/event_policy.py.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from eqdsl.backend.event_policy import DIP_SAFETY, MAX_PHASE_STEP, RESOLUTION
from eqdsl.base.arrays import Indices, Mask, Values
from eqdsl.ir.model import HORIZON
from eqdsl.results.dense import DenseTrajectory
from eqdsl.results.trajectory import Trajectory

FIRST_WINDOW = 256  # samples for the phases; later windows have more, so that an early event wastes little
MAX_WINDOW_NUMBERS = 2_000_000
MAX_ROUNDS = 60
COSTLY_ROUNDS = 3  # in a model that calls large functions
FEW_FUNCTIONS = 64  # up to so many, a sample costs less than a round, so a gap is split into many parts
MANY_PARTS = 8
MAX_SUSPECTS = 16  # parts of one gap in which a level may dip; a level with more is rounding noise
MAX_LOPSIDED = 3  # a neighbouring gap that is more times wider than this hardly shows a corner
CORNER_SAFETY = 8  # so the bend that it does show counts this many times
MAX_SEPARATORS = 8  # in one gap and round
BRACKET = 1e-4  # the share of a gap by which two samples stand before and after a zero
MANY_WINDOWS = 1000
STILL = 1e-6  # of a function's size
MAX_ADDED = 200  # samples for each of the first gaps, on average
ROUNDING_PROBES = -0.777e-11 * np.arange(3, 14)  # shares of the run before the last sample
EPSILON = float(np.finfo(float).eps)


@dataclass(frozen=True)
class Functions:
    """What to sample. The columns of its values are, in order: guards, levels, phases, and any others."""

    evaluate: Callable[[Trajectory], Values]  # gives a row for each time
    guards: int  # levels of which only the first negative value matters; sampling ends there
    levels: int
    phases: int
    rounds: int = MAX_ROUNDS  # of refinement, at most


class Gaps(NamedTuple):
    """Some gaps between neighbouring samples. Each field has a row for each."""

    positions: Indices  # of the sample that begins each
    width: Values
    left: Values  # the values at its ends
    right: Values
    sag_before: Values  # how far its middle lies below the chord, judged with the sample before
    sag_after: Values
    is_one_sided: Mask  # on some side no sample is near enough to tell the slope


class Samples:
    """The values of functions at increasing times within one piece of a solution."""

    def __init__(self, dense: DenseTrajectory, functions: Functions, first: Trajectory, noise: Values) -> None:
        """`first` are the samples to begin with, and `noise` is the uncertainty of each stored symbol."""
        self.dense = dense
        self.functions = functions
        self.time = first.time
        self.is_added = np.zeros(len(first), bool)
        self._first = first
        self._rows = np.arange(len(first))  # of each sample in `_values`, which only grows
        self._values = functions.evaluate(first)
        self._is_fresh = np.ones(len(first), bool)
        self._noise = noise
        self._floor: Values | None = None
        self.shortest = RESOLUTION * dense.nodes.constants[HORIZON] + 8 * EPSILON * np.abs(first.time[[0, -1]]).max()
        self._root_times = self.time
        self._noisy = np.empty(0, int)

    def __len__(self) -> int:
        return len(self.time)

    @property
    def values(self) -> Values:
        """A row for each sample, and a column for each function."""
        if len(self._values) != len(self) or self.is_added.any():
            return self._values[self._rows]
        return self._values

    @property
    def floor(self) -> Values:
        """For each function, a change too small to mean anything."""
        if self._floor is None:
            row = self._first.table[-1]
            signs = np.cos(np.arange(len(row)) ** 2)
            shake = signs * (self._noise + 64 * EPSILON * np.abs(row) * (self._noise > 0))
            # Second differences in time show how a function rounds, whatever its slope. A jump spoils two of them.
            times = self._first.time[-1] + self.dense.nodes.constants[HORIZON] * np.append([0, 0], ROUNDING_PROBES)
            table = np.vstack([row + shake, row - shake, np.tile(row, (len(ROUNDING_PROBES), 1))])
            found = self.functions.evaluate(self._first.with_rows(times, table))
            rounding = np.sort(np.abs(np.diff(found[2:], 2, axis=0)), axis=0)[-3]
            # The last sample may lie at a jump, but only one of the two shakes then crosses that.
            change = np.abs(found[:2] - self._values[len(self._first) - 1]).min(axis=0) + 8 * rounding
            self._floor = np.where(np.isfinite(change), change, 0)
        return self._floor

    def row(self, position: int) -> Trajectory:
        """The solution at one sample."""
        if self.is_added[position]:
            return self.dense.at(self.time[[position]])
        return self._first.take([self._rows[position]])

    def add(self, times: Values) -> None:
        """The times must lie strictly between samples."""
        values = self.functions.evaluate(self.dense.at(times))
        time = np.concatenate([self.time, times])
        order = time.argsort(kind="stable")
        self._is_fresh = order >= len(self.time)
        self.time = time[order]
        self.is_added = np.concatenate([self.is_added, np.ones(len(times), bool)])[order]
        self._rows = np.concatenate([self._rows, len(self._values) + np.arange(len(times))])[order]
        self._values = np.concatenate([self._values, values])

    def keep(self, count: int) -> None:
        """Drops all samples after the first `count`."""
        self.time = self.time[:count]
        self.is_added = self.is_added[:count]
        self._rows = self._rows[:count]
        self._is_fresh = self._is_fresh[:count]

    def refresh(self) -> None:
        """Makes every gap fresh, for a new question."""
        self._is_fresh = np.ones(len(self), bool)
        self._root_times = self.time
        self._noisy = np.empty(0, int)

    @property
    def is_probe(self) -> Mask:
        """Whether each sample was added for a level, and not merely to follow a phase."""
        return np.isin(self.time, self._root_times, invert=True)

    @property
    def is_full(self) -> bool:
        return len(self) > MAX_ADDED * len(self._root_times)

    def fresh_values(self, columns: slice) -> tuple[Indices, Values]:
        """The positions and values of the samples that came last."""
        positions = np.flatnonzero(self._is_fresh)
        return positions, self._values[self._rows[positions], columns]

    def fresh_gaps(self, columns: slice) -> Gaps:
        """The gaps beside the samples that came last, unless they are too short to be split."""
        time = self.time
        widths = time[1:] - time[:-1]
        here = np.flatnonzero((self._is_fresh[1:] | self._is_fresh[:-1]) & (widths > self.shortest))
        neighbours = np.clip(here + np.arange(-1, 3)[:, np.newaxis], 0, len(time) - 1)
        before, left, right, after = self._values[self._rows[neighbours], columns]
        width_before, width, width_after = np.diff(time[neighbours], axis=0)[:, :, np.newaxis]
        rise = right - left

        def sag(change: Values, other_width: Values, sign: int) -> Values:
            """From a second divided difference. There is none across an event."""
            is_known = other_width > self.shortest / 100
            other_width = np.where(is_known, other_width, 1)
            weight = is_known * sign * width / (4 * (width + other_width))
            return np.asarray(weight * (change * (width / other_width) - rise))

        sag_before = sag(left - before, width_before, -1)
        sag_after = sag(after - right, width_after, 1)
        is_one_sided = (np.minimum(width_before, width_after) <= self.shortest / 100) | (
            np.maximum(width_before, width_after) > MAX_LOPSIDED * width
        )
        return Gaps(here, width[:, 0], left, right, sag_before, sag_after, is_one_sided[:, 0])

    def zeros(self, columns: slice) -> tuple[Values, Values, Indices]:
        """For each change of sign in these functions: two very near times round it, and the function's column."""
        values = self.values[:, columns]
        # A function that rests at zero has a corner where it leaves it.
        signs = np.sign(values)
        changes = (np.abs(signs[1:] - signs[:-1]) > 0) & (np.diff(self.time) > 0)[:, np.newaxis]
        gaps, functions = np.nonzero(changes & (np.fmax.reduce(np.abs(values)) > 2 * self.floor[columns]))
        low = self.time[gaps]
        high = self.time[gaps + 1]
        while (high - low > self.shortest).any():
            wide = np.flatnonzero(high - low > self.shortest)
            middle = (low[wide] + high[wide]) / 2
            found = self.functions.evaluate(self.dense.at(middle))[:, columns][np.arange(len(wide)), functions[wide]]
            is_before = np.sign(found) == signs[gaps[wide], functions[wide]]
            low[wide[is_before]] = middle[is_before]
            high[wide[~is_before]] = middle[~is_before]
        return low, high, functions

    def without_noise(self, gaps: Gaps, is_suspect: Mask) -> Mask:
        """Drops for good each function that is suspect in too many parts of one of the first gaps."""
        rows, functions = np.nonzero(is_suspect)
        if len(rows) <= MAX_SUSPECTS and not len(self._noisy):
            return is_suspect
        roots = self._root_times.searchsorted(self.time[gaps.positions[rows]], side="right")
        keys = np.ravel_multi_index((roots, functions), (len(self._root_times) + 1, is_suspect.shape[1]))
        found, counts = np.unique(keys, return_counts=True)
        self._noisy = np.union1d(self._noisy, found[counts > MAX_SUSPECTS])
        is_noise = np.isin(keys, self._noisy)
        is_suspect[rows[is_noise], functions[is_noise]] = False
        return is_suspect

    def inside(self, gaps: Gaps, is_suspect: Mask) -> Values:
        """Times that split each gap that is suspect for some function, unless that function is noise there."""
        chosen = np.flatnonzero(self.without_noise(gaps, is_suspect).any(axis=1))
        parts = MANY_PARTS if is_suspect.shape[1] <= FEW_FUNCTIONS else 2
        starts = self.time[gaps.positions[chosen], np.newaxis]
        return (starts + gaps.width[chosen, np.newaxis] * np.arange(1, parts) / parts).ravel()


def resolve(dense: DenseTrajectory, functions: Functions, noise: Values) -> Iterator[Samples]:
    """Samples for one window of the piece after another. Each window begins with the last sample of the one before."""
    remaining = dense.nodes.take(slice(dense.start, None))
    budget = FIRST_WINDOW
    follows_phases = True
    while True:
        with np.errstate(all="ignore"):
            samples = Samples(dense, functions, remaining, noise)
            is_whole = not follows_phases or _follow_phases(samples, budget + len(remaining))
            _follow_levels(samples)
        yield samples
        if is_whole:
            return
        follows_phases = not _has_died_out(samples, remaining.time[-1])
        later = remaining.time > samples.time[-1]
        remaining = samples.row(len(samples) - 1).then(remaining.take(later))
        budget = min(4 * budget, max(FIRST_WINDOW, MAX_WINDOW_NUMBERS // samples.values.shape[1]))


def _has_died_out(samples: Samples, end: float) -> bool:
    """Whether a great many cycles are left, and the last ones moved nothing, as after a damped sine has decayed."""
    recent = slice(-FIRST_WINDOW // 2, None)
    time = samples.time[recent]
    if end - time[-1] < MANY_WINDOWS * (time[-1] - time[0]):
        return False
    functions = samples.functions
    first_phase = functions.guards + functions.levels
    values = samples.values[recent]
    # A chord through the ends takes out what changes slowly.
    chords = values[0] + np.outer((time - time[0]) / (time[-1] - time[0]), values[-1] - values[0])
    with np.errstate(all="ignore"):
        moves = np.abs(values - chords).max(axis=0) > samples.floor + STILL * np.abs(values).max(axis=0)
    moves[first_phase : first_phase + functions.phases] = False
    return not moves.any()


def _follow_phases(samples: Samples, budget: int) -> bool:
    """Returns whether the samples still reach to the end. They are cut short to stay within the budget."""
    functions = samples.functions
    first = functions.guards + functions.levels
    is_whole = True
    for _ in range(MAX_ROUNDS if functions.phases else 0):
        gaps = samples.fresh_gaps(slice(first, first + functions.phases))
        advance = np.abs(gaps.right - gaps.left) + 8 * np.fmax(np.abs(gaps.sag_before), np.abs(gaps.sag_after))
        advance = np.where(np.isfinite(advance), advance, 0).max(axis=1)
        counts = np.minimum(advance / MAX_PHASE_STEP, 1e15).astype(int)
        if not counts.any():
            break
        taken = np.diff(np.minimum(counts.cumsum(), budget), prepend=0)
        gap = np.repeat(np.arange(len(counts)), taken)
        number = np.arange(len(gap)) - np.repeat(taken.cumsum() - taken, taken) + 1
        spacing = np.maximum(gaps.width / (counts + 1), np.minimum(samples.shortest, gaps.width / 2))
        times = samples.time[gaps.positions[gap]] + number * spacing[gap]
        times = times[times < samples.time[gaps.positions[gap] + 1]]
        samples.add(times)
        if (taken < counts).any():
            samples.keep(int(samples.time.searchsorted(times[-1])) + 1)
            is_whole = False
    return is_whole


def _follow_levels(samples: Samples) -> None:
    functions = samples.functions
    watched = slice(functions.guards + functions.levels)
    samples.refresh()
    if not watched.stop:
        return
    for done in range(functions.rounds + 1):
        if functions.guards:
            positions, guards = samples.fresh_values(slice(functions.guards))
            due = positions[(guards < 0).any(axis=1) & (positions > 0)]
            if len(due):
                samples.keep(int(due[0]) + 1)
        if done == functions.rounds:
            break
        gaps = samples.fresh_gaps(watched)
        times = np.concatenate([find(samples, gaps) for find in (_where_levels_dip, _between_zeros, _round_branches)])
        if not len(times) or samples.is_full:
            break
        samples.add(np.unique(times))


def may_reach_zero(left: Values, right: Values, sag: Values) -> Mask:
    """Whether a parabola with these ends, and DIP_SAFETY times this sag, has a zero between them."""
    return np.asarray(4 * DIP_SAFETY * sag > (np.sqrt(np.abs(left)) + np.sqrt(np.abs(right))) ** 2)


def _where_levels_dip(samples: Samples, gaps: Gaps) -> Values:
    sag = np.fmax(np.abs(gaps.sag_before), np.abs(gaps.sag_after))
    may_dip = may_reach_zero(gaps.left, gaps.right, sag)
    may_turn = _may_hide_corner(gaps, sag)
    if not may_dip.any() and not may_turn.any():
        return np.empty(0)
    floor = samples.floor[: sag.shape[1]]
    is_suspect = (may_dip & (sag > floor)) | (may_turn & (np.abs(gaps.right - gaps.left) > floor))
    # A level that rests at exactly zero, such as max(0, x), would be followed into its corner for ever.
    is_suspect &= (gaps.left != 0) & (gaps.right != 0)
    return samples.inside(gaps, is_suspect)


def _may_hide_corner(gaps: Gaps, sag: Values) -> Mask:
    """A corner near one end of a gap shows only in the slope beyond that end."""
    is_suspect = np.zeros(gaps.left.shape, bool)
    left = gaps.left[gaps.is_one_sided]
    right = gaps.right[gaps.is_one_sided]
    has_crossing = (left * right < 0).any(axis=1, keepdims=True)
    is_near_zero = np.minimum(np.abs(left), np.abs(right)) < np.abs(right - left)
    is_bent = may_reach_zero(left, right, CORNER_SAFETY * sag[gaps.is_one_sided])
    is_suspect[gaps.is_one_sided] = has_crossing & (left * right > 0) & (is_near_zero | is_bent)
    return is_suspect


def _round_branches(samples: Samples, gaps: Gaps) -> Values:
    """A level is NaN while its branch is not taken. What it does next to that end is only seen by going there."""
    rows = np.flatnonzero((np.isnan(gaps.left) != np.isnan(gaps.right)).any(axis=1))
    left = gaps.left[rows]
    right = gaps.right[rows]
    crosses = left * right < 0
    crosses[crosses.sum(axis=1) > MAX_SEPARATORS] = False  # so many zeros are first parted by `_between_zeros`
    crossings, functions = np.nonzero(crosses)
    zeros = (left / (left - right))[crossings, functions]
    # The samples halfway to the ends show how the level bends within its branch.
    shares = np.column_stack([zeros / 2, zeros - BRACKET, zeros + BRACKET, (zeros + 1) / 2])
    rows = rows[crossings, np.newaxis]
    begins = samples.time[gaps.positions[rows]]
    times = begins + gaps.width[rows] * np.where((shares > 0) & (shares < 1), shares, 0.5)
    return np.asarray(times[(times > begins) & (times < samples.time[gaps.positions[rows] + 1])])


def _between_zeros(samples: Samples, gaps: Gaps) -> Values:
    crosses = gaps.left * gaps.right < 0
    crosses[:, : samples.functions.guards] = False
    if not (crosses.sum(axis=1) > 1).any():
        return np.empty(0)
    crosses &= np.abs(gaps.left - gaps.right) > 2 * samples.floor[: crosses.shape[1]]
    crosses = samples.without_noise(gaps, crosses)
    crowded = np.flatnonzero(crosses.sum(axis=1) > 1)
    left = gaps.left[crowded]
    right = gaps.right[crowded]
    offsets = gaps.width[crowded, np.newaxis] * left / (left - right)
    zeros = np.sort(np.where(crosses[crowded], offsets, np.nan), axis=1)[:, : MAX_SEPARATORS + 1]
    are_apart = zeros[:, 1:] - zeros[:, :-1] > samples.shortest
    middles = samples.time[gaps.positions[crowded], np.newaxis] + (zeros[:, 1:] + zeros[:, :-1]) / 2
    return np.asarray(middles[are_apart])

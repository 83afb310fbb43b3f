"""Newton's method for the tears of some algebraic loops.

Progress is judged by the natural monotonicity test: the next correction, computed with the same factors, must be
shorter than this one. Unlike a norm of the residuals, that does not depend on how the equations are scaled.
See P. Deuflhard, "Newton Methods for Nonlinear Problems", Springer (2004), sections 2.1 and 3.3.

All steps are measured in units of each unknown's size: its value or its nominal value, whichever is larger.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np

from eqdsl.backend.loops import LoopFunction
from eqdsl.base.arrays import Indices, Mask, Values, join
from eqdsl.solve.nonlinear.determinants import Determinants, DiagonalBlocks
from eqdsl.solve.nonlinear.factors import Factors, Pattern

MAX_ITERATIONS = 100
RELATIVE_TOLERANCE = 1e-9
ABSOLUTE_TOLERANCE = 1e-15  # as a share of the nominal value
ROUNDING_STEP = 1e-7  # a step this short may fail to shrink only because of rounding
MIN_DAMPING = 1e-12
LAST_DIGITS = 1e-15  # a step this short needs no other proof
FIRST_PART = 0.1  # of a step; the whole one overshoots a root at the edge, such as that of sqrt(x)
SECANT_LENGTH = 1e-5  # as a share of the tears' sizes

MAX_CORRECTIONS = 12
MAX_CONTRACTION = 0.25  # Kantorovich's condition, under which the root found is the only one nearby
REUSE_CONTRACTION = 0.01  # while the corrections shrink this fast, the factors are kept

# A root is singular if the determinant is this many times larger at a short distance on both sides of it.
SINGULAR_GROWTH = 10
BESIDE = (1e-12, 2e-12, 3e-12)  # relative changes that give other rounding errors
PROBE_DISTANCE = 1e-6
SCALAR_PROBE_DISTANCE = 1e-4  # reaches beyond the rounding around a triple root


class Linearisation:
    """The residuals and the Jacobian at one point."""

    def __init__(self, newton: Newton, point: Values, nominal: Values, outputs: list[Values]) -> None:
        residuals, jacobian, intermediates = outputs
        self.point = point
        self.residuals = residuals.copy()
        self.jacobian = jacobian.copy()
        self.scale = np.maximum(np.abs(point), nominal)
        self._newton = newton
        self._intermediates = intermediates.copy()

    @cached_property
    def column_scale(self) -> Values:
        """The sizes of the tears, and then of the intermediates."""
        if not len(self._intermediates):
            return self.scale
        sizes = np.abs(self._intermediates)
        return np.append(self.scale, np.where(np.isfinite(sizes) & (sizes > 0), sizes, 1))

    @cached_property
    def factors(self) -> Factors:
        return self._newton.factor(self.jacobian, self.column_scale)

    @cached_property
    def determinants(self) -> Determinants:
        return self._newton.blocks.determinants(self.jacobian, lambda: self.factors)

    @property
    def row_sizes(self) -> Values:
        """How much each residual changes when the unknowns change by their sizes."""
        pattern = self._newton.pattern
        sizes = pattern.row_sums(np.abs(self.jacobian * self.column_scale[pattern.columns]))[: len(self.point)]
        return np.where(np.isfinite(sizes) & (sizes > 0), sizes, 1)

    def step(self, residuals: Values) -> Values:
        """What to subtract from the tears to remove these residuals, in units of `scale`."""
        if not len(self._intermediates):
            return self.factors.solve(residuals)
        return self.factors.solve(np.append(residuals, np.zeros(len(self._intermediates))))[: len(residuals)]


class Newton:
    """Each method takes a vector with a value for each symbol, and a nominal value for each of its own tears."""

    last: Linearisation | None  # the one that the last iteration factored

    def __init__(self, function: LoopFunction, loop_of: Indices) -> None:
        """`loop_of` has for each symbol the number of its loop, or -1."""
        self.function = function
        self.tears = function.tears
        self.loop_of = loop_of[join([function.tears, function.intermediates])]
        self.pattern = Pattern(len(self.loop_of), function.rows, function.columns)
        self.last = None
        self._factors: Factors | None = None

    @cached_property
    def blocks(self) -> DiagonalBlocks:
        return DiagonalBlocks(self.pattern, self.loop_of)

    @property
    def is_regular(self) -> bool:
        """Whether the Jacobian was regular in the last iteration."""
        return self.last is None or self.last.factors.is_regular

    def factor(self, jacobian: Values, scale: Values) -> Factors:
        """The Jacobian of a linear network is often the same at all times."""
        if self._factors is None:
            self._factors = Factors(self.pattern, jacobian, scale)
        else:
            self._factors = self._factors.renewed(jacobian, scale)
        return self._factors

    def linearise(self, values: Values, nominal: Values) -> Linearisation:
        self.function.load(values)
        return self.at(values[self.tears], nominal)

    def at(self, point: Values, nominal: Values) -> Linearisation:
        """At other tears, with all else as it was in the last call that took a vector of all symbols."""
        return Linearisation(self, point, nominal, self.function(point))

    @np.errstate(all="ignore")
    def solve(self, values: Values, nominal: Values, iterations: int = MAX_ITERATIONS) -> bool:
        """The damped method, for a rough guess. It leaves its last iterate in `values`."""
        here = self.linearise(values, nominal)
        previous_size = np.inf
        damping = 1.0
        for _ in range(iterations):
            if not np.isfinite(here.residuals).all():
                return False
            self.last = here
            step = here.step(here.residuals)
            size = np.abs(step).max()
            has_stalled = previous_size / 2 < size < RELATIVE_TOLERANCE
            if has_stalled or _is_negligible(step * here.scale, here.point, nominal):
                values[self.tears] = here.point - step * here.scale
                return self._is_root(here, step) if self.is_regular else _is_consistent(here)

            damping = min(1.0, 10 * damping)
            while True:
                there = self.at(here.point - damping * step * here.scale, nominal)
                remaining = here.step(there.residuals)
                if remaining @ remaining <= (1 - damping / 4) ** 2 * (step @ step):
                    break
                damping /= 2 if damping > 1e-2 else 8
                if size < ROUNDING_STEP and damping < 0.2 and np.isfinite(remaining).all():
                    return self.is_regular and self._is_root(here, step)
                if damping < MIN_DAMPING:
                    return False
            values[self.tears] = there.point

            # So near the root the old factors give the last digits too, which saves factoring once more.
            is_near = self.is_regular and size < 1e-3 and np.abs(remaining).max() < 1e-4 * size
            if is_near and _is_negligible(remaining * here.scale, there.point, nominal):
                values[self.tears] = there.point - remaining * here.scale
                return True
            here = there
            previous_size = size
        return False

    def _is_root(self, here: Linearisation, step: Values) -> bool:
        """Whether a step is tiny because the residuals are, and not because the slope is all but infinite.

        At the edge of its domain, a log mean temperature difference is so steep that any residual asks for a tiny
        step. Near a true root, the first part of the step stays within the domain, and the residuals change by more
        than their size over a short way back.
        """
        size = np.abs(step).max()
        if size < LAST_DIGITS:
            return True
        if not np.isfinite(self.function.residuals(here.point - FIRST_PART * step * here.scale)).all():
            return False
        behind = self.function.residuals(here.point + SECANT_LENGTH / size * step * here.scale)
        return not np.abs(here.step(behind - here.residuals)).max() < size

    @np.errstate(all="ignore")
    def correct(self, values: Values, nominal: Values, tolerance: Values | None = None) -> bool:
        """The undamped method, for a close prediction. It fails rather than leave for another root.

        It ends when a correction is within `tolerance`, or without one when the tears have all their digits.
        """
        max_contraction = MAX_CONTRACTION
        reuse_contraction = REUSE_CONTRACTION
        if tolerance is not None:  # the caller tests the distance from its prediction, and needs few digits
            max_contraction = 1.0
            reuse_contraction = MAX_CONTRACTION
        here = self.last = self.linearise(values, nominal)
        point = here.point
        step = here.step(here.residuals)
        for _ in range(MAX_CORRECTIONS):
            change = step * here.scale
            if not (here.factors.is_regular and np.isfinite(change).all()):
                return False
            point = point - change
            if _is_negligible(change, point, nominal) or (tolerance is not None and (abs(change) <= tolerance).all()):
                values[self.tears] = point
                return True
            following = here.step(self.function.residuals(point))
            contraction = np.sqrt((following @ following) / (step @ step))
            if not contraction <= max_contraction:
                values[self.tears] = point
                return bool(np.abs(step).max() < RELATIVE_TOLERANCE and np.isfinite(contraction))
            if contraction > reuse_contraction:
                here = self.last = self.at(point, nominal)
                following = here.step(here.residuals)
            step = following
        return False

    def row_sizes(self, values: Values, scale: Values) -> Values:
        """How much each residual changes when the tears change by `scale`."""
        here = self.linearise(values, scale)
        here.scale = scale
        return here.row_sizes

    def branch(self, values: Values) -> Values:
        """The sign of each loop's determinant, which stays the same along a branch of solutions."""
        return self.linearise(values, np.ones(len(self.tears))).determinants.signs

    def undetermined(self, values: Values, nominal: Values) -> Indices:
        """The positions of the tears that the Jacobian leaves free: those that a step cannot bring back."""
        return np.flatnonzero(self._is_undetermined(self.linearise(values, nominal)))

    @np.errstate(all="ignore")
    def is_singular(self, root: Linearisation, nominal: Values) -> Mask:
        """For each tear, whether its loop is singular at a root that `linearise` has just returned.

        Newton's method stops short of a singular root, where the Jacobian is small but not zero. No condition
        number shows that for (x - 1)^2 = 0. But the determinant there is far below that of the points around.
        """
        if not root.factors.is_regular:
            return self._is_undetermined(root)
        count = len(self.tears)
        block_of = self.blocks.block_of[:count]
        distance = np.where(np.bincount(block_of)[block_of] == 1, SCALAR_PROBE_DISTANCE, PROBE_DISTANCE)
        error = self._uncertainty(root)
        shift = np.copysign(distance * np.abs(root.point) + 100 * np.abs(error), error) * _irregular(count)
        is_in_hollow = np.ones(self.blocks.count, bool)
        for side in (1, -1):
            growth = self.at(root.point + side * shift, nominal).determinants.logarithms - root.determinants.logarithms
            is_in_hollow &= growth > np.log(SINGULAR_GROWTH)
            if not is_in_hollow.any():
                break
        return is_in_hollow[block_of]

    def _uncertainty(self, root: Linearisation) -> Values:
        """How far each tear may be from the true root, with signs that give the ill-determined direction.

        The residuals at the root may happen to round to zero. Those just beside it show how far rounding reaches.
        """
        largest = root.step(root.residuals)
        for change in BESIDE:
            beside = root.point + change * np.abs(root.point) * _irregular(len(root.point))
            step = root.step(self.function.residuals(beside))
            largest = np.where(np.abs(step) > np.abs(largest), step, largest)
        return largest * root.scale

    def _is_undetermined(self, here: Linearisation) -> Mask:
        count = len(self.tears)
        if here.factors.is_regular:
            return np.zeros(count, bool)
        shift = _irregular(self.pattern.size)
        entries = here.jacobian * (shift * here.column_scale)[self.pattern.columns]
        back = here.factors.solve(self.pattern.row_sums(np.nan_to_num(entries, posinf=0, neginf=0)))
        errors = np.abs(back - shift)[:count]
        return errors >= min(1e-3, errors.max())


def _is_negligible(change: Values, point: Values, nominal: Values) -> bool:
    return bool((np.abs(change) <= RELATIVE_TOLERANCE * np.abs(point) + ABSOLUTE_TOLERANCE * nominal).all())


def _is_consistent(here: Linearisation) -> bool:
    """Least squares also ends where singular equations have no solution."""
    return bool(np.abs(here.residuals / here.factors.row_sizes[: len(here.point)]).max() < RELATIVE_TOLERANCE)


def _irregular(count: int) -> Values:
    """Numbers between 0.5 and 1.5 that are all different, so that no symmetry of a model cancels them."""
    return 1 + np.cos(np.arange(count) + 1.0) / 2

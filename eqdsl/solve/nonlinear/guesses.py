"""Other guesses for a loop whose own guess leads to no root, or to the wrong one."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from eqdsl.base.arrays import Values, join
from eqdsl.solve.nonlinear.factors import LARGEST_DENSE
from eqdsl.solve.nonlinear.newton import MAX_ITERATIONS, MIN_DAMPING, ROUNDING_STEP, Newton

# The damping at which a step is taken anyway, and the longest step in units of the tears' sizes
UPHILL_RULES = ((0.02, np.inf), (1.0, 0.5))
MOST_OF_THE_WAY = 0.9
OFFSETS = (1e-3, 1, -1e-3, -1, 30, -30, 1e3, -1e3)  # in units of each tear's size
SCATTER_WORK = 200  # guesses times tears
MIN_SCATTERED = 3
NARROWEST_SCATTER = 0.3  # decades
WIDEST_SCATTER = 6

SCAN_DISTANCES = np.geomspace(1e-14, 1e7, 127)  # in units of the tear's size
SCAN_DIVISIONS = 200  # of a range with two ends
MAX_SCAN_GUESSES = 40
BISECTIONS = 60
MAX_EVALUATIONS = 300  # of the trust region method


class Guesses:
    """Several kinds of guess. `low` and `high` are the tears' own `min` and `max`."""

    def __init__(self, newton: Newton, values: Values, nominal: Values, low: Values, high: Values) -> None:
        """`values` has the first guess, and all that the loop is given."""
        self.newton = newton
        self.values = values.copy()
        self.nominal = nominal
        self.low = low
        self.high = high
        self.first = values[newton.tears]
        self.scale = np.maximum(np.abs(self.first), nominal)

    def uphill(self) -> Iterator[Values]:
        """Where Newton's steps lead if they are taken even when they make things worse.

        The damped method comes to a halt at a surface on which the Jacobian is singular. These steps can cross it.
        """
        for min_damping, max_step in UPHILL_RULES:
            with np.errstate(all="ignore"):
                root = self._iterate_uphill(min_damping, max_step)
            if root is not None:
                yield root

    def nearby(self) -> Iterator[Values]:
        """The first guess, moved by ever larger offsets. They differ between tears, which breaks symmetry."""
        random = np.random.default_rng(0)
        for offset in OFFSETS:
            yield self.first + offset * self.scale * random.uniform(0.5, 1, len(self.first))

    def mirrored(self, point: Values) -> Values:
        """A point outside the range, reflected into it. That turns a negative root into a guess at the positive."""
        nearest = np.clip(point, self.low, self.high)
        reflected = 2 * nearest - point
        is_inside = (reflected >= self.low) & (reflected <= self.high)
        with np.errstate(invalid="ignore"):
            return np.where(is_inside, reflected, (self.low + self.high) / 2)

    def scattered(self) -> Iterator[Values]:
        """Random points, ever farther from the first guess."""
        random = np.random.default_rng(0)
        count = max(MIN_SCATTERED, SCATTER_WORK // max(2, len(self.first)))
        has_two_ends = np.isfinite(self.low) & np.isfinite(self.high)
        for number, decades in enumerate(np.geomspace(NARROWEST_SCATTER, WIDEST_SCATTER, count)):
            factors = 10 ** random.uniform(-decades, decades, len(self.first))
            point = np.where(self.first != 0, self.first, self.nominal) * factors
            if number % 3 == 2:
                point *= random.choice([-1, 1], len(point))
            if number % 2 == 1:
                point[has_two_ends] = random.uniform(self.low[has_two_ends], self.high[has_two_ends])
            yield self.mirrored(point)

    def scanned(self) -> Iterator[Values]:
        """For a single tear: each place where the residual changes its sign or dips, the nearest first."""
        if len(self.first) > 1:
            return
        grid = self._grid()
        self.newton.function.load(self.values)
        residuals = np.array([self._residual(x) for x in grid])
        sizes = np.abs(residuals)
        crossings = np.flatnonzero(np.sign(residuals[:-1]) * np.sign(residuals[1:]) <= 0)
        # A dip may hide two roots, which Newton's method reaches from its two sides.
        dips = np.flatnonzero((sizes[1:-1] < sizes[:-2]) & (sizes[1:-1] < sizes[2:])) + 1
        dips = dips[~np.isin(dips, join([crossings, crossings + 1]))]
        roots = [self._bisect(grid[index], grid[index + 1]) for index in crossings[:MAX_SCAN_GUESSES]]
        for group in (np.array(roots), grid[join([dips - 1, dips + 1])]):
            for point in group[np.argsort(np.abs(group - self.first))][:MAX_SCAN_GUESSES]:
                yield np.array([point])

    def least_squares(self) -> Iterator[Values]:
        """Where a trust region method brings the residuals lowest."""
        newton = self.newton
        if len(newton.function.intermediates):
            return  # the Jacobian in the tears alone would be full
        from scipy.optimize import least_squares

        sizes = newton.linearise(self.values, self.nominal).row_sizes

        def residuals(point: Values) -> Values:
            return newton.function.residuals(point) / sizes

        def jacobian(point: Values) -> Any:
            entries = np.nan_to_num(newton.function(point)[1]) / sizes[newton.pattern.rows]
            if len(point) <= LARGEST_DENSE:
                return newton.pattern.dense(entries)
            return newton.pattern.sparse(entries)

        try:
            with np.errstate(all="ignore"):
                best = least_squares(residuals, self.first, jacobian, x_scale=self.scale, max_nfev=MAX_EVALUATIONS)
        except (ValueError, np.linalg.LinAlgError):
            return
        yield best.x

    def _iterate_uphill(self, min_damping: float, max_step: float) -> Values | None:
        """No step goes more than most of the way to a bound, or to where the residuals are undefined."""
        here = self.newton.linearise(self.values, self.nominal)
        damping = 1.0
        for _ in range(MAX_ITERATIONS):
            step = here.step(here.residuals)
            size = np.abs(step).max()
            if not size > ROUNDING_STEP:
                return here.point
            lowest = here.point + MOST_OF_THE_WAY * (self.low - here.point)
            highest = here.point + MOST_OF_THE_WAY * (self.high - here.point)
            damping = min(1.0, 10 * damping, max_step / size)
            while True:
                point = np.clip(here.point - damping * step * here.scale, lowest, highest)
                remaining = here.step(self.newton.function.residuals(point))
                is_better = remaining @ remaining <= (1 - damping / 4) ** 2 * (step @ step)
                if is_better or (damping <= min_damping and np.isfinite(remaining).all()):
                    break
                damping /= 2
                if damping < MIN_DAMPING:
                    return None
            here = self.newton.at(point, self.nominal)
        return None

    def _grid(self) -> Values:
        """Points that crowd around the guess, zero and the bounds, since roots may lie at any scale from those."""
        low = self.low[0]
        high = self.high[0]
        distances = self.scale[0] * join([-SCAN_DISTANCES, [0], SCAN_DISTANCES], float)
        parts = [centre + distances for centre in {self.first[0], 0.0, low, high} if np.isfinite(centre)]
        if np.isfinite(high - low):
            parts.append(np.linspace(low, high, SCAN_DIVISIONS + 1))
        grid = np.unique(join(parts, float))
        return grid[(grid >= low) & (grid <= high)]

    def _residual(self, point: float) -> float:
        return float(self.newton.function.residuals(np.array([point]))[0])

    def _bisect(self, left: float, right: float) -> float:
        left_sign = np.sign(self._residual(left))
        for _ in range(BISECTIONS):
            middle = (left + right) / 2
            if np.sign(self._residual(middle)) * left_sign > 0:
                left = middle
            else:
                right = middle
        return right

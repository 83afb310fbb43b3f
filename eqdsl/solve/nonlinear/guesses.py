"""Other guesses for a loop whose own guess leads to no root, or to the wrong one."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from eqdsl.base.arrays import Values, join
from eqdsl.solve.nonlinear.factors import LARGEST_DENSE
from eqdsl.solve.nonlinear.newton import Newton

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
    """Several kinds of guess. All but those `nearby` lie within the tears' own `min` and `max`."""

    def __init__(self, newton: Newton, values: Values, nominal: Values, low: Values, high: Values) -> None:
        """`values` has the first guess, and all that the loop is given."""
        self.newton = newton
        self.values = values.copy()
        self.nominal = nominal
        self.low = low
        self.high = high
        self.first = values[newton.tears]
        self.scale = np.maximum(np.abs(self.first), nominal)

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
        from scipy.optimize import least_squares

        newton = self.newton
        sizes = newton.linearise(self.values, self.nominal).row_sizes
        if len(newton.function.intermediates):
            return  # the Jacobian in the tears alone would be full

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

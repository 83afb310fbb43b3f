"""Minimises a sum of squares within bounds, from starts that may be zero or far off."""

from __future__ import annotations

from typing import NamedTuple

import casadi
import numpy as np

from eqdsl.base.arrays import Array
from eqdsl.studies.derivatives import evaluate, jacobian

MAX_ROUNDS = 5  # and one more for each parameter that has no slope at first
MAX_EVALUATIONS = 300  # in one round
NOISE = 1e-7  # of a model's values
SINGULAR = 1e-6  # a singular value of the Jacobian, its columns scaled to length one
RETRIES = (1e-2, 1e2, 1e-5)  # factors on the start of parameters that the search left undetermined


class Estimate(NamedTuple):
    p: Array
    residuals: Array
    slopes: Array
    converged: bool = False

    @property
    def distance(self) -> float:
        return float(np.linalg.norm(self.residuals))

    @property
    def lengths(self) -> Array:
        return np.linalg.norm(self.slopes, axis=0)


class Spectrum(NamedTuple):
    """The singular values and vectors of the Jacobian, its columns scaled to length one."""

    idle: Array  # parameters whose whole effect is below the noise
    values: Array
    directions: Array

    def involved(self, threshold: float, share: float) -> Array:
        """The parameters that have a share in the directions that are weaker than the threshold."""
        return np.linalg.norm(self.directions[self.values <= threshold], axis=0) > share

    @property
    def undetermined(self) -> Array:
        return self.involved(SINGULAR, 1e-3)


class Squares:
    """The distance of `model(p)` from the target."""

    def __init__(self, model: casadi.Function, target: Array, start: Array, lower: Array, upper: Array) -> None:
        self.model, self.jacobian, self.target = model, jacobian(model), target
        self.start, self.lower, self.upper = start, lower, upper
        self.sizes = np.where(start == 0, 1, start)
        self.noise = NOISE * float(np.linalg.norm(target))

    def residuals(self, p: Array) -> Array:
        return evaluate(self.model, p).ravel() - self.target

    def slopes(self, p: Array) -> Array:
        """On a bound a slope may be infinite, like a square root's; then the one just inside will do."""
        slopes = evaluate(self.jacobian, p)
        if not np.isfinite(slopes).all():
            step = 1e-8 * np.where(p == 0, 1, abs(p))
            slopes = evaluate(self.jacobian, np.where(p + step < self.upper, p + step, p - step))
        return slopes

    def at(self, p: Array) -> Estimate:
        return Estimate(p, self.residuals(p), self.slopes(p))

    def allowance(self, estimate: Estimate) -> float:
        """A change in the residuals that is too small to matter."""
        return 1e-4 * estimate.distance + self.noise

    def minimise(self) -> Estimate:
        """A search can end on a plateau, as when a rate is far too high or two factors are both zero."""
        best = self._descend(self.start)
        for factor in RETRIES:
            doubtful = self.spectrum(best).undetermined if best.converged else np.ones(len(best.p), bool)
            if not doubtful.any() or best.distance <= self.noise:
                break
            other = self._descend(
                np.clip(self.start + doubtful * (factor * self.sizes - self.start), self.lower, self.upper)
            )
            margin = self.allowance(best) * (1 if best.converged else -1)
            if other.converged and not other.distance >= best.distance - margin:
                best = other
        return self._snapped(best)

    def _descend(self, start: Array) -> Estimate:
        """Rounds of a trust-region method, each scaled anew, until one ends at a minimum."""
        best = self.at(start)
        for round in range(MAX_ROUNDS + int((best.lengths == 0).sum())):
            if not np.isfinite(best.distance + best.lengths.sum()):
                break
            before, best = best, self._round(best, cautious=round % 2 == 0)
            # At a kink the slopes promise a gain that no step delivers, so an idle round also ends it.
            is_stuck = best.converged and round > 1 and before.distance - best.distance < self.noise
            if np.isfinite(best.lengths).all() and (is_stuck or self._is_stationary(best)):
                return best._replace(converged=True)
        return best._replace(converged=False)

    def _round(self, start: Estimate, cautious: bool) -> Estimate:
        """A parameter without a slope has no scale either, and waits until the others give it one."""
        from scipy.optimize import least_squares

        moving, size = start.lengths > 0, start.distance
        if size == 0 or not moving.any():
            return start
        # The unit of a parameter is the step that would remove the residual, or at most its own size.
        p, lower, upper = start.p[moving], self.lower[moving], self.upper[moving]
        unit = np.minimum(size / start.lengths[moving], np.where(cautious & (p != 0), abs(p), np.inf))

        def point(z: Array) -> Array:  # z starts at one, since scipy's first step is as long as z
            whole = start.p.copy()
            whole[moving] = np.clip(p + (z - 1) * unit, lower, upper)
            return whole

        with np.errstate(all="ignore"):
            found = least_squares(
                lambda z: self.residuals(point(z)) / size,
                np.ones(len(unit)),
                lambda z: np.nan_to_num(self.slopes(point(z))[:, moving], posinf=0, neginf=0) * unit / size,
                (np.minimum(1 + (lower - p) / unit, 1 - 1e-9), np.maximum(1 + (upper - p) / unit, 1 + 1e-9)),
                x_scale=1.0,
                ftol=1e-12,
                xtol=1e-12,
                gtol=1e-14,
                max_nfev=MAX_EVALUATIONS,
            )
        return self.at(point(found.x))._replace(converged=found.status > 0)

    def binding(self, estimate: Estimate) -> Array:
        """1 for a parameter that its max holds back, -1 for its min, else 0."""
        pull = -estimate.slopes.T @ estimate.residuals
        room = np.where(pull > 0, self.upper - estimate.p, estimate.p - self.lower)
        is_near = room < np.minimum(
            self.allowance(estimate) / np.maximum(estimate.lengths, 1e-100), 1e-3 * abs(self.sizes)
        )
        return np.where(is_near, np.sign(pull), 0)

    def _snapped(self, estimate: Estimate) -> Estimate:
        """With the parameters that bind exactly on their bounds, which the method only approaches."""
        sides = self.binding(estimate) if estimate.converged else 0 * estimate.p
        p = np.where(sides > 0, self.upper, np.where(sides < 0, self.lower, estimate.p))
        snapped = estimate._replace(p=p, residuals=self.residuals(p))
        return snapped if snapped.distance <= estimate.distance + 1e-3 * self.noise else estimate

    def _is_stationary(self, estimate: Estimate) -> bool:
        """Whether a Gauss-Newton step in the parameters that are not held would change nothing."""
        loose = (self.binding(estimate) == 0) & (estimate.lengths > 0)
        slopes = estimate.slopes[:, loose] / estimate.lengths[loose]
        step = np.linalg.lstsq(slopes, estimate.residuals, rcond=SINGULAR)[0]
        return bool(np.linalg.norm(slopes @ step) <= self.allowance(estimate))

    def spectrum(self, estimate: Estimate) -> Spectrum:
        # A parameter without effect can still have slopes of rounding noise, which scaling would blow up.
        idle = estimate.lengths * np.maximum(abs(estimate.p), abs(self.sizes)) <= 0.1 * self.noise
        slopes = estimate.slopes / np.where(idle, np.inf, estimate.lengths)
        padded = np.vstack([slopes, np.zeros((len(idle), len(idle)))])
        return Spectrum(idle, *np.linalg.svd(padded, full_matrices=False)[1:])

"""Minimises a sum of squares within bounds, from starts that may be zero or far off.

The steps are SciPy's trust-region reflective method (M. A. Branch, T. F. Coleman and Y. Li, SIAM Journal on
Scientific Computing 21, 1999). This file scales it, decides when it has arrived, and starts it again where it has
ended on a plateau.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from eqdsl.base.arrays import Mask, Values
from eqdsl.base.log import logger
from eqdsl.studies.fit.uncertainty import SINGULAR, Spectrum

MAX_ROUNDS = 5  # and one more for each parameter that has no derivative at first
MAX_EVALUATIONS = 300  # in one round
NOISE = 1e-7  # of a model's values, as a share of their size
ROUNDING = 1e-13  # the effect of a parameter, as a share of the largest
NEGLIGIBLE = 1e-4  # a change in the residuals, as a share of their norm
LAST_STEP = 1e-3  # in standard errors: from this near, one Gauss-Newton step ends the search
LINEAR_STEP = 1e-6  # of each parameter: over so short a step the model need not be evaluated
RETRY_FACTORS = (1e-2, 1e2, 1e-5)  # on the start of parameters that the search left undetermined


class Estimate(NamedTuple):
    parameters: Values
    residuals: Values
    jacobian: Values
    has_converged: bool = False

    @property
    def distance(self) -> float:
        """The root of the sum of squares."""
        return float(np.linalg.norm(self.residuals))

    @property
    def column_norms(self) -> Values:
        """How strongly each parameter acts on the residuals."""
        return np.linalg.norm(self.jacobian, axis=0)


class _Arrived(Exception):
    """Ends SciPy's search, whose own tests would go on into the noise of an integrator."""

    def __init__(self, estimate: Estimate) -> None:
        self.estimate = estimate


class LeastSquares:
    """The distance of `model(p)` from the target. The model and its Jacobian are NaN where they fail.

    The model's second argument says whether the Jacobian at that point will probably be asked for next.
    """

    def __init__(
        self,
        model: Callable[[Values, bool], Values],
        jacobian: Callable[[Values], Values],
        target: Values,
        start: Values,
        bounds: tuple[Values, Values],
    ) -> None:
        self._model = model
        self._last = (np.empty(0), np.empty(0))  # a point and its residuals
        self._jacobian = _remembering(jacobian)
        self.target = target
        self.start = start
        self.lower, self.upper = bounds
        self.sizes = np.where(start == 0, 1, start)
        self.noise = NOISE * float(np.linalg.norm(target))
        self.best_so_far = start
        self._least_sum = np.inf

    def residuals(self, p: Values, with_jacobian: bool = False) -> Values:
        if np.array_equal(p, self._last[0]):
            return self._last[1]
        residuals = self._model(p, with_jacobian) - self.target
        self._last = (p, residuals)
        sum_of_squares = float(residuals @ residuals)
        if sum_of_squares < self._least_sum:
            self._least_sum = sum_of_squares
            self.best_so_far = p
        return residuals

    def at(self, p: Values) -> Estimate:
        residuals = self.residuals(p, with_jacobian=True)
        jacobian = self._jacobian(p)
        if not np.isfinite(jacobian).all():
            # On a bound a derivative may be infinite, like a square root's. The one just inside will do.
            step = 1e-8 * np.where(p == 0, 1, abs(p))
            jacobian = self._jacobian(np.where(p + step < self.upper, p + step, p - step))
        # A derivative that should be zero can come out as rounding error, and would then ask for a vast step.
        effects = np.linalg.norm(jacobian, axis=0) * np.where(p == 0, 1, abs(p))
        is_rounding = (p == 0) & (effects < ROUNDING * np.nan_to_num(effects, posinf=0).max())
        return Estimate(p, residuals, np.where(is_rounding, 0, jacobian))

    def allowance(self, estimate: Estimate) -> float:
        """A change in the residuals that is too small to matter."""
        return NEGLIGIBLE * estimate.distance + self.noise

    def spectrum(self, estimate: Estimate) -> Spectrum:
        effects = estimate.column_norms * np.maximum(abs(estimate.parameters), abs(self.sizes))
        return Spectrum.of(estimate.jacobian, is_idle=effects <= 0.1 * self.noise)

    def binding_sides(self, estimate: Estimate) -> Values:
        """1 for a parameter that its max holds back, -1 for its min, else 0."""
        downhill = -estimate.jacobian.T @ estimate.residuals
        room = np.where(downhill > 0, self.upper - estimate.parameters, estimate.parameters - self.lower)
        negligible_step = self.allowance(estimate) / np.maximum(estimate.column_norms, 1e-100)
        is_near = room < np.minimum(negligible_step, 1e-3 * abs(self.sizes))
        return np.where(is_near, np.sign(downhill), 0)

    def minimise(self) -> Estimate:
        """A search can end on a plateau, as when a rate is far too high or two factors are both zero."""
        best = self._descend(self.start)
        for factor in RETRY_FACTORS:
            is_doubtful = np.ones(len(self.start), bool)
            if best.has_converged:
                is_doubtful = self.spectrum(best).is_undetermined
            if not is_doubtful.any() or best.distance <= self.noise:
                break
            logger.info("fitting again, with %d parameters at %g times their start", is_doubtful.sum(), factor)
            start = np.where(is_doubtful, factor * self.sizes, self.start)
            other = self._descend(np.clip(start, self.lower, self.upper))
            if self._is_better(other, best):
                best = other
        return self._on_bounds(best) if best.has_converged else best

    def _is_better(self, other: Estimate, best: Estimate) -> bool:
        if not other.has_converged:
            return False
        if best.has_converged:
            return other.distance < best.distance - self.allowance(best)
        return not other.distance >= best.distance + self.allowance(best)

    def _descend(self, start: Values) -> Estimate:
        """Rounds of the trust-region method, each scaled anew, until one ends at a minimum."""
        best = self.at(start)
        for number in range(MAX_ROUNDS + int((best.column_norms == 0).sum())):
            if not np.isfinite(best.distance + best.column_norms.sum()):
                break
            before = best
            best = self._round(before, is_cautious=number % 2 == 0)
            logger.info("sum of squares %g after round %d", best.distance**2, number + 1)
            if not np.isfinite(best.column_norms).all():
                break
            # At a kink the derivatives promise a gain that no step delivers, so an idle round also ends it.
            was_idle = best.has_converged and number > 1 and before.distance - best.distance < self.noise
            gain = self._gauss_newton(best)[1]
            if was_idle or gain <= self.allowance(best):
                return best._replace(has_converged=True)
        return best._replace(has_converged=False)

    def _round(self, start: Estimate, is_cautious: bool) -> Estimate:
        """A parameter without a derivative has no scale either, and waits until the others give it one."""
        from scipy.optimize import least_squares

        moves = start.column_norms > 0
        if start.distance == 0 or not moves.any():
            return start
        # The unit of a parameter is the step that would remove the residuals; if cautious, at most its own size.
        first = start.parameters[moves]
        unit = start.distance / start.column_norms[moves]
        if is_cautious:
            unit = np.where(first == 0, unit, np.minimum(unit, abs(first)))

        def parameters(z: Values) -> Values:
            """z starts at one, since SciPy's first step is as long as z."""
            p = start.parameters.copy()
            p[moves] = first + (z - 1) * unit
            return np.clip(p, self.lower, self.upper)

        def scaled_residuals(z: Values) -> Values:
            # A step after one that succeeded is likely to succeed too, and then its Jacobian is needed.
            is_promising = np.array_equal(self._last[0], self.best_so_far)
            return self.residuals(parameters(z), with_jacobian=is_promising) / start.distance

        def scaled_jacobian(z: Values) -> Values:
            estimate = self.at(parameters(z))
            self._stop_if_near(estimate)
            return np.nan_to_num(estimate.jacobian[:, moves], posinf=0, neginf=0) * unit / start.distance

        lower = np.minimum(1 + (self.lower[moves] - first) / unit, 1 - 1e-9)
        upper = np.maximum(1 + (self.upper[moves] - first) / unit, 1 + 1e-9)
        tolerances = {"ftol": 1e-12, "xtol": 1e-12, "gtol": 1e-14, "max_nfev": MAX_EVALUATIONS}
        try:
            with np.errstate(all="ignore"):
                found = least_squares(
                    scaled_residuals, np.ones(len(unit)), scaled_jacobian, (lower, upper), x_scale=1.0, **tolerances
                )
        except _Arrived as arrival:
            return arrival.estimate
        return self.at(parameters(found.x))._replace(has_converged=found.status > 0)

    def _stop_if_near(self, estimate: Estimate) -> None:
        if not np.isfinite(estimate.jacobian).all():
            return
        step, gain = self._gauss_newton(estimate)
        deviation = estimate.distance / np.sqrt(len(self.target))
        logger.info(
            "sum of squares %g, %.3g standard errors from the minimum", estimate.distance**2, gain / (deviation or 1)
        )
        if gain > LAST_STEP * max(deviation, self.noise):
            return
        p = np.clip(estimate.parameters + step, self.lower, self.upper)
        if (abs(step) <= LINEAR_STEP * abs(p)).all():
            residuals = estimate.residuals + estimate.jacobian @ (p - estimate.parameters)
        else:
            residuals = self.residuals(p)
        last = estimate._replace(parameters=p, residuals=residuals)
        if last.distance <= estimate.distance:
            estimate = last
        raise _Arrived(estimate._replace(has_converged=True))

    def _gauss_newton(self, estimate: Estimate) -> tuple[Values, float]:
        """The step of the parameters that no bound holds, and how far it would move the residuals."""
        norms = estimate.column_norms
        is_loose: Mask = (self.binding_sides(estimate) == 0) & (norms > 0)
        jacobian = estimate.jacobian[:, is_loose] / norms[is_loose]
        scaled_step = np.linalg.lstsq(jacobian, -estimate.residuals, rcond=SINGULAR)[0]
        step = np.zeros(len(norms))
        step[is_loose] = scaled_step / norms[is_loose]
        return step, float(np.linalg.norm(jacobian @ scaled_step))

    def _on_bounds(self, estimate: Estimate) -> Estimate:
        """With the parameters that bind exactly on their bounds, which the method only approaches."""
        sides = self.binding_sides(estimate)
        if not sides.any():
            return estimate
        p = np.select([sides > 0, sides < 0], [self.upper, self.lower], estimate.parameters)
        moved = estimate._replace(parameters=p, residuals=self.residuals(p))
        p = np.clip(p + self._gauss_newton(moved)[0], self.lower, self.upper)
        moved = estimate._replace(parameters=p, residuals=self.residuals(p))
        return moved if moved.distance <= estimate.distance + 1e-3 * self.noise else estimate


def _remembering(function: Callable[[Values], Values]) -> Callable[[Values], Values]:
    remembered = lru_cache(2)(lambda key: function(np.frombuffer(key)))
    return lambda p: remembered(p.tobytes())

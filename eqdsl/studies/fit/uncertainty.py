"""How well the data fixes the parameters, and whatever is computed from them.

The covariance is s^2 (J'J)^-1, where J is the Jacobian of the weighted residuals, and s^2 is their sum of squares
divided by the degrees of freedom. A result with the gradient g has the variance g C g'. Both hold for independent
errors, and for a model that is nearly linear within them (D. M. Bates and D. G. Watts, "Nonlinear Regression
Analysis and Its Applications", 1988, chapter 2).
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from eqdsl.base.arrays import Mask, Values

SINGULAR = 1e-6  # a singular value of the Jacobian, its columns scaled to length one
SHARE = 1e-3  # of a parameter or result in a singular direction, above which it is undetermined
CONFIDENCE = 0.95


class Spectrum(NamedTuple):
    """The singular values and vectors of the Jacobian, its columns scaled to length one."""

    is_idle: Mask  # parameters whose whole effect is below the noise
    column_norms: Values  # by which the columns were divided; 1 for an idle parameter
    values: Values
    directions: Values  # a row for each singular value

    @classmethod
    def of(cls, jacobian: Values, is_idle: Mask) -> Spectrum:
        # A parameter without effect can still have derivatives of rounding noise, which scaling would blow up.
        norms = np.where(is_idle, 1, np.linalg.norm(jacobian, axis=0))
        scaled = np.where(is_idle, 0, jacobian / norms)
        # Rows of zeros give every parameter a singular value, also when there are fewer measurements.
        padded = np.vstack([scaled, np.zeros((len(norms), len(norms)))])
        _, values, directions = np.linalg.svd(padded, full_matrices=False)
        return cls(is_idle, norms, values, directions)

    def takes_part(self, threshold: float, share: float) -> Mask:
        """The parameters that have a share in the directions that are weaker than the threshold."""
        return np.linalg.norm(self.directions[self.values <= threshold], axis=0) > share

    @property
    def is_undetermined(self) -> Mask:
        return self.takes_part(SINGULAR, SHARE)


@dataclass(frozen=True, eq=False)
class Uncertainty:
    spectrum: Spectrum
    sum_of_squares: float
    measurements: int

    @property
    def degrees_of_freedom(self) -> int:
        return self.measurements - int((self.spectrum.values > SINGULAR).sum())

    @property
    def residual_variance(self) -> float:
        """s^2; NaN if no measurement is to spare."""
        if self.degrees_of_freedom <= 0:
            return np.nan
        return self.sum_of_squares / self.degrees_of_freedom

    @cached_property
    def _root(self) -> Values:
        """R with R'R = (J'J)^-1, over the directions that the data fixes."""
        spectrum = self.spectrum
        is_fixed = spectrum.values > SINGULAR
        return spectrum.directions[is_fixed] / spectrum.values[is_fixed, None] / spectrum.column_norms

    @cached_property
    def _inverse(self) -> Values:
        """(J'J)^-1, with NaN for the parameters that are undetermined."""
        is_undetermined = self.spectrum.is_undetermined
        return np.where(is_undetermined | is_undetermined[:, None], np.nan, self._root.T @ self._root)

    @property
    def covariance(self) -> Values:
        """An undetermined parameter has an infinite variance, and NaN beside it."""
        covariance = self.residual_variance * self._inverse
        undetermined = np.flatnonzero(self.spectrum.is_undetermined)
        covariance[undetermined, undetermined] = np.inf
        return covariance

    @property
    def standard_errors(self) -> Values:
        return np.sqrt(np.diag(self.covariance))

    @property
    def correlation(self) -> Values:
        spread = np.sqrt(np.diag(self._inverse))
        return self._inverse / np.outer(spread, spread)

    def half_widths(self, gradients: Values) -> Values:
        """Of the confidence interval of results with these gradients, which stand along the last axis.

        A result can be known although its parameters are not, like the product of two factors that cannot be told
        apart. One that moves along a direction that the data leaves open has an infinite interval.
        """
        from scipy.special import stdtrit

        spectrum = self.spectrum
        deviations = np.sqrt(self.residual_variance) * np.linalg.norm(gradients @ self._root.T, axis=-1)
        quantile = stdtrit(self.degrees_of_freedom, (1 + CONFIDENCE) / 2)
        scaled = gradients / spectrum.column_norms
        open_part = np.linalg.norm(scaled @ spectrum.directions[spectrum.values <= SINGULAR].T, axis=-1)
        is_open = open_part > SHARE * np.linalg.norm(scaled, axis=-1)
        return np.where(is_open, np.inf, quantile * deviations)

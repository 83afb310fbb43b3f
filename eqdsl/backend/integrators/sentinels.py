"""Puts switching functions under error control, for the integrators that run without Python looking on.

A *sentinel* is a quadrature whose value nobody reads. It is there for its error, which makes the solver take short
steps where it must. Each function here gives the integrand of one, in units of the tolerance.
"""

from __future__ import annotations

import casadi as ca
import numpy as np

from eqdsl.backend.lowering import column, stack
from eqdsl.backend.zero_crossings import if_finite

APPROACH_TOLERANCE = 3e-4  # then a step is about half its distance from the zero that it approaches
NEARNESS_TOLERANCE = 1e-5


def _mixed(terms: ca.SX) -> ca.SX:
    """A sum with unlike weights, so that the errors of symmetric terms do not cancel."""
    weights = 1 + 0.5 * np.cos(np.arange(terms.numel()) ** 2)
    return ca.sum1(stack([column(weights) * terms, 0]))


def periodic(phases: ca.SX, rates: ca.SX, rtol: float) -> ca.SX:
    """Integrates a sine of each phase as accurately as a state."""
    shifted = phases + column(np.arange(phases.numel()))
    return _mixed(if_finite(phases + rates, ca.cos(shifted) * rates, 0)) / rtol


def approach(levels: ca.SX, rates: ca.SX, widths: ca.SX) -> ca.SX:
    """The rate of asinh(level/width). The steps shrink with the distance from a zero, down to the width.

    Its error does not depend on the unit of time, so it works alike in the first cycle of a run and in the last.
    """
    return _mixed(if_finite(levels + rates, rates / ca.sqrt(levels**2 + widths**2), 0)) / APPROACH_TOLERANCE


def nearness(levels: ca.SX, sizes: ca.SX) -> ca.SX:
    """For levels whose rates are not at hand. The logarithm is felt from afar, and the root leads in to a zero."""
    square = (levels / sizes) ** 2 + 1e-12
    return _mixed(if_finite(levels, square**-0.25 - ca.log(square), 0)) / NEARNESS_TOLERANCE


def crossing(levels: ca.SX, widths: ca.SX, step: float) -> ca.SX:
    """Jumps where a level changes its sign, so that the step across it is no longer than about `step`.

    The equations for derivatives jump at a kink, so their error there is in proportion to that step.
    """
    return _mixed((levels > widths) - (levels < -widths)) * 10 / step

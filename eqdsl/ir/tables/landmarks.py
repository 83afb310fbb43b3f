"""Chooses the abscissae of a long table that an integrator must not step over.

To stop at each of a million rows would take too long, and is needless where the rows lie on a smooth curve: the
integrator's own error test follows that. So the table is cut into stretches, and a stretch is cut again until its rows
are close to one cubic. The ends of the stretches are the landmarks. Round a corner or a narrow peak, every row is one.
"""

from __future__ import annotations

import numpy as np

from eqdsl.base.arrays import Indices, Mask, Values

PARTS = 4  # into which a stretch is cut
SHORTEST = PARTS**2  # intervals in a stretch; one of these that is not smooth keeps all its rows
CLOSE = 1e-4  # to the cubic, as a share of the range of the stretch's values
# Scatter from row to row cannot hide from the error test. So a stretch may miss the cubic by several times its mean
# scatter, if that is a small share of its range, and if it is so long that one peak does not raise the mean.
SCATTERS = 10
MAX_SCATTER = 1e-2
MIN_LENGTH_FOR_SCATTER = PARTS**4
ROUNDING = 1e-13


def landmarks(abscissae: Values, values: Values) -> Values:
    """`values` has a row for each abscissa, and a column for each line of a map."""
    last = len(abscissae) - 1
    is_landmark = np.zeros(len(abscissae), bool)
    is_landmark[last] = True
    length = SHORTEST
    while length * PARTS <= last:
        length *= PARTS
    starts = np.arange(0, last, length)
    while length >= SHORTEST:
        is_landmark[starts] = True
        rough = starts[~_are_smooth(abscissae, values, starts, length)]
        length //= PARTS
        starts = (rough[:, np.newaxis] + length * np.arange(PARTS)).ravel()
        starts = starts[starts < last]
    is_landmark[np.minimum(starts[:, np.newaxis] + np.arange(length), last)] = True
    return np.unique(abscissae[is_landmark])


def _are_smooth(abscissae: Values, values: Values, starts: Indices, length: int) -> Mask:
    """A stretch that would run past the end of the table does not count as smooth."""
    is_smooth = starts + length < len(abscissae)
    rows = starts[is_smooth, np.newaxis] + np.arange(length + 1)
    x = abscissae[rows][:, :, np.newaxis]
    y = values[rows]
    with np.errstate(all="ignore"):  # repeated abscissae give NaN, which is not close
        miss = np.abs(y - _cubic_through(x, y, [0, length // 3, 2 * length // 3, length])).max(axis=1)
    extent = np.ptp(y, axis=1)
    allowed = CLOSE * extent + ROUNDING * np.abs(y[:, 0])
    if length >= MIN_LENGTH_FOR_SCATTER:
        scatter = np.abs(np.diff(y, 4, axis=1)).mean(axis=1) / 6
        allowed += np.minimum(SCATTERS * scatter, MAX_SCATTER * extent)
    is_smooth[is_smooth] = (miss <= allowed).all(axis=1)
    return is_smooth


def _cubic_through(x: Values, y: Values, columns: list[int]) -> Values:
    """For each stretch, the cubic through four of its rows at all of them, by Newton's divided differences."""
    knots = x[:, columns]
    coefficients = y[:, columns]
    for order in range(1, len(columns)):
        coefficients[:, order:] = np.diff(coefficients[:, order - 1 :], axis=1) / (knots[:, order:] - knots[:, :-order])
    cubic = coefficients[:, -1:]
    for order in reversed(range(len(columns) - 1)):
        cubic = cubic * (x - knots[:, [order]]) + coefficients[:, [order]]
    return np.asarray(cubic)

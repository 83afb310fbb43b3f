"""Warnings about a fit whose numbers are right, but may not mean what they seem to."""

from __future__ import annotations

import numpy as np

from eqdsl.base.arrays import SymbolIds, Values
from eqdsl.base.diagnostics import counted, warn
from eqdsl.base.quantities import quantity
from eqdsl.ir.model import FlatModel
from eqdsl.studies.fit.experiments import Measurements
from eqdsl.studies.fit.uncertainty import Uncertainty
from eqdsl.studies.parameters import bound_span, quoted_names

INSEPARABLE = 0.01  # a singular value; for two parameters, a correlation of 0.9999
INSEPARABLE_SHARE = 0.1  # of a parameter in such a direction
OUTLIER_SHARE = 0.7  # of the sum of squares
OUTLIER_SIZE = 0.1  # of the range of its column
ROWS_PER_OUTLIER = 10
UNEXPLAINED = 0.7  # of a column's variance
WORSE_THAN_LEVEL = 1.3  # likewise; noise alone would leave about 1
MAIN_SHARE = 0.5  # of the sum of squares
SMOOTH = 1  # the Durbin-Watson statistic, which is about 2 for noise
MIN_ROWS_FOR_PATTERN = 10


def warn_of_bounds(flat: FlatModel, symbols: SymbolIds, values: Values, sides: Values) -> None:
    for index in np.flatnonzero(sides):
        symbol = symbols[index]
        bound = "max" if sides[index] > 0 else "min"
        message = f"'{flat.name_of(symbol)}' ends on its {bound}, {quantity(values[index], flat.variable(symbol))}"
        remedy = "its standard error is only a rough guide; widen the bound, or leave the parameter fixed"
        warn(message, bound_span(flat, symbol, bound), remedy)


def warn_of_ambiguity(flat: FlatModel, symbols: SymbolIds, uncertainty: Uncertainty) -> None:
    spectrum = uncertainty.spectrum
    idle = symbols[spectrum.is_idle]
    if idle.size:
        remedy = "measure something that it affects, or start it elsewhere"
        warn(f"the data says nothing about {quoted_names(flat, idle)}", flat.variable(idle[0]).span, remedy)
    is_entangled = spectrum.takes_part(INSEPARABLE, INSEPARABLE_SHARE) & ~spectrum.is_idle
    entangled = symbols[is_entangled]
    if entangled.size:
        degree = "cannot" if spectrum.is_undetermined[is_entangled].any() else "can hardly"
        message = f"{quoted_names(flat, entangled)} {degree} be told apart: other values fit the data as well"
        warn(message, flat.variable(entangled[0]).span, "fix one, or add data that separates them")
    if uncertainty.degrees_of_freedom <= 0:
        counts = f"{counted(uncertainty.measurements, 'measurement')} for {counted(len(symbols), 'parameter')}"
        warn(f"{counts} leave no standard errors", None, "add data to learn how well the parameters are known")


def warn_of_outlier(flat: FlatModel, measurements: Measurements, cells: Values) -> None:
    """One wrong value, or a logger's mark such as -999 in several rows, can decide the whole fit."""
    symbols, values = measurements.measured
    squares = np.nan_to_num(measurements.weights * (cells - values)) ** 2
    index, row = np.unravel_index(np.argmax(squares), squares.shape)
    is_same = values[index] == values[index, row]
    share = squares[index, is_same].sum() / (squares.sum() or 1)
    is_rare = measurements.count >= ROWS_PER_OUTLIER * is_same.sum()
    is_large = abs(cells - values)[index, row] > OUTLIER_SIZE * np.ptp(values[index, measurements.is_used[index]]) > 0
    if share > OUTLIER_SHARE and is_rare and is_large:
        variable = flat.variable(symbols[index])
        value = f"{flat.name_of(symbols[index])} = {quantity(values[index, row], variable)}"
        message = f"the value {value} alone makes {100 * share:.0f} % of the sum of squares"
        warn(message, measurements.row_spans[row] or variable.span, "if it is no measurement, leave the cell empty")


def warn_of_misfit(flat: FlatModel, measurements: Measurements, cells: Values) -> None:
    """Missing a column by more than its own values, or missing its course, is seldom the parameters' fault."""
    symbols, values = measurements.measured
    squares = (np.nan_to_num(measurements.weights * (cells - values)) ** 2).sum(axis=1)
    for index in np.flatnonzero(measurements.is_used.any(axis=1)):
        is_used = measurements.is_used[index]
        measured = values[index, is_used]
        misses = cells[index, is_used] - measured
        name = flat.name_of(symbols[index])
        span = flat.variable(symbols[index]).span
        if abs(misses).mean() > abs(measured).max() > 0:
            message = f"the fit misses '{name}' by more than its measured values"
            warn(message, span, "if the column is not in SI units, name them: T [degC]")
        elif squares[index] > MAIN_SHARE * squares.sum() and _misses_the_course(measured, misses):
            message = f"the fit does not follow '{name}': it is hardly closer to the measurements than a constant"
            warn(message, span, "look at --plot; check the times and the start values, or start nearer with --set")


def _misses_the_course(measured: Values, misses: Values) -> bool:
    """Whether most of the variation is left, and is not just the noise of a level signal."""
    if len(measured) < MIN_ROWS_FOR_PATTERN or not misses.var() > UNEXPLAINED * measured.var() > 0:
        return False
    is_smooth = np.mean(np.diff(misses) ** 2) < SMOOTH * misses.var()
    return bool(is_smooth or misses.var() > WORSE_THAN_LEVEL * measured.var())

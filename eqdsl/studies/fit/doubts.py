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
    """Missing a column by more than its own values is seldom the parameters' fault."""
    symbols, values = measurements.measured
    for symbol, measured, model, is_used in zip(symbols, values, cells, measurements.is_used, strict=True):
        if is_used.any() and abs(model - measured)[is_used].mean() > abs(measured[is_used]).max() > 0:
            message = f"the fit misses '{flat.name_of(symbol)}' by more than its measured values"
            warn(message, flat.variable(symbol).span, "if the column is not in SI units, name them: T [degC]")

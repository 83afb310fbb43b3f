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


def warn_of_misfit(flat: FlatModel, measurements: Measurements, cells: Values) -> None:
    """Missing a column by more than its own values is seldom the parameters' fault."""
    symbols, values = measurements.measured
    for symbol, measured, model, is_used in zip(symbols, values, cells, measurements.is_used, strict=True):
        if is_used.any() and abs(model - measured)[is_used].mean() > abs(measured[is_used]).max() > 0:
            message = f"the fit misses '{flat.name_of(symbol)}' by more than its measured values"
            warn(message, flat.variable(symbol).span, "if the column is not in SI units, name them: T [degC]")

"""Fits a model's parameters to data by least squares, and says how well the data fixes them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import casadi
import numpy as np

from eqdsl.base.arrays import Array
from eqdsl.base.diagnostics import EqdslError, counted, listing, warn
from eqdsl.base.quantities import number, quantity
from eqdsl.compiler.case import Case
from eqdsl.ir.model import FlatModel
from eqdsl.solve.transient.simulate import Settings
from eqdsl.studies import parameters
from eqdsl.studies.derivatives import silenced
from eqdsl.studies.fit import measurements
from eqdsl.studies.fit.fit_report import Fit
from eqdsl.studies.fit.least_squares import SINGULAR, Estimate, Spectrum, Squares

__all__ = ["Fit", "fit"]

INSEPARABLE = 0.01  # a singular value: for two parameters, a correlation of 0.9999


def fit(
    case: Case,
    data: Any,
    free: Sequence[str],
    *,
    steady: bool = False,
    weights: Mapping[str, Any] | None = None,
    settings: Settings | None = None,
) -> Fit:
    flat, symbols = case.flat, parameters.chosen(case, free)
    if not len(symbols):
        raise EqdslError("there is no parameter to fit", flat.span, "name one with --free")
    data = measurements.read(case, data, symbols, steady, weights or {}, settings or Settings())
    lower, upper = parameters.bounds(case, symbols, np.append(symbols, data.conditions.symbols))
    start = np.clip(np.nan_to_num(case.values[symbols]), lower, upper)
    case = case.with_values(symbols, start)

    p = casadi.MX.sym("p", len(symbols))
    model = casadi.Function("weighted", [p], [data.weighted(data.function(case, symbols)(p))])
    squares = Squares(model, data.weighted(data.measured.values), start, lower, upper)
    if not np.isfinite(squares.residuals(start)).all():
        with silenced():
            data.solve(case)
        raise EqdslError("the model has no value at the start", flat.span, "start elsewhere, with --set")
    best = squares.minimise()
    if not best.converged:
        values = listing([f"{flat.name_of(s)} = {number(x)}" for s, x in zip(symbols, best.p, strict=True)])
        remedy = "start nearer with --set, add a min and max, or free fewer parameters"
        raise EqdslError(f"the fit did not converge; it stopped at {values}", flat.span, remedy)

    cells, results = data.solve(case.with_values(symbols, best.p))
    again = data.weighted(cells) - squares.target
    if not np.linalg.norm(again - best.residuals) <= 100 * squares.allowance(best):
        sums = f"{number(best.distance**2)}, but solving afresh gives {number(again @ again)}"
        remedy = "tighten --rtol; if the model has several solutions, give it start values"
        warn(f"the search ended at a sum of squares of {sums}", flat.span, remedy)
    sides, spectrum = squares.binding(best), squares.spectrum(best)
    _warn_of_bounds(flat, symbols, best.p, sides)
    _warn_of_ambiguity(flat, symbols, spectrum)
    _warn_of_misfit(flat, data, cells)
    return Fit(flat, symbols, start, best.p, *_uncertainty(best, spectrum), sides, data, cells, results)


def _warn_of_misfit(flat: FlatModel, data: measurements.Measurements, cells: Array) -> None:
    """Missing a column by more than its own values is seldom the parameters' fault."""
    for symbol, measured, model, weights in zip(
        data.measured.symbols, data.measured.values, cells, data.weights, strict=True
    ):
        used = weights > 0
        if used.any() and np.abs(model - measured)[used].mean() > np.abs(measured[used]).max() > 0:
            message = f"the fit misses '{flat.name_of(symbol)}' by more than its measured values"
            warn(message, flat.variable(symbol).span, "if the column is not in SI units, name them: T [degC]")


def _warn_of_bounds(flat: FlatModel, symbols: Array, p: Array, sides: Array) -> None:
    for index in np.flatnonzero(sides):
        symbol, bound = symbols[index], "max" if sides[index] > 0 else "min"
        message = f"'{flat.name_of(symbol)}' ends on its {bound}, {quantity(p[index], flat.variable(symbol))}"
        remedy = "its standard error is only a rough guide; widen the bound, or leave the parameter fixed"
        warn(message, parameters.bound_span(flat, symbol, bound), remedy)


def _warn_of_ambiguity(flat: FlatModel, symbols: Array, spectrum: Spectrum) -> None:
    def names(marked: Array) -> str:
        return listing([f"'{flat.name_of(symbol)}'" for symbol in symbols[marked]])

    if (idle := spectrum.idle).any():
        remedy = "measure something that it affects, or start it elsewhere"
        warn(f"the data says nothing about {names(idle)}", flat.variable(symbols[idle][0]).span, remedy)
    if (entangled := spectrum.involved(INSEPARABLE, 0.1) & ~idle).any():
        degree = "cannot" if spectrum.undetermined[entangled].any() else "can hardly"
        message = f"{names(entangled)} {degree} be told apart: other values fit the data as well"
        warn(message, flat.variable(symbols[entangled][0]).span, "fix one, or add data that separates them")


def _uncertainty(best: Estimate, spectrum: Spectrum) -> tuple[Array, Array]:
    """Standard errors and correlations, from s^2 (J'J)^-1 over the directions that the data fixes."""
    (count, size), known = best.slopes.shape, spectrum.values > SINGULAR
    inverse = (spectrum.directions[known].T / spectrum.values[known] ** 2) @ spectrum.directions[known]
    spare = count - known.sum()
    if spare <= 0:
        message = f"{counted(count, 'measurement')} for {counted(size, 'parameter')} leave no standard errors"
        warn(message, None, "add data to learn how well the parameters are known")
    deviation = best.distance / np.sqrt(spare) if spare > 0 else np.nan
    spread = np.where(spectrum.undetermined, np.nan, np.sqrt(np.diag(inverse)))
    errors = np.where(spectrum.undetermined, np.inf, deviation * spread / best.lengths)
    return errors, inverse / np.outer(spread, spread)

"""Fits a model's parameters to measurements by least squares, and says how well they are then known."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from eqdsl.base.arrays import SymbolIds, Values, join
from eqdsl.base.diagnostics import EqdslError, Interrupted, held_warnings, listing, note
from eqdsl.base.log import stage
from eqdsl.base.quantities import number
from eqdsl.compiler.case import Case
from eqdsl.io.tables import Table
from eqdsl.ir.model import FlatModel
from eqdsl.results.simulation import Simulation
from eqdsl.studies import parameters
from eqdsl.studies.fit import doubts
from eqdsl.studies.fit.experiments import Measurements
from eqdsl.studies.fit.least_squares import Estimate, LeastSquares
from eqdsl.studies.fit.prediction import Prediction, Wanted, predict
from eqdsl.studies.fit.reading import Request, read_measurements
from eqdsl.studies.fit.response import AtSteadyState, OverTime
from eqdsl.studies.fit.uncertainty import Uncertainty

DISAGREEMENT = 100  # between the search and the ordinary solvers, in changes that are too small to matter


@dataclass(frozen=True, eq=False)
class FitOutcome:
    """The numbers that a fit gives. Its tables and plots are in report/fit.py."""

    flat: FlatModel
    symbols: SymbolIds  # the free parameters
    start: Values
    best: Values
    binding_sides: Values  # -1 on its min, 1 on its max, else 0
    uncertainty: Uncertainty
    measurements: Measurements
    cells: Values  # the model's value for each cell of the measurements
    runs: list[Simulation]  # of each experiment; none at steady state
    predictions: list[Prediction]


def fit(case: Case, tables: Sequence[Table], request: Request, predicted: Sequence[str] = ()) -> FitOutcome:
    flat = case.flat
    free = request.free
    if not len(free):
        raise EqdslError("there is no parameter to fit", flat.span, "name one with --free")
    wanted = Wanted.of(flat, predicted, request.is_steady, request.settings.stop_time)
    with stage("reading the measurements"):
        measurements = read_measurements(case, tables, request)
    conditions = [experiment.conditions.symbols for experiment in measurements.experiments]
    bounds = parameters.bounds(case, free, join([free, *conditions]))
    start = np.clip(np.nan_to_num(case.values[free]), *bounds)
    case = case.with_values(free, start)

    with stage("building the functions"):
        response = (AtSteadyState if request.is_steady else OverTime)(case, free, measurements)
    squares = LeastSquares(
        lambda p, with_jacobian: measurements.weighted(response.cells(p, with_jacobian)),
        lambda p: measurements.weighted(response.jacobian(p)),
        measurements.weighted(measurements.measured.values),
        start,
        bounds,
    )
    with stage("fitting"):
        best = _minimum(squares, response)
    with stage("checking"):
        cells = _checked_cells(squares, response, best)

    sides = squares.binding_sides(best)
    residuals = measurements.weighted(cells) - squares.target
    uncertainty = Uncertainty(squares.spectrum(best), float(residuals @ residuals), measurements.count)
    doubts.warn_of_bounds(flat, free, best.parameters, sides)
    doubts.warn_of_ambiguity(flat, free, uncertainty)
    doubts.warn_of_outlier(flat, measurements, cells)
    doubts.warn_of_misfit(flat, measurements, cells)
    predictions = predict(response, best.parameters, uncertainty, wanted)
    return FitOutcome(
        flat, free, start, best.parameters, sides, uncertainty, measurements, cells, response.runs, predictions
    )


def _described(response: OverTime | AtSteadyState, p: Values) -> str:
    return listing(parameters.setting_texts(response.case.flat, response.free, p))


def _minimum(squares: LeastSquares, response: OverTime | AtSteadyState) -> Estimate:
    span = response.case.flat.span
    if not np.isfinite(squares.residuals(squares.start, with_jacobian=True)).all():
        try:
            with held_warnings():
                response.checked_cells(squares.start)  # for an error that names the cause
        except Interrupted:
            raise
        except EqdslError as error:
            error.add_remedy(f"the fit begins at {_described(response, squares.start)}, which --set changes")
            raise
        raise EqdslError("the model has no value at the start", span, "start elsewhere, with --set")
    try:
        best = squares.minimise()
    except (KeyboardInterrupt, Interrupted):
        where = _described(response, squares.best_so_far)
        raise Interrupted(f"interrupted before the fit was finished; the best values so far are {where}") from None
    if not best.has_converged:
        remedy = "start nearer with --set, add a min and max, or free fewer parameters"
        message = f"the fit did not converge; it stopped at {_described(response, best.parameters)}"
        raise EqdslError(message, span, remedy)
    return best


def _checked_cells(squares: LeastSquares, response: OverTime | AtSteadyState, best: Estimate) -> Values:
    """The model at the fitted values, by the ordinary solvers. They must agree with the search."""
    cells = response.checked_cells(best.parameters)
    residuals = response.measurements.weighted(cells) - squares.target
    settings = response.measurements.experiments[0].settings
    integration_error = settings.rtol * np.linalg.norm(squares.target) if settings else 0
    if not np.linalg.norm(residuals - best.residuals) <= DISAGREEMENT * (squares.allowance(best) + integration_error):
        sums = f"{number(np.sum(residuals**2))}, where the search had {number(best.distance**2)}"
        message = f"solving the model again does not confirm the fit: the sum of squares is {sums}"
        remedy = "tighten --rtol; if the model has several solutions, give it start values"
        ending = note(f"the search ended at {_described(response, best.parameters)}")
        raise EqdslError(message, response.case.flat.span, remedy, [ending])
    return cells

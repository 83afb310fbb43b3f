"""A fit's tables, JSON and plot."""

from __future__ import annotations

import itertools
import os
from functools import cached_property
from typing import Any

import numpy as np

from eqdsl.base.arrays import SymbolIds, Values, join
from eqdsl.base.diagnostics import counted
from eqdsl.base.quantities import display_unit, number, value_text
from eqdsl.report.plots import figures
from eqdsl.report.result import Report
from eqdsl.report.simulation import Result
from eqdsl.report.table import Table, json_ready
from eqdsl.studies.fit.fit import FitOutcome
from eqdsl.studies.fit.prediction import Band, Prediction

MAX_CORRELATED = 8  # parameters whose whole correlation matrix is shown
MAX_PREDICTION_ROWS = 30
MAX_RESIDUAL_ROWS = 30
BOUND_TEXTS = {-1: "on its min", 0: "", 1: "on its max"}


class Fit(Report):
    """What `Model.fit` returns. All numbers are in SI units, and arrays are in the order of `free`.

    Attributes:
        start: The values from which the search began.
        best: The fitted values.
        errors: The standard errors. Infinite where the data does not fix a parameter, and NaN if there are no
            more measurements than parameters.
        covariance: The covariance matrix of the fitted values.
        correlation: Their correlation matrix.
        at_bound: -1 for a parameter that ends on its min, 1 on its max, else 0.
        measurements: The number of measured values that were used.
    """

    def __init__(self, outcome: FitOutcome) -> None:
        self._outcome = outcome
        self.flat = outcome.flat
        self.symbols = outcome.symbols
        self.cells = outcome.cells
        self.data = outcome.measurements
        self.start = outcome.start
        self.best = outcome.best
        self.errors = outcome.uncertainty.standard_errors
        self.covariance = outcome.uncertainty.covariance
        self.correlation = outcome.uncertainty.correlation
        self.at_bound = outcome.binding_sides
        self.measurements = outcome.measurements.count

    @property
    def objective(self) -> float:
        """The weighted sum of squares."""
        return self._outcome.uncertainty.sum_of_squares

    @property
    def free(self) -> dict[str, float]:
        """The fitted value of each parameter."""
        return self._named(self.symbols, self.best.tolist())

    @property
    def std_errors(self) -> dict[str, float]:
        """The standard error of each parameter."""
        return self._named(self.symbols, self.errors.tolist())

    @property
    def residuals(self) -> dict[str, Values]:
        """For each measured variable: the model minus the measurement, in each row that was used."""
        return self._named(self.data.measured.symbols, self._residuals)

    @cached_property
    def results(self) -> list[Result]:
        """A simulation of each experiment with the fitted values. There is none at steady state."""
        return [Result(run) for run in self._outcome.runs]

    @property
    def predictions(self) -> dict[str, dict[str, Any]]:
        """For each name in `predict`: arrays `value`, `lower` and `upper` of its 95 % band.

        They have an entry for each of `time`, for each steady row, or, for a result such as `max(T)`, for each
        experiment. With several experiments, `run` names that of each entry.
        """
        return {prediction.name: _columns_of(prediction) for prediction in self._outcome.predictions}

    def to_json(self) -> dict[str, Any]:
        """What `--json` prints."""
        data = {
            "objective": self.objective,
            "free": self.free,
            "std_errors": self.std_errors,
            "correlations": self._named_matrix(self.correlation),
            "covariance": self._named_matrix(self.covariance),
            "measurements": self.measurements,
        }
        if self._outcome.predictions:
            data["predictions"] = self.predictions
        return json_ready(data)

    def records(self) -> tuple[list[str], Any]:
        """A header, and a row for each parameter."""
        rows = zip(self.free, self.start, self.best, self.errors, strict=True)
        return ["name", "start", "value", "std_error"], [list(row) for row in rows]

    def plot(self, path: str | os.PathLike[str] | None = None) -> Any:
        """A matplotlib figure of the data, the model, their differences and the predictions.

        Args:
            path: A .png, .svg or .pdf file to write it to.
        """
        from eqdsl.report.plots.fit import draw

        return figures.save(draw(self._outcome), path)

    def tables(self) -> list[Table]:
        """What is printed."""
        others = [self._residual_table(), self._correlation_table(), self._prediction_table()]
        return [self._parameter_table(), *(table for table in others if table.rows)]

    @property
    def _residuals(self) -> Values:
        return self.cells - self.data.measured.values

    def _named(self, symbols: SymbolIds, values: Any) -> dict[str, Any]:
        return dict(zip(map(self.flat.name_of, symbols), values, strict=True))

    def _named_matrix(self, matrix: Values) -> dict[str, dict[str, float]]:
        return self._named(self.symbols, [self._named(self.symbols, row) for row in matrix])

    def _parameter_table(self) -> Table:
        rows = []
        for index, name in enumerate(self.free):
            variable = self.flat.variable(self.symbols[index])
            start = value_text(self.start[index], variable)
            best = value_text(self.best[index], variable)
            error = value_text(self.errors[index], variable, difference=True, digits=3)
            bound = BOUND_TEXTS[int(self.at_bound[index])]
            rows.append([name, start, best, error, display_unit(variable), bound, variable.description])
        data = counted(self.measurements, "measurement")
        if len(self.data.experiments) > 1:
            data += f" from {len(self.data.experiments)} runs"
        title = f"{self.flat.name} fitted to {data}: sum of squares {number(self.objective)}"
        return Table(title, ["parameter", "start", "fitted", "std. error", "unit", "", "description"], rows)

    def _residual_table(self) -> Table:
        """A row for each measured variable in each experiment, or in all together if those are too many."""
        symbols = self.data.measured.symbols
        parts = [(experiment.label, experiment.rows) for experiment in self.data.experiments]
        if len(parts) * len(symbols) > MAX_RESIDUAL_ROWS:
            parts = [("", np.arange(self.cells.shape[1]))]
        rows = []
        for (index, symbol), (label, part) in itertools.product(enumerate(symbols), parts):
            used = part[self.data.is_used[index, part]]
            if not used.size:
                continue
            variable = self.flat.variable(symbol)
            residuals = self._residuals[index, used]
            sizes = [np.sqrt(np.mean(residuals**2)), abs(residuals).max()]
            texts = [value_text(size, variable, difference=True, digits=3) for size in sizes]
            share = np.sum((self.data.weights[index, used] * residuals) ** 2) / (self.objective or 1)
            name = self.flat.name_of(symbol)
            rows.append([name, label, len(used), *texts, display_unit(variable), f"{100 * share:.0f} %"])
        return Table("Residuals", ["column", "run", "points", "rms", "largest", "unit", "share of the sum"], rows)

    def _correlation_table(self) -> Table:
        names = list(self.free)
        if len(names) > MAX_CORRELATED:
            strengths = abs(np.nan_to_num(self.correlation))
            pairs = sorted(itertools.combinations(range(len(names)), 2), key=lambda pair: -strengths[pair])
            rows = [[names[i], names[j], number(self.correlation[i, j], 4)] for i, j in pairs[:MAX_CORRELATED]]
            return Table("Strongest correlations", (), rows)
        rows = []
        for i in range(1, len(names)):
            below_diagonal = [number(round(value, 4)) for value in self.correlation[i, :i]]
            rows.append([names[i], *below_diagonal, *[""] * (len(names) - i)])
        return Table("Correlations", ["", *names], rows)

    def _prediction_table(self) -> Table:
        rows = []
        for prediction in self._outcome.predictions:
            variable = prediction.variable
            for band in prediction.bands:
                for position, where in self._shown_entries(band):
                    texts = [value_text(ends[position], variable) for ends in (band.value, band.lower, band.upper)]
                    rows.append([prediction.name, band.experiment.label, where, *texts, display_unit(variable)])
        note = "--json gives them all." if len(rows) > MAX_PREDICTION_ROWS else ""
        header = ["result", "run", "at", "value", "lower", "upper", "unit"]
        return Table("Predictions, with their 95 % bands", header, rows[:MAX_PREDICTION_ROWS], note)

    def _shown_entries(self, band: Band) -> list[tuple[int, str]]:
        """Positions in the band, with their names: each steady row, or the widest place and the end of a run."""
        if np.ptp(band.value) == 0 and np.ptp(np.nan_to_num(band.half_width)) == 0:
            return [(0, "")]
        if band.time is None:
            return [(position, f"row {row + 1}") for position, row in enumerate(band.experiment.rows)]
        last = len(band.time) - 1
        entries = [(last, f"{number(band.time[last])} s, the end")]
        widest = int(np.argmax(band.half_width))
        if band.half_width[widest] > band.half_width[last]:
            entries.insert(0, (widest, f"{number(band.time[widest])} s, the widest"))
        return entries


def _columns_of(prediction: Prediction) -> dict[str, Any]:
    bands = prediction.bands
    columns: dict[str, Any] = {}
    if len(bands) > 1:
        columns["run"] = [band.experiment.label for band in bands for _ in band.value]
    if bands[0].time is not None:
        columns["time"] = join((band.time for band in bands), float)
    for name in ("value", "lower", "upper"):
        columns[name] = join((getattr(band, name) for band in bands), float)
    return columns

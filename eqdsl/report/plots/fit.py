"""The picture of a fit: data and model on the left, their differences on the right, and the predictions below.

With one experiment, a panel holds the variables of one unit, each in its own colour. With several, a panel holds one
variable, and the colours tell the experiments apart.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from eqdsl.base.arrays import Values
from eqdsl.base.quantities import display, heading
from eqdsl.report.plots import figures
from eqdsl.studies.fit.experiments import Experiment
from eqdsl.studies.fit.fit import FitOutcome
from eqdsl.studies.fit.prediction import Prediction

MAX_ROWS = 6  # of panels with data
MAX_PREDICTIONS = 4
COLOURS = 10
MARKERS = "os^Dv"  # for when the colours are used up
MAX_IN_LEGEND = 20
MANY_POINTS = 200  # in one series; more are drawn small and pale, so that the model's line shows


class Abscissa(NamedTuple):
    label: str
    of_rows: Values  # the place of each row of the data
    seconds: float = 1  # in one unit of time
    is_ordered: bool = True  # so that a line through the model's values means something


def draw(fit: FitOutcome) -> Any:
    measurements = fit.measurements
    flat = fit.flat
    curves = [
        figures.Curve(flat.name_of(symbol), values, flat.variable(symbol))
        for symbol, values in zip(*measurements.measured, strict=True)
    ]
    index_of = {curve.name: index for index, curve in enumerate(curves)}
    has_several = len(measurements.experiments) > 1
    groups = [[curve] for curve in curves] if has_several else figures.by_unit(curves)
    title = f"{flat.name}: data (points) and fit (lines)"
    if len(groups) > MAX_ROWS:
        title += f", the first {MAX_ROWS} of {len(groups)} panels"
        groups = groups[:MAX_ROWS]
    predictions = fit.predictions[:MAX_PREDICTIONS]
    figure, axes = figures.panels(2 * (len(groups) + len(predictions)), title, columns=2)
    abscissa = _abscissa(fit)

    for group, left, right in zip(groups, axes[::2], axes[1::2], strict=False):
        for run, experiment in enumerate(measurements.experiments):
            for number, curve in enumerate(group):
                style = _style(run, experiment.label) if has_several else _style(number, curve.name)
                _data_and_model(left, right, fit, abscissa, index_of[curve.name], run, style)
        variable = group[0].variable
        _label(left, abscissa.label, heading(group[0].name if len(group) == 1 else "", variable))
        _label(right, abscissa.label, heading("model - data", variable))
        right.axhline(0, color="0.4", linewidth=0.8)
        if 1 < len(left.get_legend_handles_labels()[0]) <= MAX_IN_LEGEND:
            figures.legend(left)

    below = axes[2 * len(groups) :]
    for prediction, left, right in zip(predictions, below[::2], below[1::2], strict=True):
        _prediction(left, right, fit, abscissa, prediction)
    return figure


def _style(number: int, label: str) -> dict[str, Any]:
    return {"color": f"C{number % COLOURS}", "marker": MARKERS[number // COLOURS % len(MARKERS)], "label": label}


def _label(ax: Any, x_label: str, y_label: str) -> None:
    ax.set_xlabel(x_label, parse_math=False)
    ax.set_ylabel(y_label, parse_math=False)


def _abscissa(fit: FitOutcome) -> Abscissa:
    """Time; else the condition that varies most, if it tells the rows of each experiment apart; else the row."""
    measurements = fit.measurements
    if measurements.time is not None:
        unit = figures.time_unit(max(np.ptp(run.time) for run in fit.runs))
        return Abscissa(unit.label, measurements.time / unit.seconds, unit.seconds)
    count = len(measurements.row_spans)
    conditions: dict[int, Values] = {}
    for experiment in measurements.experiments:
        for symbol, values in zip(*experiment.conditions, strict=True):
            conditions.setdefault(symbol, np.full(count, np.nan))[experiment.rows] = values

    def tells_apart(values: Values) -> bool:
        parts = [values[experiment.rows] for experiment in measurements.experiments]
        return bool(np.isfinite(values).all()) and all(len(set(part)) == len(part) for part in parts)

    spreads = {
        symbol: np.ptp(values) / abs(values).max()
        for symbol, values in conditions.items()
        if tells_apart(values) and values.any()
    }
    if not spreads:
        return Abscissa("row", np.arange(1.0, count + 1), is_ordered=False)
    symbol = max(spreads, key=lambda symbol: spreads[symbol])
    variable = fit.flat.variable(symbol)
    return Abscissa(heading(fit.flat.name_of(symbol), variable), display(conditions[symbol], variable))


def _data_and_model(
    left: Any, right: Any, fit: FitOutcome, abscissa: Abscissa, index: int, run: int, style: dict[str, Any]
) -> None:
    """One measured variable in one experiment."""
    measurements = fit.measurements
    symbol = measurements.measured.symbols[index]
    variable = fit.flat.variable(symbol)
    rows = measurements.experiments[run].rows
    measured = measurements.measured.values[index, rows]
    if np.isnan(measured).all():
        return
    x = abscissa.of_rows[rows]
    model = fit.cells[index, rows]
    points: dict[str, Any] = {"linestyle": "", "markersize": 4, **style}
    line = {"color": style["color"], "linewidth": 1.3}
    if len(rows) > MANY_POINTS:
        points |= {"markersize": 2.5, "markeredgewidth": 0, "alpha": 0.5, "rasterized": True}
        line |= {"color": "0.1", "linewidth": 0.6}
    left.plot(x, display(measured, variable), **points)
    right.plot(x, display(model - measured, variable, difference=True), **points)
    if fit.runs:
        simulation = fit.runs[run]
        series = simulation.evaluate(np.array([symbol]))[0]
        left.plot(simulation.time / abscissa.seconds, display(series, variable), **line)
    else:
        order = np.argsort(x)
        left.plot(x[order], display(model[order], variable), "x:" if abscissa.is_ordered else "x", **line)


def _prediction(left: Any, right: Any, fit: FitOutcome, abscissa: Abscissa, prediction: Prediction) -> None:
    """The band on the left. On the right is its width alone, since a good fit's band is as thin as a line."""
    variable = prediction.variable
    x_label = abscissa.label
    for run, band in enumerate(prediction.bands):
        style = _style(run, band.experiment.label)
        value, lower, upper = (display(values, variable) for values in (band.value, band.lower, band.upper))
        half_width = display(band.half_width, variable, difference=True)
        if band.time is not None:
            x = band.time / abscissa.seconds
            left.plot(x, value, color=style["color"], label=style["label"], linewidth=1.3)
            left.fill_between(x, lower, upper, color=style["color"], alpha=0.25, linewidth=0)
            right.plot(x, half_width, color=style["color"], linewidth=1.3)
            continue
        x = _places(fit, abscissa, band.experiment, run)
        left.errorbar(x, value, np.nan_to_num(half_width, posinf=0), linestyle="", capsize=4, markersize=4, **style)
        right.plot(x, half_width, linestyle="", markersize=4, **style)
        if fit.runs:
            x_label = "run" if len(fit.runs) > 1 else "the whole run"
            for ax in (left, right):
                ax.set(xticks=range(1, len(fit.runs) + 1), xlim=(0.5, len(fit.runs) + 0.5))
    _label(left, x_label, heading(prediction.name, variable))
    _label(right, x_label, heading("half its width", variable))
    right.set_ylim(bottom=0)
    left.set_title(f"{prediction.name}, with its 95 % band", fontsize=10, parse_math=False)
    if 1 < len(prediction.bands) <= MAX_IN_LEGEND:
        figures.legend(left)


def _places(fit: FitOutcome, abscissa: Abscissa, experiment: Experiment, run: int) -> Values:
    """For a prediction without times: the steady rows, or the number of the run."""
    if fit.runs:
        return np.array([run + 1.0])
    return abscissa.of_rows[experiment.rows]

"""The figures of a sweep. Each curve's values have the sweep's dimensions."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from eqdsl.base.arrays import Values
from eqdsl.base.quantities import display, heading
from eqdsl.report.plots import figures
from eqdsl.report.plots.figures import Curve
from eqdsl.results.sweep import PERCENTILES, Axis, Spacing, describe

MAX_PANELS = 9
MAX_MARKERS = 40
TALL_PANEL = 3.2  # inches
CONTOUR_LEVELS = 12
MIN_BINS = 5
MAX_BINS = 40


def grid_figure(axes: Sequence[Axis], curves: Sequence[Curve], title: str) -> Any:
    """Lines for one parameter, contours for two, and a family of lines where contours make no sense."""
    axes = [axis for axis in axes if len(axis) > 1] or axes[:1]
    curves = [curve._replace(values=curve.values.reshape([len(axis) for axis in axes])) for curve in curves]
    if len(axes) == 1:
        groups = figures.by_unit(curves)[:MAX_PANELS]
        figure, panels = figures.panels(len(groups), title)
        for ax, group in zip(panels, groups, strict=False):
            _draw_lines(ax, axes[0], group)
        return figure

    figure, panels = figures.panels(min(len(curves), MAX_PANELS), title, height=TALL_PANEL)
    for ax, curve in zip(panels, curves, strict=False):
        if len(axes) == 2 and all(axis.is_numeric for axis in axes):
            _draw_contours(ax, axes, curve)
        else:
            _draw_family(ax, axes, curve)
    return figure


def scenario_figure(axes: Sequence[Axis], curves: Sequence[Curve], title: str) -> Any:
    """A histogram of each result. With a grid as well, the median and a band along the grid."""
    grid = [axis for axis in axes if axis.spacing is Spacing.GRID and len(axis) > 1]
    figure, panels = figures.panels(min(len(curves), MAX_PANELS), title)
    for ax, curve in zip(panels, curves, strict=False):
        values = np.asarray(display(curve.values, curve.variable)).reshape(*(len(axis) for axis in grid), -1)
        label = heading(curve.name, curve.variable)
        if grid:
            _draw_bands(ax, grid, values, label)
        else:
            _draw_histogram(ax, values[np.isfinite(values)], label)
    return figure


def _draw_lines(ax: Any, axis: Axis, curves: Sequence[Curve]) -> None:
    order = np.argsort(axis.positions(), kind="stable")
    if len(np.unique(axis.positions())) < len(axis):
        order = np.arange(len(axis))  # values that come back trace a loop
    ordered = [curve._replace(values=curve.values[order]) for curve in curves]
    figures.draw(ax, axis.positions()[order], ordered, axis.label, **_line_style(axis))
    _mark_axis(ax, axis)


def _line_style(axis: Axis) -> dict[str, Any]:
    marker = "o" if len(axis) <= MAX_MARKERS else ""
    return {"marker": marker, "markersize": 4, "linestyle": "-" if axis.is_numeric else ""}


def _mark_axis(ax: Any, axis: Axis) -> None:
    if not axis.is_numeric:
        ax.set_xticks(np.arange(len(axis)), [axis.text(step) for step in range(len(axis))])
    elif _scale(axis) == "log":
        ax.set_xscale("log")


def _scale(axis: Axis) -> str:
    positions = axis.positions()
    spans_decades = axis.is_numeric and positions.min() > 0 and positions.max() >= 100 * positions.min()
    if spans_decades and np.median(positions) < 0.25 * positions.max():
        return "log"
    return "linear"


def _longest_and_others(axes: Sequence[Axis]) -> tuple[int, list[Axis]]:
    along = max(range(len(axes)), key=lambda place: (axes[place].is_numeric, len(axes[place])))
    return along, [axis for place, axis in enumerate(axes) if place != along]


def _draw_family(ax: Any, axes: Sequence[Axis], curve: Curve) -> None:
    """Along the longest axis, one line for each combination of the others."""
    along, others = _longest_and_others(axes)
    values = np.moveaxis(curve.values, along, -1)
    family = [
        curve._replace(name=describe(others, steps), values=values[steps]) for steps in np.ndindex(values.shape[:-1])
    ]
    _draw_lines(ax, axes[along], family)
    ax.set_ylabel(heading(curve.name, curve.variable), parse_math=False)
    if len(family) > figures.MAX_IN_PANEL:  # a legend of all would squeeze the panel, and colours would repeat
        from matplotlib import colormaps

        for line, colour in zip(ax.lines, colormaps["viridis"](np.linspace(0, 0.9, len(family))), strict=True):
            line.set_color(colour)
        figures.legend(ax, [ax.lines[index] for index in np.linspace(0, len(family) - 1, 4).astype(int)])


def _draw_contours(ax: Any, axes: Sequence[Axis], curve: Curve) -> None:
    """A cross marks each point without a result."""
    x, across = np.unique(axes[0].positions(), return_index=True)
    y, up = np.unique(axes[1].positions(), return_index=True)
    values = np.ma.masked_invalid(display(curve.values, curve.variable)[np.ix_(across, up)].T)
    ax.grid(False)
    ax.set_xlabel(axes[0].label, parse_math=False)
    ax.set_ylabel(axes[1].label, parse_math=False)
    ax.set_title(heading(curve.name, curve.variable), parse_math=False)
    ax.set(xscale=_scale(axes[0]), yscale=_scale(axes[1]))
    if values.count() and min(values.shape) > 1:
        ax.figure.colorbar(ax.contourf(x, y, values, levels=CONTOUR_LEVELS), ax=ax)
    rows, columns = np.nonzero(np.ma.getmaskarray(values))
    # An unclipped line without points would count as lying in the figure's corner, and squeeze the panels.
    ax.plot(x[columns], y[rows], "x", color="grey", markersize=4, clip_on=False, in_layout=False)


def _draw_histogram(ax: Any, values: Values, label: str) -> None:
    ax.set_xlabel(label, parse_math=False)
    ax.set_ylabel("scenarios")
    ax.yaxis.get_major_locator().set_params(integer=True)
    if not len(values):
        return
    bins = int(np.clip(np.sqrt(len(values)), MIN_BINS, MAX_BINS))
    span = (values.min(), values.max())
    if np.ptp(values) <= figures.NOISE * np.abs(values).max():
        half_width = 0.05 * abs(values[0]) or 1
        span = (values[0] - half_width, values[0] + half_width)
        bins = 2 * MIN_BINS + 1
    ax.hist(values, bins, range=span, edgecolor="white", linewidth=0.5)
    low, median, high = np.percentile(values, list(PERCENTILES.values()))
    style = {"color": "black", "linewidth": 1}
    marks = [ax.axvline(median, label="median", **style), ax.axvline(low, ls=":", label="5 % and 95 %", **style)]
    ax.axvline(high, ls=":", **style)
    figures.legend(ax, marks)


def _draw_bands(ax: Any, grid: Sequence[Axis], values: Values, label: str) -> None:
    """`values` has the grid's dimensions, and then one for all scenarios."""
    along, others = _longest_and_others(grid)
    axis = grid[along]
    order = np.argsort(axis.positions())
    x = axis.positions()[order]
    values = np.moveaxis(values, along, -2)
    handles = []
    for steps in np.ndindex(values.shape[:-2]):
        low, median, high = np.array([_percentiles(scenarios) for scenarios in values[steps][order]]).T
        (line,) = ax.plot(x, median, label=describe(others, steps) or "median", **_line_style(axis))
        style = {"color": line.get_color(), "alpha": 0.25, "label": "5 % to 95 %"}
        if axis.is_numeric:
            band = ax.fill_between(x, low, high, linewidth=0, **style)
        else:
            band = ax.vlines(x, low, high, linewidth=8, **style)
        handles.append(line)
    ax.set_xlabel(axis.label, parse_math=False)
    ax.set_ylabel(label, parse_math=False)
    _mark_axis(ax, axis)
    figures.legend(ax, [*handles[: figures.MAX_IN_PANEL], band])
    figures.hide_noise(ax)


def _percentiles(scenarios: Values) -> Values:
    known = scenarios[np.isfinite(scenarios)]
    if not len(known):
        return np.full(len(PERCENTILES), np.nan)
    return np.asarray(np.percentile(known, list(PERCENTILES.values())))

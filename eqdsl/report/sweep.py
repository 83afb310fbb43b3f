"""A sweep's tables, plot and JSON."""

from __future__ import annotations

import os
from functools import cached_property
from typing import Any

import numpy as np

from eqdsl.base.diagnostics import counted
from eqdsl.base.quantities import display_unit, heading, value_text
from eqdsl.ir.model import Variable
from eqdsl.report.plots import figures
from eqdsl.report.plots.sweep import grid_figure, scenario_figure
from eqdsl.report.result import Report
from eqdsl.report.table import Table, json_ready
from eqdsl.results.selection import thinned
from eqdsl.results.sweep import PERCENTILES, Axis, Point, Spacing, SweptPoints

MAX_COLUMNS = 6
MAX_ROWS = 25
MAX_SAMPLE_ROWS = 10  # more samples are shown only by their statistics
MAX_FAILURES = 5


class Sweep(SweptPoints, Report):
    """What `Model.sweep` returns.

    `sweep["Q"]` has one dimension for each parameter on the grid, then one for the rows of a table and one for the
    samples, if there are such. It has NaN where a point has no result.
    """

    def __init__(self, swept: SweptPoints) -> None:
        super().__init__(swept.title, swept.axes, swept.points)

    def to_json(self) -> dict[str, Any]:
        """What `--json` prints."""
        data: dict[str, Any] = {"points": [{"values": _json_values(point), "error": point.error} for point in self]}
        if self._has_scenarios:
            data["statistics"] = json_ready(self.statistics)
        if self._has_scenarios and self._grid_axes:
            data["grid"] = [
                {
                    "values": {axis.name: axis.value(step) for axis, step in zip(self._grid_axes, steps, strict=True)},
                    "statistics": json_ready(self._statistics_of(points)),
                }
                for steps, points in self._by_grid_point.items()
            ]
        return data

    def records(self) -> tuple[list[str], Any]:
        """A header, and a row for each point in SI units, which ends in the point's error."""
        rows = []
        for point in self.points:
            values = point.values
            rows.append([*(_cell(values.get(name)) for name in self._names), point.error])
        return [*self._names, "error"], rows

    def tables(self) -> list[Table]:
        """The points, the statistics of scenarios, and the failures."""
        tables = []
        is_sampled = any(axis.spacing is Spacing.SAMPLE for axis in self.axes)
        if not is_sampled or len(self) <= MAX_SAMPLE_ROWS:
            tables.append(self._point_table())
        if self._has_scenarios:
            tables.append(self._statistics_table())
        return tables + self._failure_tables()

    def plot(self, path: str | os.PathLike[str] | None = None) -> Any:
        """A matplotlib figure: lines for one parameter, contours for two, and histograms for scenarios.

        Args:
            path: A file to write it to as well.
        """
        curves = [figures.Curve(name, self[name], variable) for name, variable in self._shown.items()]
        draw = scenario_figure if self._has_scenarios else grid_figure
        return figures.save(draw(self.axes, curves, self.title), path)

    def _point_table(self) -> Table:
        shown, notes = self._shown_in_tables()
        points = [self.points[index] for index in thinned(np.arange(len(self)), MAX_ROWS)]
        if len(points) < len(self):
            notes.insert(0, f"Showing {len(points)} of them; -o and --json give all.")
        header = [axis.label for axis in self.axes] + [heading(name, variable) for name, variable in shown.items()]
        rows = []
        for point in points:
            varied = [axis.text(step) for axis, step in zip(self.axes, point.steps, strict=True)]
            rows.append(varied + [value_text(point.number(name), variable) for name, variable in shown.items()])
        return Table(f"{self.title} at {counted(len(self), 'point')}", header, rows, " ".join(notes))

    def _statistics_table(self) -> Table:
        shown, notes = self._shown_in_tables()
        groups = list(self._by_grid_point.items())
        groups = [groups[index] for index in thinned(np.arange(len(groups)), MAX_ROWS)]
        statistics = [self._statistics_of(points) for _, points in groups]
        rows = []
        for name, variable in shown.items():
            for (steps, _), own in zip(groups, statistics, strict=True):
                if name in own:
                    varied = [axis.text(step) for axis, step in zip(self._grid_axes, steps, strict=True)]
                    numbers = [value_text(value, variable, difference=key == "std") for key, value in own[name].items()]
                    rows.append([name, *varied, *numbers, display_unit(variable)])
        percentiles = [f"{share} %" for share in PERCENTILES.values()]
        header = ["name", *(axis.label for axis in self._grid_axes), "mean", "std", *percentiles, "unit"]
        if any(point.failure for point in self.points):
            notes.insert(0, "The points that failed are left out, which may bias these.")
        title = f"{self.title} over {counted(max(len(points) for _, points in groups), 'scenario')}"
        return Table(title, header, rows, " ".join(notes))

    def _failure_tables(self) -> list[Table]:
        alike: dict[str, list[Point]] = {}
        for point in self.points:
            if point.failure:
                alike.setdefault(repr(point.failure.span or point.failure.message), []).append(point)
        if not alike:
            return []
        rows = []
        for points in list(alike.values())[:MAX_FAILURES]:
            assert points[0].failure is not None
            rows.append([len(points), repr(points[0]), points[0].failure.message])
        return [Table("Points that failed", ["count", "the first", "cause"], rows)]

    def _shown_in_tables(self) -> tuple[dict[str, Variable], list[str]]:
        """The results that fit, and a note if there are more."""
        if len(self._shown) <= MAX_COLUMNS or self._columns[0].was_chosen:
            return self._shown, []
        return dict(list(self._shown.items())[:MAX_COLUMNS]), ["--select chooses other results."]

    @cached_property
    def _shown(self) -> dict[str, Variable]:
        if not self._columns:
            return {}
        varied = {axis.name for axis in self.axes}
        return {name: variable for name, variable in self._columns[0].shown.items() if name not in varied}

    @property
    def _has_scenarios(self) -> bool:
        return len(self._grid_axes) < len(self.axes)

    @cached_property
    def _grid_axes(self) -> list[Axis]:
        return [axis for axis in self.axes if axis.spacing is Spacing.GRID]

    @cached_property
    def _by_grid_point(self) -> dict[tuple[int, ...], list[Point]]:
        """The scenarios for each point of the grid, whose dimensions come first."""
        groups: dict[tuple[int, ...], list[Point]] = {}
        for point in self.points:
            groups.setdefault(point.index[: len(self._grid_axes)], []).append(point)
        return groups


def _json_values(point: Point) -> dict[str, Any]:
    if point.columns is None or np.isfinite(point.numbers).all():
        return point.values
    return dict(json_ready(point.values))


def _cell(value: Any) -> Any:
    return str(value) if isinstance(value, list) else value

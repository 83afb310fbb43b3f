"""What a sweep returns, and how it is shown."""

from __future__ import annotations

import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from eqdsl.base.arrays import Array
from eqdsl.base.diagnostics import Diagnostic, EqdslError, counted, suggest
from eqdsl.base.quantities import display, heading, value_text
from eqdsl.ir.model import FlatModel, Variable, name_key
from eqdsl.report import figures
from eqdsl.report.table import Report, Table, json_ready
from eqdsl.results.selection import Selection, overview, thinned
from eqdsl.studies.sweep.axes import Axis

Steps = tuple[int, ...]  # a position on each axis

MAX_COLUMNS = 6
MAX_ROWS = 25
MAX_FAILURES = 5
MAX_PANELS = 9


class Columns(Selection):
    """What is kept of each point of one structure, and the part of it that people are shown."""

    def __init__(self, flat: FlatModel, select: Sequence[str] | None, extra: dict[str, Variable]) -> None:
        free = flat.design.free.tolist() if flat.design else []
        super().__init__(flat, None if select is None else [*select, *map(flat.name_of, free)])
        chosen = overview(flat, select)[0].tolist()
        self.shown = extra | {flat.name_of(symbol): flat.variable(symbol) for symbol in [*free, *chosen]}
        self.extra, self.was_chosen = extra, select is not None  # the extra numbers follow the model's
        self.places = {name: place for place, name in enumerate([*self.names, *extra])}

    def named(self, numbers: Array) -> dict[str, float]:
        values = super().named(numbers[: len(self.names)])
        return dict(zip(self.extra, numbers[len(self.names) :].tolist(), strict=True)) | values


@dataclass(eq=False, repr=False)
class Point:
    axes: Sequence[Axis]
    steps: Steps
    columns: Columns | None = None
    numbers: Any = None
    failure: Diagnostic | None = None
    warnings: list[Diagnostic] = field(default_factory=list)

    @property
    def values(self) -> dict[str, Any]:
        """The varied parameters, and the results unless the point failed."""
        varied = {axis.name: axis.value(step) for axis, step in zip(self.axes, self.steps, strict=True)}
        return varied | self.columns.named(self.numbers) if self.columns else varied

    @property
    def error(self) -> str | None:
        if self.failure is None:
            return None
        return f"{self.failure.span}: {self.failure.message}" if self.failure.span else self.failure.message

    def number(self, name: str) -> float:
        place = self.columns.places.get(name) if self.columns else None
        return np.nan if place is None else self.numbers[place]

    def __repr__(self) -> str:
        pairs = zip(self.axes, self.steps, strict=True)
        return ", ".join(f"{axis.name} = {axis.text(step, with_unit=True)}" for axis, step in pairs)


class Sweep(Report):
    """`sweep["Q"]` has one dimension for each varied parameter, and NaN where a point has no result."""

    def __init__(self, title: str, axes: Sequence[Axis], points: Sequence[Point]) -> None:
        self.title, self.axes = title, axes
        self.points = sorted(points, key=lambda point: point.steps)

    def __len__(self) -> int:
        return len(self.points)

    def __iter__(self) -> Iterator[Point]:
        return iter(self.points)

    def __getitem__(self, name: str) -> Array:
        shape = [len(axis) for axis in self.axes]
        for axis, steps in zip(self.axes, np.indices(shape), strict=True):
            if axis.name == name:
                return axis.values[steps]
        if name not in self._names:
            elements = [element for element in self._names if name_key(element) == name]
            if not elements:
                remedy = suggest(name, self._names) or "name it in select"
                raise EqdslError(f"the sweep holds no '{name}'", None, remedy)
            return np.stack([self[element] for element in elements], axis=-1)
        grid = np.full(shape, np.nan)
        for point in self.points:
            grid[point.steps] = point.number(name)
        return grid

    @cached_property
    def _columns(self) -> list[Columns]:
        return list(dict.fromkeys(point.columns for point in self.points if point.columns))

    @cached_property
    def _names(self) -> dict[str, None]:
        """Of all points, in order: structures may differ in their variables."""
        varied = [axis.name for axis in self.axes]
        extra = [name for columns in self._columns[:1] for name in columns.extra]
        return dict.fromkeys([*varied, *extra, *(name for c in self._columns for name in c.names)])

    def to_json(self) -> dict[str, Any]:
        return {"points": [{"values": _finite(point), "error": point.error} for point in self.points]}

    def records(self) -> tuple[list[str], Any]:
        rows = ((point.values, point.error) for point in self.points)
        cells = [[*(_cell(values.get(name)) for name in self._names), error] for values, error in rows]
        return [*self._names, "error"], cells

    def tables(self) -> list[Table]:
        shown = dict(list(self._shown().items())[: None if self._was_chosen else MAX_COLUMNS])
        points = [self.points[index] for index in thinned(np.arange(len(self)), MAX_ROWS)]
        header = [axis.label for axis in self.axes] + [heading(*item) for item in shown.items()]
        rows = [
            [axis.text(step) for axis, step in zip(self.axes, point.steps, strict=True)]
            + [value_text(point.number(name), variable) for name, variable in shown.items()]
            for point in points
        ]
        notes = [f"Showing {len(points)} of them; -o and --json give all."] * (len(points) < len(self))
        notes += ["--select chooses other columns."] * (len(shown) < len(self._shown()))
        title = f"{self.title} at {counted(len(self), 'point')}"
        return [Table(title, header, rows, " ".join(notes)), *self._failure_table()]

    def _failure_table(self) -> list[Table]:
        by_place: dict[Any, list[Any]] = {}
        for point in self.points:
            if cause := point.failure:
                by_place.setdefault(repr(cause.span or cause.message), [0, repr(point), cause.message])[0] += 1
        rows = list(by_place.values())[:MAX_FAILURES]
        return [Table("Points that failed", ["count", "the first", "cause"], rows)] if rows else []

    @property
    def _was_chosen(self) -> bool:
        return any(columns.was_chosen for columns in self._columns)

    def _shown(self) -> dict[str, Variable]:
        varied = {axis.name for axis in self.axes}
        return {name: v for c in self._columns[:1] for name, v in c.shown.items() if name not in varied}

    def plot(self, path: str | os.PathLike[str] | None = None) -> Any:
        """Lines for one parameter, contours for two, and a family of lines where contours make no sense."""
        curves = [figures.Curve(name, self[name], variable) for name, variable in self._shown().items()]
        moving = [(place, axis) for place, axis in enumerate(self.axes) if len(axis) > 1] or [(0, self.axes[0])]
        axes = [axis for _, axis in moving]
        curves = [curve._replace(values=curve.values.reshape([len(axis) for axis in axes])) for curve in curves]
        if len(axes) == 1:
            groups = figures.by_unit(curves)[:MAX_PANELS]
            figure, panels = figures.panels(len(groups), self.title)
            for ax, group in zip(panels, groups, strict=False):
                _draw_lines(ax, axes[0], group)
            return figures.save(figure, path)
        figure, panels = figures.panels(len(curves[:MAX_PANELS]), self.title, height=3.2)
        is_surface = len(axes) == 2 and all(axis.is_numeric for axis in axes)
        for ax, curve in zip(panels, curves, strict=False):
            (_draw_contours if is_surface else _draw_family)(ax, axes, curve)
        return figures.save(figure, path)


def _finite(point: Point) -> dict[str, Any]:
    return point.values if point.columns is None or np.isfinite(point.numbers).all() else json_ready(point.values)


def _cell(value: Any) -> Any:
    return str(value) if isinstance(value, list) else value


def _scale(axis: Axis) -> str:
    positions = axis.positions()
    is_wide = axis.is_numeric and positions.min() > 0 and positions.max() >= 100 * positions.min()
    return "log" if is_wide and np.median(positions) < 0.25 * positions.max() else "linear"


def _draw_lines(ax: Any, axis: Axis, curves: Sequence[figures.Curve]) -> None:
    order = np.argsort(axis.positions())
    ordered = [curve._replace(values=curve.values[order]) for curve in curves]
    style = {
        "marker": "o" if len(axis) <= 40 else "",
        "markersize": 4,
        "linestyle": "-" if axis.is_numeric else "",
    }
    figures.draw(ax, axis.positions()[order], ordered, axis.label, **style)
    if not axis.is_numeric:
        ax.set_xticks(order, [axis.text(step) for step in order])
    elif _scale(axis) == "log":
        ax.set_xscale("log")


def _draw_family(ax: Any, axes: Sequence[Axis], curve: figures.Curve) -> None:
    """Along the longest axis, one line for each combination of the others."""
    along = max(range(len(axes)), key=lambda place: (axes[place].is_numeric, len(axes[place])))
    others = [axis for place, axis in enumerate(axes) if place != along]
    values = np.moveaxis(curve.values, along, -1)
    family = [curve._replace(name=repr(Point(others, at)), values=values[at]) for at in np.ndindex(values.shape[:-1])]
    _draw_lines(ax, axes[along], family)
    ax.set_ylabel(heading(curve.name, curve.variable))


def _draw_contours(ax: Any, axes: Sequence[Axis], curve: figures.Curve) -> None:
    (x, across), (y, up) = (np.unique(axis.positions(), return_index=True) for axis in axes)
    values = np.ma.masked_invalid(display(curve.values, curve.variable)[np.ix_(across, up)].T)
    ax.grid(False)
    ax.set(xlabel=axes[0].label, ylabel=axes[1].label, title=heading(curve.name, curve.variable))
    ax.set(xscale=_scale(axes[0]), yscale=_scale(axes[1]))
    if values.count() and min(values.shape) > 1:
        ax.figure.colorbar(ax.contourf(x, y, values, levels=12), ax=ax)
    rows, columns = np.nonzero(np.ma.getmaskarray(values))
    ax.plot(x[columns], y[rows], "x", color="grey", markersize=4, clip_on=False)

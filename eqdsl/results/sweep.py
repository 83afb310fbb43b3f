"""The numbers of a sweep. Its tables and plots are in report/sweep.py."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from enum import Enum, auto
from functools import cached_property
from typing import Any

import numpy as np

from eqdsl.base.arrays import Array, Values
from eqdsl.base.diagnostics import Diagnostic, EqdslError, suggest
from eqdsl.base.quantities import display, heading, quantity, value_text
from eqdsl.ir.model import FlatModel, Variable, name_key
from eqdsl.results.selection import Selection, overview

Index = tuple[int, ...]  # a position in each dimension of a sweep

PERCENTILES = {"p05": 5, "p50": 50, "p95": 95}


class Spacing(Enum):
    """Where an axis has its values from."""

    GRID = auto()  # it has a dimension of its own
    TABLE = auto()  # all columns of a table share one dimension
    SAMPLE = auto()  # and so do all distributions


@dataclass(frozen=True, eq=False)
class Axis:
    """The values that a sweep gives to one parameter."""

    name: str
    variable: Variable
    values: Values  # a number for each step; an array for each step if the elements of an array differ
    is_structural: bool
    spacing: Spacing = Spacing.GRID
    dimension: int = 0
    names_files: bool = False  # for a table; its variable is then an enumeration of the files

    def __len__(self) -> int:
        return len(self.values)

    @property
    def label(self) -> str:
        return heading(self.name, self.variable)

    @property
    def is_numeric(self) -> bool:
        return self.values.ndim == 1 and self.variable.type in ("Real", "Integer")

    def positions(self) -> Array:
        """Where each step lies on a plot."""
        if self.is_numeric:
            return np.asarray(display(self.values, self.variable))
        return np.arange(len(self))

    def value(self, step: int) -> Any:
        """As a float, an int or a bool, as declared, or as a list of those. For a table, its file."""
        if self.names_files:
            return self.variable.literals[int(self.values[step]) - 1]
        kind = {"Real": float, "Boolean": bool}.get(self.variable.type, int)
        return self.values[step].astype(kind).tolist()

    def text(self, step: int, *, with_unit: bool = False) -> str:
        show = quantity if with_unit else value_text
        texts = ", ".join(show(value, self.variable) for value in self.values[step].flat)
        if self.values.ndim == 1:
            return texts
        return f"{{{texts}}}"


def shape_of(axes: Sequence[Axis]) -> Index:
    lengths = {axis.dimension: len(axis) for axis in axes}
    return tuple(lengths[dimension] for dimension in range(len(lengths)))


def describe(axes: Sequence[Axis], steps: Sequence[int]) -> str:
    """Such as "D = 60 mm, n = 3"."""
    pairs = zip(axes, steps, strict=True)
    return ", ".join(f"{axis.name} = {axis.text(step, with_unit=True)}" for axis, step in pairs)


class Columns(Selection):
    """What is kept of each point of one structure: the model's variables, and then the extra results."""

    extra: dict[str, Variable]  # such as the objective, or max(T)
    shown: dict[str, Variable]  # the part that people are shown
    places: dict[str, int]  # of each name among a point's numbers
    was_chosen: bool

    def __init__(self, flat: FlatModel, select: Sequence[str] | None, extra: dict[str, Variable]) -> None:
        free = flat.design.free.tolist() if flat.design else []
        super().__init__(flat, None if select is None else [*select, *map(flat.name_of, free)])
        main, _ = overview(flat, select)
        self.extra = extra
        self.shown = extra | {flat.name_of(symbol): flat.variable(symbol) for symbol in [*free, *main.tolist()]}
        self.places = {name: place for place, name in enumerate([*self.names, *extra])}
        self.was_chosen = select is not None

    def named(self, numbers: Values) -> dict[str, float]:
        count = len(self.names)
        return dict(zip(self.extra, numbers[count:].tolist(), strict=True)) | super().named(numbers[:count])


@dataclass(eq=False, repr=False)
class Point:
    """One point of a sweep. It has either numbers or a failure."""

    axes: Sequence[Axis]
    index: Index
    columns: Columns | None = None
    numbers: Any = None
    failure: Diagnostic | None = None
    warnings: list[Diagnostic] = field(default_factory=list)

    @property
    def steps(self) -> tuple[int, ...]:
        """The position on each axis."""
        return tuple(self.index[axis.dimension] for axis in self.axes)

    @property
    def values(self) -> dict[str, Any]:
        """The varied parameters, and the results unless the point failed."""
        values = {axis.name: axis.value(step) for axis, step in zip(self.axes, self.steps, strict=True)}
        if self.columns:
            values |= self.columns.named(self.numbers)
        return values

    @property
    def error(self) -> str | None:
        """Why the point failed, if it did."""
        if self.failure is None:
            return None
        if self.failure.span:
            return f"{self.failure.span}: {self.failure.message}"
        return self.failure.message

    def number(self, name: str) -> float:
        """NaN if the point has no such result."""
        if self.columns is None or name not in self.columns.places:
            return np.nan
        return float(self.numbers[self.columns.places[name]])

    def __repr__(self) -> str:
        return describe(self.axes, self.steps)


class SweptPoints:
    """The points that were solved, with the last dimension changing fastest."""

    def __init__(self, title: str, axes: Sequence[Axis], points: Sequence[Point]) -> None:
        self.title = title
        self.axes = axes
        self.points = sorted(points, key=lambda point: point.index)

    def __len__(self) -> int:
        return len(self.points)

    def __iter__(self) -> Iterator[Point]:
        return iter(self.points)

    def __getitem__(self, name: str) -> Values:
        shape = shape_of(self.axes)
        for axis in self.axes:
            if axis.name == name:
                return axis.values[np.indices(shape)[axis.dimension]]
        if name not in self._names:
            elements = [element for element in self._names if name_key(element) == name]
            if not elements:
                remedy = suggest(name, self._names) or "name it in select"
                raise EqdslError(f"the sweep holds no '{name}'", None, remedy)
            return np.stack([self[element] for element in elements], axis=-1)
        grid = np.full(shape, np.nan)
        for point in self.points:
            grid[point.index] = point.number(name)
        return grid

    @cached_property
    def statistics(self) -> dict[str, dict[str, float]]:
        """For each name, its `mean`, `std`, `p05`, `p50` and `p95` over the points that succeeded."""
        return self._statistics_of(self.points)

    def _statistics_of(self, points: Sequence[Point]) -> dict[str, dict[str, float]]:
        solved = [point for point in points if point.columns]
        place_of = {name: place for place, name in enumerate(self._names)}
        table = np.full((len(solved), len(place_of)), np.nan)
        places = {columns: [place_of[name] for name in columns.places] for columns in self._columns}
        for row, point in zip(table, solved, strict=True):
            assert point.columns is not None
            row[places[point.columns]] = point.numbers
        for axis in self.axes:
            if axis.values.ndim == 1:
                table[:, place_of[axis.name]] = [axis.values[point.index[axis.dimension]] for point in solved]

        statistics = {}
        for name, column in zip(place_of, table.T, strict=True):
            known = column[np.isfinite(column)]
            if len(known):
                spread = float(known.std(ddof=1)) if len(known) > 1 else np.nan
                percentiles = np.percentile(known, list(PERCENTILES.values())).tolist()
                statistics[name] = {"mean": float(known.mean()), "std": spread}
                statistics[name].update(zip(PERCENTILES, percentiles, strict=True))
        return statistics

    @cached_property
    def _columns(self) -> list[Columns]:
        return list(dict.fromkeys(point.columns for point in self.points if point.columns))

    @cached_property
    def _names(self) -> dict[str, None]:
        """Of all points, in order: structures may differ in their variables."""
        names = [axis.name for axis in self.axes]
        for columns in self._columns:
            names += [*columns.extra, *columns.names]
        return dict.fromkeys(names)

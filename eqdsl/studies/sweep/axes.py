"""Reads the values that a sweep gives to each parameter: ranges, lists, distributions and the columns of a table."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from eqdsl.base import limits, units
from eqdsl.base.diagnostics import EqdslError, listing
from eqdsl.flatten.instances.table_files import named_file
from eqdsl.flatten.overrides import numbers_for, split_outside_brackets
from eqdsl.ir.model import Flag, FlatModel, Step, Variable
from eqdsl.results.sweep import Axis, Spacing
from eqdsl.studies.sweep.distributions import Distribution, draw, parse_distribution

if TYPE_CHECKING:
    from eqdsl.compiler.case import Case
    from eqdsl.io.tables import Table

FORMS = "write FROM:TO:COUNT, FROM:TO:COUNT:log, A,B,C, normal(MEAN, STD), uniform(A, B) or lognormal(MEDIAN, FACTOR)"
STARTS_AS_NUMBER = re.compile(r"[+\-.\d]")
SIGNIFICANT_DIGITS = 15  # turn 0.30000000000000004 back into what was meant


class Range(NamedTuple):
    first: str
    last: str
    size: int
    is_logarithmic: bool


def parse_values(text: str) -> Range | Distribution | list[str]:
    """Reads one of the `FORMS`. Raises ValueError with the cause."""
    distribution = parse_distribution(text)
    if distribution:
        return distribution
    parts = [part.strip() for part in text.split(":")]
    is_list = len(parts) == 1
    items = [item.strip() for item in split_outside_brackets(text)] if is_list else parts[:2]
    if not all(items):
        raise ValueError(f"a value is missing in '{text}'")
    numbers = [item for item in items if not is_list or STARTS_AS_NUMBER.match(item)]
    if len({bool(units.parse_quantity(item)[1]) for item in numbers}) > 1:
        raise ValueError(f"only some values in '{text}' have a unit, and the others could be in that unit or in SI")
    if is_list:
        return items
    if len(parts) < 3 or parts[3:] not in ([], ["log"]) or not parts[2].isdecimal() or int(parts[2]) < 1:
        raise ValueError(f"'{text}' does not end in a count of 1 or more")
    return Range(parts[0], parts[1], int(parts[2]), len(parts) == 4)


def read_axes(
    case: Case,
    vary: Mapping[str, Any],
    points: Any = None,
    samples: int | None = None,
    seed: int = 0,
    renames: Mapping[str, str] | None = None,
) -> list[Axis]:
    """The grid's axes, each with a dimension of its own; then the table's columns; then the distributions."""
    grid = []
    distributions = {}
    for name, given in vary.items():
        files = _file_axis(case, name, given)
        if files:
            grid.append(files)
            continue
        variable = _variable(case, name)
        try:
            given = parse_values(given) if isinstance(given, str) else given
            if isinstance(given, Distribution):
                distributions[name] = given
            else:
                grid.append(_axis(case, name, _items(given, variable, name), Spacing.GRID))
        except ValueError as error:
            raise EqdslError(f"cannot vary '{name}': {error}", variable.span, FORMS) from None

    groups = [[axis] for axis in grid]
    if points is not None:
        columns = _read_points(case.flat, points, renames)
        groups.append([_axis(case, name, items, Spacing.TABLE) for name, items in columns.items()])
    if distributions or samples is not None:
        groups.append(_sampled_axes(case, distributions, samples, seed))
    return [replace(axis, dimension=dimension) for dimension, group in enumerate(groups) for axis in group]


def _file_axis(case: Case, name: str, given: Any) -> Axis | None:
    """For a table that is swapped, as in `pump=a.csv,b.csv`."""
    symbols = case.flat.find(name)
    is_table = name in case.flat.data_tables or (symbols is not None and symbols.ndim == 2)
    items = given.split(",") if isinstance(given, str) else given
    if not is_table or not isinstance(items, list | tuple):
        return None
    files = tuple(filter(None, map(named_file, items)))
    if not files or len(files) < len(items):
        return None
    variable = Variable((Step(name),), first=0, size=1, type="file", span=case.flat.span, literals=files)
    return Axis(name, variable, np.arange(1.0, len(files) + 1), is_structural=True, names_files=True)


def _variable(case: Case, name: str) -> Variable:
    symbols = case.flat.lookup(name, "parameter")
    variable = case.flat.variable(int(symbols.flat[0]))
    if case.flat.design and np.isin(symbols, case.flat.design.free).any():
        remedy = "vary a limit or an operating condition; to try other starts, use optimize --starts"
        raise EqdslError(f"'{name}' is free, so the optimiser chooses it", variable.span, remedy)
    return variable


def _axis(case: Case, name: str, items: Sequence[Any], spacing: Spacing) -> Axis:
    variable = _variable(case, name)
    symbols = case.flat.lookup(name)
    values = np.array([numbers_for(variable, name, item, symbols.shape) for item in items])
    rows = values.reshape(len(items), -1)
    if (rows == rows[:, :1]).all():
        values = rows[:, 0]
    return Axis(name, variable, values, bool(case.is_structural(symbols.ravel()).any()), spacing)


def _items(given: Any, variable: Variable, name: str) -> list[Any]:
    if isinstance(given, Range):
        return _spaced(given, variable, name)
    items = list(given) if isinstance(given, Iterable) else [given]
    if not items:
        raise ValueError("there are no values")
    return items


def _spaced(given: Range, variable: Variable, name: str) -> list[float]:
    limits.check("sweep_points", given.size, f"the number of values of '{name}'")
    first = float(numbers_for(variable, name, given.first, ()))
    last = float(numbers_for(variable, name, given.last, ()))
    if given.is_logarithmic and first * last <= 0:
        raise ValueError("a logarithmic range cannot reach or cross zero")
    space = np.geomspace if given.is_logarithmic else np.linspace
    return [float(f"{value:.{SIGNIFICANT_DIGITS}g}") for value in space(first, last, given.size)]


def _sampled_axes(case: Case, distributions: Mapping[str, Distribution], samples: int | None, seed: int) -> list[Axis]:
    if not distributions:
        remedy = 'give a parameter a distribution, as in --vary "k=normal(2, 0.1)", or leave out --samples'
        raise EqdslError("there is nothing to draw samples of", None, remedy)
    if samples is None or samples < 1 or samples % 1:
        message = f"'{next(iter(distributions))}' has a distribution, which needs a number of samples"
        raise EqdslError(message, None, "give a whole number of 1 or more, as in --samples 200")
    if seed < 0:
        raise EqdslError(f"the seed is {seed}", None, "give a whole number of 0 or more")
    limits.check("sweep_points", samples, "the number of samples")
    random = np.random.default_rng(seed)
    axes = []
    for name, distribution in distributions.items():
        variable = _variable(case, name)
        try:
            values = draw(distribution, variable, int(samples), random)
        except ValueError as error:
            raise EqdslError(f"cannot vary '{name}': {error}", variable.span, FORMS) from None
        axes.append(_axis(case, name, values.tolist(), Spacing.SAMPLE))
    return axes


def _read_points(flat: FlatModel, points: Any, renames: Mapping[str, str] | None) -> dict[str, Sequence[Any]]:
    """Each parameter's value at each point, from a list of dicts or from anything that is a table."""
    from eqdsl.io.tables import as_table

    if not isinstance(points, list | tuple):
        return _from_table(flat, as_table(points), renames)
    if not points or not all(isinstance(point, Mapping) and point for point in points):
        raise EqdslError("the points are not a list of dicts", None, 'write them as [{"k": 1}, {"k": 2}]')
    names = list(dict.fromkeys(name for point in points for name in point))
    for number, point in enumerate(points, start=1):
        lacking = [name for name in names if name not in point]
        if lacking:
            raise EqdslError(f"point {number} lacks {listing(lacking)}", None, "give every point the same names")
    return {name: [point[name] for point in points] for name in names}


def _from_table(flat: FlatModel, table: Table, renames: Mapping[str, str] | None) -> dict[str, Sequence[Any]]:
    from eqdsl.io.tables import match_tables

    numeric = {}  # each name with its unit
    worded = []  # Booleans and enumerations
    for variable in flat.visible:
        if Flag.PARAMETER in variable.flags or {Flag.TOP, Flag.INPUT} <= variable.flags:
            if variable.type in ("Real", "Integer"):
                numeric.update(dict.fromkeys(variable.names(), variable.target_unit))
            else:
                worded += variable.names()
    (matches,) = match_tables([table], numeric.get, lambda: numeric, renames=renames, labels=worded)
    if not matches.columns:
        remedy = "head each column with a parameter's name, or say what it holds: --column HEADER=NAME"
        raise EqdslError("no column of the points is a parameter", table.columns[0].span, remedy)

    columns: dict[str, Sequence[Any]] = {}
    for name, column in matches.columns.items():
        if name in matches.values:
            columns[name] = matches.values[name].tolist()
        elif column.problem:
            columns[name] = column.labels()
        else:
            columns[name] = column.values.tolist()
        gaps = [row for row, item in enumerate(columns[name]) if item == "" or item != item]
        if gaps:
            message = f"point {gaps[0] + 1} has no value for '{name}'"
            raise EqdslError(message, table.row_span(gaps[0]), "fill every cell of the table")
    return columns

"""One table of measurements, and the runs that it holds."""

from __future__ import annotations

import itertools
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from eqdsl.base.arrays import Indices, Values, partition
from eqdsl.base.diagnostics import listing, warn
from eqdsl.base.quantities import quantity
from eqdsl.io.tables import Table
from eqdsl.ir.model import FlatModel
from eqdsl.studies.fit.experiments import Columns

RUN = "run"  # the header of the column that names each row's run
SAME_INPUT = 1e-9  # a relative difference


@dataclass(frozen=True, eq=False)
class Sheet:
    """A table whose columns are sorted by what they mean to the model."""

    table: Table
    time: Values | None  # nothing at steady state
    clock_start: float | None  # the clock time at which `time` is zero, if it was written as dates or clock times
    run_names: NDArray[np.str_]  # for each row; empty without a column `run`
    measured: Columns
    conditions: Columns  # constant during a run
    inputs: Columns  # vary during a run

    def take(self, rows: Indices) -> Sheet:
        return Sheet(
            table=self.table.take(rows),
            time=None if self.time is None else self.time[rows],
            clock_start=self.clock_start,
            run_names=self.run_names[rows],
            measured=self.measured.take(rows),
            conditions=self.conditions.take(rows),
            inputs=self.inputs.take(rows),
        )


class Run(NamedTuple):
    label: str  # tells it from the other runs of its sheet
    rows: Indices


def split_into_runs(flat: FlatModel, sheet: Sheet) -> list[Run]:
    """By the column `run`; over time, also by the values of parameters, and where the time restarts."""
    named = _by_name(sheet)
    if sheet.time is None:
        return named
    runs = named
    for split in (_by_conditions, _by_restarts):
        runs = [
            Run(", ".join(filter(None, [run.label, part.label])), run.rows[part.rows])
            for run in runs
            for part in split(flat, sheet.take(run.rows))
        ]
    if sheet.clock_start is None:
        _warn_if_time_goes_on(sheet, named)
    return runs


def _in_order_of_rows(groups: list[Indices]) -> list[Indices]:
    return sorted(groups, key=lambda rows: rows[0])


def _by_name(sheet: Sheet) -> list[Run]:
    """An empty cell continues the run above it, as where a spreadsheet names each run once."""
    is_named = sheet.run_names != ""
    last_named = np.maximum.accumulate(np.where(is_named, np.arange(len(is_named)), 0))
    names = sheet.run_names[last_named]
    groups = _in_order_of_rows(partition(np.unique(names, return_inverse=True)[1]))
    if len(groups) == 1:
        return [Run("", groups[0])]
    return [Run(f"run {names[rows[0]]}".strip(), rows) for rows in groups]


def _by_conditions(flat: FlatModel, sheet: Sheet) -> list[Run]:
    assert sheet.time is not None
    symbols, values = sheet.conditions
    varying = np.flatnonzero(np.ptp(values, axis=1) > 0)
    if not varying.size:
        return [Run("", np.arange(len(sheet.time)))]
    groups = _in_order_of_rows(partition(values.T))
    looks_like_one_run = len(groups) > 2 and (np.diff(sheet.time) > 0).all()
    if looks_like_one_run and len(groups) > len(sheet.time) / 2:
        names = listing([flat.name_of(symbol) for symbol in symbols[varying]])
        message = f"each row is simulated from the start on its own, with {names} held constant"
        warn(message, sheet.table.row_span(0), "if it varies over time in one run, declare it as an input")

    def label(row: int) -> str:
        pairs = zip(symbols[varying], values[varying, row], strict=True)
        texts = [f"{flat.name_of(symbol)} = {quantity(value, flat.variable(symbol))}" for symbol, value in pairs]
        return listing(texts, 2)

    return [Run(label(rows[0]), rows) for rows in groups]


def _by_restarts(_: FlatModel, sheet: Sheet) -> list[Run]:
    """A time that goes back may start another run, or the rows may just be out of order.

    That matters only if two stretches of rows give different inputs for one time. They are runs if they all start at
    the same time. Otherwise the more likely reading is taken, with a warning.
    """
    assert sheet.time is not None
    time = sheet.time
    all_rows = np.arange(len(time))
    steps = np.diff(time)
    if (steps < 0).sum() > (steps > 0).sum():  # the newest row stands first
        steps = -steps
    stretches = np.split(all_rows, np.flatnonzero(steps < 0) + 1)
    pairs = itertools.pairwise(stretches)
    if not any(_inputs_differ(time, sheet.inputs, first, second) for first, second in pairs):
        return [Run("", all_rows)]

    starts = [time[rows].min() for rows in stretches]
    ends = [time[rows].max() for rows in stretches]
    are_runs = max(starts) < min(ends)
    if min(starts) < max(starts) or not are_runs:
        reading = f"the start of another run, one of {len(stretches)}" if are_runs else "one run, out of order"
        remedy = f"to be sure, add a column '{RUN}' that names each row's run, and sort each run by time"
        warn(f"the time goes back here, which is read as {reading}", sheet.table.row_span(stretches[1][0]), remedy)
    if not are_runs:
        return [Run("", all_rows)]
    return [Run(f"run {number}", rows) for number, rows in enumerate(stretches, 1)]


def _inputs_differ(time: Values, inputs: Columns, first: Indices, second: Indices) -> bool:
    """Whether a row of one stretch is off the line through the rows of the other."""
    for column in inputs.values:
        known = [rows[np.isfinite(column[rows])] for rows in (first, second)]
        for line, points in itertools.permutations(known):
            if line.size:
                line = line[np.argsort(time[line], kind="stable")]
                expected = np.interp(time[points], time[line], column[line], left=np.nan, right=np.nan)
                if (abs(column[points] - expected) > SAME_INPUT * abs(expected)).any():
                    return True
    return False


def _warn_if_time_goes_on(sheet: Sheet, runs: list[Run]) -> None:
    assert sheet.time is not None
    time = sheet.time
    if len(runs) < 2 or any(len(run.rows) == 1 for run in runs):
        return
    if all(time[later.rows].min() >= time[earlier.rows].max() for earlier, later in itertools.pairwise(runs)):
        message = f"the time goes on from {runs[0].label} to {runs[1].label}, but each is simulated from the start"
        remedy = f"count the time from the start of each run; if they are parts of one, remove the column '{RUN}'"
        warn(message, sheet.table.row_span(runs[1].rows[0]), remedy)

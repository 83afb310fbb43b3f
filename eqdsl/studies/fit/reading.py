"""Reads tables of measurements, and sorts their rows into experiments."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import PurePath
from typing import Any

import numpy as np

from eqdsl.base.arrays import Indices, Mask, SymbolIds, Values, join
from eqdsl.base.diagnostics import EqdslError, listing, suggest, warn
from eqdsl.base.quantities import number
from eqdsl.compiler.case import Case
from eqdsl.compiler.columns import match_model
from eqdsl.io.tables import Matches, Table
from eqdsl.ir.model import FlatModel, Kind
from eqdsl.solve.settings import Settings
from eqdsl.solve.transient.inputs import signals_from_columns
from eqdsl.studies import parameters
from eqdsl.studies.fit.experiments import Columns, Experiment, Measurements
from eqdsl.studies.fit.sheets import RUN, Sheet, split_into_runs
from eqdsl.studies.runs import precise

JUST_BEFORE = 1e-9  # as a share of the length of a run
OVERLOAD = 1e30
OVERLOAD_GAP = 1e-10  # between that and the other values of its column
LONG_WAIT = 1000  # before the first row of a run, in lengths of its data


@dataclass(frozen=True)
class Request:
    """How the tables are to be understood."""

    free: SymbolIds
    is_steady: bool
    weights: Mapping[str, Any]  # by name: a factor on the residuals, or one for each row
    renames: Mapping[str, str]  # the name for a header
    settings: Settings
    input_clock: float | None  # the clock time at which the table behind `settings.signals` starts


def read_measurements(case: Case, tables: Sequence[Table], request: Request) -> Measurements:
    all_matches = match_model(case.flat, tables, renames=request.renames, labels=[RUN])
    sheets = [_sheet(case, table, matches, request) for table, matches in zip(tables, all_matches, strict=True)]
    measured = _side_by_side([sheet.measured for sheet in sheets])
    weights = _weights(case.flat, measured, request.weights)

    experiments = []
    times = []
    kept_rows: list[Indices] = []
    first_row = 0
    for table, sheet, file_label in zip(tables, sheets, _file_labels(tables), strict=True):
        is_measured = weights[:, first_row : first_row + len(table)].any(axis=0)
        if not is_measured.any():
            remedy = "add a column named after a variable; one named after a parameter or input only sets it"
            raise EqdslError("the data holds no measurement", sheet.table.columns[0].span, remedy)
        used = np.flatnonzero(is_measured | np.isfinite(sheet.inputs.values).any(axis=0))
        sheet = _complete_rows(case.flat, sheet, used)
        offset = sum(map(len, kept_rows))
        runs = split_into_runs(case.flat, sheet)
        time = np.zeros(len(used))
        for run_label, rows in runs:
            settings = None
            if not request.is_steady:
                is_only_run = len(sheets) == len(runs) == 1
                time[rows], settings = _simulation_of(case, sheet.take(rows), request, is_only_run)
            label = ", ".join(filter(None, [file_label, run_label]))
            experiments.append(Experiment(label, offset + rows, sheet.conditions.take(rows), settings))
        times.append(time)
        kept_rows.append(first_row + used)
        first_row += len(table)

    kept = join(kept_rows)
    spans = [table.row_span(row) for table in tables for row in range(len(table))]
    return Measurements(
        measured=measured.take(kept),
        weights=weights[:, kept],
        time=None if request.is_steady else join(times, float),
        row_spans=[spans[row] for row in kept],
        experiments=experiments,
    )


def _sheet(case: Case, table: Table, matches: Matches, request: Request) -> Sheet:
    """Tells the columns apart by the kind of symbol that each names."""
    flat = case.flat
    for column in matches.skipped:
        parameters.refuse_start_value(flat, column.name, column.span)
    by_name = dict(matches.values)
    time = by_name.pop("time", None)
    if request.is_steady and time is not None:
        warn("the time column is not used: every row is taken to be a steady state", matches.columns["time"].span)
        time = None
    if not request.is_steady and time is None:
        remedy = "name a column 'time', as with --column HEADER=time; or add --steady if each row is a steady state"
        raise EqdslError("the data has no time column", table.columns[0].span, remedy)

    symbols = np.array([flat.lookup(name) for name in by_name], int)
    values = np.array(list(by_name.values())).reshape(len(symbols), len(table))
    for name, symbol in zip(by_name, symbols, strict=True):
        _refuse_overload(table, name, by_name[name])
        if symbol in request.free:
            raise EqdslError(f"'{name}' is both free and set by a column", matches.columns[name].span, "choose one")

    def columns(is_chosen: Mask) -> Columns:
        return Columns(symbols[is_chosen], values[is_chosen])

    is_given = np.isin(flat.kinds[symbols], (Kind.PARAMETER, Kind.INPUT))
    is_driven = (flat.kinds[symbols] == Kind.INPUT) & (not request.is_steady)
    conditions = columns(is_given & ~is_driven)
    parameters.check_variable(case, conditions.symbols)

    run_names = np.full(len(table), "")
    if RUN in matches.columns and RUN not in matches.values:
        run_names = np.array(matches.columns[RUN].labels())
    clock_start = None if time is None else matches.columns["time"].clock_start
    return Sheet(table, time, clock_start, run_names, columns(~is_given), conditions, columns(is_driven))


def _refuse_overload(table: Table, name: str, values: Values) -> None:
    """Loggers write a number such as 9.9e37 for a sensor that is open. Beside it, all other rows would be noise."""
    sizes = abs(np.nan_to_num(values))
    is_huge = sizes >= OVERLOAD
    if is_huge.any() and not is_huge.all() and sizes[~is_huge].max() < OVERLOAD_GAP * OVERLOAD:
        row = int(np.argmax(is_huge))
        message = f"'{name}' is {number(values[row])} here, which looks like a logger's mark for an overload"
        raise EqdslError(message, table.row_span(row), "leave the cell empty")


def _side_by_side(parts: Sequence[Columns]) -> Columns:
    """The rows of several tables, with empty cells where a table lacks a column."""
    symbols = list(dict.fromkeys(join(part.symbols for part in parts).tolist()))
    blocks = []
    for part in parts:
        block = np.full((len(symbols), part.values.shape[1]), np.nan)
        block[[symbols.index(symbol) for symbol in part.symbols]] = part.values
        blocks.append(block)
    return Columns(np.array(symbols, int), np.hstack(blocks))


def _weights(flat: FlatModel, measured: Columns, given: Mapping[str, Any]) -> Values:
    weights = np.ones(measured.values.shape)
    for name, weight in given.items():
        is_meant = np.isin(measured.symbols, flat.select([name])[1])
        if not is_meant.any():
            names = [flat.name_of(symbol) for symbol in measured.symbols]
            remedy = suggest(name, names) or f"the measured columns are {listing(names)}"
            raise EqdslError(f"'{name}' has a weight but is not measured", None, remedy)
        try:
            weights[is_meant] = np.asarray(weight, float)
        except (TypeError, ValueError):
            weights[is_meant] = np.nan
        if not (np.isfinite(weights) & (weights >= 0)).all():
            remedy = "give a number that is not negative, such as 1/sigma, or one for each row"
            raise EqdslError(f"the weight of '{name}' cannot be used", None, remedy)
    return np.where(np.isnan(measured.values), 0, weights)


def _file_labels(tables: Sequence[Table]) -> list[str]:
    """The names of the files if those differ, else their paths, else numbers."""
    if len(tables) == 1:
        return [""]
    spans = [table.columns[0].span for table in tables]
    paths = [span.source.path for span in spans if span]
    for labels in ([PurePath(path).name for path in paths], paths):
        if len(set(labels)) == len(tables):
            return labels
    return [f"table {index}" for index in range(1, len(tables) + 1)]


def _complete_rows(flat: FlatModel, sheet: Sheet, rows: Indices) -> Sheet:
    """These rows of the sheet, none of which may lack its time or a condition."""
    needed = {flat.name_of(symbol): column for symbol, column in zip(*sheet.conditions, strict=True)}
    if sheet.time is not None:
        needed = {"time": sheet.time} | needed
    for name, column in needed.items():
        empty = rows[np.isnan(column[rows])]
        if empty.size:
            remedy = "fill it in; only a measurement or an input may be missing"
            raise EqdslError(f"row {empty[0] + 1} has no value for '{name}'", sheet.table.row_span(empty[0]), remedy)
    return sheet.take(rows)


def _simulation_of(case: Case, run: Sheet, request: Request, is_only_run: bool) -> tuple[Values, Settings]:
    """The model's time for each row of one run, and the settings that give a result at each."""
    assert run.time is not None
    settings = request.settings
    signals = settings.signals
    start = settings.start_time
    if start is None:
        start = case.flat.experiment.get("StartTime", 0)

    time = run.time
    if run.clock_start is not None:
        # The run begins at its first row, or with a table of inputs that was started for it earlier.
        begin = time.min()
        if signals and request.input_clock is not None:
            input_delay = request.input_clock - run.clock_start
            if is_only_run:
                begin = min(begin, input_delay)
            signals = replace(signals, times=signals.times + input_delay - begin + start)
        time = time - begin + start
    _check_times(run, time, start)

    if len(run.inputs.symbols):
        if signals:
            raise EqdslError("inputs are given both in the data and beside it", None, "put them all in one table")
        for symbol, column in zip(*run.inputs, strict=True):
            if np.isnan(column).all():
                message = f"the column '{case.flat.name_of(symbol)}' is empty in this run"
                raise EqdslError(message, run.table.row_span(0), "fill it in")
        order = np.argsort(time, kind="stable")
        signals = signals_from_columns(case.flat, time[order], *run.inputs.take(order))
    if case.flat.has_events or len(run.inputs.symbols):
        time = _before_jumps(time, start)

    times = np.union1d([start], time)
    settings = replace(settings, start_time=start, stop_time=times[-1], intervals=None, times=times, signals=signals)
    return time, precise(case, settings)


def _check_times(run: Sheet, time: Values, start: float) -> None:
    early = np.flatnonzero(time < start)
    if early.size:
        message = f"the time {number(time[early[0]])} s is before the model starts, at {number(start)} s"
        raise EqdslError(message, run.table.row_span(early[0]), "shift the times, or set the experiment's StartTime")
    if time.max() == start:
        raise EqdslError("this run has no time after the start", run.table.row_span(0), "add later rows")
    if time.min() - start > LONG_WAIT * np.ptp(time) > 0:
        message = f"the data begins at {number(time.min())} s, so all the time from {number(start)} s on is simulated"
        warn(
            message, run.table.row_span(0), "if these are seconds of a clock, subtract the time at which the run began"
        )


def _before_jumps(time: Values, start: float) -> Values:
    """Of two rows at the time of a jump, the first is before it."""
    _, first_rows, counts = np.unique(time, return_index=True, return_counts=True)
    shifted = time.copy()
    shifted[first_rows[counts > 1]] -= JUST_BEFORE * (time.max() - start)
    return np.maximum(shifted, start)

"""A table of data as experiments on a model: what each row sets, and what it measured."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import casadi
import numpy as np

from eqdsl.base.arrays import Array, partition
from eqdsl.base.diagnostics import EqdslError, listing, note, suggest, warn
from eqdsl.base.quantities import number
from eqdsl.compiler.case import Case
from eqdsl.io.tables import Table, as_table, match_columns
from eqdsl.ir.model import FlatModel, Kind
from eqdsl.results.simulation import Result
from eqdsl.solve.nonlinear.steady import steady
from eqdsl.solve.symbolic.functions import steady_function, trajectory_function
from eqdsl.solve.transient.simulate import Settings, Signals, simulate
from eqdsl.studies import parameters
from eqdsl.studies.derivatives import silenced
from eqdsl.studies.runs import precise, warn_if_simultaneous

CURVE_POINTS = 200
JUST_BEFORE = 1e-9  # of the length of a run


class Columns(NamedTuple):
    symbols: Array
    values: Array  # a row for each symbol, a column for each row of the table


class Run(NamedTuple):
    """The rows that share their parameter values, and so come from one simulation."""

    rows: Array
    settings: Settings


@dataclass(frozen=True, eq=False)
class Measurements:
    table: Table
    measured: Columns  # NaN where a cell is empty
    weights: Array  # of each squared residual; zero where a cell is empty
    conditions: Columns  # parameters, and at steady state the inputs too
    time: Array | None
    runs: list[Run]  # none at steady state

    def case_of(self, case: Case, row: int) -> Case:
        return case.with_values(self.conditions.symbols, self.conditions.values[:, row])

    def weighted(self, cells: Any) -> Any:
        """The cells that count as one vector, each times its weight."""
        weights = self.weights.ravel("F")
        used = np.flatnonzero(weights)
        flat = cells.ravel("F") if isinstance(cells, np.ndarray) else casadi.vec(cells)
        return flat[used.tolist()] * np.sqrt(weights[used])

    def function(self, case: Case, free: Array) -> casadi.Function:
        """From the free parameters to the model's value for every cell."""
        p, outputs = casadi.MX.sym("p", len(free)), self.measured.symbols
        with silenced():
            if self.time is None:
                one = steady_function(self.case_of(case, 0), np.append(free, self.conditions.symbols), outputs)
                count = len(self.table)
                points = casadi.vertcat(casadi.repmat(p, 1, count), casadi.DM(self.conditions.values))
                return casadi.Function("cells", [p], [one.map(count)(points)])
            cells = casadi.MX.zeros(*self.weights.shape)
            for rows, settings in self.runs:
                series = trajectory_function(self.case_of(case, rows[0]), free, outputs, settings)(p)
                cells[:, rows.tolist()] = series[:, np.searchsorted(settings.times, self.time[rows]).tolist()]
        return casadi.Function("cells", [p], [cells])

    def solve(self, case: Case) -> tuple[Array, list[Result]]:
        """The same cells by the ordinary solvers, which explain a failure and check the model's asserts."""
        cells, results, row = np.zeros(self.weights.shape), [], 0
        try:
            if self.time is None:
                for row in range(len(self.table)):
                    cells[:, row] = steady(self.case_of(case, row)).vector[self.measured.symbols]
                return cells, []
            for rows, settings in self.runs:
                row, times = rows[0], settings.times
                times = np.union1d(times, np.linspace(times[0], times[-1], CURVE_POINTS)[1:-1])
                result = simulate(self.case_of(case, row), replace(settings, times=times))
                _check_run(case.flat, result)
                columns = result.on_grid[np.searchsorted(times, self.time[rows])]
                cells[:, rows] = result.evaluate(self.measured.symbols)[:, columns]
                results.append(result)
        except EqdslError as error:
            if len(self.conditions.symbols):
                first, where = (
                    error.diagnostics[0],
                    note(f"for row {row + 1} of the data", self.table.row_span(row)),
                )
                error.diagnostics[0] = replace(first, notes=(*first.notes, where))
            raise
        return cells, results


def _check_run(flat: FlatModel, result: Result) -> None:
    warn_if_simultaneous(flat, result)
    if result.terminated is not None:
        message = f"the run terminates at {number(result.time[-1])} s, before the data ends"
        raise EqdslError(message, flat.span, "remove terminate(), or the later rows")


def read(
    case: Case, data: Any, free: Array, at_rest: bool, weights: Mapping[str, Any], settings: Settings
) -> Measurements:
    flat, table = case.flat, as_table(data)
    columns = match_columns(table, lambda name: _unit(flat, name), lambda: ["time", *flat.select()[0]])
    spans = {name: column.span for name, column in zip(columns, table.columns, strict=True)}
    time = columns.pop("time", None)
    if at_rest and time is not None:
        warn("the time column is not used: every row is taken to be a steady state", spans["time"])
    if not at_rest and time is None:
        remedy = "name a column 'time', or add --steady if each row is a steady operating point"
        raise EqdslError("the data has no time column", table.columns[0].span, remedy)

    names, symbols = list(columns), np.array([flat.lookup(name) for name in columns], int)
    values = np.array(list(columns.values())).reshape(len(names), len(table))
    for index in np.flatnonzero(np.isin(symbols, free)):
        raise EqdslError(f"'{names[index]}' is both free and set by a column", spans[names[index]], "choose one")
    is_input = (flat.kinds[symbols] == Kind.INPUT) & (not at_rest)
    is_set = np.isin(flat.kinds[symbols], (Kind.PARAMETER, Kind.INPUT)) & ~is_input
    measured, conditions, inputs = (
        Columns(symbols[part], values[part]) for part in (~is_set & ~is_input, is_set, is_input)
    )
    cell_weights = _weights(flat, measured, weights)
    if not cell_weights.any():
        remedy = "add a column named after a variable; one named after a parameter or input only sets it"
        raise EqdslError("the data holds no measurement", table.columns[0].span, remedy)
    parameters.check_variable(case, conditions.symbols)

    used = np.flatnonzero(cell_weights.any(axis=0) | np.isfinite(inputs.values).any(axis=0))
    needed = {flat.name_of(symbol): row for symbol, row in zip(*conditions, strict=True)}
    for name, column in (needed if at_rest or time is None else {"time": time} | needed).items():
        for row in used[np.isnan(column[used])]:
            remedy = "fill it in; only a measurement or an input may be missing"
            raise EqdslError(f"row {row + 1} has no value for '{name}'", table.row_span(row), remedy)
    table = Table(
        tuple(replace(column, values=column.values[used]) for column in table.columns),
        [table.row_spans[row] for row in used.tolist()] if table.row_spans else (),
    )
    measured, conditions, inputs = (Columns(c.symbols, c.values[:, used]) for c in (measured, conditions, inputs))
    found = Measurements(table, measured, cell_weights[:, used], conditions, None, [])
    return found if at_rest or time is None else _in_runs(case, replace(found, time=time[used]), inputs, settings)


def _unit(flat: FlatModel, name: str) -> str | None:
    symbols = flat.find(name)
    if symbols is None or symbols.ndim:
        return "s" if name == "time" else None
    return flat.variable(int(symbols)).target_unit


def _weights(flat: FlatModel, measured: Columns, given: Mapping[str, Any]) -> Array:
    weights, names = np.ones(measured.values.shape), [flat.name_of(symbol) for symbol in measured.symbols]
    for name, weight in given.items():
        rows = np.isin(measured.symbols, flat.select([name])[1])
        if not rows.any():
            remedy = suggest(name, names) or f"the measured columns are {listing(names)}"
            raise EqdslError(f"'{name}' has a weight but is not measured", None, remedy)
        try:
            weights[rows] = np.asarray(weight, float)
        except (TypeError, ValueError):
            weights[rows] = np.nan
        if not (np.isfinite(weights) & (weights >= 0)).all():
            remedy = "give a number that is not negative, such as 1/sigma, or one for each row"
            raise EqdslError(f"the weight of '{name}' cannot be used", None, remedy)
    return np.where(np.isnan(measured.values), 0, weights**2)


def _in_runs(case: Case, found: Measurements, inputs: Columns, settings: Settings) -> Measurements:
    flat, time, conditions = case.flat, found.time, found.conditions
    assert time is not None
    start = flat.experiment.get("StartTime", 0) if settings.start_time is None else settings.start_time
    for row in np.flatnonzero(time < start).tolist():
        message = f"the time {number(time[row])} s is before the model starts, at {number(start)} s"
        raise EqdslError(message, found.table.row_span(row), "shift the times, or set the experiment's StartTime")
    groups = partition(conditions.values.T) if len(conditions.symbols) else [np.arange(len(time))]
    if len(groups) > 2 and all(np.ptp(time[a]) == 0 for a in groups) and (np.diff(time) > 0).all():
        names = listing([flat.name_of(symbol) for symbol in conditions.symbols])
        message = f"each row is simulated from the start on its own, with {names} held constant"
        warn(message, found.table.row_span(0), "if it varies over time in one run, declare it as an input")
    runs, taken = [], time.copy()
    for rows in groups:
        if flat.has_events or len(inputs.symbols):  # of two rows at the time of a jump, the first is before it
            _, first, count = np.unique(time[rows], return_index=True, return_counts=True)
            taken[rows[first[count > 1]]] -= JUST_BEFORE * (time[rows].max() - start)
            taken = np.maximum(taken, start)
        times = np.union1d([start], taken[rows])
        if len(times) == 1:
            raise EqdslError("this run has no time after the start", found.table.row_span(rows[0]), "add later rows")
        signals = _signals(flat, time[rows], Columns(inputs.symbols, inputs.values[:, rows]), settings.signals)
        grid = replace(settings, start_time=start, stop_time=times[-1], intervals=None, times=times, signals=signals)
        runs.append(Run(rows, precise(case, grid)))
    return replace(found, time=taken, runs=runs)


def _signals(flat: FlatModel, time: Array, inputs: Columns, given: Signals | None) -> Signals | None:
    """Linear between the rows that have a value. Two values at one time are a step, in the order written."""
    if not len(inputs.symbols):
        return given
    if given is not None:
        raise EqdslError("inputs are given both in the data and beside it", None, "put them all in one table")
    knots, sides = np.unique(time), []
    for symbol, column in zip(*inputs, strict=True):
        known = np.flatnonzero(np.isfinite(column))
        if not len(known):
            raise EqdslError(f"the column '{flat.name_of(symbol)}' is empty in one run", None, "fill it in")
        known = known[np.argsort(time[known], kind="stable")]
        t, u = time[known], column[known]
        before = -np.interp(-knots, -t[::-1], -u[::-1])  # np.interp takes the later of two equal times
        sides.append(np.column_stack([before, np.interp(knots, t, u)]))
    both = np.array(sides)
    keep = np.column_stack([(both[..., 0] != both[..., 1]).any(axis=0), np.ones(len(knots), bool)])
    return Signals(inputs.symbols, np.repeat(knots, keep.sum(axis=1)), both[:, keep])

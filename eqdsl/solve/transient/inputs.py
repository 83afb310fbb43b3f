"""Inputs that follow a table: linear between its rows, with a step where a time is repeated."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from eqdsl.backend.zero_crossings import NEVER
from eqdsl.base.arrays import Array
from eqdsl.base.diagnostics import EqdslError, listing, warn
from eqdsl.ir.model import FlatModel, Kind


@dataclass(frozen=True)
class Signals:
    symbols: Array
    times: Array
    values: Array  # one row for each symbol

    def segments(self, inputs: Array, constants: Array) -> Segments:
        """For all these inputs; those that the table leaves out keep their constants."""
        values = np.repeat(constants[:, None], len(self.times), axis=1)
        values[np.searchsorted(inputs, self.symbols)] = self.values
        lasting = np.flatnonzero(np.diff(self.times) > 0)
        slopes, flat = np.diff(values)[:, lasting] / np.diff(self.times)[lasting], np.zeros((len(inputs), 1))
        knots = np.concatenate([[-NEVER], self.times[lasting], self.times[-1:], [NEVER]])
        return Segments(knots, values[:, [0, *lasting, -1]], np.hstack([flat, slopes, flat]))


@dataclass(frozen=True)
class Segments:
    knots: Array  # segment k lasts from knots[k] to knots[k + 1]
    levels: Any  # a column for each segment: the inputs at its start
    slopes: Array

    def at(self, time: float, lookahead: float) -> tuple[Array, Array, float]:
        """The inputs, their slopes, and the next knot."""
        k = np.searchsorted(self.knots, time + lookahead, side="right") - 1
        return (
            self.levels[:, k] + self.slopes[:, k] * (time - self.knots[k]),
            self.slopes[:, k],
            self.knots[k + 1],
        )


def read_signals(flat: FlatModel, data: Any) -> Signals:
    """`data` is a path, a table, or a mapping of names to sequences, with a column `time`."""
    from eqdsl.io.tables import as_table, match_columns

    def unit(name: str) -> str | None:
        found = flat.find(name)
        return "s" if name == "time" else None if found is None or found.ndim else flat.variable(int(found)).target_unit

    inputs = [flat.name_of(symbol) for symbol in np.flatnonzero(flat.kinds == Kind.INPUT).tolist()]
    table = as_table(data)
    columns = match_columns(table, unit, lambda: ["time", *inputs])
    span = table.columns[0].span if table.columns else None
    for name in columns.keys() - {"time", *inputs}:
        remedy = f"its inputs are {listing(inputs)}" if inputs else "declare it as 'input' in the top-level model"
        raise EqdslError(f"the column '{name}' is not an input of {flat.name}", span, remedy)
    if "time" not in columns or len(columns) < 2:
        raise EqdslError("a table of inputs needs a column 'time' and one for each input", span, "add the column")
    times = columns.pop("time")
    for row in np.flatnonzero(~(np.diff(times, prepend=-np.inf) >= 0))[:1]:
        fault = "is missing" if np.isnan(times[row]) else "goes backwards"
        raise EqdslError(
            f"the time {fault} here",
            table.row_span(int(row)),
            "give every row a time, in order; repeat one for a step",
        )
    symbols = np.array([flat.lookup(name) for name in columns])
    filled = [_filled(name, times, values, span) for name, values in columns.items()]
    return _with_steps(Signals(symbols, times, np.array(filled)), ~flat.flagged("Real")[symbols])


def _filled(name: str, times: Array, values: Array, span: Any) -> Array:
    given = ~np.isnan(values)
    if not given.any():
        raise EqdslError(f"the column '{name}' is empty", span, "fill it, or delete it")
    return np.where(given, values, np.interp(times, times[given], values[given]))


def _with_steps(signals: Signals, whole: Array) -> Signals:
    """An Integer or a Boolean holds its value until the next row."""
    if not whole.any():
        return signals
    values = np.repeat(signals.values, 2, axis=1)
    values[whole, 2::2] = signals.values[whole, :-1]
    return Signals(signals.symbols, np.repeat(signals.times, 2), values)


def warn_if_short(signals: Signals, start: float, stop: float) -> None:
    first, last, slack = signals.times[0], signals.times[-1], 1e-9 * (stop - start)
    if len(signals.times) > 1 and (first > start + slack or last < stop - slack):
        message = f"the table of inputs covers {first:g} to {last:g} s, and the run {start:g} to {stop:g} s"
        warn(f"{message}; outside it, its end values are held", None, "extend the table, or shorten the run")

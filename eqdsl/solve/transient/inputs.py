"""Inputs that follow a table: linear between its rows, with a step where a time is repeated."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from eqdsl.base.arrays import Mask, SymbolIds, Values
from eqdsl.base.diagnostics import EqdslError, Span, listing, warn
from eqdsl.ir.model import FlatModel, Kind
from eqdsl.results.signals import Signals


def read_signals(flat: FlatModel, data: Any, columns: Mapping[str, str] | None = None) -> Signals:
    """`data` is a path, a table, or a mapping of names to sequences. `columns` says which name a header stands for."""
    from eqdsl.compiler.columns import match_model
    from eqdsl.io.tables import as_table, check_renames

    inputs = [flat.name_of(symbol) for symbol in np.flatnonzero(flat.kinds == Kind.INPUT).tolist()]
    table = as_table(data)
    check_renames([table], columns or {})
    span = table.columns[0].span if table.columns else None
    (matches,) = match_model(flat, [table], among=inputs, renames=columns)
    named = dict(matches.values)
    if "time" not in named:
        remedy = "name one 'time', or say which it is with --column HEADER=time"
        raise EqdslError("a table of inputs needs a column 'time' and one for each input", span, remedy)
    times = named.pop("time")
    if not named:
        remedy = f"its inputs are {listing(inputs)}" if inputs else "declare it as 'input' in the top-level model"
        if not matches.skipped:
            raise EqdslError("a table of inputs needs a column 'time' and one for each input", span, remedy)
        column = matches.skipped[0]
        raise EqdslError(f"the column '{column.name}' is not an input of {flat.name}", column.span, remedy)
    bad_rows = np.flatnonzero(~(np.diff(times, prepend=-np.inf) >= 0))
    if len(bad_rows):
        fault = "is missing" if np.isnan(times[bad_rows[0]]) else "goes backwards"
        remedy = "give every row a time, in order; repeat one for a step"
        raise EqdslError(f"the time {fault} here", table.row_span(int(bad_rows[0])), remedy)
    symbols = np.array([flat.lookup(name) for name in named])
    return signals_from_columns(flat, times, symbols, np.array(list(named.values())), span)


def signals_from_columns(
    flat: FlatModel, times: Values, symbols: SymbolIds, values: Values, span: Span | None = None
) -> Signals:
    """`times` never decrease. `values` has a row for each symbol, with NaN in the gaps."""
    is_whole = ~flat.flagged("Real")[symbols]
    filled = []
    for symbol, column, holds in zip(symbols.tolist(), values, is_whole, strict=True):
        given = ~np.isnan(column)
        if not given.any():
            raise EqdslError(f"the column '{flat.name_of(symbol)}' is empty", span, "fill it, or delete it")
        if holds:
            filled.append(column[given][np.maximum(given.cumsum() - 1, 0)])
        else:
            filled.append(np.where(given, column, np.interp(times, times[given], column[given])))
    return _with_steps(Signals(symbols, times, np.array(filled)), is_whole)


def _with_steps(signals: Signals, is_whole: Mask) -> Signals:
    """An Integer or a Boolean holds its value until the next row."""
    if not is_whole.any():
        return signals
    values = np.repeat(signals.values, 2, axis=1)
    values[is_whole, 2::2] = signals.values[is_whole, :-1]
    return Signals(signals.symbols, np.repeat(signals.times, 2), values)


def warn_if_short(signals: Signals, start: float, stop: float) -> None:
    first = signals.times[0]
    last = signals.times[-1]
    slack = 1e-9 * (stop - start)
    if len(signals.times) > 1 and (first > start + slack or last < stop - slack):
        message = f"the table of inputs covers {first:g} to {last:g} s, and the run {start:g} to {stop:g} s"
        warn(f"{message}; outside it, its end values are held", None, "extend the table, or shorten the run")

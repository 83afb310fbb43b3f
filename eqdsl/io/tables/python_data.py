"""Making a Table from whatever a caller passes in Python: a path, a dict of columns or a DataFrame."""

import os
from dataclasses import replace
from datetime import date, time, timedelta
from typing import Any

import numpy as np

from eqdsl.base.diagnostics import Diagnostic, EqdslError, listing
from eqdsl.io.tables.cells import is_timestamp
from eqdsl.io.tables.header import split_header
from eqdsl.io.tables.reading import read_table
from eqdsl.io.tables.table import Cell, Column, Table
from eqdsl.io.tables.timestamps import read_times

NUMBERS_REMEDY = "give one number for each row, and NaN for a gap"


def as_table(data: Any) -> Table:
    """A Table from a path, a Table, a mapping of names to sequences, or a pandas DataFrame."""
    if isinstance(data, Table):
        return data
    if isinstance(data, str | os.PathLike):
        return read_table(data)
    if not hasattr(data, "items"):
        remedy = "give a path, a dict of names to sequences, or a DataFrame"
        raise EqdslError(f"a value of type {type(data).__name__} is not a table", None, remedy)
    if _has_meaningful_index(data):
        data = data.reset_index()
    columns = tuple(_column(str(header), values) for header, values in data.items())
    if len({len(column.values) for column in columns}) > 1:
        lengths = listing([f"'{column.name}' has {len(column.values)}" for column in columns])
        raise EqdslError(f"the columns differ in length: {lengths}", None, "fill the gaps with NaN")
    if not columns or not len(columns[0].values):
        raise EqdslError("the table is empty", None, "give at least one column with one value")
    return Table(columns)


def _has_meaningful_index(data: Any) -> bool:
    """A DataFrame's index is a column too, if it has a name of its own or holds dates."""
    if not hasattr(data, "columns"):
        return False
    if any(name in data.columns for name in data.index.names):
        return False
    return any(data.index.names) or (data.index.dtype.kind == "M" and "time" not in data.columns)


def _column(header: str, values: Any) -> Column:
    name, unit = split_header(header)
    fault = f"the column '{header}' is not a sequence of numbers"
    array = _as_array(values)
    if array is None:
        raise EqdslError(fault, None, NUMBERS_REMEDY)
    cells = [_cell(item) for item in array.tolist()]
    column = Column(name, unit, np.full(len(cells), np.nan), header=header, cells=cells)
    if any(isinstance(item, timedelta) for item in array.tolist()):
        column = replace(column, unit="s")
    if is_timestamp(next((cell for cell in cells if cell != ""), "")):
        try:
            times = read_times([str(cell) for cell in cells], lambda row: None)
        except EqdslError as error:
            return replace(column, problem=error.diagnostics[0])
        return replace(column, unit="s", values=times.seconds, doubts=times.doubts, clock_start=times.start)
    try:
        return replace(column, values=np.array([np.nan if cell == "" else cell for cell in cells], float))
    except ValueError:
        return replace(column, problem=Diagnostic(fault, None, NUMBERS_REMEDY))


def _as_array(values: Any) -> np.ndarray | None:
    """One dimension of items that `tolist` turns into Python's own numbers, texts, dates and durations."""
    try:
        array = np.asarray(values)
    except (TypeError, ValueError):
        return None
    if array.ndim != 1 or array.dtype.kind == "c":
        return None
    if array.dtype.kind == "M":
        return array.astype("datetime64[us]")
    if array.dtype.kind == "m":
        return array.astype("timedelta64[us]")
    if array.dtype.kind == "O" and hasattr(values, "to_numpy"):
        return np.asarray(values.to_numpy(dtype=object, na_value=None))
    return array


def _cell(item: Any) -> Cell:
    if item is None or item != item:  # NaN and pandas' missing date differ from themselves
        return ""
    if isinstance(item, date | time):
        return item.isoformat()
    if isinstance(item, timedelta):
        return item.total_seconds()
    if isinstance(item, str):
        return item
    try:
        return float(item)
    except (TypeError, ValueError):
        return str(item)

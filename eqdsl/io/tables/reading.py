"""Making a Table from a file or from Python data."""

import os
from typing import Any

import numpy as np

from eqdsl.base.diagnostics import EqdslError, counted, listing, warn
from eqdsl.io.tables.delimited import split_rows
from eqdsl.io.tables.header import Layout, find_layout, split_header, unbracketed, width
from eqdsl.io.tables.table import Column, Row, Table
from eqdsl.io.tables.values import ValueReader
from eqdsl.io.tables.workbook import is_workbook, workbook_rows
from eqdsl.io.text import decode_source, read_bytes

NO_DELIMITER = ""
EXAMPLE = "write a line of names, such as 'time,T [degC]', and below it a line of numbers for each point"


def read_table(path: str | os.PathLike[str]) -> Table:
    """The table in a delimited text file or an .xlsx workbook."""
    name, data = os.fspath(path), read_bytes(path)
    if is_workbook(data):
        rows, delimiter = workbook_rows(name, data), NO_DELIMITER
    else:
        rows, delimiter = split_rows(decode_source(name, data))
    layout = _layout(name, rows)
    if delimiter:
        _refuse_long_rows(layout, delimiter)
    reader = ValueReader(layout.data, delimiter)
    count = max(width(row) for row in (layout.names, *layout.data))
    columns = [column for index in range(count) if (column := _column(layout, reader, index))]
    if delimiter:
        _report_short_rows(layout, delimiter)
    return Table(tuple(columns), [row.span for row in layout.data])


def as_table(data: Any) -> Table:
    """A Table from a path, a Table, a mapping of names to sequences, or a pandas DataFrame."""
    if isinstance(data, Table):
        return data
    if isinstance(data, str | os.PathLike):
        return read_table(data)
    if not hasattr(data, "items"):
        remedy = "give a path, a dict of names to sequences, or a DataFrame"
        raise EqdslError(f"a value of type {type(data).__name__} is not a table", None, remedy)
    if hasattr(data, "columns") and any(name and name not in data.columns for name in data.index.names):
        data = data.reset_index()
    columns = tuple(_python_column(str(header), values) for header, values in data.items())
    if len({len(column.values) for column in columns}) > 1:
        lengths = listing([f"'{column.name}' has {len(column.values)}" for column in columns])
        raise EqdslError(f"the columns differ in length: {lengths}", None, "fill the gaps with NaN")
    if not columns or not len(columns[0].values):
        raise EqdslError("the table is empty", None, "give at least one column with one value")
    return Table(columns)


def _layout(path: str, rows: list[Row]) -> Layout:
    if not rows:
        raise EqdslError(f"'{path}' is empty", None, EXAMPLE)
    layout = find_layout(rows)
    if not layout:
        raise EqdslError("the table has no header that names its columns", rows[0].span, EXAMPLE)
    if not layout.data:
        raise EqdslError("there are no numbers below the header", layout.names.span, EXAMPLE)
    return layout


def _refuse_long_rows(layout: Layout, delimiter: str) -> None:
    expected = width(layout.names)
    if row := next((row for row in layout.data if width(row) > expected), None):
        remedy = "name every column"
        if delimiter == ",":
            remedy += "; if the numbers have decimal commas, separate the cells with semicolons"
        raise EqdslError(f"this row has {width(row)} cells, but the header has {expected}", row.span, remedy)


def _report_short_rows(layout: Layout, delimiter: str) -> None:
    expected = width(layout.names)
    if row := next((row for row in layout.data if len(row.cells) < expected), None):
        message = f"this row has {counted(len(row.cells), 'cell')}, but the header has {expected}"
        if delimiter == " ":
            raise EqdslError(message, row.span, "write NaN for a missing value")
        warn(f"{message}; the last were taken to be empty", row.span, "keep the delimiter of an empty cell")


def _column(layout: Layout, reader: ValueReader, index: int) -> Column | None:
    header, span = _text(layout.names, index), layout.names.cell_span(index)
    name, unit = split_header(header)
    values, cell_unit, problem = reader.column(index, name)
    if not name:
        if (np.isnan(values).all() and not problem) or (index == 0 and _counts_rows(values)):
            return None
        raise EqdslError(f"column {index + 1} has values but no name", span, "name it, or delete it")
    stated = (unit, unbracketed(_text(layout.units, index)), cell_unit)
    units = [unit for unit in dict.fromkeys(stated) if unit not in ("", "-")]
    if len(units) > 1:
        message = f"the column '{name}' is given in both '{units[0]}' and '{units[1]}'"
        raise EqdslError(message, span, "state its unit once")
    return Column(name, units[0] if units else "", values, span, header, problem)


def _text(row: Row | None, index: int) -> str:
    return str(row.cells[index]) if row and index < len(row.cells) else ""


def _counts_rows(values: np.ndarray) -> bool:
    """pandas and R write row numbers in a first column without a name."""
    return values[0] in (0, 1) and bool((np.diff(values) == 1).all())


def _python_column(header: str, values: Any) -> Column:
    name, unit = split_header(header)
    try:
        array = np.asarray(values)
        if array.dtype.kind == "m":
            array, unit = array / np.timedelta64(1, "s"), "s"
        elif array.dtype.kind == "O" and hasattr(values, "to_numpy"):
            array = values.to_numpy(dtype=object, na_value=np.nan)
        if array.ndim == 1 and array.dtype.kind not in "Mc":
            return Column(name, unit, array.astype(float), header=header)
    except (TypeError, ValueError):
        pass
    remedy = "give one number for each row, NaN for a gap, and times as the time since the start"
    raise EqdslError(f"the column '{header}' is not a sequence of numbers", None, remedy)

"""Making a Table from a delimited text file or a workbook."""

import os
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from eqdsl.base.diagnostics import EqdslError, Source, counted, held_warnings, warn
from eqdsl.io.tables import long_files
from eqdsl.io.tables.cells import is_missing
from eqdsl.io.tables.delimited import FindLayout, split_rows
from eqdsl.io.tables.header import Layout, find_layout, split_header, unbracketed
from eqdsl.io.tables.table import Cell, Column, Row, Table
from eqdsl.io.tables.timestamps import Stamp, read_stamp
from eqdsl.io.tables.values import ValueReader
from eqdsl.io.tables.workbook import is_workbook, workbook_rows
from eqdsl.io.text import decode_source, read_bytes

NO_DELIMITER = ""
EXAMPLE = "write a line of names, such as 'time,T [degC]', and below it a line of numbers for each point"


class TableFile(NamedTuple):
    """A file's rows that hold anything. Of a long text file, only the first have been split into cells."""

    first_rows: list[Row]
    delimiter: str  # a workbook has none
    long_source: Source | None = None  # the whole text, if there are more rows
    layout_of: FindLayout = find_layout

    def all_rows(self) -> list[Row]:
        if self.long_source is None:
            return self.first_rows
        return split_rows(self.long_source, self.layout_of)[0]


def open_file(path: str | os.PathLike[str], layout_of: FindLayout = find_layout) -> TableFile:
    """`layout_of` finds the header, by which the delimiter is chosen."""
    name = os.fspath(path)
    data = read_bytes(path)
    if is_workbook(data):
        file = TableFile(workbook_rows(name, data), NO_DELIMITER)
    else:
        source = decode_source(name, data)
        beginning = long_files.beginning(source)
        file = TableFile(*split_rows(beginning or source, layout_of), source if beginning else None, layout_of)
        if beginning and not _has_data(file.first_rows, layout_of):
            file = TableFile(*split_rows(source, layout_of))
    if not file.first_rows:
        raise EqdslError(f"'{name}' is empty", None, EXAMPLE)
    return file


def _has_data(rows: list[Row], layout_of: FindLayout) -> bool:
    """A logger's notes may fill the beginning of a file."""
    layout = layout_of(rows)
    return layout is not None and len(layout.data) > long_files.FIRST_LINES // 2


def read_table(path: str | os.PathLike[str]) -> Table:
    """The table in a delimited text file or an .xlsx workbook."""
    return table_from_file(open_file(path))


def table_from_file(file: TableFile) -> Table:
    if file.long_source:
        with held_warnings() as warnings:
            first = table_from_rows(file.first_rows, file.delimiter)
        table = None if warnings else long_files.extended(first, file.long_source, file.delimiter)
        if table:
            return table
    return table_from_rows(file.all_rows(), file.delimiter)


def table_from_rows(rows: list[Row], delimiter: str) -> Table:
    layout = find_layout(rows)
    if not layout:
        raise EqdslError("the table has no header that names its columns", rows[0].span, EXAMPLE)
    if not layout.data:
        raise EqdslError("there are no numbers below the header", layout.names.span, EXAMPLE)
    layout = _join_date_and_clock(layout)
    if delimiter:
        _refuse_long_rows(layout, delimiter)
    reader = ValueReader(layout.data, delimiter)
    count = max(row.width for row in (layout.names, *layout.data))
    columns = [_column(layout, reader, index) for index in range(count)]
    if delimiter:
        _report_short_rows(layout, delimiter)
    return Table(tuple(column for column in columns if column), [row.span for row in layout.data])


def _join_date_and_clock(layout: Layout) -> Layout:
    """A date and a clock time in neighbouring cells are one time. Its name is that of the clock's column."""
    first_row = layout.data[0]
    stamps = [read_stamp(cell) if isinstance(cell, str) else None for cell in first_row.cells]
    for index in range(len(stamps) - 1):
        for date_index, clock_index in ((index, index + 1), (index + 1, index)):
            if not (_is_date_alone(stamps[date_index]) and _is_clock_alone(stamps[clock_index])):
                continue
            data = [_joined(row, date_index, clock_index) for row in layout.data]
            if first_row.width > layout.names.width:  # the delimiter has split one column's cells
                return layout._replace(data=data)
            units = layout.units and _without(layout.units, date_index)
            return Layout(_without(layout.names, date_index), units, data)
    return layout


def _is_date_alone(stamp: Stamp | None) -> bool:
    return stamp is not None and stamp.clock is None


def _is_clock_alone(stamp: Stamp | None) -> bool:
    return stamp is not None and not stamp.has_date


def _joined(row: Row, date_index: int, clock_index: int) -> Row:
    cells = list(row.cells)
    if not is_missing(row.cell(clock_index)):
        cells[clock_index] = f"{row.cell(date_index)} {row.cell(clock_index)}".strip()
    return _without(Row(cells, row.span), date_index)


def _without(row: Row, index: int) -> Row:
    return Row(row.cells[:index] + row.cells[index + 1 :], row.span)


def _refuse_long_rows(layout: Layout, delimiter: str) -> None:
    expected = layout.names.width
    for row in layout.data:
        if len(row.cells) > expected and row.width > expected:
            remedy = "name every column"
            if delimiter == ",":
                remedy += "; if the numbers have decimal commas, separate the cells with semicolons"
            raise EqdslError(f"this row has {row.width} cells, but the header has {expected}", row.span, remedy)


def _report_short_rows(layout: Layout, delimiter: str) -> None:
    expected = layout.names.width
    row = next((row for row in layout.data if len(row.cells) < expected), None)
    if row is None:
        return
    message = f"this row has {counted(len(row.cells), 'cell')}, but the header has {expected}"
    if delimiter == " ":
        raise EqdslError(message, row.span, "write NaN for a missing value")
    warn(f"{message}; the last were taken to be empty", row.span, "keep the delimiter of an empty cell")


def _column(layout: Layout, reader: ValueReader, index: int) -> Column | None:
    """Nothing for a column without a name that is empty or only counts the rows."""
    header = str(layout.names.cell(index))
    span = layout.names.cell_span(index)
    name, header_unit = split_header(header)
    cells = reader.cells(index)
    if not name:
        if all(map(is_missing, cells)) or (index == 0 and _counts_rows(cells)):
            return None
        raise EqdslError(f"column {index + 1} has values but no name", span, "name it, or delete it")

    column = Column(name, header_unit, np.full(len(cells), np.nan), span, header, cells=cells)
    try:
        found = reader.read(cells, index, name)
        unit = found.unit
        if found.clock_start is None:
            row_unit = unbracketed(str(layout.units.cell(index))) if layout.units else ""
            unit = _one_unit(column, [header_unit, row_unit, found.unit])
    except EqdslError as error:
        return replace(column, problem=error.diagnostics[0])
    return replace(column, unit=unit, values=found.values, doubts=found.doubts, clock_start=found.clock_start)


def _one_unit(column: Column, stated: list[str]) -> str:
    units = [unit for unit in dict.fromkeys(stated) if unit not in ("", "-")]
    if len(units) > 1:
        message = f"the column '{column.name}' is given in both '{units[0]}' and '{units[1]}'"
        raise EqdslError(message, column.span, "state its unit once")
    return units[0] if units else ""


def _counts_rows(cells: list[Cell]) -> bool:
    """pandas and R write row numbers in a first column without a name."""
    try:
        numbers = np.array(cells, float)
    except ValueError:
        return False
    return numbers[0] in (0, 1) and bool((np.diff(numbers) == 1).all())

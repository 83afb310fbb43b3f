"""A file as one matrix of SI numbers, for lookup tables."""

from __future__ import annotations

import re
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from eqdsl.base.arrays import Values
from eqdsl.base.diagnostics import EqdslError, Span, issue_warning, listing, warn
from eqdsl.base.units import convert, format_dimension, parse_unit
from eqdsl.io.tables.cells import is_missing, is_value, read_number
from eqdsl.io.tables.header import Layout, find_layout, is_comment, is_text
from eqdsl.io.tables.reading import open_file, table_from_file
from eqdsl.io.tables.table import Column, Row, Table
from eqdsl.io.tables.values import ValueReader

UNIT_IN_LABEL = re.compile(r"\[([^][]*)\]")
VALUES_LABEL = re.compile(r"([^:]*\[[^][]*\])\s*:(.*)")  # the part before the colon
CORNER_EXAMPLE = r"write the corner as 'm [kg/h]: speed [rpm] \ dp [bar]': the values, the first column, the first row"
MIN_MAP_WIDTH = 3  # the corner and two numbers


class MatrixFile(NamedTuple):
    numbers: Values
    span: Callable[[int, int], Span | None]  # of the entry at a row and a column, counted from 0
    is_map: bool = False  # its first row is a header of numbers, and its corner a label
    has_names: bool = False  # it stood below a header of names
    # The SI unit of each column, or "" if the file gives none. For a map: of its two arguments, and of its values.
    units: tuple[str, ...] = ()


def read_matrix(path: str) -> MatrixFile:
    """The numbers below a header of names; or a map with its header of numbers; or a file of nothing but numbers."""
    file = open_file(path, _layout)
    rows = _without_margin(file.first_rows)
    if _numeric_header(rows) is None:
        matrix = _below_names(table_from_file(file))
    else:
        rows = _without_margin(file.all_rows())
        matrix = _with_numeric_header(
            [row for row in rows[_numeric_header(rows) :] if not is_comment(row)], file.delimiter
        )
    holes = np.argwhere(~np.isfinite(matrix.numbers))
    if len(holes):
        row, column = holes[0].tolist()
        message = f"the table has no finite number in column {column + 1} of this row"
        raise EqdslError(message, matrix.span(row, column), "fill the hole, or delete the row")
    return matrix


def _layout(rows: list[Row]) -> Layout | None:
    header = _numeric_header(rows)
    if header is None:
        return find_layout(rows)
    return Layout(rows[header], None, rows[header:])


def _without_margin(rows: list[Row]) -> list[Row]:
    """A table on a sheet need not start in its first column."""
    with_values = [row for row in rows if sum(map(is_value, row.cells[:20])) > 1] if rows[0].cells[0] == "" else []
    margin = min((next(index for index, cell in enumerate(row.cells) if cell != "") for row in with_values), default=0)
    return [Row(row.cells[margin:] or [""], row.span) for row in rows] if margin else rows


def _numeric_header(rows: list[Row]) -> int | None:
    """The index of the first row of a map, or of a file without a header. None if there is a header of names."""
    for index, (row, below) in enumerate(zip(rows, rows[1:], strict=False)):
        if is_comment(row) or is_text(row):
            continue
        if not is_value(row.cells[0]) and (row.width < MIN_MAP_WIDTH or not is_value(below.cells[0])):
            continue  # a title that holds a number
        if is_text(below) and below.width > row.width:
            continue
        has_label = not is_value(row.cells[0]) and not is_missing(row.cells[0])
        has_names_above = any(is_text(above) and above.width >= row.width for above in rows[:index])
        if has_names_above and not (has_label and all(map(read_number, row.cells[1:]))):
            return None
        return index
    return None


# Below a header of names


def _below_names(table: Table) -> MatrixFile:
    """A logger's column of notes is left out."""
    notes = [column for column in table.columns if _holds_no_number(column)]
    columns = [column for column in table.columns if column not in notes]
    if not columns:
        raise EqdslError("the table holds no numbers", notes[0].span, "check the delimiter and the decimal mark")
    numbers = np.column_stack([_in_si(column.checked_values(), column.unit, column.span) for column in columns])
    if notes:
        message = f"these columns hold no numbers, and were left out: {listing([column.name for column in notes])}"
        warn(message, notes[0].span, "delete them; the other columns are counted without them")
    units = tuple(_si_unit(column.unit) for column in columns)
    return MatrixFile(numbers, lambda row, _: table.row_span(row), has_names=True, units=units)


def _holds_no_number(column: Column) -> bool:
    return column.problem is not None and not any(map(is_value, column.cells))


def _in_si(values: Values, unit: str, span: Span | None) -> Values:
    try:
        return np.asarray(convert(values, unit, ""))
    except ValueError as error:
        raise EqdslError(str(error), span, "correct the unit") from None


def _si_unit(unit: str) -> str:
    return format_dimension(parse_unit(unit).dimension) if unit else ""


# With a header of numbers


class _Units(NamedTuple):
    values: str = ""
    first_column: str = ""
    first_row: str = ""


def _with_numeric_header(rows: list[Row], delimiter: str) -> MatrixFile:
    width = rows[0].width
    for row in rows:
        if row.width > width:
            message = f"this row has {row.width} cells, but the first row has {width}"
            raise EqdslError(message, row.span, "give all rows the same length")

    def span(row: int, column: int) -> Span:
        return rows[row].cell_span(column)

    header, *body = rows
    if is_value(header.cells[0]):
        reader = ValueReader(rows, delimiter)
        return MatrixFile(np.column_stack([_column(reader, index, "") for index in range(width)]), span)

    units = _corner_units(header)
    cells = [Row([header.cells[index]], header.cell_span(index)) for index in range(1, width)]
    first_row = _column(ValueReader(cells, delimiter, evidence=rows), 0, units.first_row)
    reader = ValueReader(body, delimiter, evidence=rows)
    columns = [_column(reader, index, units.values if index else units.first_column) for index in range(width)]
    numbers = np.vstack([np.append(0.0, first_row), np.column_stack(columns)])
    si_units = tuple(map(_si_unit, (units.first_column, units.first_row, units.values)))
    return MatrixFile(numbers, span, is_map=True, units=si_units)


def _column(reader: ValueReader, index: int, unit: str) -> Values:
    """In SI, from the unit of the corner, or from that which follows each number."""
    span = reader.rows[0].cell_span(index)
    found = reader.read(reader.cells(index), index, str(index + 1))
    for doubt in found.doubts:
        issue_warning(doubt)
    if unit and found.unit and unit != found.unit:
        raise EqdslError(f"these numbers are given in both '{unit}' and '{found.unit}'", span, "state their unit once")
    return _in_si(found.values, found.unit or unit, span)


def _corner_units(header: Row) -> _Units:
    label = str(header.cells[0])
    span = header.cell_span(0)
    of_values = ""
    labelled = VALUES_LABEL.fullmatch(label)
    if labelled:
        of_values = UNIT_IN_LABEL.findall(labelled[1])[-1]
        label = labelled[2]
    units = UNIT_IN_LABEL.findall(label)
    sides = [UNIT_IN_LABEL.findall(side) for side in re.split(r"\\|/(?![^[]*\])", label)]
    if len(sides) == 2 and max(map(len, sides)) <= 1:
        return _Units(of_values, "".join(sides[0]), "".join(sides[1]))
    if len(units) > 1:
        raise EqdslError("it is not clear what each unit in the corner belongs to", span, CORNER_EXAMPLE)
    unit = "".join(units)
    if not labelled and (_in_si(np.arange(2.0), unit, span) != np.arange(2.0)).any():
        warn(f"the corner's unit '{unit}' was taken to be that of the first column alone", span, CORNER_EXAMPLE)
    return _Units(of_values, unit)

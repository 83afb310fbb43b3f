"""Splitting text into rows of cells, at whichever delimiter the file uses.

Each delimiter is tried on the first rows. The one that finds the most values under a header wins.
"""

import csv
import re
from collections.abc import Callable, Iterator
from itertools import islice
from typing import NamedTuple

from eqdsl.base.diagnostics import EqdslError, Source, Span
from eqdsl.io.tables.cells import is_value
from eqdsl.io.tables.header import Layout, find_layout
from eqdsl.io.tables.table import Cell, Row

DELIMITERS = "\t;,| "  # the first wins a tie
SAMPLE_ROWS = 200
SAMPLE_COLUMNS = 100
SAMPLE_CHARACTERS = 200_000
EXCEL_HINT = re.compile(r'"?sep=(.)"?[ ,;\t]*\n', re.IGNORECASE)
LINE = re.compile(r".+\n?|\n")
LATER_SUBSCRIPT = re.compile(r"\s*\d+\s*(?:\]|$)")
INVISIBLE = " \t\n\xa0\u200b\u202f\u3000"

FindLayout = Callable[[list[Row]], Layout | None]


class _Score(NamedTuple):
    """How well a delimiter explains a file. Scores compare field by field."""

    values_under_header: int
    full_rows: int  # with as many cells as the header; this tells "60," from one number with a decimal comma
    values: int


def split_rows(source: Source, layout_of: FindLayout = find_layout) -> tuple[list[Row], str]:
    """The rows that hold anything, and the delimiter."""
    hint = EXCEL_HINT.match(source.text)
    if hint:
        return list(_rows(source, hint[1]))[1:], hint[1]
    # The semicolon is tried even if it is absent. It then stands for a single column.
    candidates = [delimiter for delimiter in DELIMITERS if delimiter in source.text or delimiter == ";"]
    delimiter = max(candidates, key=lambda candidate: _score(source, candidate, layout_of))
    rows = list(_rows(source, delimiter))
    if all(len(row.cells) == 1 for row in rows):
        delimiter = ","  # one column is read like the plainest kind of file
    return rows, delimiter


def _score(source: Source, delimiter: str, layout_of: FindLayout) -> _Score:
    rows = _sample(source, delimiter)
    layout = layout_of(rows)
    if layout is None:
        return _Score(0, 0, _count_values(rows))
    width = layout.names.width
    fitting = [row for row in layout.data if row.width <= width]
    full_rows = sum(len(row.cells) >= width > 1 for row in fitting)
    return _Score(_count_values(fitting), full_rows, _count_values(rows))


def _sample(source: Source, delimiter: str) -> list[Row]:
    rows: list[Row] = []
    try:
        for row in islice(_rows(source, delimiter), SAMPLE_ROWS):
            rows.append(row)
            if row.span.start > SAMPLE_CHARACTERS:
                break
    except EqdslError:
        # A wrong delimiter also leaves quotes open, but would not have split the row before.
        if rows and rows[-1].width > 1 and delimiter != " ":
            raise
    return rows


def _count_values(rows: list[Row]) -> int:
    return sum(is_value(cell) for row in rows for cell in row.cells[:SAMPLE_COLUMNS])


def _rows(source: Source, delimiter: str) -> Iterator[Row]:
    """A quoted cell may hold line ends, so the lines are counted as the csv module takes them."""
    text = source.text
    start = 0  # of the row being read
    end = 0  # of the last line that was taken

    def lines() -> Iterator[str]:
        nonlocal end
        for line in LINE.finditer(text):
            end = line.end()
            if delimiter == " " and line.start() == start:
                yield line[0].strip(" ")
            else:
                yield line[0]

    try:
        for fields in csv.reader(lines(), delimiter=delimiter, skipinitialspace=True):
            span = Span(source, start, end - 1 if text[end - 1] == "\n" else end)
            has_odd_quotes = text.count('"', start, end) % 2 == 1
            if has_odd_quotes and text.count("\n", start, span.end):
                raise _open_quote(span)
            if text.find("[", start, end) >= 0:
                fields = _rejoin_brackets(fields, delimiter)
            cells: list[Cell] = [field.strip(INVISIBLE) for field in fields]
            if any(cells):
                yield Row(cells, span)
            start = end
    except csv.Error:
        raise _open_quote(Span(source, start, end)) from None


def _open_quote(span: Span) -> EqdslError:
    return EqdslError("a cell in this row never ends", span, 'close its opening quote ("), or remove it')


def _rejoin_brackets(fields: list[str], delimiter: str) -> list[str]:
    """Mends A[1,2] written without quotes, and "T [degC]" in a table split at spaces."""
    is_row_of_units = fields[0].startswith("[")
    joined = fields[:1]
    for field in fields[1:]:
        is_open = joined[-1].rfind("[") > joined[-1].rfind("]")
        if delimiter == " ":
            belongs_to_last = is_open or (field.startswith("[") and not is_row_of_units)
        else:
            belongs_to_last = is_open and LATER_SUBSCRIPT.match(field) is not None
        if belongs_to_last:
            joined[-1] += delimiter + field
        else:
            joined.append(field)
    return joined

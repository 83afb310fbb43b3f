"""Splitting text into rows of cells, at whichever delimiter the file uses."""

import csv
import re
from collections.abc import Iterator
from itertools import islice

from eqdsl.base.diagnostics import EqdslError, Source, Span
from eqdsl.io.tables.cells import is_number
from eqdsl.io.tables.header import find_layout, width
from eqdsl.io.tables.table import Cell, Row

DELIMITERS = "\t;,| "  # the first wins a tie
SAMPLE_ROWS = 200
SAMPLE_CHARACTERS = 200_000
EXCEL_HINT = re.compile(r'"?sep=(.)"?[ ,;\t]*\n', re.IGNORECASE)
INVISIBLE = " \t\n\xa0\u200b\u202f\u3000"


def split_rows(source: Source) -> tuple[list[Row], str]:
    """The rows that hold anything, and the delimiter."""
    if hint := EXCEL_HINT.match(source.text):
        return list(_rows(source, hint[1]))[1:], hint[1]
    present = [delimiter for delimiter in DELIMITERS if delimiter in source.text or delimiter == ";"]
    delimiter = max(present, key=lambda delimiter: _score(source, delimiter))
    rows = list(_rows(source, delimiter))
    # One column has no delimiter, and is read like the plainest kind of file.
    return rows, delimiter if any(len(row.cells) > 1 for row in rows) else ","


def _score(source: Source, delimiter: str) -> tuple[int, int]:
    """How many numbers the delimiter finds under a header, and how many in all."""
    rows: list[Row] = []
    try:
        for row in islice(_rows(source, delimiter), SAMPLE_ROWS):
            rows.append(row)
            if row.span.start > SAMPLE_CHARACTERS:
                break
    except EqdslError:
        # A wrong delimiter also leaves quotes open, but would not have split the row before.
        if rows and width(rows[-1]) > 1 and delimiter != " ":
            raise
    layout = find_layout(rows)
    fitting = [row for row in layout.data if width(row) <= width(layout.names)] if layout else []
    return _count_numbers(fitting), _count_numbers(rows)


def _count_numbers(rows: list[Row]) -> int:
    return sum(is_number(cell) for row in rows for cell in row.cells[:100])


def _rows(source: Source, delimiter: str) -> Iterator[Row]:
    start = end = 0

    def lines() -> Iterator[str]:
        nonlocal end
        for line in re.finditer(r".+\n?|\n", source.text):
            is_row_start, end = line.start() == start, line.end()
            yield line[0].strip(" ") if delimiter == " " and is_row_start else line[0]

    try:
        for fields in csv.reader(lines(), delimiter=delimiter, skipinitialspace=True):
            span = Span(source, start, end - (source.text[end - 1] == "\n"))
            if source.text.count('"', start, end) % 2 and source.text.count("\n", start, span.end):
                raise _open_quote(span)
            if source.text.find("[", start, end) >= 0:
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
    joined: list[str] = []
    for field in fields:
        is_open = bool(joined) and joined[-1].rfind("[") > joined[-1].rfind("]")
        continues = is_open and (delimiter == " " or re.match(r"\s*\d+\s*(?:\]|$)", field))
        if continues or (delimiter == " " and joined and field.startswith("[") and fields[0][:1] != "["):
            joined[-1] += delimiter + field
        else:
            joined.append(field)
    return joined

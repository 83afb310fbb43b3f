"""The fast way through a long file of plain numbers.

The general reader takes the first lines, and so settles the header, the delimiter and the decimal mark. numpy then
reads all rows. That counts only if every cell is a plain number, and if both agree on the first lines.
"""

from __future__ import annotations

import io
import re
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from eqdsl.base.arrays import Indices, Values
from eqdsl.base.diagnostics import Source, Span
from eqdsl.io.tables.cells import proven_marks, read_number
from eqdsl.io.tables.table import Cell, Table

FIRST_LINES = 300
MIN_LONG_LINES = 3000
FILLED_LINE = re.compile(r"^[ \t]*\S", re.M)


def beginning(source: Source) -> Source | None:
    """The first lines of a long file, at the same offsets. None for a short file, or one with a quote left open."""
    text = source.text
    if text.count("\n") < MIN_LONG_LINES:
        return None
    end = 0
    for _ in range(FIRST_LINES):
        end = text.index("\n", end) + 1
    if text.count('"', 0, end) % 2:
        return None
    return Source(source.path, text[:end])


def extended(first: Table, source: Source, delimiter: str) -> Table | None:
    """The whole table, from that of the file's beginning. None if it needs the general reader."""
    if any(column.problem or column.doubts or column.clock_start is not None for column in first.columns):
        return None
    start = first.row_spans[0].start
    body = source.text[start:]
    if delimiter != ",":
        marks = {mark for mark in ".," if mark in body}
        cells = (cell for column in first.columns for cell in column.cells)
        if marks != proven_marks(map(read_number, cells)) or len(marks) > 1:
            return None
        body = body.replace(",", ".")
    try:
        numbers = np.loadtxt(io.BytesIO(body.encode()), delimiter=delimiter.strip(" ") or None, comments=None, ndmin=2)
    except ValueError:
        return None
    numbers = numbers[:, -len(first.columns) :]  # a first column that only counts the rows is dropped
    known = np.column_stack([column.values for column in first.columns])
    if not np.array_equal(numbers[: len(first)], known, equal_nan=True):
        return None
    columns = [
        replace(column, values=values, cells=_Cells(values))
        for column, values in zip(first.columns, np.ascontiguousarray(numbers.T), strict=True)
    ]
    return Table(tuple(columns), _Lines(source, start, len(numbers)))


class _Cells(Sequence[Cell]):
    def __init__(self, values: Values) -> None:
        self.values = values

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, index: Any) -> Any:
        return self.values[index].tolist()


class _Lines(Sequence[Span]):
    """The spans of the lines that hold anything. They are found only if a message needs one."""

    def __init__(self, source: Source, start: int, length: int) -> None:
        self.source = source
        self.start = start
        self.length = length

    @cached_property
    def _starts(self) -> Indices:
        return np.fromiter((line.start() for line in FILLED_LINE.finditer(self.source.text, self.start)), int)

    def __len__(self) -> int:
        return self.length

    def __getitem__(self, index: Any) -> Any:
        start = int(self._starts[index])
        end = self.source.text.find("\n", start)
        return Span(self.source, start, end if end >= 0 else len(self.source.text))

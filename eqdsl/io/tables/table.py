"""A table of numbers, and the rows of cells it is read from."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from eqdsl.base.diagnostics import Diagnostic, Span

Cell = str | float  # only a workbook knows that a cell is a number


class Row(NamedTuple):
    cells: list[Cell]
    span: Span

    def cell_span(self, index: int) -> Span:
        source, start, end = self.span.source, self.span.start, self.span.start
        for cell in self.cells[: index + 1]:
            start = source.text.find(str(cell), end, self.span.end)
            if start < 0:
                return self.span
            end = start + len(str(cell))
        return Span(source, start, end)


@dataclass(frozen=True, eq=False)
class Column:
    name: str
    unit: str
    values: np.ndarray = field(repr=False)  # NaN for an empty cell
    span: Span | None = None
    header: str = ""  # as written, unit included
    problem: Diagnostic | None = None  # set for a column of text, which is an error only if it is used


@dataclass(frozen=True, eq=False)
class Table:
    columns: tuple[Column, ...]
    row_spans: Sequence[Span] = field(default=(), repr=False)

    def __len__(self) -> int:
        return len(self.columns[0].values)

    def row_span(self, index: int) -> Span | None:
        """Where a row of values is in the file, if the table came from one."""
        return self.row_spans[index] if self.row_spans else None

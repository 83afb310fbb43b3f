"""A table of numbers, and the rows of cells it is read from."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from eqdsl.base.arrays import Indices, Values
from eqdsl.base.diagnostics import Diagnostic, EqdslError, Span, issue_warning
from eqdsl.io.tables.timestamps import read_stamp

Cell = str | float  # only a workbook knows that a cell is a number


class Row(NamedTuple):
    cells: list[Cell]
    span: Span

    @property
    def width(self) -> int:
        """The number of cells, not counting empty ones at the end."""
        count = len(self.cells)
        while count and self.cells[count - 1] == "":
            count -= 1
        return count

    def cell(self, index: int) -> Cell:
        """The cell, which is empty if the row ends before it."""
        return self.cells[index] if index < len(self.cells) else ""

    def cell_span(self, index: int) -> Span:
        source = self.span.source
        start = self.span.start
        end = start
        for cell in self.cells[: index + 1]:
            start = source.text.find(str(cell), end, self.span.end)
            if start < 0:
                return self.span
            end = start + len(str(cell))
        return Span(source, start, end)


@dataclass(frozen=True, eq=False)
class Column:
    """A logger's file has columns that nobody asks for. So a column's faults are told only when it is used."""

    name: str
    unit: str
    values: Values = field(repr=False)  # NaN for an empty cell
    span: Span | None = None
    header: str = ""  # as written, unit included
    problem: Diagnostic | None = None  # why the cells are not numbers
    doubts: tuple[Diagnostic, ...] = ()  # what had to be assumed to read them
    cells: Sequence[Cell] = field(default=(), repr=False)  # as written, for a column of labels
    # For dates and clock times, the values are seconds from the first row. This is that row's own time,
    # in seconds from the year 1970, or from midnight if there is no date.
    clock_start: float | None = None

    @property
    def holds_times(self) -> bool:
        """Whether it starts with a date or a clock time, even if a later cell cannot be read."""
        return any(isinstance(cell, str) and read_stamp(cell) for cell in self.cells[:1])

    def checked_values(self) -> Values:
        """The values, after raising the column's problem and warning of its doubts."""
        if self.problem:
            raise EqdslError.of([self.problem])
        for doubt in self.doubts:
            issue_warning(doubt)
        return self.values

    def labels(self) -> list[str]:
        """Each cell as text, so that a column may name things by words or by numbers."""
        return [f"{cell:.15g}" if isinstance(cell, float) else cell for cell in self.cells]

    def take(self, rows: Indices) -> Column:
        return replace(self, values=self.values[rows], cells=[self.cells[row] for row in rows.tolist()])


@dataclass(frozen=True, eq=False)
class Table:
    columns: tuple[Column, ...]
    row_spans: Sequence[Span] = field(default=(), repr=False)

    def __len__(self) -> int:
        return len(self.columns[0].values)

    def row_span(self, index: int) -> Span | None:
        """Where a row of values is in the file, if the table came from one."""
        return self.row_spans[index] if self.row_spans else None

    def take(self, rows: Indices) -> Table:
        columns = tuple(column.take(rows) for column in self.columns)
        if not self.row_spans:
            return Table(columns)
        return Table(columns, [self.row_spans[row] for row in rows.tolist()])

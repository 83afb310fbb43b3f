"""From rows of cells to columns of floats, with the decimal mark that the file itself shows."""

import re
from functools import cached_property
from typing import NamedTuple

import numpy as np

from eqdsl.base.arrays import Values
from eqdsl.base.diagnostics import Diagnostic, EqdslError, warning
from eqdsl.io.tables.cells import Number, is_missing, is_timestamp, proven_marks, read_number
from eqdsl.io.tables.table import Cell, Row
from eqdsl.io.tables.timestamps import read_times

BARE_NUMBERS = re.compile(r"[-+.,\deE]*")


class ColumnValues(NamedTuple):
    values: Values
    unit: str = ""  # written after each number
    doubts: tuple[Diagnostic, ...] = ()
    clock_start: float | None = None  # set for dates and clock times


class ValueReader:
    """Reads the columns of one file. They are not independent: one may prove the decimal mark for another."""

    def __init__(self, rows: list[Row], delimiter: str, evidence: list[Row] | None = None) -> None:
        """`evidence` are all rows of the file, if `rows` are only some."""
        self.rows = rows
        self.evidence = evidence or rows
        self.delimiter = delimiter

    def cells(self, index: int) -> list[Cell]:
        return [row.cell(index) for row in self.rows]

    def read(self, cells: list[Cell], index: int, name: str) -> ColumnValues:
        """The values of the column at `index`. Raises an error at the first cell that has none."""
        values = _read_bare_numbers(cells)
        if values is not None:
            return ColumnValues(values)
        first = next((cell for cell in cells if not is_missing(cell)), "")
        if is_timestamp(first):
            texts = ["" if is_missing(cell) else str(cell) for cell in cells]
            times = read_times(texts, lambda row: self.rows[row].cell_span(index))
            return ColumnValues(times.seconds, "s", times.doubts, times.start)
        numbers = []
        for row, cell in zip(self.rows, cells, strict=True):
            number = read_number(cell)
            if number is None:
                message = f"'{str(cell)[:40]}' in the column '{name}' is not a number"
                remedy = "write a number, or leave the cell empty; start a line of notes with #"
                raise EqdslError(message, row.cell_span(index), remedy)
            numbers.append(number)
        unit = self._common_unit(cells, numbers, index)
        mark, doubts = self._decimal_mark(cells, numbers, index)
        return ColumnValues(np.array([number.value(mark) for number in numbers]), unit, doubts)

    def _common_unit(self, cells: list[Cell], numbers: list[Number], index: int) -> str:
        filled = [row for row, cell in enumerate(cells) if not is_missing(cell)]
        if not filled:
            return ""
        unit = numbers[filled[0]].unit
        for row in filled:
            if numbers[row].unit != unit:
                message = f"'{cells[row]}' is not a number in the same unit as '{cells[filled[0]]}' above it"
                remedy = "write plain numbers, and the unit in the header, as in 'T [degC]'"
                raise EqdslError(message, self.rows[row].cell_span(index), remedy)
        return unit

    def _decimal_mark(self, cells: list[Cell], numbers: list[Number], index: int) -> tuple[str, tuple[Diagnostic, ...]]:
        """Settles cells such as 1,234 by the rest of their column, or else of the file."""
        first_ambiguous: dict[str, int] = {}  # the row, for each mark
        for row, number in enumerate(numbers):
            if number.is_ambiguous:
                first_ambiguous.setdefault("," if "," in str(cells[row]) else ".", row)
        if not first_ambiguous:
            return ".", ()
        proven = proven_marks(numbers) or self._marks_in_file
        # With no evidence a point is a decimal point, but semicolons suggest a country with a decimal comma.
        if not proven and "," not in first_ambiguous and self.delimiter != ";":
            if self.delimiter == ",":
                return ".", ()
            return ".", (self._assumed_point(first_ambiguous["."], index),)
        for mark, row in first_ambiguous.items():
            if len(proven) != 1 or (mark not in proven and not self._groups_thousands):
                raise self._ambiguous(numbers[row], row, index)
        return min(proven), ()

    @cached_property
    def _texts(self) -> set[str]:
        return {cell for row in self.evidence for cell in row.cells if isinstance(cell, str)}

    @cached_property
    def _marks_in_file(self) -> set[str]:
        return proven_marks(map(read_number, self._texts))

    @cached_property
    def _groups_thousands(self) -> bool:
        """Whether some number, such as 1,234.5, proves that the file has thousands separators."""
        return any(text.count(",") + text.count(".") > 1 and read_number(text) for text in self._texts)

    def _assumed_point(self, row: int, index: int) -> Diagnostic:
        cell = self.rows[row].cells[index]
        message = f"the point in '{cell}' was read as a decimal point, not as a thousands separator"
        return warning(message, self.rows[row].cell_span(index), f"to confirm that, add a zero at the end: {cell}0")

    def _ambiguous(self, number: Number, row: int, index: int) -> EqdslError:
        cell = self.rows[row].cells[index]
        small, large = sorted(number.by_mark.values(), key=abs)
        return EqdslError(
            f"'{cell}' could be {small:g} or {large:g}, and nothing else in the file settles which",
            self.rows[row].cell_span(index),
            f"leave out thousands separators; if it is a decimal mark, add a zero at the end: {cell}0",
        )


def _read_bare_numbers(cells: list[Cell]) -> Values | None:
    """The fast way, for numbers with one kind of mark, which one of them proves to be the decimal mark."""
    texts = list(map(str, cells))
    joined = "".join(texts)
    marks = [mark for mark in ".," if mark in joined]
    if len(marks) > 1 or not BARE_NUMBERS.fullmatch(joined):
        return None
    if marks:
        with_mark = (read_number(text) for text in texts if marks[0] in text)
        if not any(number and not number.is_ambiguous for number in with_mark):
            return None
    try:
        return np.array([float(text.replace(",", ".") or "nan") for text in texts])
    except ValueError:
        return None

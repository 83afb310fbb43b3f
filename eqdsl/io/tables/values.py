"""From rows of cells to columns of floats, with the decimal mark that the file itself shows."""

import re
from functools import cached_property
from typing import NamedTuple

import numpy as np

from eqdsl.base.diagnostics import Diagnostic, EqdslError, warn
from eqdsl.io.tables.cells import Number, is_missing, proven_marks, read_number
from eqdsl.io.tables.table import Cell, Row

PLAIN = re.compile(r"[-+.,\deE]*")
DATE_OR_TIME = re.compile(r"\d+:\d\d|\d+([-./])\d+\1\d")


class Values(NamedTuple):
    values: np.ndarray
    unit: str = ""  # written after each number
    problem: Diagnostic | None = None


class ValueReader:
    def __init__(self, rows: list[Row], delimiter: str) -> None:
        self.rows = rows
        self.delimiter = delimiter
        self.has_warned = False

    def column(self, index: int, name: str) -> Values:
        cells = self.cells(index)
        if (plain := self.plain(cells)) is not None:
            return Values(plain)
        numbers = [read_number(cell) for cell in cells]
        filled = [row for row, cell in enumerate(cells) if not is_missing(cell)]
        if texts := [row for row in filled if numbers[row] is None]:
            problem = self.not_a_number(texts[0], index, name)
            if len(texts) < len(filled):
                raise EqdslError.of([problem])
            return Values(np.full(len(cells), np.nan), problem=problem)
        return self.numbers([number for number in numbers if number], filled, index)

    def cells(self, index: int) -> list[Cell]:
        return [row.cells[index] if index < len(row.cells) else "" for row in self.rows]

    def plain(self, cells: list[Cell]) -> np.ndarray | None:
        """The fast way, for bare numbers with one kind of mark, which one of them proves to be decimal."""
        texts = list(map(str, cells))
        joined = "".join(texts)
        if not PLAIN.fullmatch(joined) or ("," in joined and "." in joined):
            return None
        marked = (read_number(text) for text in texts if "," in text or "." in text)
        if ("," in joined or "." in joined) and not any(n and not n.is_ambiguous for n in marked):
            return None
        try:
            return np.array([float(text.replace(",", ".") or "nan") for text in texts])
        except ValueError:
            return None

    def numbers(self, numbers: list[Number], filled: list[int], index: int) -> Values:
        unit = numbers[filled[0]].unit if filled else ""
        if (row := next((row for row in filled if numbers[row].unit != unit), None)) is not None:
            first, other = (self.rows[at].cells[index] for at in (filled[0], row))
            remedy = "write plain numbers, and the unit in the header, as in 'T [degC]'"
            message = f"'{other}' is not a number in the same unit as '{first}' above it"
            raise EqdslError(message, self.rows[row].cell_span(index), remedy)
        mark = self.decimal_mark(numbers, index)
        values = [n.by_mark[mark] if mark in n.by_mark else next(iter(n.by_mark.values())) for n in numbers]
        return Values(np.array(values), unit)

    def decimal_mark(self, numbers: list[Number], index: int) -> str:
        """Settles cells such as 1,234 by the rest of their column, or else of the file."""
        doubtful: dict[str, int] = {}  # the first row with each mark
        for row, number in enumerate(numbers):
            if number.is_ambiguous:
                doubtful.setdefault("," if "," in str(self.rows[row].cells[index]) else ".", row)
        if not doubtful:
            return "."
        marks = proven_marks(numbers) or self.marks_in_file
        # With no evidence a point is a decimal point, but semicolons suggest a decimal-comma country.
        if not marks and "," not in doubtful and self.delimiter != ";":
            if self.delimiter != ",":
                self.warn_of_point(doubtful["."], index)
            return "."
        for mark, row in doubtful.items():
            if len(marks) != 1 or (mark not in marks and not self.groups_thousands):
                raise self.ambiguous(numbers[row], row, index)
        return min(marks)

    @cached_property
    def texts(self) -> set[str]:
        return {cell for row in self.rows for cell in row.cells if isinstance(cell, str)}

    @cached_property
    def marks_in_file(self) -> set[str]:
        return proven_marks(map(read_number, self.texts))

    @cached_property
    def groups_thousands(self) -> bool:
        """Whether some number, such as 1,234.5, proves that the file has thousands separators."""
        return any(text.count(",") + text.count(".") > 1 and read_number(text) for text in self.texts)

    def warn_of_point(self, row: int, index: int) -> None:
        if not self.has_warned:
            self.has_warned = True
            cell = self.rows[row].cells[index]
            message = f"the point in '{cell}' was read as a decimal point, not as a thousands separator"
            warn(message, self.rows[row].cell_span(index), f"to confirm that, add a zero at the end: {cell}0")

    def ambiguous(self, number: Number, row: int, index: int) -> EqdslError:
        cell = str(self.rows[row].cells[index])
        small, large = sorted(number.by_mark.values(), key=abs)
        return EqdslError(
            f"'{cell}' could be {small:g} or {large:g}, and nothing else in the file settles which",
            self.rows[row].cell_span(index),
            f"leave out thousands separators; if it is a decimal mark, add a zero at the end: {cell}0",
        )

    def not_a_number(self, row: int, index: int, name: str) -> Diagnostic:
        cell = str(self.rows[row].cells[index])
        remedy = "write a number, or leave the cell empty; start a line of notes with #"
        if DATE_OR_TIME.match(cell):
            remedy = "give the time since the start instead, under a header such as 'time [min]'"
        message = f"'{cell[:40]}' in the column '{name}' is not a number"
        return Diagnostic(message, self.rows[row].cell_span(index), remedy)

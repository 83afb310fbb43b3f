"""Numbers as people write them: 1.5, 1,5, 1 234,5, −2e-3, 50 %."""

import math
import re
from collections.abc import Iterable
from typing import NamedTuple

from eqdsl.io.tables.table import Cell
from eqdsl.io.tables.timestamps import read_stamp

MISSING = {"", "nan", "-nan", "na", "n/a", "n.a.", "#n/a", "#nv", "<na>", "null", "none", "-", "--", "–", "—"}
WORDS = {"true": 1.0, "false": 0.0, "inf": math.inf, "+inf": math.inf, "-inf": -math.inf}
TO_ASCII = str.maketrans("−–‐‑－＋．，％\xa0\u202f\u2009’０１２３４５６７８９", "-----+.,%   '0123456789")
NUMBER = re.compile(
    r"""(?P<sign>[+-]?)
    (?P<digits>[.,]?\d(?:[\d.,]|[ ']\d{3}(?!\d))*+)
    (?:[eEdD](?P<exponent>[+-]?\d+))?
    [ ]?(?P<unit>(?:%|°|[^\W\d_])\S*)?""",
    re.VERBOSE,
)
NO_MARK = ""  # for a value that does not depend on the decimal mark


def _digits_form(decimal_mark: str, separators: str) -> re.Pattern[str]:
    """Digits, perhaps in groups of three, and then perhaps a fraction."""
    grouped = rf"[1-9]\d{{0,2}}([{separators}])\d{{3}}(?:\1\d{{3}})*"
    return re.compile(rf"(?:{grouped}|\d*)(?:[{decimal_mark}]\d*)?")


FORM_BY_MARK = {".": _digits_form(".", ", '"), ",": _digits_form(",", ". '")}


class Number(NamedTuple):
    """What a cell means with each decimal mark that it allows."""

    by_mark: dict[str, float]
    unit: str = ""

    @property
    def is_ambiguous(self) -> bool:
        return len(self.by_mark) == 2 and self.by_mark["."] != self.by_mark[","]

    def value(self, mark: str) -> float:
        """With this decimal mark; or its only reading, if it does not allow the mark."""
        if mark in self.by_mark:
            return self.by_mark[mark]
        return next(iter(self.by_mark.values()))


def read_number(cell: Cell) -> Number | None:
    if isinstance(cell, float):
        return Number({NO_MARK: cell})
    word = cell.lower()
    if word in MISSING or word in WORDS:
        return Number({NO_MARK: WORDS.get(word, math.nan)})
    if not cell.isascii():
        cell = cell.translate(TO_ASCII)
    match = NUMBER.fullmatch(cell)
    if not match:
        return None
    marks = [mark for mark, form in FORM_BY_MARK.items() if form.fullmatch(match["digits"])]
    if not marks:
        return None
    return Number({mark: _value(match, mark) for mark in marks}, match["unit"] or "")


def is_missing(cell: Cell) -> bool:
    return isinstance(cell, str) and cell.lower() in MISSING


def is_timestamp(cell: Cell) -> bool:
    return isinstance(cell, str) and read_stamp(cell) is not None


def is_value(cell: Cell) -> bool:
    """Whether the cell holds a number, a date or a clock time."""
    if is_missing(cell):
        return False
    return read_number(cell) is not None or is_timestamp(cell)


def proven_marks(numbers: Iterable[Number | None]) -> set[str]:
    """The decimal marks of the numbers that can be read in only one way."""
    marks: set[str] = set()
    for number in numbers:
        if number and len(number.by_mark) == 1:
            marks.update(number.by_mark)
    return marks - {NO_MARK}


def _value(match: re.Match[str], mark: str) -> float:
    digits = re.sub(rf"[^\d{mark}]", "", match["digits"]).replace(",", ".")
    return float(f"{match['sign']}{digits}e{match['exponent'] or 0}")

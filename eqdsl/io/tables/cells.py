"""Numbers as people write them: 1.5, 1,5, 1 234,5, −2e-3, 50 %."""

import math
import re
from collections.abc import Iterable
from typing import NamedTuple

from eqdsl.io.tables.table import Cell

MISSING = {"", "nan", "-nan", "na", "n/a", "n.a.", "#n/a", "#nv", "<na>", "null", "none", "-", "--", "–", "—"}
WORDS = {"true": 1.0, "false": 0.0, "inf": math.inf, "+inf": math.inf, "-inf": -math.inf}
SIGNS = str.maketrans("−–‐‑－＋．，％\xa0\u202f\u2009’０１２３４５６７８９", "-----+.,%   '0123456789")
NUMBER = re.compile(
    r"(?P<sign>[+-]?)(?P<digits>[.,]?\d(?:[\d.,]|[ ']\d{3}(?!\d))*+)"
    r"(?:[eEdD](?P<exponent>[+-]?\d+))? ?(?P<unit>(?:%|°|[^\W\d_])\S*)?"
)


def _form(decimal: str, groups: str) -> re.Pattern[str]:
    return re.compile(rf"(?:[1-9]\d{{0,2}}([{groups}])\d{{3}}(?:\1\d{{3}})*|\d*)(?:[{decimal}]\d*)?")


FORMS = {".": _form(".", ", '"), ",": _form(",", ". '")}


class Number(NamedTuple):
    """What a cell means with each decimal mark that it allows."""

    by_mark: dict[str, float]
    unit: str = ""

    @property
    def is_ambiguous(self) -> bool:
        return len(self.by_mark) == 2 and self.by_mark["."] != self.by_mark[","]


def read_number(cell: Cell) -> Number | None:
    if isinstance(cell, float):
        return Number({"": cell})
    if cell.lower() in MISSING or cell.lower() in WORDS:
        return Number({"": WORDS.get(cell.lower(), math.nan)})
    match = NUMBER.fullmatch(cell if cell.isascii() else cell.translate(SIGNS))
    if not match:
        return None
    marks = [mark for mark, form in FORMS.items() if form.fullmatch(match["digits"])]
    return Number({mark: _value(match, mark) for mark in marks}, match["unit"] or "") if marks else None


def is_missing(cell: Cell) -> bool:
    return isinstance(cell, str) and cell.lower() in MISSING


def is_number(cell: Cell) -> bool:
    return not is_missing(cell) and read_number(cell) is not None


def proven_marks(numbers: Iterable[Number | None]) -> set[str]:
    """The decimal marks of the numbers that can be read in only one way."""
    return {mark for number in numbers if number and len(number.by_mark) == 1 for mark in number.by_mark} - {""}


def _value(match: re.Match[str], mark: str) -> float:
    digits = re.sub(rf"[^\d{mark}]", "", match["digits"]).replace(",", ".")
    return float(f"{match['sign']}{digits}e{match['exponent'] or 0}")

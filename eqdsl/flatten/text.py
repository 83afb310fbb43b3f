"""Text that is complete only during the run, such as `"T = " + String(T)`. Only a message can use it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from eqdsl.flatten.values import STRING, Value

Piece = str | int  # fixed text, or the arena's node of a number to print


class WrittenText(str):
    """Text that remembers the file in which it begins, since a table's file is found beside the one that names it."""

    file: str

    @classmethod
    def of(cls, text: str, file: str) -> WrittenText:
        written = cls(text)
        written.file = file
        return written

    def __add__(self, other: Any) -> Any:
        if not isinstance(other, str):
            return NotImplemented
        return WrittenText.of(str(self) + other, self.file) if self else other


@dataclass(frozen=True)
class RunText:
    """An element of a String value. It adds to plain strings as they add to one another."""

    pieces: tuple[Piece, ...]

    def __add__(self, other: str | RunText) -> RunText:
        return RunText(self.pieces + _pieces(other))

    def __radd__(self, other: str) -> RunText:
        return RunText((other, *self.pieces))

    def __len__(self) -> int:
        return len(str(self))

    def __str__(self) -> str:
        return "...".join(taken_apart(self)[0])


def _pieces(text: str | RunText) -> tuple[Piece, ...]:
    if isinstance(text, RunText):
        return text.pieces
    return (text,)


def taken_apart(text: str | RunText) -> tuple[tuple[str, ...], list[int]]:
    """The fixed text before, between and after the numbers; and the nodes of those numbers."""
    fixed = [""]
    nodes = []
    for piece in _pieces(text):
        if isinstance(piece, str):
            fixed[-1] += piece
        else:
            nodes.append(piece)
            fixed.append("")
    return tuple(fixed), nodes


def either(first: str | RunText, second: str | RunText) -> str | RunText:
    """For a choice that the run makes. The message shows both."""
    if first == second or not second:
        return first
    if not first:
        return second
    return RunText((*_pieces(first), " or ", *_pieces(second)))


def text_value(rows: Sequence[str | RunText]) -> Value:
    """A scalar String with these rows."""
    return Value(np.fromiter(rows, object, len(rows)), STRING)


def depends_on_run(text: Value) -> bool:
    return any(isinstance(item, RunText) for item in text.data.flat)

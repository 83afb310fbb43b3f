"""Text that is complete only during the run, such as `"T = " + String(T)`. Only a message can use it."""

from __future__ import annotations

from dataclasses import dataclass

from eqdsl.flatten.values import Value


@dataclass(frozen=True, eq=False)
class RunText:
    """An element of a String value. It adds to plain strings as they add to one another."""

    pieces: tuple[str | Value, ...]  # fixed text, and the numbers to print

    def __add__(self, other: str | RunText) -> RunText:
        return RunText(self.pieces + pieces_of(other))

    def __radd__(self, other: str) -> RunText:
        return RunText((other, *self.pieces))

    def __len__(self) -> int:
        return sum(len(piece) if isinstance(piece, str) else 1 for piece in self.pieces)

    def __str__(self) -> str:
        return "".join(piece if isinstance(piece, str) else "..." for piece in self.pieces)


def pieces_of(text: str | RunText) -> tuple[str | Value, ...]:
    if isinstance(text, RunText):
        return text.pieces
    return (text,)


def either(first: str | RunText, second: str | RunText) -> RunText:
    """For a choice that the run makes. The message shows both."""
    return RunText((*pieces_of(first), " or ", *pieces_of(second)))


def depends_on_run(text: Value) -> bool:
    return any(isinstance(item, RunText) for item in text.data.flat)

"""Errors and warnings that point at source text."""

from __future__ import annotations

import difflib
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

MAX_ERRORS = 20
WIDEST_EXCERPT = 160


@dataclass(frozen=True, eq=False)
class Source:
    path: str
    text: str = field(repr=False)


class Span(NamedTuple):
    """A stretch of a source, in character offsets."""

    source: Source
    start: int
    end: int

    @property
    def line(self) -> int:
        return self.source.text.count("\n", 0, self.start) + 1

    @property
    def column(self) -> int:
        return self.start - self.source.text.rfind("\n", 0, self.start)

    @property
    def text(self) -> str:
        """The spanned text on one line."""
        text = " ".join(self.source.text[self.start : self.end].split())
        return text if len(text) <= WIDEST_EXCERPT else text[:WIDEST_EXCERPT] + "..."

    def to(self, other: Span) -> Span:
        return Span(self.source, self.start, other.end)

    def excerpt(self) -> str:
        """The source line, with carets under the span."""
        text = self.source.text
        first = max(self.start - self.column + 1, self.start - WIDEST_EXCERPT // 2)
        line_end = text.find("\n", self.start)
        if line_end < 0:
            line_end = len(text)
        last = min(line_end, first + WIDEST_EXCERPT)
        line = "".join(c if c.isprintable() else " " for c in text[first:last])
        carets = "^" * max(1, min(self.end, last) - self.start)
        number = f"{self.line:5d}"
        return f"{number} | {line}\n{' ' * len(number)} | {' ' * (self.start - first)}{carets}"

    def __repr__(self) -> str:
        return f"{self.source.path}:{self.line}:{self.column}"


@dataclass(frozen=True)
class Diagnostic:
    message: str
    span: Span | None = None
    remedy: str = ""
    notes: tuple[Diagnostic, ...] = ()
    severity: str = "error"

    @property
    def spans(self) -> list[Span]:
        return [each.span for each in (self, *self.notes) if each.span]

    def __str__(self) -> str:
        place = f"{self.span}: " if self.span else ""
        lines = [f"{place}{self.severity}: {self.message}"]
        if self.span:
            lines.append(self.span.excerpt())
        lines += map(str, self.notes)
        if self.remedy:
            lines.append(f"  help: {self.remedy}")
        return "\n".join(lines)


def note(message: str, span: Span | None = None) -> Diagnostic:
    return Diagnostic(message, span, severity="note")


class EqdslError(Exception):
    """The model, the data or a solve failed. A failed simulation leaves what it reached in `result`."""

    def __init__(
        self, message: str, span: Span | None = None, remedy: str = "", notes: Iterable[Diagnostic] = ()
    ) -> None:
        super().__init__(message)
        self.diagnostics = [Diagnostic(message, span, remedy, tuple(notes))]
        self.result: Any = None

    @classmethod
    def of(cls, diagnostics: Sequence[Diagnostic]) -> EqdslError:
        error = cls(diagnostics[0].message)
        error.diagnostics = list(diagnostics)
        return error

    def add_context(self, message: str, span: Span) -> None:
        """Says how the model came to a faulty place in another file."""
        for index, found in enumerate(self.diagnostics):
            files = {known.source.path for known in found.spans}
            if found.span and span.source.path not in files:
                self.diagnostics[index] = replace(found, notes=(*found.notes, note(message, span)))

    def add_remedy(self, remedy: str) -> None:
        """Offers one more way out, which only the caller knows of."""
        last = self.diagnostics[-1]
        self.diagnostics[-1] = replace(last, remedy="; ".join(filter(None, [last.remedy, remedy])))

    def __str__(self) -> str:
        return "\n".join(map(str, self.diagnostics))


class LimitError(EqdslError):
    """An input is past one of the limits. Nothing more is tried after it."""


class Interrupted(EqdslError):
    """Ctrl-C ended a run, which keeps what it reached in `result`."""


class EqdslWarning(UserWarning):
    def __init__(self, diagnostic: Diagnostic) -> None:
        super().__init__(diagnostic)
        self.diagnostic = diagnostic


def warning(message: str, span: Span | None = None, remedy: str = "", notes: Iterable[Diagnostic] = ()) -> Diagnostic:
    """A warning that is kept to be issued later, or never."""
    return Diagnostic(message, span, remedy, tuple(notes), severity="warning")


_observers: ContextVar[tuple[list[Diagnostic], ...]] = ContextVar("observers of warnings", default=())


@contextmanager
def observed_warnings() -> Iterator[list[Diagnostic]]:
    """Lists the warnings of a block, which are issued as usual."""
    seen: list[Diagnostic] = []
    token = _observers.set((*_observers.get(), seen))
    try:
        yield seen
    finally:
        _observers.reset(token)


@contextmanager
def held_warnings() -> Iterator[list[Diagnostic]]:
    """Lists the warnings of a block instead of issuing them."""
    held: list[Diagnostic] = []
    token = _observers.set((held,))
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield held
    finally:
        _observers.reset(token)


def issue_warning(diagnostic: Diagnostic) -> None:
    for seen in _observers.get():
        seen.append(diagnostic)
    warnings.warn(EqdslWarning(diagnostic), stacklevel=3)


def warn(message: str, span: Span | None = None, remedy: str = "", notes: Iterable[Diagnostic] = ()) -> None:
    issue_warning(warning(message, span, remedy, notes))


class ErrorList:
    """Gathers independent errors, so that one run reports them all."""

    def __init__(self) -> None:
        self.found: dict[Any, Diagnostic] = {}

    def add(self, diagnostic: Diagnostic) -> None:
        self.found.setdefault(diagnostic.span or diagnostic.message, diagnostic)

    @contextmanager
    def gathering(self) -> Iterator[None]:
        try:
            yield
        except EqdslError as error:
            for diagnostic in error.diagnostics:
                self.add(diagnostic)
            if len(self.found) >= MAX_ERRORS or isinstance(error, LimitError):
                self.raise_any(LimitError)

    def raise_any(self, kind: type[EqdslError] = EqdslError) -> None:
        if self.found:
            found = sorted(self.found.values(), key=_position)
            raise kind.of(found[:MAX_ERRORS]) from None


def _position(diagnostic: Diagnostic) -> tuple[str, int]:
    return (diagnostic.span.source.path, diagnostic.span.start) if diagnostic.span else ("", 0)


def suggest(name: str, candidates: Iterable[str], likeness: float = 0.6) -> str:
    """A sentence that offers the nearest candidate, or nothing."""
    by_lower_case = {candidate.lower(): candidate for candidate in candidates if candidate != name}
    near = difflib.get_close_matches(name.lower(), by_lower_case, n=1, cutoff=likeness)
    return f"did you mean '{by_lower_case[near[0]]}'?" if near else ""


def listing(names: Sequence[str], most: int = 8) -> str:
    more = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(names[:most]) + more


def counted(count: int, noun: str) -> str:
    return f"{count} {noun}{'' if count == 1 else 's'}"

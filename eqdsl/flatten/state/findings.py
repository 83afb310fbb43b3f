"""The errors and warnings of one attempt at flattening."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from contextlib import contextmanager

from eqdsl.base.diagnostics import Diagnostic, EqdslError, ErrorList, Span
from eqdsl.flatten.classes.members import Instance


class Findings:
    def __init__(self) -> None:
        self.errors = ErrorList()
        self.warnings: dict[tuple[Span | None, str], Diagnostic] = {}  # held back, since flattening may start again

    def warn(self, message: str, span: Span | None, remedy: str, notes: Iterable[Diagnostic] = ()) -> None:
        warning = Diagnostic(message, span, remedy, tuple(notes), severity="warning")
        self.warnings.setdefault((span, message), warning)

    @contextmanager
    def gathering(self, instance: Instance) -> Iterator[None]:
        """Notes an error that arises within an instance, and goes on."""
        with self.errors.gathering():
            try:
                yield
            except EqdslError as error:
                instance.add_context(error)
                raise

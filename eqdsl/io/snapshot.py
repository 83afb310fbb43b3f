"""A record of what a compilation learnt from the file system.

Code that looks at files does so through `observe`. While a snapshot is active, each question is asked once, and its
answer is kept. So compiling a model again sees the files as they first were, also in a worker on another machine.
And the cache can ask the same questions later, to learn whether an entry is stale.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, NamedTuple, TypeVar

from eqdsl.base.diagnostics import EqdslError
from eqdsl.io.cache import digest

T = TypeVar("T")


class Question(NamedTuple):
    function: Callable[..., Any]
    arguments: tuple[Hashable, ...]


class Snapshot:
    def __init__(self) -> None:
        self.answers: dict[Question, Any] = {}

    @contextmanager
    def active(self) -> Iterator[None]:
        token = _active.set(self)
        try:
            yield
        finally:
            _active.reset(token)

    @property
    def files(self) -> list[str]:
        """The paths of the files that were read."""
        return [str(question.arguments[0]) for question, answer in self.answers.items() if isinstance(answer, bytes)]

    def fingerprints(self) -> dict[Question, str]:
        return {question: _fingerprint(answer) for question, answer in self.answers.items()}

    def agrees_with(self, fingerprints: dict[Question, str]) -> bool:
        """Whether every question still has the answer that it had then."""
        try:
            return all(_fingerprint(self.ask(question)) == known for question, known in fingerprints.items())
        except EqdslError:
            return False

    def ask(self, question: Question) -> Any:
        if question not in self.answers:
            self.answers[question] = question.function(*question.arguments)
        return self.answers[question]


_active: ContextVar[Snapshot | None] = ContextVar("snapshot", default=None)


def observe(function: Callable[..., T], *arguments: Hashable) -> T:
    """Calls a function that depends on the file system alone.

    It must stand at the top level of a module, and return bytes or a value that its `repr` describes fully.
    """
    snapshot = _active.get()
    if snapshot is None:
        return function(*arguments)
    return snapshot.ask(Question(function, arguments))


def _fingerprint(answer: Any) -> str:
    return digest(answer if isinstance(answer, bytes) else repr(answer))

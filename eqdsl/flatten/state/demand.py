"""Work that is done once, when its result is first needed.

A size may need a parameter, whose value needs a component, whose size needs another parameter. Such a chain can be
thousands of links long, which is more than Python's stack holds. So only a few links are followed at a time. Then the
stack is unwound, and the unfinished links are done again from the innermost out. Each finds the next one finished.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable
from typing import Any, NamedTuple, TypeVar

from eqdsl.base import limits
from eqdsl.base.diagnostics import EqdslError, Span

T = TypeVar("T")

MAX_LINKS_ON_STACK = 24


class Task(NamedTuple):
    key: Hashable
    work: Callable[[], Any]
    span: Span | None


class Postponed(Exception):
    """Unwinds the stack. `tasks` are the unfinished links, the outermost first."""

    def __init__(self, tasks: list[Task]) -> None:
        self.tasks = tasks


class Demands:
    def __init__(self) -> None:
        self.results: dict[Hashable, Any] = {}
        self._errors: dict[Hashable, EqdslError] = {}
        self._running: list[Task] = []  # on Python's stack
        self._unfinished: set[Hashable] = set()  # running, or postponed

    def is_unfinished(self, key: Hashable) -> bool:
        """Whether to ask for this result would be circular."""
        return key in self._unfinished

    def result(self, key: Hashable, work: Callable[[], T], span: Span | None) -> T:
        """What `work` returns or raises. It is not called again once it has finished for this key."""
        if key not in self.results and key not in self._errors:
            task = Task(key, work, span)
            if not self._running:
                self._run_chain(task)
            elif len(self._running) < MAX_LINKS_ON_STACK:
                self._run(task)
            else:
                raise Postponed([*self._running, task])
        if key in self._errors:
            raise self._errors[key]
        result: T = self.results[key]
        return result

    def _run_chain(self, first: Task) -> None:
        waiting = [first]
        try:
            while waiting:
                try:
                    self._run(waiting.pop())
                except Postponed as postponed:
                    waiting += postponed.tasks
                    self._unfinished.update(task.key for task in postponed.tasks)
                    limits.check("chain", len(waiting), "the depth of values that need one another", waiting[-1].span)
        finally:
            self._unfinished.clear()

    def _run(self, task: Task) -> None:
        self._running.append(task)
        self._unfinished.add(task.key)
        try:
            self.results[task.key] = task.work()
        except EqdslError as error:
            self._errors[task.key] = error
        finally:
            self._running.pop()
            self._unfinished.remove(task.key)

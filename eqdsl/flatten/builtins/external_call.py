"""A call of an external function of the Standard Library, as its implementation sees it."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

from eqdsl.base.diagnostics import EqdslError, Span, counted
from eqdsl.flatten.classes.members import Member
from eqdsl.flatten.instances import static
from eqdsl.flatten.refusals import unsupported
from eqdsl.flatten.state.scope import Scope
from eqdsl.flatten.text import depends_on_run
from eqdsl.flatten.values import Term, Value, check_type, describe, plain, uniform
from eqdsl.syntax import tree


class ExternalCall(NamedTuple):
    function: Member
    arguments: Mapping[str, Term]  # those that the call gives
    scope: Scope
    node: tree.Call

    @property
    def span(self) -> Span:
        return self.node.span

    def value(self, name: str, rank: int, default: Value | None = None) -> Value:
        term = self.arguments.get(name, default)
        if term is None:
            raise EqdslError(f"{self.node.function} needs its input '{name}'", self.span, f"add the argument {name}")
        value = plain(term, self.span)
        type = self.function.package.members[name].resolved.primitive
        assert type
        check_type(value, type, f"'{name}'", self.span)
        if len(value.shape) != rank:
            message = f"wrong size: '{name}' needs {counted(rank, 'dimension')}, not {describe(value)}"
            raise EqdslError(message, self.span, "pass a value of that size")
        return value._replace(type=type)

    def text(self, name: str) -> str:
        value = self.value(name, rank=0)
        if depends_on_run(value):
            raise unsupported("working on text that depends on the run", self.span, "use it in a message only")
        return str(uniform(value.data))

    def whole_number(self, name: str, default: Value | None = None) -> int:
        value = self.value(name, rank=0, default=default)
        return int(uniform(static.numbers(value, self.scope, self.span, f"'{name}'")))


Implementation = Callable[[ExternalCall], Sequence[Term]]

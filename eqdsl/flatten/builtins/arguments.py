"""A call of a built-in function, as its implementation sees it."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

from eqdsl.base.diagnostics import EqdslError, Span, counted
from eqdsl.flatten.instances import static
from eqdsl.flatten.state.scope import Scope
from eqdsl.flatten.values import Shape, Term, Type, Value, check_size, describe, same_shape
from eqdsl.syntax import tree

MANY = 99


class Call(NamedTuple):
    """A call's unevaluated arguments, with ways to read them."""

    nodes: tuple[tree.Expression, ...]
    scope: Scope
    span: Span

    def term(self, index: int) -> Term:
        return self.scope.evaluate(self.nodes[index])

    def value(self, index: int) -> Value:
        return self.scope.value(self.nodes[index])

    def number(self, index: int) -> Value:
        return self.scope.number(self.nodes[index])

    def numbers(self) -> list[Value]:
        """All arguments; a scalar may go with arrays of one size."""
        values = [self.number(index) for index in range(len(self.nodes))]
        same_shape([value for value in values if value.shape], "the arguments", self.span)
        return values

    def array(self, index: int, rank: int) -> Value:
        value = self.value(index)
        if len(value.shape) != rank:
            raise self.error(f"this argument needs {counted(rank, 'dimension')}, not {describe(value)}")
        return value

    def shape(self, first: int = 0) -> Shape:
        shape = tuple(static.dimension(node, self.scope) for node in self.nodes[first:])
        check_size(shape, self.span)
        return shape

    def apply(self, op: str, type: Type, *operands: Value) -> Value:
        return self.scope.algebra.apply(op, type, *operands, span=self.span)

    def error(self, message: str, remedy: str = "check the arguments") -> EqdslError:
        return EqdslError(message, self.span, remedy)


# The fewest arguments, the most, and the implementation.
BuiltIn = tuple[int, int, Callable[[Call], Term]]

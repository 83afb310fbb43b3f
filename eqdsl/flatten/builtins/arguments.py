"""A call of a built-in function, as its implementation sees it."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import NamedTuple

from eqdsl.base.diagnostics import EqdslError, Span, counted
from eqdsl.flatten.instances import static
from eqdsl.flatten.state.scope import Scope
from eqdsl.flatten.values import Shape, Term, Type, Value, check_size, describe, numeric, same_shape
from eqdsl.syntax import tree

MANY = 99  # arguments


class Call(NamedTuple):
    """A call's unevaluated arguments, with ways to read them."""

    nodes: tuple[tree.Expression, ...]
    scope: Scope
    span: Span
    options: Mapping[str, tree.Expression]  # the optional arguments that are given by name

    def term(self, index: int) -> Term:
        return self.scope.evaluate(self.nodes[index])

    def value(self, index: int) -> Value:
        return self.scope.value(self.nodes[index])

    def number(self, index: int) -> Value:
        return self.scope.number(self.nodes[index])

    def numbers(self) -> list[Value]:
        """All arguments; a scalar may go with arrays of one size."""
        values = [self.scope.number(node) for node in self.nodes]
        same_shape([value for value in values if value.shape], "the arguments", self.span)
        return values

    def array(self, index: int, rank: int) -> Value:
        value = self.value(index)
        if len(value.shape) != rank:
            raise self.error(f"this argument needs {counted(rank, 'dimension')}, not {describe(value)}")
        return value

    def vector(self, index: int) -> Value:
        return numeric(self.array(index, rank=1), self.span)

    def shape(self, first: int = 0) -> Shape:
        """The arguments from `first` on, as sizes."""
        shape = tuple(static.dimension(node, self.scope) for node in self.nodes[first:])
        check_size(shape, self.span)
        return shape

    def variable(self, index: int) -> Value:
        """A variable of the model itself, even where an algorithm has assigned to it."""
        scope = self.scope
        loop_variables = {name: term for name, term in scope.locals.items() if name not in scope.assigned}
        value = replace(scope, locals=loop_variables).value(self.nodes[index])
        if scope.calls or not value.symbolic or (scope.context.arena.symbol_of(value.data) < 0).any():
            raise self.error("this operator needs a variable of the model", "give the expression a variable of its own")
        return value

    def apply(self, op: str, type: Type, *operands: Value) -> Value:
        return self.scope.algebra.apply(op, type, *operands, span=self.span)

    def error(self, message: str, remedy: str = "check the arguments") -> EqdslError:
        return EqdslError(message, self.span, remedy)


class BuiltIn(NamedTuple):
    implementation: Callable[[Call], Term]
    min_arguments: int
    max_arguments: int
    names: tuple[str, ...] = ()  # of its arguments, if they may be given by name
    options: tuple[str, ...] = ()  # further arguments, which are given by name or not at all

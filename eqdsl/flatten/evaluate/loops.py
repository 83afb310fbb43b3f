"""Loops as rows: a body is read once, in a scope with a row for each pass."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

from eqdsl.base.diagnostics import EqdslError, Span
from eqdsl.flatten.state.scope import Scope
from eqdsl.flatten.values import NotUniform, Shape, Term, spread
from eqdsl.syntax import tree


def iterate(iterators: tuple[tree.Iterator, ...], scope: Scope) -> tuple[Scope, Shape]:
    """A scope with a row for each pass of these loops, and their lengths."""
    shape: Shape = ()
    for iterator in iterators:
        try:
            values = loop_values(iterator, scope)
        except NotUniform as uneven:
            raise NotUniform(by_outer_row(uneven, math.prod(shape), iterator.span)) from None
        count, rows = values.shape[0], len(scope)
        scope = scope.repeated(count)
        scope.locals[iterator.name] = values.map(lambda d, n=rows: spread(d, n).reshape(-1, *d.shape[2:]))  # type: ignore[misc]
        shape += (count,)
        if not count:
            return scope, shape + (0,) * (len(iterators) - len(shape))
    return scope, shape


def enter_loop(loop: tree.For, scope: Scope) -> tuple[tree.Body, Scope]:
    """What the first iterator repeats, and a scope with a row for each pass. Later ranges may depend on it."""
    body = (replace(loop, iterators=loop.iterators[1:]),) if loop.iterators[1:] else loop.body
    return body, iterate(loop.iterators[:1], scope)[0]


def loop_values(iterator: tree.Iterator, scope: Scope) -> Term:
    if iterator.values is None:
        raise EqdslError("this loop has no range", iterator.span, f"write '{iterator.name} in 1:n'")
    values = scope.evaluate(iterator.values)
    if not values.shape:
        raise EqdslError("a loop needs a vector to run over", iterator.values.span, "write a range, such as 1:n")
    return values


def by_outer_row(uneven: NotUniform, passes: int, span: Span) -> Any:
    keys = uneven.keys.reshape(len(uneven.keys) // passes, -1)
    if (keys == keys[0]).all():
        raise EqdslError("the rows of this array differ in size", span, "give every row the same length")
    return keys

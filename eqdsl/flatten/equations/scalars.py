"""Scalar equations, and their way into the flat model."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from eqdsl.base.arrays import Indices, Mask, join, partition
from eqdsl.base.diagnostics import Span
from eqdsl.flatten.refusals import unsupported
from eqdsl.flatten.state.output import Category
from eqdsl.flatten.state.scope import Context, Scope
from eqdsl.flatten.values import REAL, STRING, Term, Value, scalar_pairs, spread, take
from eqdsl.ir.arena import Nodes
from eqdsl.ir.model import Origin


class Scalars(NamedTuple):
    """Scalar equations `left = right`, as flat arrays."""

    left: Nodes
    right: Nodes
    discrete: Mask  # not of type Real, or set in a when clause
    tags: Indices  # the row that each belongs to, in the scope of the enclosing if or when clause
    span: Span

    @classmethod
    def joined(cls, parts: list[Scalars], span: Span) -> Scalars:
        return cls(
            join(part.left for part in parts),
            join(part.right for part in parts),
            join((part.discrete for part in parts), bool),
            join(part.tags for part in parts),
            parts[0].span if len(parts) == 1 else span,
        )

    def take(self, index: Indices) -> Scalars:
        return Scalars(self.left[index], self.right[index], self.discrete[index], self.tags[index], self.span)

    def residuals(self, context: Context) -> Value:
        return Value(context.arena.apply("sub", self.left, self.right, span=self.span), REAL, True)


def equate(left: Term, right: Term, scope: Scope, span: Span) -> list[Scalars]:
    """The equations between two arrays or records."""
    found: list[Scalars] = []
    if 0 in left.shape and 0 in right.shape:
        return found
    tags = scope.rows if scope.tags is None else scope.tags
    for sides in scalar_pairs(left, right, "the two sides", span):
        if sides[0].type == STRING:
            raise unsupported("an equation between strings", span, "use a String parameter")
        first, second = (spread(scope.algebra.nodes(side), len(scope)) for side in sides)
        if first.size:
            discrete = np.full(first.size, all(side.type != REAL for side in sides))
            found.append(Scalars(first.ravel(), second.ravel(), discrete, np.repeat(tags, first[0].size), span))
    return found


def commit(found: list[Scalars], scope: Scope, initial: bool = False) -> None:
    output = scope.context.output
    for scalars in found:
        residuals = scalars.residuals(scope.context)
        origin = Origin(scalars.span)
        if initial:
            output.emit(Category.INITIAL_EQUATIONS, residuals, origin)
            continue
        for rows in partition(scalars.discrete):
            category = Category.DISCRETE_EQUATIONS if scalars.discrete[rows[0]] else Category.EQUATIONS
            output.emit(category, take(residuals, rows), origin, scope.instance)

"""Scalar equations, and their way into the flat model."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from eqdsl.base.arrays import Array, partition
from eqdsl.base.diagnostics import Span
from eqdsl.flatten.refusals import unsupported
from eqdsl.flatten.state.output import Category
from eqdsl.flatten.state.scope import Scope
from eqdsl.flatten.values import REAL, STRING, Term, Value, scalar_pairs, spread
from eqdsl.ir.model import Origin


class Scalars(NamedTuple):
    """Scalar equations `left = right`, as flat arrays."""

    left: Array  # arena nodes
    right: Array
    discrete: Array  # not of type Real, or set in a when clause
    tags: Array
    span: Span

    def take(self, index: Array) -> Scalars:
        return Scalars(self.left[index], self.right[index], self.discrete[index], self.tags[index], self.span)


def commit(found: list[Scalars], scope: Scope, initial: bool = False) -> None:
    context = scope.context
    for left, right, discrete, _, span in found:
        residuals = context.arena.apply("sub", left, right, span=span)
        for rows in partition(discrete):
            category = Category.DISCRETE_EQUATIONS if discrete[rows[0]] else Category.EQUATIONS
            if initial:
                category = Category.INITIAL_EQUATIONS
            context.output.emit(
                category,
                Value(residuals[rows], REAL, True),
                Origin(span),
                None if initial else scope.instance,
            )


def equate(left: Term, right: Term, scope: Scope, span: Span) -> list[Scalars]:
    found: list[Scalars] = []
    if 0 in left.shape and 0 in right.shape:
        return found
    for sides in scalar_pairs(left, right, "the two sides", span):
        if sides[0].type == STRING:
            raise unsupported("an equation between strings", span, "use a String parameter")
        first, second = (spread(scope.algebra.nodes(side), len(scope)) for side in sides)
        if first.size:
            discrete = np.full(first.size, REAL not in (sides[0].type, sides[1].type))
            tags = np.repeat(scope.rows if scope.tags is None else scope.tags, first[0].size)
            found.append(Scalars(first.ravel(), second.ravel(), discrete, tags, span))
    return found

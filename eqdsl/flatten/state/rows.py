"""Does work on all rows of a scope at once, and splits the rows only where they differ in structure."""

from __future__ import annotations

from collections.abc import Callable
from typing import TypeVar

import numpy as np

from eqdsl.base import limits
from eqdsl.base.arrays import Array, Indices, join, partition
from eqdsl.base.diagnostics import Span
from eqdsl.flatten.state.scope import Scope
from eqdsl.flatten.values import NotUniform, Term, spread

T = TypeVar("T")


def by_rows(scope: Scope, work: Callable[[Scope], T]) -> list[tuple[Indices, T]]:
    """The result for each group of like rows. Work that finds its rows unlike is undone, and tried on each part."""
    context = scope.context
    done: list[tuple[Indices, T]] = []
    pending = [np.arange(len(scope))]
    while pending:
        rows = pending.pop()
        part = scope if len(rows) == len(scope) else scope.take(rows)
        emitted_before = len(context.output.emitted)
        hidden_before = len(context.symbols.hidden)
        try:
            done.append((rows, work(part)))
        except NotUniform as uneven:
            del context.output.emitted[emitted_before:]
            del context.symbols.hidden[hidden_before:]
            groups = partition(np.nan_to_num(uneven.keys))
            passes = len(done) + len(pending) + len(groups)
            limits.check("unrolling", passes, "the number of loop passes that differ", scope.frame.definition.span)
            assert len(groups) > 1 and len(uneven.keys) == len(rows)
            pending += [rows[group] for group in reversed(groups)]
    return done


def gather_rows(scope: Scope, work: Callable[[Scope], Term], span: Span) -> Term:
    """As `by_rows`, for work that gives a value of the same shape in every row."""
    parts = by_rows(scope, work)
    terms = [term for _, term in parts]
    if len(terms) == 1:
        return terms[0]
    order = np.argsort(join(rows for rows, _ in parts))
    shapes = list({term.shape for term in terms})
    if len(shapes) > 1:
        shape_of_row = join(np.full(len(rows), shapes.index(term.shape)) for rows, term in parts)
        raise NotUniform(shape_of_row[order])

    def assemble(arrays: list[Array]) -> Array:
        pieces = [spread(array, len(rows)) for array, (rows, _) in zip(arrays, parts, strict=True)]
        return np.concatenate(pieces)[order]

    return scope.algebra.combine(terms, assemble, span, align=False)

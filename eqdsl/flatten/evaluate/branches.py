"""The walk over the branches of an `if`, for expressions, equations, statements and connections alike."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Generic, NamedTuple, TypeVar

from eqdsl.flatten.instances import static
from eqdsl.flatten.state.scope import Scope
from eqdsl.flatten.values import Value
from eqdsl.ir.arena import Variability
from eqdsl.syntax import tree

Body = TypeVar("Body")


class Branch(NamedTuple, Generic[Body]):
    test: Value | None  # None for the last branch, which is taken if no test before it holds
    body: Body
    scope: Scope  # guarded by its own test, and by the failure of those before it


def live_branches(
    branches: Sequence[tuple[tree.Expression, Body]], otherwise: Body, scope: Scope, settle_up_to: Variability
) -> Iterator[Branch[Body]]:
    """The branches that the run may take.

    A test is settled while compiling if its variability is `settle_up_to` or less. A false one drops its branch, and
    a true one drops all later branches. If every test is settled, the one branch that is left has `scope` itself.
    """
    for node, body in branches:
        test = scope.condition(node)
        truth = static.decided(test, scope, node.span, settle_up_to)
        if truth is None:
            yield Branch(test, body, scope.under(test))
            scope = scope.under(scope.algebra.negate(test))
        elif truth:
            yield Branch(None, body, scope)
            return
    yield Branch(None, otherwise, scope)

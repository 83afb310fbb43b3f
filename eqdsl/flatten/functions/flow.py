"""What statements and loops share: the marks of `break` and `return`, and the merging of branches."""

from __future__ import annotations

from collections.abc import Callable

from eqdsl.base import limits
from eqdsl.base.diagnostics import Span
from eqdsl.flatten.state.scope import Scope
from eqdsl.flatten.values import BOOLEAN, FALSE, Term, Value
from eqdsl.syntax import tree

# Locals that say whether `break` or `return` has been passed. No name in a model can clash with them.
BROKEN = "$break"
RETURNED = "$return"

PASSES_BETWEEN_LIMIT_CHECKS = 100

Execute = Callable[[tree.Body, Scope], None]  # runs statements, and changes the scope's locals in place


def spend(scope: Scope, span: Span) -> None:
    """Counts one more loop pass or call that is written out."""
    scope.budget[0] += 1
    if scope.budget[0] % PASSES_BETWEEN_LIMIT_CHECKS == 0:
        limits.check("unrolling", scope.budget[0], "the number of unrolled passes", span)


def still_going(scope: Scope) -> Value:
    """Whether neither `break` nor `return` has been passed."""
    broken = scope.locals.get(BROKEN, FALSE)
    returned = scope.locals.get(RETURNED, FALSE)
    assert isinstance(broken, Value) and isinstance(returned, Value)
    return scope.algebra.negate(scope.algebra.apply("or", BOOLEAN, broken, returned))


def merge(test: Value, yes: dict[str, Term], no: dict[str, Term], scope: Scope, span: Span) -> None:
    """Sets each local of the scope to a choice between its values in two branches."""
    for name in {**no, **yes}:
        scope.locals[name] = scope.algebra.choose(test, yes.get(name, FALSE), no.get(name, FALSE), span)


def assigned_names(body: tree.Body) -> list[str]:
    """The locals that statements assign to, wholly or in part."""
    names = []
    for node in tree.walk(body):
        if isinstance(node, tree.Assignment):
            targets = node.target.items if isinstance(node.target, tree.Outputs) else (node.target,)
            names += [target.parts[0].name for target in targets if isinstance(target, tree.Reference)]
    return list(dict.fromkeys(names))


def names_in(syntax: object) -> list[str]:
    """The first part of each name in a piece of the syntax tree."""
    references = (node for node in tree.walk(syntax) if isinstance(node, tree.Reference))
    return list(dict.fromkeys(reference.parts[0].name for reference in references))


def names_in_subscripts(syntax: object) -> set[str]:
    subscripted = (node for node in tree.walk(syntax) if isinstance(node, tree.Part | tree.Subscripted))
    return {name for node in subscripted for name in names_in(node.subscripts)}

"""Reads all passes of a `for` loop at once, as rows, if no pass depends on an earlier one.

This is how a function fills or sums a large table: the body is read once and numpy does the rest. It is possible if
each variable that the body assigns is one of these.

| Kind | Written as | In the rows |
|---|---|---|
| an array of which each pass has its own part | `A[i, j] := ...`, with the same `i` at every use | that part |
| a total | `s := s + e`, or with `-`, `*`, `min`, `max` | each pass's share, combined afterwards |
| a temporary | assigned in every pass before it is read | its own copy; the last one is kept |

Only a scalar is a total under `*`, since the product of arrays is not taken element by element.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, field, fields, replace
from typing import Any

import numpy as np

from eqdsl.base.arrays import Array
from eqdsl.base.diagnostics import EqdslError
from eqdsl.flatten.evaluate import subscripts
from eqdsl.flatten.functions import flow
from eqdsl.flatten.functions.flow import Execute
from eqdsl.flatten.state.rows import gather_rows
from eqdsl.flatten.state.scope import Scope
from eqdsl.flatten.values import INTEGER, REAL, STRING, Record, Term, Type, Value, spread, values_in
from eqdsl.syntax import tree

NEUTRAL = {"add": 0.0, "mul": 1.0, "min": math.inf, "max": -math.inf}
OPERATION_OF_SIGN = {"+": "add", "-": "add", "*": "mul"}
MAX_COPIED_SCALARS = 5_000_000  # in the copies of locals that the passes need


@dataclass
class Plan:
    """What each assigned variable is."""

    # For each array, a subscript for each dimension: that of the pass, or None where the pass has the whole length.
    parts: dict[str, tuple[tree.Expression | None, ...]] = field(default_factory=dict)
    totals: dict[str, str] = field(default_factory=dict)  # the operation of each
    temporaries: list[str] = field(default_factory=list)


def run_at_once(loop: tree.For, values: Term, scope: Scope, execute: Execute) -> bool:
    """Changes the scope's locals as the loop does. False, with nothing changed, if its passes are not independent."""
    passes = values.shape[0]
    plan = _plan(loop, passes, scope)
    if plan is None:
        return False
    rows = len(scope)
    used = [name for name in flow.names_in(loop.body) if name in scope.locals and name not in plan.parts]
    copied = (value for name in used for value in values_in(scope.locals[name]) if len(value.data) > 1)
    if passes * sum(value.data.size for value in copied) > MAX_COPIED_SCALARS:
        return False
    inner = replace(scope, locals={name: scope.locals[name] for name in used}).repeated(passes)
    inner.locals[loop.iterators[0].name] = values.map(lambda data: spread(data, rows).reshape(-1, *data.shape[2:]))
    places = {name: _places(_value(scope, name), part, inner, rows) for name, part in plan.parts.items()}
    offsets = {name: found for name, found in places.items() if found is not None}
    if len(offsets) < len(places):
        return False
    for name, found in offsets.items():
        whole = _value(scope, name)
        inner.locals[name] = whole._replace(data=spread(whole.data, rows).ravel()[found])
    for name, op in plan.totals.items():
        inner.locals[name] = Value(np.full((1, *scope.locals[name].shape), NEUTRAL[op]), scope.locals[name].type)
    body = _without_own_subscripts(loop.body, plan)
    changed = [*plan.parts, *plan.totals, *plan.temporaries]

    def run(part: Scope) -> Term:
        part = replace(part, locals=dict(part.locals))
        execute(body, part)
        return Record({name: part.locals[name] for name in changed}, (), Type("locals"))

    results = gather_rows(inner, run, loop.span)
    assert isinstance(results, Record)
    for name, term in results.fields.items():
        by_pass = term.map(lambda data: spread(data, len(inner)).reshape(rows, passes, *data.shape[1:]))
        if name in offsets:
            scope.locals[name] = _with_parts(_value(scope, name), offsets[name], by_pass, scope, loop)
        elif name in plan.totals:
            assert isinstance(by_pass, Value)
            shares = scope.algebra.reduce(plan.totals[name], by_pass.map(lambda d: np.moveaxis(d, 1, -1)), loop.span)
            scope.locals[name] = scope.algebra.apply(plan.totals[name], term.type, _value(scope, name), shares)
        else:
            scope.locals[name] = by_pass.map(lambda data: data[:, -1])
    return True


def _value(scope: Scope, name: str) -> Value:
    value = scope.locals[name]
    assert isinstance(value, Value)
    return value


def _places(whole: Value, part: tuple[tree.Expression | None, ...], inner: Scope, rows: int) -> Array | None:
    """For each pass, the offsets of its part among all rows of the array. None if parts overlap or may do so."""
    span = next(node for node in part if node).span
    try:
        chosen = subscripts.read(tuple(node or tree.Colon(span) for node in part), whole.shape, inner)
    except EqdslError:
        return None  # as `v[i - 1]` in a pass that skips it. A true fault comes again when the passes are written out
    if any(value.symbolic or (node and value.shape) for node, value in zip(part, chosen, strict=True)):
        return None
    offsets = spread(subscripts.offsets_of(chosen, whole.shape), len(inner))
    row_starts = np.repeat(np.arange(rows), len(inner) // rows) * math.prod(whole.shape)
    offsets = offsets + row_starts.reshape(-1, *[1] * (offsets.ndim - 1))
    return offsets if len(np.unique(offsets)) == offsets.size else None


def _with_parts(whole: Value, offsets: Array, parts: Term, scope: Scope, loop: tree.For) -> Term:
    def put(arrays: list[Array]) -> Array:
        result = spread(arrays[0], len(scope)).copy()
        result.reshape(-1)[offsets.ravel()] = arrays[1].ravel()
        return result

    return scope.algebra.combine([whole, parts], put, loop.span)


# Finding out whether the passes are independent


def _plan(loop: tree.For, passes: int, scope: Scope) -> Plan | None:
    nodes = list(tree.walk(loop.body))
    if any(isinstance(node, tree.Jump | tree.While | tree.When) for node in nodes):
        return None
    iterator = loop.iterators[0].name
    assigned = flow.assigned_names(loop.body)
    inner_iterators = {node.name for node in nodes if isinstance(node, tree.Iterator)}
    if iterator in inner_iterators or inner_iterators.intersection(assigned):
        return None
    plan = Plan()
    for name in assigned:
        term = scope.locals.get(name)
        if term is None or term.type == STRING:
            return None
        uses = [node for node in nodes if isinstance(node, tree.Reference) and node.parts[0].name == name]
        part = _own_part(uses, iterator, inner_iterators.union(assigned))
        total = _total(name, uses, nodes)
        if part and isinstance(term, Value):
            plan.parts[name] = part
        elif total and term.type in (REAL, INTEGER) and not (total == "mul" and term.shape):
            plan.totals[name] = total
        elif (
            _is_temporary(name, loop.body, {iterator, *assigned})
            and passes * len(scope) * math.prod(term.shape) < MAX_COPIED_SCALARS
        ):
            plan.temporaries.append(name)
        else:
            return None
    return plan


def _own_part(uses: list[tree.Reference], iterator: str, changing: set[str]) -> tuple[tree.Expression | None, ...]:
    """The subscripts that have the iterator in them and are the same at every use. Empty if there are none."""
    part = []
    for column in zip(*(use.parts[0].subscripts for use in uses), strict=False):
        names = flow.names_in(column[0])
        is_own = iterator in names and changing.isdisjoint(names)
        is_same = len({node.span.source.text[node.span.start : node.span.end].replace(" ", "") for node in column}) == 1
        part.append(column[0] if is_own and is_same else None)
    return tuple(part) if any(part) else ()


def _total(name: str, uses: list[tree.Reference], nodes: list[tree.Node]) -> str | None:
    """The operation, if the variable stands only in statements such as `s := s + e`."""

    def is_whole(node: tree.Expression) -> bool:
        return isinstance(node, tree.Reference) and str(node) == name and not node.parts[0].subscripts

    operations = []
    for node in nodes:
        if not isinstance(node, tree.Assignment) or not is_whole(node.target):
            continue
        value = node.value
        if isinstance(value, tree.Binary) and is_whole(value.chain()[0].left):
            signs = {OPERATION_OF_SIGN.get(link.operator) for link in value.chain()}
            operations.append(signs.pop() if len(signs) == 1 else None)
        elif isinstance(value, tree.Call) and str(value.function) in ("min", "max") and len(value.arguments) == 2:
            operations.append(str(value.function) if any(map(is_whole, value.arguments)) else None)
    if len(uses) != 2 * len(operations) or len(set(operations)) != 1:
        return None
    return operations[0]


def _is_temporary(name: str, body: tree.Body, changing: set[str]) -> bool:
    """Whether the first statement that mentions the variable assigns all of it, in every pass, without reading it.

    An inner loop whose range has a `changing` name in it may be empty in some passes.
    """
    for statement in body:
        if name not in flow.names_in(statement):
            continue
        if isinstance(statement, tree.Assignment):
            target = statement.target
            is_whole = isinstance(target, tree.Reference) and str(target) == name and not target.parts[0].subscripts
            return is_whole and name not in flow.names_in(statement.value)
        if isinstance(statement, tree.If):
            branches = [*(branch for _, branch in statement.branches), statement.otherwise]
            is_tested = name in flow.names_in([test for test, _ in statement.branches])
            return not is_tested and all(_is_temporary(name, branch, changing) for branch in branches)
        if isinstance(statement, tree.For):
            is_alike = changing.isdisjoint(flow.names_in(statement.iterators))
            return is_alike and _is_temporary(name, statement.body, changing)
        return False
    return False


def _without_own_subscripts(syntax: Any, plan: Plan) -> Any:
    """A copy of a piece of the syntax tree, in which each array's name means the pass's part of it."""
    if isinstance(syntax, tuple):
        return tuple(_without_own_subscripts(item, plan) for item in syntax)
    if isinstance(syntax, dict):
        return {key: _without_own_subscripts(item, plan) for key, item in syntax.items()}
    if not isinstance(syntax, tree.Node) or plan.parts.keys().isdisjoint(flow.names_in(syntax)):
        return syntax
    node: Any = syntax
    node = replace(
        node, **{each.name: _without_own_subscripts(getattr(node, each.name), plan) for each in fields(node)}
    )
    if isinstance(node, tree.Reference) and node.parts[0].name in plan.parts:
        first = node.parts[0]
        node.parts = (replace(first, subscripts=tuple(_other_subscripts(first, plan))), *node.parts[1:])
    return node


def _other_subscripts(part: tree.Part, plan: Plan) -> Iterator[tree.Expression]:
    own = plan.parts[part.name]
    return (node for axis, node in enumerate(part.subscripts) if axis >= len(own) or own[axis] is None)

"""Walks expression graphs, and computes their values with numpy or with CasADi."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from eqdsl.ir.operations import OPERATIONS

Node = Any  # an `Expr`, which cannot be named here, since it is built on this file

# From the slot of a block's first symbol and the block's size, its entries.
BlockReader = Callable[[int, int], Any]


def nodes_of(roots: Iterable[Node]) -> list[Node]:
    """Every node of these graphs once, operands first."""
    order: list[Node] = []
    seen: set[Node] = set()
    stack: list[tuple[Node | None, Any]] = [(None, iter(roots))]
    while stack:
        node, pending = stack[-1]
        for operand in pending:
            if operand not in seen:
                seen.add(operand)
                stack.append((operand, iter(operand.args)))
                break
        else:
            stack.pop()
            if node is not None:
                order.append(node)
    return order


class Arithmetic(NamedTuple):
    """A way to compute: on numbers, or on CasADi's symbols."""

    constant: Callable[[float], Any]
    operations: Mapping[str, Callable[..., Any]]
    call: Callable[[Any, list[Any]], Sequence[Any]]


NUMPY = Arithmetic(
    constant=float,
    operations={
        **{name: operation.numpy for name, operation in OPERATIONS.items()},
        "entries": lambda *entries: np.stack(np.broadcast_arrays(*entries)),
    },
    call=lambda callee, operands: callee.evaluate(operands),
)


Conditions = frozenset[tuple[Node, bool]]  # conditions, each with the truth value that it must have


def needed_when(nodes: Sequence[Node], roots: Iterable[Node]) -> dict[Node, Conditions]:
    """For each node, conditions that hold whenever its value matters: those of the branches round all its uses.

    `nodes` is `nodes_of(roots)`. A condition always comes earlier in it than the nodes that it guards.
    """
    needed: dict[Node, Conditions] = dict.fromkeys(roots, frozenset())
    for node in reversed(nodes):
        for position, operand in enumerate(node.args):
            conditions = needed[node]
            if position and node.op in ("if", "and", "or"):
                truth = position == 1 and node.op != "or"
                conditions |= {(node.args[0], truth)}
            known = needed.setdefault(operand, conditions)
            if known is not conditions:
                needed[operand] = known & conditions
    return needed


CallKey = tuple[Any, tuple[Node, ...]]  # what the nodes for the several results of one call have in common


def _call_conditions(nodes: Sequence[Node], roots: Sequence[Node]) -> dict[CallKey, list[tuple[Node, bool]]]:
    """For each call, the conditions that hold whenever one of its results matters, in the order of the nodes."""
    needed = needed_when(nodes, roots)
    common: dict[CallKey, Conditions] = {}
    for node in nodes:
        if node.op == "call":
            key = (node.value.callee, node.args)
            common[key] = common.get(key, needed[node]) & needed[node]
    position = {node: index for index, node in enumerate(nodes)}
    return {key: sorted(found, key=lambda item: (position[item[0]], item[1])) for key, found in common.items()}


def interpret(
    roots: Sequence[Node], arithmetic: Arithmetic, slots: Any, read_block: BlockReader | None = None
) -> dict[Node, Any]:
    """The value of each node. Both sides of an `if` are computed, but not a costly call that is not needed."""
    nodes = roots[0].nodes() if len(roots) == 1 else nodes_of(roots)
    values: dict[Node, Any] = {}
    calls: dict[CallKey, Sequence[Any]] = {}
    conditions = cache(lambda: _call_conditions(nodes, roots))

    def make_call(key: CallKey, operands: list[Any]) -> Sequence[Any]:
        callee = key[0]
        skippable = callee.skippable()
        if skippable is None or not conditions()[key]:
            return arithmetic.call(callee, operands)
        is_needed = arithmetic.constant(1.0)
        for condition, truth in conditions()[key]:
            holds = values[condition] if truth else arithmetic.operations["not"](values[condition])
            is_needed = arithmetic.operations["and"](is_needed, holds)
        return arithmetic.call(skippable, [is_needed, *operands])

    for node in nodes:
        operands = [values[operand] for operand in node.args]
        if node.op in arithmetic.operations:
            values[node] = arithmetic.operations[node.op](*operands)
        elif node.op == "slot":
            values[node] = slots[node.value]
        elif node.op == "const":
            values[node] = arithmetic.constant(node.value)
        elif node.op == "call":
            key = (node.value.callee, node.args)
            if key not in calls:
                calls[key] = make_call(key, operands)
            values[node] = calls[key][node.value.number]
        elif node.op == "block" and read_block:
            values[node] = read_block(node.args[0].value, node.value)
        elif node.op == "pair":
            values[node] = tuple(operands)
        else:
            raise ValueError(f"a {node.op} node has no value here")
    return values

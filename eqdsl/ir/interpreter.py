"""Walks expression graphs, and computes their values with numpy or with CasADi."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import cache, reduce
from typing import Any, NamedTuple

import numpy as np

from eqdsl.ir.operations import OPERATIONS

Node = Any  # an `Expr`, which cannot be named here, since it is built on this file

WHOLE_POWERS = (2, 3, 4)  # the common exponents that are defined for every base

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
    # For an arithmetic that is differentiated: from a condition and a value, that value or else zero. See `_Branches`.
    gate: Callable[[Any, Any], Any] | None = None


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


class _Branches:
    """What the branches of one graph mean for computing it.

    A costly call is skipped where its branch is not taken. And the reverse mode of differentiation would multiply the
    NaN of such a branch by zero, and hand it on to the branch's inputs; so these enter through gates, which stop it.
    """

    def __init__(
        self, nodes: Sequence[Node], roots: Sequence[Node], arithmetic: Arithmetic, values: dict[Node, Any]
    ) -> None:
        self.arithmetic = arithmetic
        self.values = values  # filled by the caller as it goes
        self.needed = needed_when(nodes, roots)
        self.position = {node: index for index, node in enumerate(nodes)}
        self.of_call: dict[CallKey, Conditions] = {}  # the conditions that all results of a call have in common
        self.risky: Conditions = frozenset()  # the branches in which a value can be undefined
        for node in nodes:
            conditions = self.needed[node]
            if node.op == "call":
                key = (node.value.callee, node.args)
                self.of_call[key] = self.of_call.get(key, conditions) & conditions
            if conditions and _can_be_undefined(node):
                self.risky |= conditions
        self._truths: dict[Conditions, Any] = {}
        self._gated: dict[tuple[Node, Conditions], Any] = {}

    def truth(self, conditions: Conditions) -> Any:
        """Whether all conditions hold."""
        if conditions not in self._truths:
            operations = self.arithmetic.operations
            truths = []
            for condition, wanted in sorted(conditions, key=lambda item: (self.position[item[0]], item[1])):
                truths.append(self.values[condition] if wanted else operations["not"](self.values[condition]))
            self._truths[conditions] = reduce(operations["and"], truths)
        return self._truths[conditions]

    def operand(self, operand: Node, conditions: Conditions) -> Any:
        """The value of an operand, for a node that is needed under these conditions."""
        entered = (conditions - self.needed[operand]) & self.risky
        if not entered or self.arithmetic.gate is None or operand.op in ("const", "block", "entries"):
            return self.values[operand]
        if (operand, entered) not in self._gated:
            self._gated[operand, entered] = self.arithmetic.gate(self.truth(entered), self.values[operand])
        return self._gated[operand, entered]


def _can_be_undefined(node: Node) -> bool:
    if node.op == "call":
        return True
    domain = OPERATIONS[node.op].domain if node.op in OPERATIONS else None
    if domain is None or all(node.args[position].op == "const" for position in domain.operands):
        return False
    return not (node.op == "pow" and node.args[1].op == "const" and node.args[1].value in WHOLE_POWERS)


def interpret(
    roots: Sequence[Node], arithmetic: Arithmetic, slots: Any, read_block: BlockReader | None = None
) -> dict[Node, Any]:
    """The value of each node. Both sides of an `if` are computed, but not a costly call that is not needed."""
    nodes = roots[0].nodes() if len(roots) == 1 else nodes_of(roots)
    values: dict[Node, Any] = {}
    calls: dict[CallKey, Sequence[Any]] = {}
    branches = cache(lambda: _Branches(nodes, roots, arithmetic, values))
    has_gates = arithmetic.gate is not None and any(node.op == "if" for node in nodes)

    def make_call(key: CallKey) -> Sequence[Any]:
        callee, args = key
        operands = [values[operand] for operand in args]
        skippable = callee.skippable()
        if skippable and branches().of_call[key]:
            return arithmetic.call(skippable, [branches().truth(branches().of_call[key]), *operands])
        if has_gates:
            operands = [branches().operand(operand, branches().of_call[key]) for operand in args]
        return arithmetic.call(callee, operands)

    for node in nodes:
        if node.op in arithmetic.operations:
            if has_gates and node.op != "entries":
                operands = [branches().operand(operand, branches().needed[node]) for operand in node.args]
            else:
                operands = [values[operand] for operand in node.args]
            values[node] = arithmetic.operations[node.op](*operands)
        elif node.op == "slot":
            values[node] = slots[node.value]
        elif node.op == "const":
            values[node] = arithmetic.constant(node.value)
        elif node.op == "call":
            key = (node.value.callee, node.args)
            if key not in calls:
                calls[key] = make_call(key)
            values[node] = calls[key][node.value.number]
        elif node.op == "block" and read_block:
            values[node] = read_block(node.args[0].value, node.value)
        elif node.op == "pair":
            values[node] = tuple(values[operand] for operand in node.args)
        else:
            raise ValueError(f"a {node.op} node has no value here")
    return values

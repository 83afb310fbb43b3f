"""Expression templates: shared, immutable graphs over numbered slots. Equal graphs are the same object."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Any, TypeVar
from weakref import WeakValueDictionary

import numpy as np

T = TypeVar("T")

ELEMENTARY: dict[str, Callable[..., Any]] = {
    **{name: getattr(np, name) for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh", "exp", "log")},
    "asin": np.arcsin,
    "acos": np.arccos,
    "atan": np.arctan,
    "log10": np.log10,
    "sqrt": np.sqrt,
}
# Truth values are the numbers 0 and 1.
OPERATIONS: dict[str, Callable[..., Any]] = {
    **ELEMENTARY,
    "add": np.add,
    "sub": np.subtract,
    "mul": np.multiply,
    "div": np.divide,
    "neg": np.negative,
    "pow": np.power,
    "atan2": np.arctan2,
    "abs": np.abs,
    "sign": np.sign,
    "floor": np.floor,
    "min": np.minimum,
    "max": np.maximum,
    "and": np.minimum,
    "or": np.maximum,
    "lt": lambda a, b: np.less(a, b) * 1.0,
    "le": lambda a, b: np.less_equal(a, b) * 1.0,
    "eq": lambda a, b: np.equal(a, b) * 1.0,
    "not": lambda a: 1.0 - a,
    "if": np.where,
}
# `der` and `pre` last until the structure stage; `pair` ties two expressions to the same slots.
MARKERS = ("der", "pre", "pair")
STEPWISE = frozenset({"lt", "le", "eq", "and", "or", "not", "floor", "sign"})
SIGNS = {"add": "+", "sub": "-", "mul": "*", "div": "/", "pow": "^", "lt": "<", "le": "<=", "eq": "=="}


class Expr:
    _known: WeakValueDictionary[tuple[Any, ...], Expr] = WeakValueDictionary()
    op: str
    args: tuple[Expr, ...]
    value: Any  # a constant's number or a slot's index

    def __new__(cls, op: str, args: tuple[Expr, ...] = (), value: Any = None) -> Expr:
        key = (op, args, value if value == value else "nan")
        expr = cls._known.get(key)
        if expr is None:
            expr = cls._known[key] = super().__new__(cls)
            expr.op, expr.args, expr.value = op, args, value
        return expr

    def nodes(self) -> list[Expr]:
        """Every node once, operands first."""
        return [*self._below, self]

    @cached_property
    def _below(self) -> list[Expr]:
        # Not recursive, since an unrolled loop makes a deep graph.
        order: list[Expr] = []
        seen = {self}
        stack = [(self, iter(self.args))]
        while stack:
            node, pending = stack[-1]
            for operand in pending:
                if operand not in seen:
                    seen.add(operand)
                    stack.append((operand, iter(operand.args)))
                    break
            else:
                order.append(node)
                stack.pop()
        return order[:-1]

    @cached_property
    def slots(self) -> tuple[int, ...]:
        """The slots in use, in order of appearance."""
        return tuple(node.value for node in self.nodes() if node.op == "slot")

    def fold(self, visit: Callable[[Expr, list[T]], T]) -> T:
        """Calls `visit(node, results for its operands)` from the leaves up."""
        results: dict[Expr, T] = {}
        for node in self.nodes():
            results[node] = visit(node, [results[operand] for operand in node.args])
        return results[self]

    def replace(self, replacements: Mapping[Expr, Expr]) -> Expr:
        return self.fold(lambda node, args: replacements.get(node) or rebuild(node, args))

    def evaluate(self, slots: Any) -> Any:
        with np.errstate(all="ignore"):
            return self.fold(lambda node, args: compute(node, args, slots))

    def format(self, names: Sequence[str] | None = None) -> str:
        def show(node: Expr, args: list[str]) -> str:
            if node.op == "slot":
                return names[node.value] if names else f"${node.value}"
            if node.op == "const":
                return f"{node.value:g}"
            if node.op in SIGNS:
                return f"({args[0]} {SIGNS[node.op]} {args[1]})"[:400]
            return f"{node.op}({', '.join(args)})"[:400]

        return self.fold(show)

    __repr__ = format

    def __add__(self, other: Expr) -> Expr:
        return apply("add", self, other)

    def __sub__(self, other: Expr) -> Expr:
        return apply("sub", self, other)

    def __mul__(self, other: Expr) -> Expr:
        return apply("mul", self, other)

    def __truediv__(self, other: Expr) -> Expr:
        return apply("div", self, other)

    def __neg__(self) -> Expr:
        return apply("neg", self)


def const(value: float) -> Expr:
    return Expr("const", (), float(value) + 0.0)


def slot(index: int) -> Expr:
    return Expr("slot", (), int(index))


def pair(first: Expr, second: Expr) -> Expr:
    return Expr("pair", (first, second))


ZERO, ONE, MINUS_ONE = const(0), const(1), const(-1)


def compute(node: Expr, args: list[Any], slots: Sequence[Any] | Mapping[int, Any]) -> Any:
    if node.op == "slot":
        return slots[node.value]
    if node.op == "const":
        return node.value
    return tuple(args) if node.op == "pair" else OPERATIONS[node.op](*args)


def rebuild(node: Expr, args: list[Expr]) -> Expr:
    return node if tuple(args) == node.args else apply(node.op, *args)


def apply(op: str, *args: Expr) -> Expr:
    """Builds a node, with only those simplifications that leave every finite result as it was."""
    if op in OPERATIONS and all(operand.op == "const" for operand in args):
        with np.errstate(all="ignore"):
            return const(OPERATIONS[op](*(operand.value for operand in args)))
    return _simplified(op, *args) or Expr(op, args)


def _simplified(op: str, a: Expr, b: Expr | None = None, c: Expr | None = None) -> Expr | None:
    if b is None:
        if op in ("neg", "not") and a.op == op:
            return a.args[0]
        return {"der": ZERO, "pre": a}.get(op) if a.op == "const" else None
    if op == "if":
        return (b if a.value else c) if a.op == "const" else b if b is c else None
    if op in ("add", "mul", "and", "or"):
        neutral, absorbing = {"add": (ZERO, None), "or": (ZERO, ONE)}.get(op, (ONE, ZERO))
        for this, other in ((a, b), (b, a)):
            if this is neutral or this is absorbing:
                return other if this is neutral else this
            if op == "mul" and this is MINUS_ONE:
                return -other
    elif op == "sub":
        return a if b is ZERO else -b if a is ZERO else ZERO if a is b else None
    elif op == "div":
        return a if b is ONE else -a if b is MINUS_ONE else None
    elif op == "pow":
        return a if b is ONE else ONE if b is ZERO else None
    return None

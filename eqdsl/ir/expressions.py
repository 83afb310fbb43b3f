"""Expression templates: shared, immutable graphs over numbered slots.

Nodes are hash-consed: equal graphs are the same object, so `is` compares them and they are cheap dictionary keys.
Nothing here is recursive, since an unrolled loop makes a graph deeper than Python's stack.

| `op` | `args` | `value` |
|---|---|---|
| a name in `OPERATIONS` | its operands | |
| `const` | | the number |
| `slot` | | its index: the column of a family's symbols that it reads |
| `call` | any number of operands | an `Output`: the callee, and which of its results this is |
| `block` | the slot of its first symbol | its size. It stands for consecutive parameters, as an operand of a call |
| `entries` | the parameters of a block, one by one | It takes the place of a block inside a callee |
| `der`, `pre` | one operand | They last until the structure stage gives them symbols |
| `pair` | two expressions over the same slots | |
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple, TypeVar
from weakref import WeakValueDictionary

import numpy as np

from eqdsl.base.arrays import Values
from eqdsl.ir import operations
from eqdsl.ir.interpreter import NUMPY, BlockReader, Conditions, interpret, nodes_of
from eqdsl.ir.operations import Break, Operation

T = TypeVar("T")

MARKERS = ("der", "pre", "pair")
MAX_TEXT_LENGTH = 400  # written out, a graph with shared nodes can be exponentially long


class Switch(NamedTuple):
    """A place where an expression is not smooth."""

    kind: Break
    function: Expr  # changes its sign there


class Callee(ABC):
    """What a call node calls: a compiled function, an iteration or a table. It may have several results.

    A callee is immutable, hashable and picklable, and equals its unpickled copy.
    """

    name: str  # for messages

    @abstractmethod
    def evaluate(self, operands: Sequence[Any]) -> Sequence[Values]:
        """All results, from numbers or arrays that broadcast. The entries of a block are along an extra first axis."""

    @abstractmethod
    def lower(self, operands: Sequence[Any]) -> Sequence[Any]:
        """All results as columns of SX, which CasADi can differentiate to any order and write as C.

        An operand is a column with one element for each row of a family, or a single one for all rows. A block has
        a column of its entries for each row, or a single one.
        """

    @abstractmethod
    def partial(self, output: int, position: int, operands: Sequence[Expr]) -> Expr:
        """The derivative of one result in one operand, usually another call."""

    def is_smooth_in(self, output: int, position: int) -> bool:
        """False if that derivative is zero wherever it exists."""
        return True

    def switches(self, output: int, operands: Sequence[Expr]) -> Sequence[Switch]:
        """The kinks and jumps of one result."""
        return ()

    def margins(self, output: int, operands: Sequence[Expr]) -> Sequence[Expr]:
        """Expressions that are negative where the operands are outside the domain of one result."""
        return ()

    def skippable(self) -> Callee | None:
        """For a costly callee, its twin with one more operand in front. If that is false, the twin gives zeros."""
        return None

    def fault(self, output: int, operands: Sequence[Any]) -> str:
        """In words, why a result is not finite for these numbers."""
        return f"an undefined result of {self.name}"


class Output(NamedTuple):
    """The data of a call node."""

    callee: Callee
    number: int  # which of the callee's results


class Expr:
    """A node, and the graph below it. Build one with `const`, `slot`, `apply`, `call` or Python's operators."""

    _known: WeakValueDictionary[tuple[Any, ...], Expr] = WeakValueDictionary()
    op: str
    args: tuple[Expr, ...]
    value: Any

    def __new__(cls, op: str, args: tuple[Expr, ...] = (), value: Any = None) -> Expr:
        is_nan = value != value  # it would never find itself again
        key = (op, args, "nan" if is_nan else value)
        expr = cls._known.get(key)
        if expr is None:
            expr = super().__new__(cls)
            expr.op = op
            expr.args = args
            expr.value = value
            cls._known[key] = expr
        return expr

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickles the graph as a flat list, so that its depth does not matter."""
        return _unpickle, (to_records([self])[0],)

    @property
    def operation(self) -> Operation | None:
        """The registry's record, or None for a leaf, a call, a block or a marker."""
        return operations.OPERATIONS.get(self.op)

    def nodes(self) -> list[Expr]:
        """Every node once, operands first."""
        return [*self._below, self]

    @cached_property
    def _below(self) -> list[Expr]:
        # Without the node itself, which would be a reference cycle.
        return nodes_of(self.args)

    @cached_property
    def slots(self) -> tuple[int, ...]:
        """The slots in use, in order of appearance."""
        return tuple(node.value for node in self.nodes() if node.op == "slot")

    @cached_property
    def blocks(self) -> tuple[tuple[int, int], ...]:
        """For each block in use, the slot of its first symbol and its size."""
        return tuple((node.args[0].value, node.value) for node in self.nodes() if node.op == "block")

    def fold(self, visit: Callable[[Expr, list[T]], T]) -> T:
        """Calls `visit(node, results for its operands)` from the leaves up."""
        return _fold(self.nodes(), visit)[self]

    def replace(self, replacements: Mapping[Expr, Expr]) -> Expr:
        """The graph with other nodes in place of some, simplified again."""
        return self.fold(lambda node, args: replacements.get(node) or rebuild(node, args))

    def evaluate(self, slots: Any, read_block: BlockReader | None = None) -> Any:
        """The value, with numpy. `slots[i]` is a number or an array; a `pair` gives a tuple."""
        return self.evaluate_nodes(slots, read_block)[self]

    def evaluate_nodes(self, slots: Any, read_block: BlockReader | None = None) -> dict[Expr, Any]:
        """As `evaluate`, with the value of every node."""
        with np.errstate(all="ignore"):
            return interpret([self], NUMPY, slots, read_block)

    def format(self, names: Sequence[str] | None = None) -> str:
        """Fully bracketed text, with these names for the slots."""

        def show(node: Expr, args: list[str]) -> str:
            if node.op == "slot":
                return names[node.value] if names else f"${node.value}"
            if node.op == "const":
                return f"{node.value:g}"
            if node.operation and node.operation.infix:
                return f"({args[0]} {node.operation.infix} {args[1]})"[:MAX_TEXT_LENGTH]
            name = node.value.callee.name if node.op == "call" else node.op
            if " " in name:
                return name  # a description, such as "the loop at Tank.eqm:12", whose operands mean nothing to a reader
            return f"{name}({', '.join(args)})"[:MAX_TEXT_LENGTH]

        return self.fold(show)

    __repr__ = format

    def apply(self, op: str, *others: Expr | float) -> Expr:
        """The operation with this node as its first operand."""
        return apply(op, self, *map(as_expr, others))

    def __add__(self, other: Expr | float) -> Expr:
        return apply("add", self, as_expr(other))

    def __radd__(self, other: float) -> Expr:
        return apply("add", const(other), self)

    def __sub__(self, other: Expr | float) -> Expr:
        return apply("sub", self, as_expr(other))

    def __rsub__(self, other: float) -> Expr:
        return apply("sub", const(other), self)

    def __mul__(self, other: Expr | float) -> Expr:
        return apply("mul", self, as_expr(other))

    def __rmul__(self, other: float) -> Expr:
        return apply("mul", const(other), self)

    def __truediv__(self, other: Expr | float) -> Expr:
        return apply("div", self, as_expr(other))

    def __rtruediv__(self, other: float) -> Expr:
        return apply("div", const(other), self)

    def __pow__(self, other: Expr | float) -> Expr:
        return apply("pow", self, as_expr(other))

    def __neg__(self) -> Expr:
        return apply("neg", self)


# Building


def const(value: float) -> Expr:
    return Expr("const", (), float(value) + 0.0)  # the sum turns -0.0 into 0.0


def as_expr(value: Expr | float) -> Expr:
    return value if isinstance(value, Expr) else const(value)


def slot(index: int) -> Expr:
    return Expr("slot", (), int(index))


def pair(first: Expr, second: Expr) -> Expr:
    return Expr("pair", (first, second))


def block(first: Expr, size: int) -> Expr:
    """The parameter in the slot `first`, and those that follow it."""
    return Expr("block", (first,), int(size))


ZERO = const(0)
ONE = const(1)
MINUS_ONE = const(-1)


def call(callee: Callee, operands: Iterable[Expr], output: int = 0) -> Expr:
    """One result of a callee."""
    args = tuple(operands)
    if all(operand.op == "const" for operand in args):
        with np.errstate(all="ignore"):
            return const(float(callee.evaluate([operand.value for operand in args])[output]))
    return Expr("call", args, Output(callee, output))


def apply(op: str, *args: Expr) -> Expr:
    """An operation or a marker, with only those simplifications that leave every finite result as it was."""
    operation = operations.OPERATIONS.get(op)
    if operation and all(operand.op == "const" for operand in args):
        with np.errstate(all="ignore"):
            return const(operation.numpy(*(operand.value for operand in args)))
    return _simplified(op, args) or Expr(op, args)


def build(op: str, args: Sequence[Expr], value: Any = None) -> Expr:
    """A node of any kind that has operands."""
    if op == "call":
        return call(value.callee, args, value.number)
    if op == "block":
        return block(args[0], value)
    return apply(op, *args)


def rebuild(node: Expr, args: Sequence[Expr]) -> Expr:
    """The same kind of node over other operands."""
    if tuple(args) == node.args:
        return node
    return build(node.op, args, node.value)


def _simplified(op: str, args: tuple[Expr, ...]) -> Expr | None:
    first = args[0]
    if op == "if":
        if first.op == "const":
            return args[1] if first.value else args[2]
        return args[1] if args[1] is args[2] else None
    if op in ("neg", "not") and first.op == op:
        return first.args[0]
    if op == "der" and first.op == "const":
        return ZERO
    if op == "pre" and first.op == "const":
        return first
    if op == "sub" and first is args[1]:
        return ZERO
    if op == "sub" and first is ZERO:
        return -args[1]
    if len(args) != 2:
        return None
    simpler = _without_constant(op, first, args[1])
    if simpler is None and op in _COMMUTATIVE:
        simpler = _without_constant(op, args[1], first)
    return simpler


_COMMUTATIVE = frozenset({"add", "mul", "and", "or"})
_NEUTRAL = {"add": ZERO, "sub": ZERO, "or": ZERO, "mul": ONE, "div": ONE, "pow": ONE, "and": ONE}
_ABSORBING = {"mul": ZERO, "and": ZERO, "or": ONE}


def _without_constant(op: str, left: Expr, right: Expr) -> Expr | None:
    """The result, if the right operand is a number that makes the operation needless."""
    if right is _NEUTRAL.get(op):
        return left
    if right is _ABSORBING.get(op):
        return right
    if right is MINUS_ONE and op in ("mul", "div"):
        return -left
    if right is ZERO and op == "pow":
        return ONE
    return None


# Walking several graphs at once


def _fold(nodes: Iterable[Expr], visit: Callable[[Expr, list[T]], T]) -> dict[Expr, T]:
    results: dict[Expr, T] = {}
    for node in nodes:
        results[node] = visit(node, [results[operand] for operand in node.args])
    return results


def replace_all(roots: Sequence[Expr], replacements: Mapping[Expr, Expr]) -> list[Expr]:
    """As `Expr.replace`, for graphs that share nodes."""
    results: dict[Expr, Expr] = _fold(nodes_of(roots), lambda node, args: replacements.get(node) or rebuild(node, args))
    return [results[root] for root in roots]


def only_if(conditions: Conditions, value: Expr, otherwise: Expr, position: Mapping[Expr, int]) -> Expr:
    """The value where all conditions hold. They are tested in the order of their positions."""
    for condition, truth in sorted(conditions, key=lambda item: (position[item[0]], item[1]), reverse=True):
        value = apply("if", condition, value, otherwise) if truth else apply("if", condition, otherwise, value)
    return value


def evaluate_all(roots: Sequence[Expr], slots: Any, read_block: BlockReader | None = None) -> list[Any]:
    """As `Expr.evaluate`, for graphs that share nodes."""
    with np.errstate(all="ignore"):
        values = interpret(roots, NUMPY, slots, read_block)
    return [values[root] for root in roots]


# Pickling

Record = tuple[str, tuple[int, ...], Any]  # a node's op, the positions of its operands among the records, its value


def to_records(roots: Sequence[Expr]) -> tuple[list[Record], list[int]]:
    """The graphs as a flat list, and the position of each root in it."""
    nodes = nodes_of(roots)
    position = {node: index for index, node in enumerate(nodes)}
    records = [(node.op, tuple(position[operand] for operand in node.args), node.value) for node in nodes]
    return records, [position[root] for root in roots]


def from_records(records: Iterable[Record]) -> list[Expr]:
    """The node of each record."""
    nodes: list[Expr] = []
    for op, positions, value in records:
        nodes.append(Expr(op, tuple(nodes[position] for position in positions), value))
    return nodes


def _unpickle(records: list[Record]) -> Expr:
    return from_records(records)[-1]


class Exprs(tuple[Expr, ...]):
    """Expressions that share many nodes, which are then pickled only once."""

    def __reduce__(self) -> tuple[Any, ...]:
        return _unpickle_all, to_records(self)


def _unpickle_all(records: list[Record], roots: list[int]) -> Exprs:
    nodes = from_records(records)
    return Exprs(nodes[position] for position in roots)

"""Where expressions live during flattening.

A scalar expression is a node number, so an array of expressions is an integer array, and numpy does all indexing
and broadcasting. Nodes that differ only in their symbols and numbers have the same *form*. The nodes of one form
become one template.
"""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Sequence
from enum import IntEnum
from typing import Any

import numpy as np
from numpy.typing import NDArray

from eqdsl.base import limits
from eqdsl.base.arrays import Array, Indices, Values, partition
from eqdsl.base.diagnostics import Span
from eqdsl.ir.expressions import MARKERS, Callee, Expr, Output, build, const, slot
from eqdsl.ir.operations import OPERATIONS

Nodes = NDArray[np.intp]  # numbers of nodes

OPS = ("symbol", "number", *OPERATIONS, *MARKERS, "call", "block")
OP_NUMBER = {op: number for number, op in enumerate(OPS)}
SYMBOL = OP_NUMBER["symbol"]
NUMBER = OP_NUMBER["number"]
CALL = OP_NUMBER["call"]
BLOCK = OP_NUMBER["block"]

# The forms of leaves. A number that simplifies a template has a form of its own.
SYMBOL_FORM = 0
NUMBER_FORM = 1
SPECIAL_NUMBER_FORMS = {0.0: 2, 1.0: 3, -1.0: 4, 2.0: 5}
LEAF_FORMS = 6

PLAIN_NUMBER = "<number>"  # the unit of what counts as a simple literal, whatever its value
INITIAL_CAPACITY = 1024
INLINE_OPERANDS = 3  # a node with more keeps them in a list of its own
COLUMNS: dict[str, Any] = {
    "op": np.int8,
    "arity": np.int32,
    "operands": (np.int32, INLINE_OPERANDS),
    "data": np.int32,
    "number": float,
    "form": np.int32,
    "variability": np.int8,
    "span": np.int32,
    "unit": np.int32,
}


class Variability(IntEnum):
    """When a value can change. An expression has the highest variability of its operands."""

    CONSTANT = 0
    COUNT = 1  # an Integer, Boolean or enumeration parameter
    PARAMETER = 2
    DISCRETE = 3
    CONTINUOUS = 4


class Arena:
    """The nodes, as columns of one table. A node's operands always have lower numbers than the node."""

    op: Array  # an index into OPS
    arity: Array
    # A symbol node has its symbol in the first place. A node with many operands has there where they start in
    # `_operand_lists`.
    operands: Array
    data: Array  # an index into `_data`: a call's Output or a block's size
    number: Array  # of a number node
    form: Array
    variability: Array
    span: Array  # an index into `spans`
    unit: Array  # an index into `units` where a unit is declared rather than derived, and 0 elsewhere

    def __init__(self) -> None:
        for name, dtype in COLUMNS.items():
            setattr(self, name, np.zeros(INITIAL_CAPACITY, dtype))
        self.size = 0
        self.spans: list[Span | None] = [None]
        self.units: list[str | None] = [None]
        self._forms: dict[tuple[int, ...], int] = {}
        self._data: list[Any] = [None]
        self._data_index: dict[Hashable, int] = {}
        self._operand_lists = np.zeros(INITIAL_CAPACITY, np.int32)
        self._operand_lists_size = 0

    # Adding nodes

    def symbols(self, first: int, count: int, variability: Variability) -> int:
        """Consecutive nodes for consecutive symbols. Returns the first node."""
        new = self._allocate(count)
        self.operands[new, 0] = np.arange(first, first + count)
        self.variability[new] = variability
        return int(new.start)

    def numbers(self, values: Values) -> Nodes:
        new = self._allocate(values.size)
        self.op[new] = NUMBER
        self.number[new] = values.ravel()
        if values.size == 1:
            self.form[new] = SPECIAL_NUMBER_FORMS.get(values.item(), NUMBER_FORM)
        else:
            self.form[new] = NUMBER_FORM
            for number, form in SPECIAL_NUMBER_FORMS.items():
                self.form[new][self.number[new] == number] = form
        return np.arange(new.start, new.stop).reshape(values.shape)

    def apply(self, op: str, *operands: Nodes, span: Span | None = None) -> Nodes:
        """An operation or a marker, element by element with broadcasting."""
        return self._add(OP_NUMBER[op], operands, 0, span)

    def call(self, callee: Callee, operands: Sequence[Nodes], output: int = 0, span: Span | None = None) -> Nodes:
        """One result of a callee, element by element with broadcasting."""
        return self._add(CALL, operands, self._attach(Output(callee, output)), span)

    def block(self, first: Nodes, size: int) -> Nodes:
        """An operand for a call: each of these parameters' symbol nodes, with the nodes that follow it."""
        return self._add(BLOCK, [first], self._attach(size), None)

    def with_unit(self, nodes: Nodes, unit: str) -> Nodes:
        """Copies of the nodes that have this unit ("" for any), whatever they are made of."""
        new = self._allocate(nodes.size)
        for name in COLUMNS:
            column = getattr(self, name)
            column[new] = column[nodes.ravel()]
        if unit not in self.units:
            self.units.append(unit)
        self.unit[new] = self.units.index(unit)
        return np.arange(new.start, new.stop).reshape(nodes.shape)

    def _add(self, code: int, operands: Sequence[Nodes], data: int, span: Span | None) -> Nodes:
        self.spans.append(span)
        if len(operands) <= INLINE_OPERANDS and all(operand.size == 1 for operand in operands):
            node = self._add_scalar(code, [operand.item() for operand in operands], data)
            return np.array(node, ndmin=max(operand.ndim for operand in operands))
        shape = np.broadcast_shapes(*{operand.shape for operand in operands})
        limits.check("array_size", np.prod(shape, dtype=float), "the size of this array expression", span)
        table = np.empty((*shape, len(operands)), np.int32)
        for position, operand in enumerate(operands):
            table[..., position] = operand
        table = table.reshape(-1, len(operands))
        new = self._allocate(len(table), span)
        self.op[new] = code
        self.arity[new] = len(operands)
        self.data[new] = data
        self.span[new] = len(self.spans) - 1
        self.variability[new] = np.ascontiguousarray(self.variability[table].T).max(axis=0)
        self._store_operands(new, table, span)
        forms = self.form[table]
        for rows in partition(forms):
            self.form[new.start + rows] = self._form(code, data, *forms[rows[0]].tolist())
        return np.arange(new.start, new.stop).reshape(shape)

    def _add_scalar(self, code: int, operands: list[int], data: int) -> int:
        """As `_add`, without the cost of numpy's array machinery."""
        new: int = self._allocate(1).start
        self.op[new] = code
        self.arity[new] = len(operands)
        self.data[new] = data
        self.span[new] = len(self.spans) - 1
        self.operands[new, : len(operands)] = operands
        self.variability[new] = max(map(self.variability.item, operands))
        self.form[new] = self._form(code, data, *map(self.form.item, operands))
        return new

    def _allocate(self, count: int, span: Span | None = None) -> slice:
        start = self.size
        self.size += count
        if self.size > len(self.op):
            limits.check("operations", self.size, "the number of operations in the model", span)
            for name, dtype in COLUMNS.items():
                column = np.zeros(2 * self.size, dtype)
                column[:start] = getattr(self, name)[:start]
                setattr(self, name, column)
        return slice(start, self.size)

    def _store_operands(self, new: slice, table: Array, span: Span | None) -> None:
        arity = table.shape[1]
        if arity <= INLINE_OPERANDS:
            self.operands[new, :arity] = table
            return
        start = self._operand_lists_size
        end = start + table.size
        if end > len(self._operand_lists):
            limits.check("operations", end, "the number of arguments in the model's calls", span)
            self._operand_lists = np.resize(self._operand_lists, 2 * end)
        self._operand_lists[start:end] = table.ravel()
        self._operand_lists_size = end
        self.operands[new, 0] = np.arange(start, end, arity)

    def _attach(self, data: Hashable) -> int:
        if data not in self._data_index:
            self._data_index[data] = len(self._data)
            self._data.append(data)
        return self._data_index[data]

    def _form(self, *key: int) -> int:
        return self._forms.setdefault(key, LEAF_FORMS + len(self._forms))

    # Reading nodes

    def op_of(self, node: int) -> str:
        return OPS[self.op.item(node)]

    def data_of(self, node: int) -> Any:
        """The Output of a call, the size of a block, and None for any other node."""
        return self._data[self.data.item(node)]

    def operands_of(self, node: int) -> list[int]:
        """The nodes that a node's value is computed from. For a block these are all its symbol nodes."""
        arity = self.arity.item(node)
        first = self.operands.item(node, 0)
        if arity > INLINE_OPERANDS:
            return self._operand_lists[first : first + arity].tolist()
        if self.op.item(node) == BLOCK:
            return list(range(first, first + self.data_of(node)))
        return self.operands[node].tolist()[:arity]

    def operand_columns(self, nodes: Nodes) -> list[Nodes]:
        """For nodes of one arity: their first operands, their second operands, and so on."""
        arity = self.arity.item(nodes[0])
        if arity <= INLINE_OPERANDS:
            return list(self.operands[nodes].T[:arity])
        return list(self._operand_lists[np.arange(arity)[:, np.newaxis] + self.operands[nodes, 0]])

    def symbol_of(self, nodes: Nodes) -> Array:
        """The symbol that each node is, or -1."""
        return np.where(self.op[nodes] == SYMBOL, self.operands[nodes, 0], -1)

    def compute(self, node: int, operands: Sequence[Any]) -> Any:
        """The number that a node has, from those of `operands_of(node)`. It is zero for a marker."""
        op = self.op_of(node)
        if op == "call":
            callee, output = self.data_of(node)
            return float(callee.evaluate(operands)[output])
        if op == "block":
            return np.array(operands)
        if op in MARKERS:
            return 0.0
        return float(OPERATIONS[op].numpy(*operands))

    # Recovering templates

    def templates(self, roots: Nodes) -> Iterator[tuple[Indices, Expr, Nodes]]:
        """For each form among the roots: their positions, the template, and for each root the leaf in each slot."""
        for positions in partition(self.form[roots]):
            expr, leaves = self._template(roots[positions].astype(np.int32))
            yield positions, expr, leaves

    def _template(self, roots: Array) -> tuple[Expr, Nodes]:
        """Walks the graphs of all roots in step, depth first. Each item is a column: one node for each root."""
        done: dict[bytes, Expr] = {}
        slots: dict[bytes, Expr] = {}
        leaves: list[Nodes] = []
        stack: list[tuple[Nodes, list[Nodes] | None]] = [(roots, None)]
        while stack:
            nodes, operands = stack.pop()
            key = nodes.tobytes()
            if key in done:
                continue
            first = nodes.item(0)
            code = self.op.item(first)
            if operands is not None:
                args = [done[operand.tobytes()] for operand in operands]
                done[key] = build(OPS[code], args, self.data_of(first))
            elif code == NUMBER and self._are_equal_numbers(nodes):
                done[key] = const(self.number.item(first))
            elif code in (SYMBOL, NUMBER):
                # Several nodes can stand for one symbol, with different units.
                identity = self.operands[nodes, 0].tobytes() if code == SYMBOL else b"numbers" + key
                if identity not in slots:
                    slots[identity] = slot(len(leaves))
                    leaves.append(nodes)
                done[key] = slots[identity]
            else:
                operands = self.operand_columns(nodes)
                stack.append((nodes, operands))
                stack.extend((operand, None) for operand in reversed(operands))
        return done[roots.tobytes()], np.array(leaves, dtype=int).reshape(len(leaves), len(roots)).T

    def _are_equal_numbers(self, nodes: Nodes) -> bool:
        return len(nodes) == 1 or bool((self.number[nodes] == self.number[nodes[0]]).all())

"""Where expressions live during flattening.

A scalar expression is a node number, so an array of expressions is an integer array and numpy does all
indexing and broadcasting. Nodes of the same form share a form number, from which templates are recovered.
"""

from __future__ import annotations

from collections.abc import Iterator
from enum import IntEnum
from typing import Any

import numpy as np

from eqdsl.base import limits
from eqdsl.base.arrays import Array, partition
from eqdsl.base.diagnostics import Span
from eqdsl.ir.expressions import MARKERS, OPERATIONS, Expr, apply, const, slot

OPS = ("symbol", "number", *OPERATIONS, *MARKERS)
OP_NUMBER = {op: number for number, op in enumerate(OPS)}
SYMBOL, NUMBER = 0, 1
# Numbers that simplify a template get a form of their own.
SPECIAL_NUMBERS = {0.0: 2, 1.0: 3, -1.0: 4, 2.0: 5}
PLAIN_NUMBER = "<number>"  # the unit of what counts as a simple literal, whatever its value
COLUMNS: dict[str, Any] = {
    "op": np.int8,
    "operands": (np.int32, 3),  # a symbol node holds its symbol here
    "number": float,
    "form": np.int32,
    "variability": np.int8,
    "span": np.int32,
    "unit": np.int32,  # set where a unit is declared rather than derived; 0 elsewhere
}


class Variability(IntEnum):
    CONSTANT = 0
    COUNT = 1  # an Integer, Boolean or enumeration parameter
    PARAMETER = 2
    DISCRETE = 3
    CONTINUOUS = 4


class Arena:
    op: Array
    operands: Array
    number: Array
    form: Array
    variability: Array
    span: Array
    unit: Array

    def __init__(self) -> None:
        for name, dtype in COLUMNS.items():
            setattr(self, name, np.zeros(1024, dtype))
        self.size = 0
        self.spans: list[Span | None] = [None]
        self.units: list[str | None] = [None]
        self._forms: dict[tuple[int, ...], int] = {}

    def _allocate(self, count: int, span: Span | None = None) -> slice:
        start, self.size = self.size, self.size + count
        if self.size > len(self.op):
            limits.check("operations", self.size, "the number of operations in the model", span)
            for name, dtype in COLUMNS.items():
                column = np.zeros(2 * self.size, dtype)
                column[:start] = getattr(self, name)[:start]
                setattr(self, name, column)
        return slice(start, self.size)

    def symbols(self, first: int, count: int, variability: Variability) -> int:
        """Nodes for consecutive symbols. Returns the first."""
        new = self._allocate(count)
        self.operands[new, 0] = np.arange(first, first + count)
        self.variability[new] = variability
        return int(new.start)

    def numbers(self, values: Array) -> Array:
        new = self._allocate(values.size)
        self.op[new], self.number[new] = NUMBER, values.ravel()
        if values.size == 1:
            self.form[new] = SPECIAL_NUMBERS.get(values.item(), NUMBER)
        else:
            self.form[new] = NUMBER
            for number, form in SPECIAL_NUMBERS.items():
                self.form[new][self.number[new] == number] = form
        return np.arange(new.start, new.stop).reshape(values.shape)

    def apply(self, op: str, *operands: Array, span: Span | None = None) -> Array:
        code = OP_NUMBER[op]
        self.spans.append(span)
        if all(operand.size == 1 for operand in operands):
            return np.array(self._apply_scalar(code, operands), ndmin=max(o.ndim for o in operands))
        shape = np.broadcast_shapes(*(operand.shape for operand in operands))
        limits.check("array_size", np.prod(shape, dtype=float), "the size of this array expression", span)
        nodes = np.column_stack([np.broadcast_to(operand, shape).ravel() for operand in operands])
        new = self._allocate(len(nodes), span)
        self.op[new], self.span[new] = code, len(self.spans) - 1
        self.operands[new, : len(operands)] = nodes
        self.variability[new] = np.maximum.reduce([self.variability[column] for column in nodes.T])
        forms = self.form[nodes]
        for rows in partition(forms):
            self.form[new.start + rows] = self._form(code, *forms[rows[0]].tolist())
        return np.arange(new.start, new.stop).reshape(shape)

    def _apply_scalar(self, code: int, operands: tuple[Array, ...]) -> int:
        nodes = [operand.item() for operand in operands]
        new: int = self._allocate(1).start
        self.op[new], self.span[new] = code, len(self.spans) - 1
        self.operands[new, : len(nodes)] = nodes
        self.variability[new] = max(map(self.variability.item, nodes))
        self.form[new] = self._form(code, *map(self.form.item, nodes))
        return new

    def _form(self, *key: int) -> int:
        return self._forms.setdefault(key, len(self._forms) + len(SPECIAL_NUMBERS) + 2)

    def with_unit(self, nodes: Array, unit: str) -> Array:
        """Copies of the nodes that have this unit ("" for any), whatever they are made of."""
        new = self._allocate(nodes.size)
        for name in COLUMNS:
            column = getattr(self, name)
            column[new] = column[nodes.ravel()]
        if unit not in self.units:
            self.units.append(unit)
        self.unit[new] = self.units.index(unit)
        return np.arange(new.start, new.stop).reshape(nodes.shape)

    def operands_of(self, node: int) -> list[int]:
        code = self.op.item(node)
        return [] if code in (SYMBOL, NUMBER) else self.operands[node].tolist()[: arity(OPS[code])]

    def symbol_of(self, nodes: Array) -> Array:
        """The symbol that each node is, or -1."""
        return np.where(self.op[nodes] == SYMBOL, self.operands[nodes, 0], -1)

    def templates(self, roots: Array) -> Iterator[tuple[Array, Expr, Array]]:
        """For each form among the roots: their positions, the template, and the leaf node in each slot."""
        for positions in partition(self.form[roots]):
            yield positions, *self._template(roots[positions].astype(np.int32))

    def _template(self, roots: Array) -> tuple[Expr, Array]:
        done: dict[bytes, Expr] = {}
        slots: dict[bytes, Expr] = {}
        leaves: list[Array] = []
        stack: list[tuple[Array, list[Array] | None]] = [(roots, None)]
        while stack:
            nodes, operands = stack.pop()
            key, code = nodes.tobytes(), self.op.item(nodes[0])
            if key in done:
                continue
            if operands is not None:
                done[key] = apply(OPS[code], *(done[operand.tobytes()] for operand in operands))
            elif code == NUMBER and (len(nodes) == 1 or (self.number[nodes] == self.number[nodes[0]]).all()):
                done[key] = const(self.number.item(nodes[0]))
            elif code in (SYMBOL, NUMBER):
                identity = self.operands[nodes, 0].tobytes() if code == SYMBOL else b"#" + key
                if identity not in slots:
                    slots[identity] = slot(len(leaves))
                    leaves.append(nodes)
                done[key] = slots[identity]
            else:
                operands = list(self.operands[nodes].T[: arity(OPS[code])])
                stack += [(nodes, operands), *((operand, None) for operand in reversed(operands))]
        return done[roots.tobytes()], np.array(leaves, dtype=int).reshape(len(leaves), len(roots)).T


BINARY = frozenset(["add", "sub", "mul", "div", "pow", "atan2", "min", "max", "and", "or", "lt", "le", "eq", "pair"])


def arity(op: str) -> int:
    return 3 if op == "if" else 2 if op in BINARY else 1

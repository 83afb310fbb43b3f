"""Templates as CasADi expressions. Each operation is applied once, to a column with an element for each row."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from eqdsl.ir.expressions import Expr
from eqdsl.ir.interpreter import Arithmetic, BlockReader, interpret
from eqdsl.ir.operations import OPERATIONS


def _constant(number: float) -> Any:
    import casadi

    return casadi.SX(number)


def _entries(*entries: Any) -> Any:
    """A column of the entries for each row."""
    import casadi

    rows = max(entry.numel() for entry in entries)
    return casadi.horzcat(*(casadi.repmat(entry, rows // entry.numel()) for entry in entries)).T


CASADI = Arithmetic(
    constant=_constant,
    operations={**{name: operation.casadi for name, operation in OPERATIONS.items()}, "entries": _entries},
    call=lambda callee, operands: callee.lower(operands),
)


def lower(exprs: Sequence[Expr], slots: Any, read_block: BlockReader | None = None) -> list[Any]:
    """The SX value of each expression, where `slots[i]` is that of slot i. Shared nodes and calls are lowered once.

    A result that reads no slot is a scalar, however many rows the slots have.
    """
    values = interpret(exprs, CASADI, slots, read_block)
    return [values[expr] for expr in exprs]

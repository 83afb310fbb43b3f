"""Templates as CasADi expressions. Each operation is applied once, to a column with an element for each row."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from eqdsl.ir.expressions import Expr
from eqdsl.ir.features import without_far_tails
from eqdsl.ir.interpreter import Arithmetic, BlockReader, interpret
from eqdsl.ir.operations import OPERATIONS

NO_COPY_ELISION = -1
MIN_ELIDED_OPERAND = 8  # CasADi's default


def always_copy_operands() -> None:
    """Avoids a fault in the C that CasADi 3.8.2 generates for a call.

    It passes operands by a pointer if their offsets are consecutive, even if they come from different inputs. The
    setting is read when a function is made, which for a derivative can be at any later time, so it stays in force.
    """
    import casadi

    casadi.GlobalOptions.setCopyElisionMinSize(NO_COPY_ELISION)


@contextmanager
def copy_elision() -> Iterator[None]:
    """For making a function that must not copy a large table, and that takes it from a single input."""
    import casadi

    before = casadi.GlobalOptions.getCopyElisionMinSize()
    casadi.GlobalOptions.setCopyElisionMinSize(MIN_ELIDED_OPERAND)
    try:
        yield
    finally:
        casadi.GlobalOptions.setCopyElisionMinSize(before)


def _constant(number: float) -> Any:
    import casadi

    return casadi.SX(number)


def _entries(*entries: Any) -> Any:
    """A column of the entries for each row."""
    import casadi

    rows = max(entry.numel() for entry in entries)
    return casadi.horzcat(*(casadi.repmat(entry, rows // entry.numel()) for entry in entries)).T


def _gate(condition: Any, value: Any) -> Any:
    import casadi

    if value.is_constant():
        return value
    return casadi.SX.binary(casadi.OP_IF_ELSE_ZERO, condition, value)


CASADI = Arithmetic(
    constant=_constant,
    operations={**{name: operation.casadi for name, operation in OPERATIONS.items()}, "entries": _entries},
    call=lambda callee, operands: callee.lower(operands),
    gate=_gate,
)


def lower(exprs: Sequence[Expr], slots: Any, read_block: BlockReader | None = None) -> list[Any]:
    """The SX value of each expression, where `slots[i]` is that of slot i. Shared nodes and calls are lowered once.

    A result that reads no slot is a scalar, however many rows the slots have.
    """
    exprs = without_far_tails(exprs)
    values = interpret(exprs, CASADI, slots, read_block)
    return [values[expr] for expr in exprs]

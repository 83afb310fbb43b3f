"""Each template as CasADi functions of one row: its value, and its partial derivatives."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import dataclass

import casadi as ca
import numpy as np

from eqdsl.base.arrays import Indices, Mask
from eqdsl.export.c.programs import Program, Run, unpaired
from eqdsl.ir.expressions import Expr, apply, rebuild
from eqdsl.ir.to_casadi import copy_elision, lower

# Forward differentiation costs one pass for each operand, but keeps a branch that is not taken out of the result.
# Templates with calls all use it too, so that the callees are written with one kind of derivative.
MAX_FORWARD_OPERANDS = 100
MAX_EXPANDED_POWER = 20


@dataclass(frozen=True, eq=False)
class Kernel:
    """One template as CasADi functions of its operands, and then of each of its blocks."""

    template: Expr
    value: ca.Function
    partials: ca.Function | None  # in every operand, with zeros for those that do not vary
    smooth_slots: Indices  # those in which it has a derivative that is needed

    @property
    def functions(self) -> list[ca.Function]:
        return [self.value] if self.partials is None else [self.value, self.partials]


def build_kernels(runs: Sequence[Run], varies: dict[Program, Mask]) -> dict[Expr, Kernel]:
    """`varies` says which programs are differentiated, and in which symbols."""
    is_active: dict[Expr, Mask] = {}
    for run in runs:
        active = is_active.setdefault(run.template, np.zeros(run.symbols.shape[1], bool))
        for program, is_varying in varies.items():
            if run.programs & program:
                active |= is_varying[run.symbols].any(axis=0)
    return {
        template: _kernel(template, np.flatnonzero(active[1:]) + 1, number)
        for number, (template, active) in enumerate(is_active.items())
    }


def _function(name: str, arguments: list[ca.SX], result: ca.SX, options: dict[str, bool]) -> ca.Function:
    """A block reaches its call by pointer, rather than being copied."""
    with copy_elision() if len(arguments) > 1 else nullcontext():
        return ca.Function(name, arguments, [result], options)


def _kernel(template: Expr, active_slots: Indices, number: int) -> Kernel:
    count = len(template.slots) - 1
    operands = ca.SX.sym("x", count)
    slots = {index: ca.SX(element) for index, element in enumerate(operands.nonzeros(), 1)}
    blocks = {block: ca.SX.sym("block", block[1]) for block in template.blocks}
    results = unpaired(_with_square_roots(template.args[1]))
    value = ca.vertcat(*lower(results, slots, lambda index, size: blocks[index, size]))
    arguments = [operands, *blocks.values()]
    function = _function(f"value{number}", arguments, ca.densify(value), {})
    if not len(active_slots):
        return Kernel(template, function, None, active_slots)

    operations = {node.op for node in template.nodes()}
    is_forward = len(active_slots) <= MAX_FORWARD_OPERANDS and bool(operations & {"if", "call"})
    varying = ca.vertcat(*(slots[index] for index in active_slots.tolist()))
    gradient = ca.densify(ca.jacobian(value, varying, {"allow_forward": is_forward, "allow_reverse": not is_forward}))
    is_smooth = np.array([not element.is_zero() for element in gradient.nonzeros()])
    partials = ca.SX.zeros(count)
    partials[(active_slots - 1).tolist()] = gradient.T
    # To find common subexpressions, CasADi serialises every function that is called, which can take seconds.
    options = {"cse": "call" not in operations}
    derivative = _function(f"partials{number}", arguments, partials, options)
    return Kernel(template, function, derivative, active_slots[is_smooth])


def _with_square_roots(expr: Expr) -> Expr:
    """Property laws are full of powers such as x^3.5, and x^3*sqrt(x) takes a fraction of the time."""

    def visit(node: Expr, operands: list[Expr]) -> Expr:
        if node.op == "pow" and operands[1].op == "const":
            base, exponent = operands
            if 0 < exponent.value < MAX_EXPANDED_POWER and exponent.value % 1 == 0.5:
                return base ** (exponent.value - 0.5) * apply("sqrt", base)
        return rebuild(node, operands)

    return expr.fold(visit)

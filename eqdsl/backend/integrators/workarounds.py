"""Where eqdsl works around CasADi 3.8, or relies on how it works inside.

- Its integrators do not tell their steps. A `Tap` in the equations shows Python every point that they evaluate.
- Its `cache` option lets an integrator take ready functions by their internal names. So several integrators share
  them, and we can supply the Jacobian.
- It finds a Jacobian by forward or by reverse sweeps, not by both. One dense row and one dense column then cost a
  sweep for each unknown.
- It prints the traceback of an exception in a callback, and turns Ctrl-C into other errors.
- Its sparse solver for SUNDIALS does not order the matrix.
- Its QR factorisation fails on an entry whose square underflows without becoming zero.
"""

from __future__ import annotations

import sys
from collections.abc import Callable
from typing import Any

import casadi as ca
import numpy as np

from eqdsl.backend.kernel import Buffered, quiet
from eqdsl.backend.lowering import pick
from eqdsl.base.arrays import Indices

DAE_INPUTS = ["t", "x", "z", "p", "u"]
DENSE_ROW = 64  # entries
NEGLIGIBLE_ENTRY = 1e-120

GO_ON = np.zeros(1).tobytes()
FAIL = np.full(1, np.nan).tobytes()  # in the equations it rejects a step, and in their Jacobian it ends the run


class Halt(Exception):
    """Raised by a tap's handler to end the integration at once."""


def _ignore(_: memoryview) -> bytes:
    return GO_ON


class Tap(ca.Callback):  # type: ignore[misc]
    """Hands the bytes of a vector to `handler`, and has the value that this returns: GO_ON or FAIL."""

    def __init__(self, size: int) -> None:
        super().__init__()
        self.size = size
        self.handler: Callable[[memoryview], bytes] = _ignore
        self.construct("tap", {"never_inline": True})

    def release(self) -> None:
        self.handler = _ignore

    def get_sparsity_in(self, _: int) -> ca.Sparsity:
        return ca.Sparsity.dense(self.size)

    def has_jac_sparsity(self, *_: int) -> bool:
        return True

    def get_jac_sparsity(self, *_: Any) -> ca.Sparsity:
        return ca.Sparsity(1, self.size)

    def has_forward(self, _: int) -> bool:
        return True

    def get_forward(self, count: int, name: str, inputs: list[str], outputs: list[str], _: Any) -> ca.Function:
        arguments = [ca.SX.sym("point", self.size), ca.SX.sym("value"), ca.SX.sym("seeds", self.size, count)]
        return ca.Function(name, arguments, [ca.SX(1, count)], inputs, outputs)

    def has_eval_buffer(self) -> bool:
        return True

    def eval_buffer(self, arguments: Any, results: Any) -> int:
        results[0][:] = self.handler(arguments[0])
        return 0


def integrate(call: Buffered) -> bool:
    """Runs an integrator, and returns whether it reached its end. Ctrl-C is raised as what it is."""
    errors = []
    usual_hook = sys.excepthook
    sys.excepthook = lambda _, error, __: errors.append(error)
    try:
        with quiet() as noise:
            call.run()
        is_complete = bool(call.buffer.ret() == 0)
    except (RuntimeError, SystemError) as error:
        if "KeyboardInterrupt" in f"{error!r}{error.__cause__!r}{noise.getvalue()}":
            raise KeyboardInterrupt from None
        is_complete = False
    finally:
        sys.excepthook = usual_hook
    for raised in errors:
        if not isinstance(raised, Halt):
            raise raised
    return is_complete


def shared_functions(integrator: ca.Function) -> dict[str, ca.Function]:
    """As the `cache` option of another integrator for the same equations."""
    return {name: integrator.get_function(name) for name in integrator.get_function() if name != "dae"}


def sparse_jacobian(rows: ca.SX, columns: ca.SX) -> ca.SX:
    """Takes the few dense rows apart from the others."""
    if columns.numel() <= DENSE_ROW:
        return ca.jacobian(rows, columns)
    entries = np.diff(ca.jacobian_sparsity(rows, columns).T.colind())
    is_dense = entries > max(DENSE_ROW, 4 * np.median(entries))
    if not is_dense.any():
        return ca.jacobian(rows, columns)
    parts = [np.flatnonzero(~is_dense), np.flatnonzero(is_dense)]
    jacobian = ca.vertcat(*(ca.jacobian(pick(rows, part), columns) for part in parts))
    return jacobian[np.argsort(np.concatenate(parts)).tolist(), :]


def without_tiny_entries(matrix: ca.SX) -> ca.SX:
    entries = matrix.nz[:]
    return ca.SX(matrix.sparsity(), entries * (ca.fabs(entries) >= NEGLIGIBLE_ENTRY))


def fill_reducing_order(pattern: ca.Sparsity) -> Indices:
    """For the rows and columns of a square matrix alike."""
    return np.array((pattern + pattern.T + ca.Sparsity.diag(pattern.size1())).amd())


def without_derivative(value: Any) -> Any:
    """The same value, whose derivative CasADi takes to be zero."""
    return ca.floor(value * 2.0**200) / 2.0**200

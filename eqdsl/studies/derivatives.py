"""Calling and differentiating the functions of a model that may fail at the point asked for."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import casadi
import numpy as np

from eqdsl.backend.kernel import quiet
from eqdsl.base.arrays import Array
from eqdsl.base.diagnostics import held_warnings

REVERSE_COST = 3  # of one reverse sweep, in forward sweeps
FEW_SWEEPS = 8  # so few that finding the sparsity first would cost more than it could save


@contextmanager
def silenced() -> Iterator[None]:
    """Drops solver output and the model's warnings, which say nothing about the answer at a trial point."""
    with quiet(), held_warnings():
        yield


def attempt(function: casadi.Function, *arguments: Any) -> casadi.DM:
    """The function's result, or NaN where the model fails."""
    try:
        with silenced():
            return function.call(list(arguments))[0]
    except RuntimeError as error:
        if "KeyboardInterrupt" in str(error):
            raise KeyboardInterrupt from None
        return casadi.DM(function.sparsity_out(0), np.nan)


def evaluate(function: casadi.Function, *arguments: Any) -> Array:
    return attempt(function, *arguments).full()


def prefers_reverse(function: casadi.Function) -> bool:
    return function.numel_in(0) > REVERSE_COST * function.numel_out(0)


@silenced()
def jacobian(function: casadi.Function, reverse: bool | None = None) -> casadi.Function:
    """The dense Jacobian of a function of one vector, by whichever mode its shape favours."""
    if reverse is None:
        reverse = prefers_reverse(function)
    x = casadi.MX.sym("x", function.numel_in(0))
    y = casadi.vec(function(x))
    sweeps = y.numel() if reverse else x.numel()
    if sweeps <= FEW_SWEEPS:
        matrix = casadi.jtimes(y, x, casadi.DM.eye(sweeps).full(), reverse)
        if reverse:
            matrix = matrix.T
    else:
        matrix = casadi.jacobian(y, x, {"helper_options": {"ad_weight": float(reverse)}})
    return casadi.Function("jacobian", [x], [casadi.densify(matrix)])


def with_jacobian(function: casadi.Function) -> casadi.Function:
    """The function's values as one column, and their dense Jacobian."""
    x = casadi.MX.sym("x", function.numel_in(0))
    return casadi.Function("with_jacobian", [x], [casadi.vec(function(x)), jacobian(function)(x)])


class Remembered(casadi.Callback):
    """Keeps a dear function's last value and Jacobian, since IPOPT asks for objective and rows in turn."""

    def __init__(self, function: casadi.Function, is_jacobian: bool = False) -> None:
        super().__init__()
        self.function, self.is_jacobian = function, is_jacobian
        self.slopes = None if is_jacobian else Remembered(jacobian(function), True)
        self.last: tuple[bytes, Array] = (b"", np.empty(0))
        self.construct("slopes" if is_jacobian else "values", {})

    def get_sparsity_in(self, _: int) -> casadi.Sparsity:
        return casadi.Sparsity.dense(self.function.numel_in(0))

    def get_sparsity_out(self, _: int) -> casadi.Sparsity:
        return casadi.Sparsity.dense(*self.function.size_out(0))

    def eval(self, arguments: list[casadi.DM]) -> list[Array]:
        x = arguments[0].full()
        if x.tobytes() != self.last[0]:
            self.last = x.tobytes(), evaluate(self.function, x)
        return [self.last[1]]

    def has_jacobian(self) -> bool:
        return self.slopes is not None

    def get_jacobian(self, name: str, inputs: list[str], outputs: list[str], options: Any) -> casadi.Function:
        assert self.slopes is not None
        x, y = casadi.MX.sym("x", self.sparsity_in(0)), casadi.MX.sym("y", self.sparsity_out(0))
        return casadi.Function(name, [x, y], [self.slopes(x)], inputs, outputs, options)

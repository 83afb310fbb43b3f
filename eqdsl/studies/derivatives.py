"""Calling and differentiating the functions of a model that may fail at the point asked for."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import casadi
import numpy as np

from eqdsl.backend.kernel import quiet
from eqdsl.base.arrays import Values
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


def evaluate(function: casadi.Function, *arguments: Any) -> Values:
    """As `attempt`, as a numpy matrix."""
    return attempt(function, *arguments).full()


def prefers_reverse(function: casadi.Function) -> bool:
    """Whether reverse mode gives its Jacobian in less time than forward mode."""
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
        # A weight of 0 makes CasADi use forward sweeps only, and 1 reverse sweeps only.
        matrix = casadi.jacobian(y, x, {"helper_options": {"ad_weight": float(reverse)}})
    return casadi.Function("jacobian", [x], [casadi.densify(matrix)])

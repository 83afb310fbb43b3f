"""Saves work in a search that simulates a model, and differentiates it, many times."""

from __future__ import annotations

from typing import Any

import casadi
import numpy as np

from eqdsl.base.arrays import Values
from eqdsl.compiler.case import Case
from eqdsl.studies.derivatives import evaluate, prefers_reverse, silenced

MANY_STATES = 10


def has_many_states(case: Case) -> bool:
    """Then an integration is dear, and a search gets only those safeguards that a first run shows a need for."""
    return len(case.compiled.system.selection.states) >= MANY_STATES


def inlined(function: casadi.Function, *arguments: Any) -> casadi.MX:
    """The function's result as its own graph. Behind a call, a derivative would repeat the integration inside."""
    return function.call(list(arguments), True, False)[0]


class AtLastPoint:
    """A function's values and Jacobian from one evaluation, kept for the last point. NaN where the model fails."""

    @silenced()
    def __init__(self, function: casadi.Function) -> None:
        x = casadi.MX.sym("x", function.numel_in(0))
        y = casadi.vec(inlined(function, x))
        if prefers_reverse(function):
            jacobian = casadi.jtimes(y, x, np.eye(y.numel()), True).T
        else:
            jacobian = casadi.jtimes(y, x, np.eye(x.numel()))
        self._function = function
        self._both = casadi.Function("with_jacobian", [x], [casadi.densify(casadi.horzcat(y, jacobian))])
        self._point = np.empty(0)
        self._results = np.empty((0, 0))

    def values(self, x: Values) -> Values:
        """As one column."""
        values = self._at(x)[:, :1]
        if np.isnan(values).all():  # it may be only the derivatives that cannot be integrated
            return evaluate(self._function, x).reshape(-1, 1, order="F")
        return values

    def jacobian(self, x: Values) -> Values:
        return self._at(x)[:, 1:]

    def _at(self, x: Values) -> Values:
        if not np.array_equal(x, self._point):
            self._results = evaluate(self._both, x)
            self._point = x.copy()
        return self._results

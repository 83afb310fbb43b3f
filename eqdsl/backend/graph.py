"""Solving an instant inside a CasADi graph, so that it differentiates, serialises and generates C.

CasADi has no loop that ends on a condition. `repeat` makes one from its Newton solver. Loops only search;
derivatives come from the implicit function theorem at the point found.
"""

from __future__ import annotations

from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np

from eqdsl.backend.instant import Kernels
from eqdsl.backend.kernel import Kernel
from eqdsl.backend.lowering import column, pick
from eqdsl.base.arrays import Array, join

QUIET = {"error_on_fail": False, "show_eval_warnings": False}
MAX_ITERATIONS = 200
MAX_PASSES = 64


class Layout:
    """Places the symbols that some functions need in one vector, which may be MX or SX."""

    def __init__(self, symbols: Array) -> None:
        self.symbols = np.unique(symbols)

    def __len__(self) -> int:
        return len(self.symbols)

    def get(self, vector: Any, symbols: Any) -> Any:
        return pick(vector, np.searchsorted(self.symbols, np.ravel(symbols)))

    def put(self, vector: Any, symbols: Any, values: Any) -> Any:
        """Symbols that have no place are not needed."""
        symbols, sources = np.ravel(symbols), np.arange(len(self))
        used = np.flatnonzero(np.isin(symbols, self.symbols))
        sources[np.searchsorted(self.symbols, symbols[used])] = len(self) + used
        return pick(ca.densify(ca.vertcat(vector, values)), sources) if len(used) else vector

    def call(self, kernel: Kernel, vector: Any) -> list[Any]:
        return list(kernel.function.call([self.get(vector, kernel.reads)]))


def repeat(state: ca.MX, given: ca.MX, following: ca.MX) -> ca.Function:
    """(state, given) -> the state that no longer changes. With no derivative in it, a Newton step is one pass."""
    options = {"is_diff_in": [False, False], "is_diff_out": [False], "never_inline": True}
    body = ca.Function("body", [state, given], [following], options)
    change = ca.Function("change", [state, given], [state - body(state, given)])
    limits = {"abstol": 1e-300, "abstolStep": 1e-300, "max_iter": MAX_ITERATIONS}
    loop = ca.rootfinder("loop", "fast_newton", change, QUIET | limits)
    return ca.Function("repeat", [state, given], [loop(state, given)], options)


def or_undefined(condition: Any, values: Any) -> Any:
    """Adds NaN where the condition fails, which leaves the derivatives alone where it holds."""
    return values + ca.if_else(condition, 0, np.nan)


def is_finite(values: Any) -> Any:
    return ca.sum1(ca.fabs(ca.vertcat(values, 0))) < np.inf


def touched(kernels: Kernels) -> Array:
    """The symbols that solving this problem reads or writes."""
    newton = [kernels.newton.reads] if len(kernels.tears) else []
    recall = [kernels.recall.reads] if len(kernels.recalled) else []
    return join([kernels.advance.reads, kernels.written, *newton, *recall])


class GraphEventIteration:
    """Functions from a layout's vector to the same vector. A failure gives NaN."""

    def __init__(self, kernels: Kernels, layout: Layout, nominal: Array) -> None:
        self.kernels, self.layout, self.tears, self.nominal = kernels, layout, kernels.tears, column(nominal)

    def solve(self, vector: ca.MX) -> ca.MX:
        if not len(self.tears):
            return vector
        layout, count = self.layout, len(self.tears)
        guess, given = layout.get(vector, self.tears), layout.get(vector, self._others)
        found = self._damped_newton(ca.vertcat(guess, 1, 0), given)
        point = or_undefined(found[-1] > 0.5, found[:count])
        return layout.put(vector, self.tears, self._root(point, ca.vertcat(given, self._scales(point, given))))

    @cached_property
    def _others(self) -> Array:
        return np.setdiff1d(self.kernels.newton.reads, self.tears)

    @cached_property
    def _equations(self) -> tuple[ca.Function, ca.Function]:
        """The residuals, and them with their Jacobian. The rest only calls these, so C holds them once."""
        point, given = ca.SX.sym("w", len(self.tears)), ca.SX.sym("q", len(self._others))
        order = np.argsort(np.append(self.tears, self._others))
        residuals, jacobian = self.kernels.newton.function(pick(ca.vertcat(point, given), order))
        return (
            ca.Function("evaluate", [point, given], [residuals], {"cse": True}),
            ca.Function("linearise", [point, given], [residuals, jacobian], {"cse": True}),
        )

    @cached_property
    def _scales(self) -> ca.Function:
        """One over the sizes of the rows, since CasADi's QR does not pivot."""
        point, given = self._equations[1].mx_in()
        jacobian = self._equations[1](point, given)[1]
        sizes = ca.densify(ca.mtimes(ca.fabs(jacobian), ca.fmax(ca.fabs(point), self.nominal)))
        options = {"is_diff_in": [False, False], "is_diff_out": [False], "never_inline": True}
        return ca.Function("scales", [point, given], [1 / (sizes + (sizes == 0))], options)

    @cached_property
    def _root(self) -> ca.Function:
        """Accepts its guess as it is, and is there for its derivatives."""
        (evaluate, linearise), count, others = self._equations, len(self.tears), len(self._others)
        point, both = ca.MX.sym("w", count), ca.MX.sym("q", others + count)
        given, scales = ca.vertsplit(both, [0, others, others + count])
        residuals, jacobian = linearise(point, given)
        equations = ca.Function("equations", [point, both], [evaluate(point, given) * scales])
        scaled = ca.Function("scaled", [point, both], [ca.mtimes(ca.diag(scales), jacobian), residuals * scales])
        options = {"abstol": 1e300, "linear_solver_options": {"eps": 0}, "jacobian_function": scaled}
        return ca.rootfinder("root", "fast_newton", equations, QUIET | options)

    @cached_property
    def _damped_newton(self) -> ca.Function:
        """On [tears, damping, outcome], where the outcome becomes 1 or -1."""
        evaluate, linearise = self._equations
        state, given = ca.MX.sym("state", len(self.tears) + 2), ca.MX.sym("given", len(self._others))
        point, damping, outcome = state[:-2], state[-2], state[-1]
        (residuals, jacobian), rows = linearise(point, given), self._scales(point, given)
        scale = ca.fmax(ca.fabs(point), self.nominal)
        matrix = ca.mtimes([ca.diag(rows), jacobian, ca.diag(scale)])
        step = ca.solve(matrix, residuals * rows, "qr", {"eps": 0})
        step = ca.if_else(ca.sum1(ca.fabs(residuals)) == 0, 0, step)
        trial = point - damping * step * scale
        remaining = ca.solve(matrix, evaluate(trial, given) * rows, "qr", {"eps": 0})
        size, is_better = ca.norm_2(step), ca.norm_2(remaining) <= (1 - damping / 4) * ca.norm_2(step)
        is_done = ca.logic_or(size < 1e-10, ca.logic_and(size < 1e-7, damping < 0.2))
        ending = ca.if_else(is_done, 1, -ca.logic_or(damping < 1e-10, ca.logic_not(size < np.inf)))
        onward = ca.vertcat(
            ca.if_else(ca.logic_or(is_better, size < 1e-10), trial, point),
            ca.if_else(is_better, ca.fmin(1, 4 * damping), damping / 3),
            ending,
        )
        return repeat(state, given, ca.if_else(outcome == 0, onward, state))

    def _pass(self, vector: ca.MX) -> tuple[ca.MX, ca.MX]:
        vector = self.solve(vector)
        written, again, _ = self.layout.call(self.kernels.advance, vector)
        return self.layout.put(vector, self.kernels.written, written), again

    @cached_property
    def settle(self) -> ca.Function:
        """The passes are unrolled, since derivatives flow through them; those not needed are skipped."""
        problem, vector = self.kernels.problem, ca.MX.sym("v", len(self.layout))
        if not len(problem.discretes):
            return ca.Function("settle", [vector], [self._pass(vector)[0]])
        working = ca.Function("work", [vector], list(self._pass(vector)))
        guarded = ca.Function.if_else("pass", working, ca.Function("skip", [vector], [vector, 0]))
        result, again = working(vector)
        for _ in range(min(MAX_PASSES, 16 + 2 * len(problem.relation_symbols))):
            result, again = guarded(again, result)
        return ca.Function("settle", [vector], [or_undefined(again == 0, result)])

    def recall(self, vector: ca.MX) -> ca.MX:
        kernels = self.kernels
        if not len(kernels.recalled):
            return vector
        return self.layout.put(vector, kernels.recalled, self.layout.call(kernels.recall, vector)[0])

    def reach(self, vector: ca.MX, solved: Array) -> ca.MX:
        """Settles by continuation from a solution for other parameters, given by symbol."""
        layout, searched = self.layout, np.append(self.tears, self.kernels.problem.relation_symbols)
        guess, origin = column(solved[searched]), column(solved[layout.symbols])
        if len(self.tears):
            state, target = ca.MX.sym("state", len(searched) + 2), ca.MX.sym("target", len(layout))
            share = ca.fmin(1, state[-2] + state[-1])
            between = ca.if_else(share < 1, origin + share * (target - origin), target)
            found = layout.get(self.settle(layout.put(between, searched, state[:-2])), searched)
            onward = ca.if_else(
                is_finite(found),
                ca.vertcat(found, share, 2 * state[-1]),
                ca.vertcat(state[:-1], state[-1] / 4),
            )
            is_over = ca.logic_or(state[-2] > 1 - 1e-12, state[-1] < 1e-4)
            passes = [
                ca.Function("go", [state, target], [onward]),
                ca.Function("stay", [state, target], [state]),
            ]
            following = ca.Function.if_else("onward", passes[1], passes[0])(is_over, state, target)
            guess = repeat(state, target, following)(ca.vertcat(guess, 0, 1), vector)[:-2]
        return self.settle(layout.put(vector, searched, guess))

"""Solving an instant inside a CasADi graph, so that it differentiates, serialises and generates C.

CasADi has no loop that ends on a condition. `repeat` makes one from its Newton solver. Loops only search;
derivatives come from the implicit function theorem at the point found.
"""

from __future__ import annotations

from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np

from eqdsl.backend.event_policy import max_passes
from eqdsl.backend.instant import Kernels
from eqdsl.backend.kernel import Kernel
from eqdsl.backend.lowering import column, pick
from eqdsl.base.arrays import SymbolIds, Values, join

QUIET = {"error_on_fail": False, "show_eval_warnings": False}
SEARCH_ONLY = {"is_diff_in": [False, False], "is_diff_out": [False], "never_inline": True}
MAX_ITERATIONS = 200
PASSES_IN_BLOCK = 5
SHORTEST_SHARE = 1e-10  # of the way from one set of parameters to another

# How a search stands.
SEARCHING = 0
CONVERGED = 1
FAILED = -1


class Layout:
    """Places the symbols that some functions need in one vector, which may be MX or SX."""

    def __init__(self, symbols: SymbolIds) -> None:
        self.symbols = np.unique(symbols)

    def __len__(self) -> int:
        return len(self.symbols)

    def get(self, vector: Any, symbols: Any) -> Any:
        return pick(vector, np.searchsorted(self.symbols, np.ravel(symbols)))

    def put(self, vector: Any, symbols: Any, values: Any) -> Any:
        """A new vector with these values. Symbols that have no place are not needed."""
        symbols = np.ravel(symbols)
        used = np.flatnonzero(np.isin(symbols, self.symbols))
        if not len(used):
            return vector
        sources = np.arange(len(self))
        sources[np.searchsorted(self.symbols, symbols[used])] = len(self) + used
        return pick(ca.densify(ca.vertcat(vector, values)), sources)

    def call(self, kernel: Kernel, vector: Any) -> list[Any]:
        return list(kernel.function.call([self.get(vector, kernel.reads)]))


def repeat(state: ca.MX, given: ca.MX, following: ca.MX) -> ca.Function:
    """(state, given) -> the state that no longer changes. With no derivative in it, a Newton step is one pass."""
    body = ca.Function("body", [state, given], [following], SEARCH_ONLY)
    change = ca.Function("change", [state, given], [state - body(state, given)])
    limits = {"abstol": 1e-300, "abstolStep": 1e-300, "max_iter": MAX_ITERATIONS}
    loop = ca.rootfinder("loop", "fast_newton", change, QUIET | limits)
    return ca.Function("repeat", [state, given], [loop(state, given)], SEARCH_ONLY)


def or_undefined(condition: Any, values: Any) -> Any:
    """Adds NaN where the condition fails, which leaves the derivatives alone where it holds."""
    return values + ca.if_else(condition, 0, np.nan)


def is_finite(values: Any) -> Any:
    return ca.sum1(ca.fabs(ca.vertcat(values, 0))) < np.inf


def all_true(truths: Any) -> Any:
    return ca.mmin(ca.vertcat(truths, 1))


def touched(kernels: Kernels) -> SymbolIds:
    """The symbols that solving this problem reads or writes."""
    symbols = [kernels.advance.reads, kernels.written]
    if len(kernels.tears):
        symbols.append(kernels.newton.reads)
    if len(kernels.recalled):
        symbols.append(kernels.recall.reads)
    return join(symbols)


class GraphEventIteration:
    """Functions from a layout's vector to the same vector. A failure gives NaN."""

    def __init__(self, kernels: Kernels, layout: Layout, nominal: Values) -> None:
        self.kernels = kernels
        self.layout = layout
        self.tears = kernels.tears
        self.nominal = column(nominal)

    def solve(self, vector: ca.MX) -> ca.MX:
        """Solves for the tears."""
        if not len(self.tears):
            return vector
        guess = self.layout.get(vector, self.tears)
        given = self.layout.get(vector, self._others)
        found = self._damped_newton(ca.vertcat(guess, 1, SEARCHING), given)
        point = or_undefined(found[-1] > CONVERGED / 2, found[: len(self.tears)])
        return self.layout.put(vector, self.tears, self._root(point, ca.vertcat(given, self._scales(point, given))))

    @cached_property
    def _others(self) -> SymbolIds:
        return np.setdiff1d(self.kernels.newton.reads, self.tears)

    @cached_property
    def _equations(self) -> tuple[ca.Function, ca.Function]:
        """The residuals, and them with their Jacobian. The rest only calls these, so C holds them once."""
        point = ca.SX.sym("w", len(self.tears))
        given = ca.SX.sym("q", len(self._others))
        order = np.argsort(np.append(self.tears, self._others))
        residuals, jacobian = self.kernels.newton.function(pick(ca.vertcat(point, given), order))
        evaluate = ca.Function("evaluate", [point, given], [residuals], {"cse": True})
        linearise = ca.Function("linearise", [point, given], [residuals, jacobian], {"cse": True})
        return evaluate, linearise

    @cached_property
    def _scales(self) -> ca.Function:
        """One over the sizes of the rows, since CasADi's QR does not pivot."""
        _, linearise = self._equations
        point, given = linearise.mx_in()
        _, jacobian = linearise(point, given)
        sizes = ca.densify(ca.mtimes(ca.fabs(jacobian), ca.fmax(ca.fabs(point), self.nominal)))
        return ca.Function("scales", [point, given], [1 / (sizes + (sizes == 0))], SEARCH_ONLY)

    @cached_property
    def _root(self) -> ca.Function:
        """Accepts its guess as it is, and is there for its derivatives."""
        evaluate, linearise = self._equations
        others = len(self._others)
        point = ca.MX.sym("w", len(self.tears))
        both = ca.MX.sym("q", others + len(self.tears))
        given, scales = ca.vertsplit(both, [0, others, both.numel()])
        residuals, jacobian = linearise(point, given)
        equations = ca.Function("equations", [point, both], [evaluate(point, given) * scales])
        scaled = ca.Function("scaled", [point, both], [ca.mtimes(ca.diag(scales), jacobian), residuals * scales])
        options = {"abstol": 1e300, "linear_solver_options": {"eps": 0}, "jacobian_function": scaled}
        return ca.rootfinder("root", "fast_newton", equations, QUIET | options)

    @cached_property
    def _damped_newton(self) -> ca.Function:
        """On [tears, damping, status].

        A step is accepted if the next one, with the same matrix, is shorter. This is the natural monotonicity test of
        P. Deuflhard, "Newton Methods for Nonlinear Problems", Springer 2004.
        """
        evaluate, linearise = self._equations
        count = len(self.tears)
        state = ca.MX.sym("state", count + 2)
        given = ca.MX.sym("given", len(self._others))
        point, damping, status = ca.vertsplit(state, [0, count, count + 1, count + 2])
        residuals, jacobian = linearise(point, given)
        rows = self._scales(point, given)
        scale = ca.fmax(ca.fabs(point), self.nominal)
        matrix = ca.mtimes([ca.diag(rows), jacobian, ca.diag(scale)])
        step = ca.solve(matrix, residuals * rows, "qr", {"eps": 0})
        step = ca.if_else(ca.sum1(ca.fabs(residuals)) == 0, 0, step)
        trial = point - damping * step * scale
        next_step = ca.solve(matrix, evaluate(trial, given) * rows, "qr", {"eps": 0})
        size = ca.norm_2(step)
        is_better = ca.norm_2(next_step) <= (1 - damping / 4) * size
        is_exact = size < 1e-10
        is_at_rounding = ca.logic_and(size < 1e-7, damping < 0.2)
        has_failed = ca.logic_or(damping < 1e-10, ca.logic_not(size < np.inf))
        onward = ca.vertcat(
            ca.if_else(ca.logic_or(is_better, is_exact), trial, point),
            ca.if_else(is_better, ca.fmin(1, 4 * damping), damping / 3),
            ca.if_else(ca.logic_or(is_exact, is_at_rounding), CONVERGED, ca.if_else(has_failed, FAILED, SEARCHING)),
        )
        return repeat(state, given, ca.if_else(status == SEARCHING, onward, state))

    def _pass(self, vector: ca.MX) -> tuple[ca.MX, ca.MX]:
        """The vector after one pass, and whether another must follow."""
        vector = self.solve(vector)
        written, again, _ = self.layout.call(self.kernels.advance, vector)
        return self.layout.put(vector, self.kernels.written, written), again

    @cached_property
    def settle(self) -> ca.Function:
        """Iterates an event.

        The passes are unrolled, since derivatives flow through them. They stand in blocks, and those in blocks
        again, so that hundreds of passes take few nodes, and those not needed are skipped in a few jumps.
        """
        vector = ca.MX.sym("v", len(self.layout))
        discretes = len(self.kernels.problem.discretes)
        if not discretes:
            return ca.Function("settle", [vector], [self._pass(vector)[0]])
        block = ca.Function("work", [vector], list(self._pass(vector)))
        skip = ca.Function("skip", [vector], [vector, 0])
        passes = 1
        while passes < max_passes(discretes):
            if_needed = ca.Function.if_else("if_needed", block, skip)
            result, again = block(vector)
            for _ in range(PASSES_IN_BLOCK - 1):
                result, again = if_needed(again, result)
            block = ca.Function("passes", [vector], [result, again])
            passes *= PASSES_IN_BLOCK
        result, again = block(vector)
        return ca.Function("settle", [vector], [or_undefined(again == 0, result)])

    def recall(self, vector: ca.MX) -> ca.MX:
        """Begins an event: each pre() takes its variable's value."""
        kernels = self.kernels
        if not len(kernels.recalled):
            return vector
        return self.layout.put(vector, kernels.recalled, self.layout.call(kernels.recall, vector)[0])

    def reach(self, vector: ca.MX, solved: Values) -> ca.MX:
        """Settles by continuation from a solution for other parameters, given by symbol."""
        searched = np.append(self.tears, self.kernels.problem.relation_symbols)
        guess = column(solved[searched])
        if len(self.tears):
            guess = self._continuation(searched, solved)(ca.vertcat(guess, 0, 1), vector)[:-2]
        return self.settle(self.layout.put(vector, searched, guess))

    def _continuation(self, searched: SymbolIds, solved: Values) -> ca.Function:
        """On [searched symbols, share of the way done, next step]. A step that changes a loop's branch is too long."""
        layout = self.layout
        origin = column(solved[layout.symbols])
        state = ca.MX.sym("state", len(searched) + 2)
        target = ca.MX.sym("target", len(layout))
        guess, done, step = ca.vertsplit(state, [0, len(searched), len(searched) + 1, len(searched) + 2])

        def along(share: ca.MX) -> ca.MX:
            between = ca.if_else(share < 1, origin + share * (target - origin), target)
            return layout.put(between, searched, guess)

        share = ca.fmin(1, done + step)
        settled = self.settle(along(share))
        found = layout.get(settled, searched)
        relations = self.kernels.problem.relation_symbols
        has_switched = 1 - all_true(layout.get(settled, relations) == guess[len(self.tears) :, :])
        signs = (
            layout.call(self.kernels.determinants, settled)[0] * layout.call(self.kernels.determinants, along(done))[0]
        )
        is_good = ca.logic_and(is_finite(found), ca.logic_or(all_true(signs >= 0), has_switched))
        onward = ca.if_else(is_good, ca.vertcat(found, share, 2 * step), ca.vertcat(guess, done, step / 4))
        is_over = ca.logic_or(done > 1 - 1e-12, step < SHORTEST_SHARE)
        go = ca.Function("go", [state, target], [onward])
        stay = ca.Function("stay", [state, target], [state])
        return repeat(state, target, ca.Function.if_else("onward", stay, go)(is_over, state, target))

"""The results of a loop, with derivatives that are right for what the loop computes.

The derivative of the passes themselves is right for a loop that counts or searches. It is wrong for an iteration: a
bisection gives zero, and so does Newton's method when its first guess needs no step. So there are four cases.

| The loop | Its derivatives |
|---|---|
| seeks a root by comparing values (bisection, secant, Brent) | implicit, from the function that is zero at the end |
| repeats a step to a tolerance (Newton, fixed point) | implicit, from "the step changes nothing" |
| sums a series to a tolerance | those of its passes and a few more, since the terms of a derivative vanish later |
| any other | those of its passes |

Where the equations are only a guess, the run checks that the result solves them. If it does not, the passes are
differentiated, or, for a bisection that has closed in on a point, the derivative is NaN.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import reduce

from eqdsl.ir.calculus import is_smooth_in, node_switches, switches
from eqdsl.ir.callees.compiled import compact, substitute
from eqdsl.ir.callees.given_slopes import Undifferentiable, with_slopes_of
from eqdsl.ir.callees.loop import GOING, Loop
from eqdsl.ir.callees.loop_shape import LoopShape, Pass
from eqdsl.ir.callees.routine import Routine, substitute_in_switches
from eqdsl.ir.callees.solution import as_solution, vanishing
from eqdsl.ir.expressions import ONE, ZERO, Expr, Exprs, Switch, apply, call, const, replace_all, slot

MAX_ANALYSED_STATES = 60  # a larger loop is differentiated pass by pass
MAX_UNKNOWNS = 16  # of a fixed point whose equations are solved densely
EXTRA_PASSES = 3  # for a series: one for each order of derivative
# Newton's method in one unknown, which only a tolerance up to this one can end, needs no check during the run.
MAX_TRUSTED_TOLERANCE = 1e-4
# A result counts as converged within this share of its size, or within so many widths of its last bracket.
NEAR = 1e-2
NEAR_ROUNDING = 1e-6
NEAR_ZERO = 1e-8
BRACKET_WIDTHS = 10
# A bracket has closed at this share of its first width. Ends that follow the inputs smoothly must come nearer, since
# two streams that exchange heat approach each other too.
CLOSED = 0.03
CLOSED_IF_DRIVEN = 1e-6


def loop_results(name: str, one_pass: Pass, max_passes: int, needs_derivatives: bool = True) -> list[Expr]:
    """The last value of each state, over the caller's slots."""
    states = len(one_pass.updates)
    loop = Loop(name, Exprs(one_pass.updates), len(one_pass.operands) - states, max_passes)
    if not needs_derivatives:
        finder = replace(loop, is_differentiable=False)
        return [call(finder, one_pass.operands, index) for index in range(states)]
    # The derivatives are worked out over the loop's own operands, where only constant first values are kept.
    operands = [first if first.op == "const" else slot(index) for index, first in enumerate(one_pass.operands)]
    shape = LoopShape(replace(one_pass, operands=operands))
    iteration = Iteration(replace(loop, watched=Exprs(shape.watched)), shape)
    return substitute(iteration.results(), one_pass.operands)


class Checked(Routine):
    """One result, which takes its derivatives from one of several sources. That choice is no kink."""

    operand_count: int
    bends: tuple[Switch, ...]

    @property
    def arity(self) -> int:  # type: ignore[override]
        return self.operand_count

    def switches(self, output: int, operands: Sequence[Expr]) -> Sequence[Switch]:
        return substitute_in_switches(self.bends, operands)

    def margins(self, output: int, operands: Sequence[Expr]) -> Sequence[Expr]:
        return ()


def _checked(name: str, result: Expr, bends: Sequence[Switch]) -> Expr:
    bends = list(dict.fromkeys(bends))
    (result, *functions), operands = compact([result, *(switch.function for switch in bends)])
    renumbered = tuple(Switch(switch.kind, function) for switch, function in zip(bends, functions, strict=True))
    return call(Checked(name, Exprs([result]), len(operands), renumbered), operands)


class Iteration:
    """Builds the results over the loop's operands. After these come slots for the last state."""

    def __init__(self, loop: Loop, shape: LoopShape) -> None:
        self.loop = loop
        self.shape = shape
        self.first = shape.one_pass.operands
        self.states = range(loop.result_count)
        self.invariants = self.first[loop.result_count :]
        self.last = [slot(loop.arity + index) for index in self.states]
        self.by_passes = [call(loop, self.first, index) for index in self.states]

    def results(self) -> list[Expr]:
        shape = self.shape
        if len(shape.real_states) > MAX_ANALYSED_STATES:
            return self.by_passes
        if shape.searches_a_root:
            return self._at_the_end(self._or_by_passes(self._with_by_products(self._roots()), self._has_searched()))
        if not shape.has_tolerance:
            return self.by_passes
        unknowns = self._unknowns()
        if shape.remembers_its_start or not 0 < len(unknowns) <= MAX_UNKNOWNS:
            return self.by_passes if shape.may_be_a_threshold else self._series()
        return self._at_the_end(self._fixed_point(unknowns))

    def _has_passes_left(self, state: Sequence[Expr]) -> Expr:
        """Whether only the tolerance ended the loop. If a counter did, it may have stopped far from its limit."""
        return self._one_pass(state)[GOING]

    def _one_pass(self, state: Sequence[Expr]) -> list[Expr]:
        return substitute(self.shape.updates, [*state, *self.invariants])

    def _last_pass(self, state: Sequence[Expr]) -> list[Expr]:
        """As `_one_pass`, with what the loop assigns only when it ends."""
        updates = [self.shape.final_updates.get(index, update) for index, update in enumerate(self.shape.updates)]
        return substitute(updates, [*state, *self.invariants])

    def _with_by_products(self, solved: dict[int, Expr]) -> list[Expr]:
        """The other Real states, such as a property at the last point, get the derivatives of one more pass."""
        results = [solved.get(index, self.last[index]) for index in self.states]
        again = self._last_pass(results)
        for index in self.shape.real_states - solved.keys():
            result = apply("if", self.first[GOING], with_slopes_of(results[index], again[index]), self.first[index])
            if self.shape.searches_a_root:
                # The tests of the search are all near zero at its end, and are no kinks of the result.
                roots = (node for node in _smooth_nodes(again[index]) if node in solved.values())
                result = _checked(self.loop.name, result, [bend for root in roots for bend in node_switches(root)])
            results[index] = result
        return results

    def _at_the_end(self, exprs: Sequence[Expr]) -> list[Expr]:
        """With the values that the loop finds in the slots of the last state."""
        finder = replace(self.loop, watched=Exprs(), is_differentiable=False)
        found = [call(finder, self.first, index) for index in self.states]
        return substitute(exprs, [*self.first, *found])

    # A series

    def _series(self) -> list[Expr]:
        further = self.by_passes
        for _ in range(EXTRA_PASSES):
            further = self._one_pass(further)
        further = self._last_pass(further)
        results = list(self.by_passes)
        has_passes_left = self._has_passes_left(self.by_passes)
        for index in self.shape.real_states:
            value = self.by_passes[index]
            has_settled = _has_converged(further[index] - value, value, has_passes_left)
            model = apply("if", has_settled, further[index], value)
            results[index] = _checked(self.loop.name, with_slopes_of(value, model), switches(value))
        return results

    # A fixed point

    def _unknowns(self) -> list[int]:
        """The states that the step feeds back, and those that feed them."""
        shape = self.shape
        feeding = frozenset().union(*(shape.reaches[index] for index in shape.cyclic if shape.is_driven(index)))
        return sorted(index for index in feeding & shape.real_states if shape.is_driven(index))

    def _fixed_point(self, unknowns: list[int]) -> list[Expr]:
        shape = self.shape
        steps = [_step_of(shape.updates[index], index) for index in unknowns]
        is_newton = None not in steps
        is_fixed_point = True
        residuals = [step or shape.updates[index] - slot(index) for step, index in zip(steps, unknowns, strict=True)]
        if is_newton and len(unknowns) == 1:
            residuals = [_vanishing_factor(residuals[0], unknowns[0])]
            is_fixed_point = False
        residuals = _with_slopes_at_zero(residuals)
        solved = as_solution(self.loop.name, residuals, unknowns, [*self.last, *self.invariants], is_fixed_point)
        results = self._with_by_products(dict(zip(unknowns, solved.values, strict=True)))
        has_passes_left = self._has_passes_left(self.last)
        assert shape.tolerance
        if not is_fixed_point and has_passes_left is ONE and shape.tolerance <= MAX_TRUSTED_TOLERANCE:
            return results
        is_solved = ONE
        for index, distance in zip(unknowns, solved.distances, strict=True):
            is_solved = apply("and", is_solved, _has_converged(distance, self.last[index], has_passes_left))
        return self._or_by_passes(results, is_solved)

    def _or_by_passes(self, solved: list[Expr], is_solved: Expr) -> list[Expr]:
        """The solved states, which take the derivatives of the passes wherever the loop has solved nothing."""
        if is_solved is ONE:
            return solved
        results = list(solved)
        for index in self.shape.real_states:
            value = solved[index]
            bends = list(switches(value))
            for kind, function in switches(self.by_passes[index]):
                bends.append(Switch(kind, apply("if", is_solved, ONE, function)))
            results[index] = _checked(self.loop.name, apply("if", is_solved, value, self.by_passes[index]), bends)
        return results

    # A root that is found by comparing values

    def _has_searched(self) -> Expr:
        """Whether the loop has homed in on a point.

        One that marches through the cells of a heat exchanger, and changes its law where the fluid boils, is written
        much like a bisection. But no two of its states close in on each other.
        """
        shape = self.shape
        if shape.halves_its_step:
            return ONE
        has_searched = self._has_passes_left(self.last) if shape.tests_its_search else ZERO
        for one, other in shape.intervals:
            share = CLOSED_IF_DRIVEN if shape.is_driven(one) or shape.is_driven(other) else CLOSED
            first_width = apply("abs", self.first[one] - self.first[other])
            last_width = apply("abs", self.last[one] - self.last[other])
            has_searched = apply("or", has_searched, apply("lt", last_width, share * first_width))
        return has_searched

    def _roots(self) -> dict[int, Expr]:
        solved = {}
        unknown = self.loop.arity
        for members, points in self.shape.clusters:
            residuals = self.shape.residuals_at(points, unknown)
            if residuals or set(members) & {*self.shape.brackets, *self.shape.sums}:
                width = self._width(members)
                solved.update({index: self._root(index, residuals, width) for index in members})
        return solved

    def _width(self, members: list[int]) -> Expr:
        """How far apart the last points are."""
        points = [self.last[index] for index in members]
        if self.shape.halves_its_step:
            again = self._one_pass(self.last)
            points += [again[index] for index in members]
        highest = reduce(lambda a, b: apply("max", a, b), points)
        lowest = reduce(lambda a, b: apply("min", a, b), points)
        return highest - lowest

    def _root(self, index: int, residuals: list[Expr], width: Expr) -> Expr:
        """One state, as the root of whichever residual it is nearest to solving."""
        value = self.last[index]
        result = self._unsolved(index)
        nearest = BRACKET_WIDTHS * width + NEAR_ROUNDING * apply("abs", value) + NEAR_ZERO
        bends: list[Switch] = []
        for residual in residuals:
            solved = as_solution(self.loop.name, [residual], [self.loop.arity], [*self.last, *self.invariants, value])
            is_nearer = apply("lt", solved.distances[0], nearest)
            nearest = apply("if", is_nearer, solved.distances[0], nearest)
            result = apply("if", is_nearer, solved.values[0], result)
            bends += switches(solved.values[0])
        return _checked(self.loop.name, result, bends)

    def _unsolved(self, index: int) -> Expr:
        """The state if it solves no residual. A bisection that never left one end has found that end."""
        if not (self.shape.brackets or self.shape.halves_its_step):
            return self.by_passes[index]
        is_at_an_end = ZERO
        for end in self.shape.brackets:
            is_at_an_end = apply("or", is_at_an_end, apply("eq", self.last[end], self.first[end]))
        inputs = [self.first[other] for other in sorted(self.shape.one_pass.reals)]
        unknown = call(Undifferentiable(self.loop.name, len(inputs)), [self.last[index], *inputs])
        return apply("if", is_at_an_end, self.by_passes[index], unknown)


def _smooth_nodes(expr: Expr) -> list[Expr]:
    """The nodes in which an expression has a derivative."""
    found = {expr: None}
    for node in reversed(expr.nodes()):
        if node in found:
            found.update({operand: None for position, operand in enumerate(node.args) if is_smooth_in(node, position)})
    return list(found)


def _has_converged(distance: Expr, value: Expr, has_passes_left: Expr) -> Expr:
    share = apply("if", has_passes_left, const(NEAR), const(NEAR_ROUNDING))
    return apply("le", apply("abs", distance), share * apply("abs", value) + const(NEAR_ZERO))


def _step_of(update: Expr, index: int) -> Expr | None:
    """What an update of the form `x + step` or `x - step` adds."""
    if update.op in ("add", "sub") and update.args[0] is slot(index):
        return update.args[1] if update.op == "add" else -update.args[1]
    return None


def _with_slopes_at_zero(residuals: list[Expr]) -> list[Expr]:
    """`sign(s)*min(abs(s), limit)` is s near zero, but has no slope at exactly zero unless zero counts as positive."""
    replacements = {}
    for node in vanishing(residuals):
        if node.op in ("sign", "abs"):
            magnitude = ONE if node.op == "sign" else node.args[0]
            replacements[node] = apply("if", apply("lt", node.args[0], ZERO), -magnitude, magnitude)
    return replace_all(residuals, replacements) if replacements else residuals


def _vanishing_factor(step: Expr, unknown: int) -> Expr:
    """The f of a step `-c*f/slope`. Its derivatives are of a lower order than the step's, and so cheaper."""
    while True:
        depends = [unknown in operand.slots for operand in step.args]
        if step.op in ("neg", "div") and depends[0]:
            step = step.args[0]
        elif step.op == "mul" and depends.count(True) == 1:
            step = step.args[depends.index(True)]
        else:
            return step

"""Reads from one pass of a loop what kind of iteration it is. `iterations.py` chooses its derivatives from that."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations
from typing import NamedTuple

from eqdsl.ir import calculus
from eqdsl.ir.callees.compiled import slots_below
from eqdsl.ir.callees.loop import GOING, reachable_slots
from eqdsl.ir.callees.routine import size_of
from eqdsl.ir.expressions import ONE, ZERO, Expr, apply, nodes_of, replace_all, slot
from eqdsl.ir.operations import Break

MAX_TOLERANCE = 0.05  # a larger number in a loop's test may be a threshold, not a tolerance
MAX_RESIDUALS = 6  # tried for one unknown
LARGE = 1000  # operations; beyond this the sizes of residuals need not be told apart


@dataclass(frozen=True)
class Pass:
    """One pass of a loop. The slots are the states, GOING first, and then the invariants."""

    updates: Sequence[Expr]  # the next value of each state
    operands: Sequence[Expr]  # what each slot is before the first pass, over the caller's slots
    reals: frozenset[int]  # the slots that are Real, not Integer or Boolean
    variable_count: int  # of the states that are variables. The others record what the asserts find


class Test(NamedTuple):
    """A comparison of an error with a tolerance."""

    comparison: Expr
    truth: Expr  # while the tolerance is not met
    tolerance: float  # infinite if its size is not known


class LoopShape:
    """What the derivatives of a loop depend on."""

    def __init__(self, one_pass: Pass) -> None:
        self.one_pass = one_pass
        self.state_count = len(one_pass.updates)
        self.real_states = frozenset(index for index in one_pass.reals if index < self.state_count)
        self.real_invariants = one_pass.reals - self.real_states
        self.tolerance: float | None = None  # of the test that ends it; infinite if its size is not known
        self.may_be_a_threshold = False  # the tolerance is so large that the loop may stop far from any limit
        self._tests_while_going: dict[Expr, Expr] = {}
        self.updates = self._while_going()
        self._smooth_below = slots_below(self.updates, only_smooth=True)
        # For each state, the slots in which it has a derivative after any number of passes.
        self.reaches = reachable_slots([self._smooth_below[update] for update in self.updates])

    def _while_going(self) -> list[Expr]:
        """The updates of a pass that does not meet the tolerance: the step that the iteration repeats."""
        updates = self.one_pass.updates
        tests = self._tolerance_tests(updates[GOING], self._tolerance) or self._tests_round_the_step()
        if not tests:
            tests = self._tolerance_tests(updates[GOING], _large_tolerance)
            self.may_be_a_threshold = bool(tests)
        if not tests:
            return list(updates)
        self.tolerance = min(test.tolerance for test in tests)
        self._tests_while_going = {test.comparison: test.truth for test in tests}
        assumed = dict(self._tests_while_going)
        for comparison in _comparisons_in(updates[GOING]):
            if comparison.op == "eq" and any(map(self._moves, comparison.args)):
                assumed[comparison] = ZERO
        for index in range(self.state_count):
            if index not in self.real_states and _is_flag(index, updates[index], self.one_pass.operands[index]):
                assumed[slot(index)] = self.one_pass.operands[index]
        return replace_all(updates, assumed)

    def _moves(self, node: Expr) -> bool:
        """Whether a part of the pass has a derivative in a Real state."""
        return bool(self._smooth_in_pass[node] & self.real_states)

    @cached_property
    def _smooth_in_pass(self) -> dict[Expr, frozenset[int]]:
        return slots_below(self.one_pass.updates, only_smooth=True)

    def _tolerance_tests(self, going: Expr, size_of_bound: Callable[[Expr, Expr], float | None]) -> list[Test]:
        """The comparisons of an error with a tolerance, in a condition under which the iteration goes on."""
        tests = []
        for comparison in _comparisons_in(going):
            if comparison.op == "eq":
                continue
            left, right = comparison.args
            for bound, error, truth in ((left, right, ONE), (right, left, ZERO)):
                tolerance = size_of_bound(bound, error) if self._moves(error) else None
                if tolerance and going.replace({comparison: truth}) is not ZERO:
                    tests.append(Test(comparison, truth, tolerance))
                    break
        return tests

    def _tests_round_the_step(self) -> list[Test]:
        """The tolerance of a loop that makes all its passes, each as `if abs(r) > 1e-9 then x := x - step; end if`."""
        conditions = set()
        for index in self.real_states:
            update = self.one_pass.updates[index]
            if update.op == "if" and update.args[2] is slot(index):
                conditions.add(update.args[0])
            elif index in self._smooth_in_pass[update]:
                return []  # this state moves on whatever the test says
        if len(conditions) != 1:
            return []
        return [test for test in self._tolerance_tests(conditions.pop(), self._tolerance) if test.tolerance < math.inf]

    @cached_property
    def final_updates(self) -> dict[int, Expr]:
        """The updates of the Real states that are assigned only in the pass that meets the tolerance."""
        met = {test: ONE - truth for test, truth in self._tests_while_going.items()}
        updates = replace_all(self.one_pass.updates, met)
        unchanged = (index for index in self.real_states if self.updates[index] is slot(index))
        return {index: updates[index] for index in unchanged if updates[index] is not slot(index)}

    def _tolerance(self, bound: Expr, error: Expr) -> float | None:
        """If `bound < error` can say that an iteration has not converged, the size of the bound."""
        small = _small_factor(bound)
        if small:
            return small if _is_magnitude(error) else math.inf
        is_given = any(node.op == "slot" and node.value in self.real_invariants for node in _factors(bound))
        return math.inf if is_given and _is_magnitude(error) else None

    @cached_property
    def cyclic(self) -> list[int]:
        """The Real states that depend smoothly on their own earlier values."""
        return sorted(index for index in self.real_states if index in self.reaches[index])

    def is_driven(self, index: int) -> bool:
        """Whether a state depends smoothly on an invariant."""
        return bool(self.reaches[index] & self.real_invariants)

    @cached_property
    def sums(self) -> list[int]:
        """The states to which each pass adds something that does not depend on them."""
        found = []
        for index in self.cyclic:
            if self.updates[index] is slot(index):
                continue  # a result that is assigned only when the loop ends
            others = self.reaches[index] - {index}
            is_fed_back = any(index in self.reaches[other] for other in others & self.real_states)
            if not is_fed_back and calculus.derivative(self.updates[index], {index: ONE}) is ONE:
                found.append(index)
        return found

    @cached_property
    def remembers_its_start(self) -> bool:
        """Whether the limit may depend on the first values, as that of a series does."""
        for index in self.cyclic:
            has_variable_start = self.one_pass.operands[index].op != "const"
            if index in self.sums and self.reaches[index] & self.one_pass.reals != {index}:
                return True
            if has_variable_start and not self.is_driven(index):
                return True
        return False

    @cached_property
    def watched(self) -> list[Expr]:
        """The switching functions of a pass, without the tolerance and the tests on counters."""
        updates = self.updates[: self.one_pass.variable_count]
        functions = [switch.function for update in updates for switch in calculus.switches(update)]
        below = slots_below(functions, only_smooth=True)
        return [function for function in dict.fromkeys(functions) if below[function] & self.one_pass.reals]

    def steering(self, index: int) -> frozenset[int]:
        """The Real states in the tests with which a state's update jumps."""
        jumps = [switch.function for switch in calculus.switches(self.updates[index]) if switch.kind is Break.JUMP]
        below = slots_below(jumps, only_smooth=True)
        return self.real_states & frozenset().union(*(below[function] for function in jumps))

    @cached_property
    def brackets(self) -> list[int]:
        """The states that a test either leaves alone or moves to a point among other states, as in a bisection."""
        found = []
        for index in sorted(self.real_states):
            choices = list(_choices(self.updates[index]))
            points = [choice for choice in choices if self._smooth_below[choice] & self.real_states - {index}]
            is_used = any(index in self.reaches[other] for other in self.cyclic if other != index)
            if slot(index) in choices and points and is_used and self.steering(index):
                found.append(index)
        return found

    @cached_property
    def intervals(self) -> list[tuple[int, int]]:
        """The pairs of states that may be the two ends of a bracket. Those do not always move in the same pass."""
        pairs = set(combinations(self.brackets, 2))
        for members, _ in self.clusters:
            ends = combinations((index for index in members if index in self.cyclic), 2)
            pairs.update(pair for pair in ends if not set(pair).isdisjoint(self.brackets))
        stays = {index: _stays(self.updates[index], index) for pair in pairs for index in pair}
        return sorted((one, other) for one, other in pairs if stays[one] is not stays[other])

    @cached_property
    def halves_its_step(self) -> bool:
        """Whether it is a bisection written as `x := x +- step; step := step/2`."""
        slopes = (calculus.derivative(self.updates[index], {index: ONE}) for index in self.cyclic)
        shrinks = any(slope.op == "const" and 0 < abs(slope.value) < 1 for slope in slopes)
        return shrinks and any(index in self.steering(index) for index in self.sums)

    @cached_property
    def has_history(self) -> bool:
        """Whether the step uses earlier points, as the secant method does."""
        copies = (self.updates[index] for index in self.cyclic if self.updates[index] is not slot(index))
        return any(update.op == "slot" and update.value in self.real_states for update in copies)

    @property
    def searches_a_root(self) -> bool:
        """Whether the passes compare values of a function, so that the step itself says nothing about the limit."""
        if self.brackets or self.halves_its_step:
            return True
        return self.has_tolerance and self.has_history and not self.sums

    @property
    def tests_its_search(self) -> bool:
        """Whether a small tolerance is on the points of the search, and not on a position that it marches along."""
        if self.may_be_a_threshold:
            return False
        tested = {
            index for test in self._tests_while_going for side in test.args for index in self._smooth_in_pass[side]
        }
        sources = tested.union(*(self.reaches[index] for index in tested & self.real_states))
        return not sources.isdisjoint(self.brackets or self.cyclic)

    @property
    def has_tolerance(self) -> bool:
        """A loop that sums up to a large bound marches to a threshold, as in timing how long a body takes to cool."""
        return self.tolerance is not None and not (self.may_be_a_threshold and self.remembers_its_start)

    @property
    def converges(self) -> bool:
        """Whether it approaches a limit, so that the derivatives of its passes may be wrong."""
        return self.has_tolerance or self.searches_a_root

    @property
    def scans(self) -> bool:
        """Whether it steps along until a comparison with its inputs turns, which no derivative of a pass shows."""
        if self.searches_a_root or any(map(self.is_driven, self.real_states)):
            return False
        below = slots_below(self.watched, only_smooth=True)
        return any(below[test] & set(self.sums) and below[test] & self.real_invariants for test in self.watched)

    @cached_property
    def clusters(self) -> list[tuple[list[int], list[Expr]]]:
        """Groups of states that are copied into one another, each with the points that are put into them."""
        groups: list[set[Expr]] = []
        for index in sorted(self.real_states):
            choices = [
                choice for choice in _choices(self.updates[index]) if self._smooth_below[choice] & self.real_states
            ]
            group = {slot(index), *choices}
            touching = [other for other in groups if other & group]
            groups = [other for other in groups if not other & group]
            groups.append(group.union(*touching))
        nodes = dict.fromkeys([*map(slot, sorted(self.real_states)), *self._smooth_below])
        ordered = [[node for node in nodes if node in group] for group in groups]
        return [([point.value for point in points if point.op == "slot"], points) for points in ordered]

    def residuals_at(self, points: Sequence[Expr], unknown: int) -> list[Expr]:
        """Functions that the loop evaluates at one of these points, with the slot `unknown` in place of the point.

        One of them should be zero at the limit: the function whose root is sought, or the slope of the one whose
        extreme is sought. The run decides which.
        """
        found: list[Expr] = []
        for point in points:
            updates = replace_all(self.updates, {point: slot(unknown)})
            found += map(_without_sign, _outermost_functions(updates, unknown, self.real_states))
        largest_first = sorted(dict.fromkeys(found), key=lambda residual: -size_of([residual], LARGE))
        return largest_first[:MAX_RESIDUALS]


def _outermost_functions(updates: Sequence[Expr], unknown: int, states: frozenset[int]) -> Iterator[Expr]:
    """The largest parts of the updates that depend on `unknown` and on no other state."""
    below = slots_below(updates, only_smooth=True)

    def is_function(node: Expr) -> bool:
        return unknown in below[node] and not below[node] & states

    for node in nodes_of(updates):
        if node.op in ("lt", "le", "eq"):
            left, right = node.args
            if not (below[left] | below[right]) & states and unknown in below[left] | below[right]:
                yield left - right
            else:
                compared = [side for side in node.args if is_function(side) and side.args]
                yield from (calculus.derivative(side, {unknown: ONE}) for side in compared)
        elif not is_function(node):
            yield from (operand for operand in node.args if is_function(operand) and operand.args)
    yield from (update for update in updates if is_function(update) and update.args)


def _without_sign(residual: Expr) -> Expr:
    """`abs(r)` has the roots of r, but no slope there."""
    while residual.op in ("abs", "neg"):
        residual = residual.args[0]
    return residual


def _choices(update: Expr) -> Iterator[Expr]:
    """The values among which nested `if`s choose."""
    pending = [update]
    seen = {update}
    while pending:
        node = pending.pop()
        if node.op != "if":
            yield node
            continue
        pending += [branch for branch in node.args[1:] if branch not in seen]
        seen.update(node.args[1:])


def _stays(update: Expr, index: int) -> Expr:
    """The condition under which an update leaves its state alone."""
    conditions = {choice: ONE if choice is slot(index) else ZERO for choice in _choices(update)}
    for node in update.nodes():
        if node.op == "if" and all(branch in conditions for branch in node.args[1:]):
            conditions[node] = apply("if", node.args[0], *(conditions[branch] for branch in node.args[1:]))
    return conditions[update]


def _comparisons_in(condition: Expr) -> list[Expr]:
    """The comparisons that a condition is made of."""
    logic = {condition}
    found = []
    for node in reversed(condition.nodes()):
        if node in logic and node.op in ("and", "or", "not", "if"):
            logic.update(node.args)
        elif node in logic and node.op in ("lt", "le", "eq"):
            found.append(node)
    return found


def _is_flag(index: int, update: Expr, first: Expr) -> bool:
    """Whether a state is like `found`, which keeps its first value until a pass sets it."""
    return first.op == "const" and all(choice.op == "const" or choice is slot(index) for choice in _choices(update))


def _factors(expr: Expr) -> list[Expr]:
    """The factors of each term."""
    found = []
    pending = [expr]
    while pending:
        node = pending.pop()
        if node.op in ("mul", "add", "max"):
            pending += node.args
        elif node.op == "div":
            pending.append(node.args[0])
        else:
            found.append(node)
    return found


def _small_factor(bound: Expr) -> float | None:
    small = [node.value for node in _factors(bound) if node.op == "const" and 0 < node.value <= MAX_TOLERANCE]
    return max(small, default=None)


def _large_tolerance(bound: Expr, error: Expr) -> float | None:
    """A tolerance need not be a small number: `abs(h - target) > 1` is a tight one for an enthalpy in J/kg."""
    is_absolute = any(factor.op == "abs" for factor in _factors(error))
    return math.inf if is_absolute and bound.op == "const" and bound.value > 0 else None


def _is_magnitude(error: Expr) -> bool:
    """Whether it looks like the size of an error: an absolute value, a norm, or the width of an interval."""
    for factor in _factors(error):
        if factor.op in ("abs", "sqrt", "sub") or (factor.op == "pow" and factor.args[1].value == 2):
            return True
        if factor.op == "if" and any(_is_magnitude(choice) for choice in _choices(factor)):
            return True
    return False

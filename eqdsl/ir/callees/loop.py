"""A loop whose number of passes is known only during the run.

CasADi has no `while`, but it has a call that is made only if a condition holds. So ten conditional passes make a
block, ten conditional blocks make a larger one, and so on. A loop that has ended skips whole blocks, so its cost is
that of the passes that it makes. Being a plain CasADi function, it serialises, differentiates and generates C.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from eqdsl.ir import calculus
from eqdsl.ir.callees.compiled import STAYS_A_CALL, Compiled, Partial, no_slopes, slots_below, with_jacobian
from eqdsl.ir.callees.routine import FAR, Routine, nearer
from eqdsl.ir.expressions import Callee, Expr, Exprs, Switch, call, const, nodes_of, replace_all, slot
from eqdsl.ir.operations import Break
from eqdsl.ir.to_casadi import lower

GOING = 0  # the state that says whether another pass is due
BLOCK = 10
FIRST_SINGLE_PASSES = 6  # most loops are short, and these passes need not go through a block


class Loop(Compiled):
    """Updates a state for as long as the state GOING is true.

    The operands are the first state, and then the values that stay the same in all passes. The results are the last
    state. If the loop does not end, GOING is true in it and all else is NaN.
    """

    name: str  # such as "the loop at Tank.eqm:12"
    updates: Exprs  # the next state. Slot i is operand i, with the current state in place of the first
    invariant_count: int
    max_passes: int
    watched: Exprs = Exprs()  # the switching functions of a pass, over the same slots
    is_differentiable: bool = True  # False for a loop that only finds a value, whose derivatives come from elsewhere

    @property
    def arity(self) -> int:
        return self.result_count + self.invariant_count

    @property
    def result_count(self) -> int:
        return len(self.updates)

    @property
    def is_costly(self) -> bool:
        return True

    def build(self) -> Any:
        import casadi

        operands = casadi.MX.sym("x", self.arity)
        state = operands[: self.result_count]
        invariants = operands[self.result_count :, 0]
        blocks = self._conditional_blocks()
        for block in [blocks[0]] * FIRST_SINGLE_PASSES + blocks[1:]:
            state = block(state[GOING], state, invariants)
        unfinished = casadi.DM.nan(self.result_count)
        unfinished[GOING] = 1
        results = casadi.if_else(state[GOING], unfinished, state)
        if not self.is_differentiable:
            return with_jacobian(self.identifier, operands, results, no_slopes)
        return casadi.Function(self.identifier, [operands], [results], STAYS_A_CALL)

    def _conditional_blocks(self) -> list[Any]:
        """Functions of a condition, the state and the invariants, that make up to 1, 10, 100 and more passes."""
        import casadi

        operands = casadi.SX.sym("x", self.arity)
        inputs = [operands[: self.result_count], operands[self.result_count :, 0]]
        updates = casadi.vertcat(*lower(self.updates, casadi.vertsplit(operands)))
        one_pass = casadi.Function("one_pass", inputs, [casadi.densify(updates)], {"cse": True})
        no_pass = casadi.Function("no_pass", inputs, inputs[:1])
        blocks = [casadi.Function.if_else("pass_if_going", one_pass, no_pass)]
        first_state = casadi.MX.sym("state", self.result_count)
        invariants = casadi.MX.sym("invariants", self.invariant_count)
        passes = 1
        while passes < self.max_passes:
            passes *= BLOCK
            state = first_state
            for _ in range(BLOCK):
                state = blocks[-1](state[GOING], state, invariants)
            block = casadi.Function(f"passes_{passes}", [first_state, invariants], [state])
            blocks.append(casadi.Function.if_else(f"passes_{passes}_if_going", block, no_pass))
        return blocks

    @cached_property
    def _smooth_slots(self) -> list[frozenset[int]]:
        below = slots_below(self.updates, only_smooth=True)
        return reachable_slots([below[update] for update in self.updates])

    def is_smooth_in(self, output: int, position: int) -> bool:
        if output == GOING or not self.is_differentiable:
            return False
        return position == output or position in self._smooth_slots[output]

    def switches(self, output: int, operands: Sequence[Expr]) -> Sequence[Switch]:
        if not self.watched:
            return ()
        states = self.result_count
        nearest = call(self._watcher, [*operands[:states], const(FAR), *operands[states:]], states)
        return [Switch(Break.JUMP, nearest)]

    @cached_property
    def _watcher(self) -> Loop:
        """The same loop with one more state, which is zero wherever any pass meets a kink or a jump.

        Its size is that of the smallest switching function of all passes, and its sign is the product of their signs.
        """
        states = self.result_count
        shifted = {slot(index): slot(index + 1) for index in range(states, self.arity)}
        moved = replace_all([*self.updates, *self.watched], shifted)
        nearest = slot(states)
        for function in moved[states:]:
            nearest = nearer(nearest, function)
        return replace(self, updates=Exprs([*moved[:states], nearest]), watched=Exprs())

    def fault(self, output: int, operands: Sequence[Any]) -> str:
        if self.evaluate(operands)[GOING]:
            return f"{self.name} does not end within {self.max_passes:,} passes"
        # Repeats the passes, to find the first that makes this result undefined.
        state = [float(operand) for operand in operands]
        invariants = state[self.result_count :]
        while state[GOING]:
            following = [float(update.evaluate(state)) for update in self.updates]
            for index in (output, *range(self.result_count)):
                if np.isfinite(state[index]) and not np.isfinite(following[index]):
                    return calculus.fault(self.updates[index], state, self.name)
            state = following + invariants
        return super().fault(output, operands)


def holds_a_loop(exprs: Sequence[Expr]) -> bool:
    """Whether these expressions call a loop, directly or through other callees."""
    pending = [exprs]
    seen: set[Callee] = set()
    while pending:
        for node in nodes_of(pending.pop()):
            callee = node.value.callee if node.op == "call" else None
            if isinstance(callee, Partial):
                callee = callee.of
            if isinstance(callee, Loop):
                return True
            if isinstance(callee, Routine) and callee not in seen:
                seen.add(callee)
                pending.append(callee.results)
    return False


def reachable_slots(direct: Sequence[frozenset[int]]) -> list[frozenset[int]]:
    """From the slots that each state's update reads, those that it depends on after any number of passes."""
    reached = []
    for slots in direct:
        found = set(slots)
        pending = list(slots)
        while pending:
            index = pending.pop()
            if index < len(direct):
                new = direct[index] - found
                found |= new
                pending += new
        reached.append(frozenset(found))
    return reached

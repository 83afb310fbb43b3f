"""Guards: functions that are positive until an event is due."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from eqdsl.backend.lowering import Environment, column, stack
from eqdsl.ir.calculus import derivative
from eqdsl.ir.expressions import ONE, Expr, apply, const
from eqdsl.ir.families import Family
from eqdsl.ir.model import HORIZON, TIME
from eqdsl.structure.problem import Problem
from eqdsl.structure.sorting.discrete import with_role
from eqdsl.structure.symbols import Symbols

BAND = 1e-10  # a relation changes once it is past its threshold by this share of its sides
BAND_AT_ZERO = 1e-12  # and by this much, where the threshold gives no size
SAME_TIME = 2e-14  # times this close, as a share of their size and of the run, are one instant
BACKSTOPS = (1e-8, 1e-3)
NEVER = 1e100


def instant(time: Any, horizon: Any) -> Any:
    return SAME_TIME * (abs(time) + horizon)


class Crossings(NamedTuple):
    """For each relation on the model's variables."""

    distance: ca.SX  # positive on the side that is held
    band: ca.SX
    size: ca.SX

    @property
    def guards(self) -> ca.SX:
        return _if_finite(self.distance, self.distance + self.band, 1)

    @property
    def backstops(self) -> ca.SX:
        """CasADi ignores for good a guard that restarts at zero and falling. These then catch it a little later."""
        return stack(_if_finite(self.distance, self.distance + share * self.size, 1) for share in BACKSTOPS)

    def sentinel(self, typical: ca.SX) -> ca.SX:
        """Its integral makes the solver take short steps near a threshold, and so see a brief crossing.

        The logarithm is felt from afar at any scale, and the root leads in to a narrow pulse.
        """
        square = (self.distance**2 + (1e-6 * self.size) ** 2) / typical**2
        return ca.sum1(_if_finite(self.distance, square**-0.25 - ca.log(square), 0))


def _if_finite(test: ca.SX, value: ca.SX, otherwise: float) -> ca.SX:
    # A relation in a branch that is not taken may be undefined.
    return ca.if_else(ca.fabs(test) < NEVER, value, otherwise) if test.numel() else test


def alarm(guards: ca.SX, t: ca.SX) -> ca.SX:
    """One guard for many, which makes CasADi bisect, and so cope with guards that jump, touch zero or are steep.

    Its value is 1 or -1. It reports a steep rise, which no value shows: CasADi then never takes it to rest on zero,
    and its last Newton step on the event's time is nil. There are no derivatives of that time this way.
    """
    standing = ca.floor(t * 2.0**200) / 2.0**200
    return 2 * (ca.mmin(stack([guards, 1])) > 0) - 1 + 1e16 * (t - standing)


def crossings(problem: Problem, env: Environment) -> Crossings:
    parts = []
    for family in problem.relations:
        sides = [env.value(family, side) for side in family.definition.args]
        is_level = [~_moves(family, side, problem.symbols) for side in family.definition.args]
        level = sum(column(steady) * (side != 0) for steady, side in zip(is_level, sides, strict=True))
        size, sizeless = ca.fabs(sides[0]) + ca.fabs(sides[1]), level == 0
        distance = (2 * env[family.targets] - 1) * (sides[1] - sides[0])
        parts.append((distance, BAND * size + BAND_AT_ZERO * sizeless, size + sizeless))
    return Crossings(*(stack(part[i] for part in parts) for i in range(3)))


def _moves(family: Family, expr: Expr, symbols: Symbols) -> np.ndarray:
    used = family.symbols[:, list(expr.slots)]
    return np.asarray((symbols.varies(used) | (used == TIME)).any(axis=1))


def _deadlines(problem: Problem, env: Environment) -> Iterator[tuple[Family, ca.SX, ca.SX]]:
    """For relations on time alone: the rate at which they come true, and the time at which they do."""
    for family in problem.timed_relations:
        left, right = family.definition.args
        clock = next(
            node for node in family.expr.nodes() if node.op == "slot" and family.symbols[0, node.value] == TIME
        )
        rate = env.value(family, derivative(right - left, {clock.value: ONE}))
        yield family, rate, env.value(family, (left - right).replace({clock: const(0)})) / rate


def timed_truths(problem: Problem, env: Environment) -> ca.SX:
    """Their values just after now, so that `time > 1` and `time >= 1` change together."""
    soon = env[TIME] + instant(env[TIME], env[HORIZON])
    return stack(
        ca.if_else(rate == 0, env.value(family, family.definition), (deadline <= soon) == (rate > 0))
        for family, rate, deadline in _deadlines(problem, env)
    )


def next_time(problem: Problem, env: Environment) -> ca.SX:
    pending = (
        ca.if_else((1 - 2 * env[family.targets]) * rate > 0, deadline, NEVER)
        for family, rate, deadline in _deadlines(problem, env)
    )
    return ca.mmin(stack([env[problem.next_knot], *pending]))


def margin(holds: Expr) -> Expr:
    """Positive while the condition holds, and continuous where it can be."""

    def visit(node: Expr, inner: list[tuple[Expr, Expr]]) -> tuple[Expr, Expr]:
        """The margins of the node and of its negation."""
        if node.op == "not":
            return inner[0][::-1]
        if node.op in ("and", "or"):
            ops = ("min", "max") if node.op == "and" else ("max", "min")
            return apply(ops[0], inner[0][0], inner[1][0]), apply(ops[1], inner[0][1], inner[1][1])
        if node.op in ("lt", "le"):
            left, right = node.args
            band = const(BAND) * (apply("abs", left) + apply("abs", right)) + const(BAND * BAND)
            return right - left + band, left - right + band
        return node - const(0.5), const(0.5) - node

    return holds.fold(visit)[0]


def fatal_margins(checks: list[Family], symbols: Symbols) -> list[Family]:
    """Guards for the checks that end a run, and whose conditions change between events."""
    margins = []
    for family in with_role(checks, symbols, "error", "terminate"):
        if (rows := _moves(family, family.expr.args[0], symbols)).any():
            margins.append(family.take(rows).with_expr(margin(family.expr.args[0])))
    return margins

"""Guards: functions that are positive until an event is due. The rules for them are in event_policy.py."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import reduce
from typing import NamedTuple
from weakref import WeakKeyDictionary

import casadi as ca
import numpy as np

from eqdsl.backend.event_policy import BAND, BAND_AT_ZERO, NEVER, instant
from eqdsl.backend.lowering import Environment, pick, stack
from eqdsl.backend.shapes import moves, moving_rows
from eqdsl.base.arrays import Values, join
from eqdsl.ir.calculus import derivative
from eqdsl.ir.expressions import ONE, ZERO, Expr, apply, const
from eqdsl.ir.families import Family
from eqdsl.ir.model import HORIZON, TIME
from eqdsl.structure.problem import Problem
from eqdsl.structure.sorting.discrete import with_role
from eqdsl.structure.symbols import Symbols

BACKSTOPS = (1e-8, 1e-3)
SMALLEST_START = 1e-9  # a start value below this says no more about a variable's size


class Threshold(NamedTuple):
    """Some rows of a family of relations, with three expressions over its slots."""

    relations: Family
    distance: Expr  # positive on the side that is held
    band: Expr  # the event is due once distance + band is negative
    size: Expr  # of the terms that are compared


class Crossings(NamedTuple):
    """The same for every relation on the model's variables, in the order of `Problem.relations`."""

    distance: ca.SX
    band: ca.SX
    size: ca.SX

    @property
    def guards(self) -> ca.SX:
        return if_finite(self.distance, self.distance + self.band, 1)

    @property
    def backstops(self) -> ca.SX:
        """CasADi ignores for good a guard that restarts at zero and falling. These then catch it a little later."""
        return stack(if_finite(self.distance, self.distance + share * self.size, 1) for share in BACKSTOPS)


def if_finite(test: ca.SX, value: ca.SX, otherwise: float) -> ca.SX:
    """A function in a branch that is not taken may be undefined."""
    if not test.numel():
        return test
    return ca.if_else(ca.fabs(test) < NEVER, value, otherwise)


_thresholds: WeakKeyDictionary[Problem, list[Threshold]] = WeakKeyDictionary()


def thresholds(problem: Problem) -> list[Threshold]:
    """The relations on the model's variables, in parts that share their distance and band."""
    if problem not in _thresholds:
        _thresholds[problem] = list(_find_thresholds(problem))
    return _thresholds[problem]


def _find_thresholds(problem: Problem) -> Iterator[Threshold]:
    if not problem.relations:
        return
    symbols = problem.symbols
    nominals = _nominals(symbols, problem.blt.assignments)
    for family in problem.relations:
        held = family.expr.args[0]
        left, right = family.definition.args
        terms = _terms(left) + _terms(right)
        size = _magnitude(terms)
        is_moving = moves(family.symbols, symbols)
        smallest = np.fmin.reduce(np.where(is_moving, nominals[family.symbols], np.nan), axis=1)
        decade = np.floor(np.log10(np.nan_to_num(smallest, nan=1))).astype(int)
        for key, part in family.split(np.column_stack([is_moving, decade])):
            level = _magnitude([term for term in terms if not key[list(term.slots)].any()])
            size_at_zero = apply("eq", level, ZERO) * 10.0 ** int(key[-1])
            distance = (2 * held - 1) * (right - left)
            yield Threshold(part, distance, BAND * size + BAND_AT_ZERO * size_at_zero, size + size_at_zero)


def _terms(expr: Expr) -> list[Expr]:
    """What a sum adds up, without the signs. So `c - limit < 0` gets the same band as `c < limit`."""
    terms: dict[Expr, None] = {}
    pending = {expr: None}
    while pending:
        node, _ = pending.popitem()
        if node.op in ("add", "sub", "neg"):
            pending.update(dict.fromkeys(node.args))
        else:
            terms[node] = None
    return list(terms)


def _magnitude(terms: Sequence[Expr]) -> Expr:
    return reduce(Expr.__add__, (apply("abs", term) for term in terms), ZERO)


def _nominals(symbols: Symbols, assignments: Sequence[Family]) -> Values:
    """By symbol: its nominal value, a start value below 1, or else that of the variables of which it is the sum."""
    everything = np.arange(len(symbols))
    nominals = symbols.nominals(symbols.value, everything)
    starts = np.abs(symbols.starts(symbols.value, everything))
    is_small_start = np.isnan(nominals) & (starts > 0) & (starts < 1)
    nominals[is_small_start] = np.maximum(starts[is_small_start], SMALLEST_START)
    for assignment in assignments:
        summands = [term.value for term in _terms(assignment.definition) if term.op == "slot"]
        if summands:
            inherited = np.fmin.reduce(nominals[assignment.symbols[:, summands]], axis=1)
            own = nominals[assignment.targets]
            nominals[assignment.targets] = np.where(np.isnan(own), inherited, own)
    return nominals


def crossings(problem: Problem, env: Environment) -> Crossings:
    parts = thresholds(problem)
    targets = join(part.relations.targets for part in parts)
    sorter = np.argsort(targets)
    order = sorter[np.searchsorted(targets, problem.relation_symbols[: len(targets)], sorter=sorter)]
    distance = stack(env.value(part.relations, part.distance) for part in parts)
    band = stack(env.value(part.relations, part.band) for part in parts)
    size = stack(env.value(part.relations, part.size) for part in parts)
    return Crossings(pick(distance, order), pick(band, order), pick(size, order))


def differences(problem: Problem) -> list[Family]:
    """The difference between the sides of each relation on the model's variables."""
    return [family.with_expr(family.definition.args[1] - family.definition.args[0]) for family in problem.relations]


def deadlines(problem: Problem) -> Iterator[tuple[Family, Expr, Expr]]:
    """For relations on time alone: the rate at which they come true, and the time at which they do."""
    for family in problem.timed_relations:
        left, right = family.definition.args
        slots = (node for node in family.expr.nodes() if node.op == "slot")
        clock = next(node for node in slots if family.symbols[0, node.value] == TIME)
        rate = derivative(right - left, {clock.value: ONE})
        yield family, rate, (left - right).replace({clock: ZERO}) / rate


def _deadlines(problem: Problem, env: Environment) -> Iterator[tuple[Family, ca.SX, ca.SX]]:
    for family, rate, deadline in deadlines(problem):
        yield family, env.value(family, rate), env.value(family, deadline)


def timed_truths(problem: Problem, env: Environment) -> ca.SX:
    """Their values just after now, so that `time > 1` and `time >= 1` change together."""
    soon = env[TIME] + instant(env[TIME], env[HORIZON])
    return stack(
        ca.if_else(rate == 0, env.value(family, family.definition), (deadline <= soon) == (rate > 0))
        for family, rate, deadline in _deadlines(problem, env)
    )


def next_time(problem: Problem, env: Environment) -> ca.SX:
    """Of the next event that is known in advance."""
    pending = (
        ca.if_else((1 - 2 * env[family.targets]) * rate > 0, deadline, NEVER)
        for family, rate, deadline in _deadlines(problem, env)
    )
    return ca.mmin(stack([env[problem.next_knot], *pending]))


class _Margins(NamedTuple):
    holds: Expr
    fails: Expr


def margin(condition: Expr) -> Expr:
    """Positive while the condition holds, and continuous where it can be."""

    def visit(node: Expr, inner: list[_Margins]) -> _Margins:
        if node.op == "not":
            return _Margins(inner[0].fails, inner[0].holds)
        if node.op in ("and", "or"):
            holds = [part.holds for part in inner]
            fails = [part.fails for part in inner]
            if node.op == "and":
                return _Margins(apply("min", *holds), apply("max", *fails))
            return _Margins(apply("max", *holds), apply("min", *fails))
        if node.op in ("lt", "le"):
            left, right = node.args
            band = BAND * (apply("abs", left) + apply("abs", right)) + const(BAND * BAND)
            return _Margins(right - left + band, left - right + band)
        return _Margins(node - 0.5, 0.5 - node)

    return condition.fold(visit).holds


def moving_checks(checks: Sequence[Family], symbols: Symbols) -> list[Family]:
    """The checks whose conditions can change between events."""
    moving = []
    for family in checks:
        rows = moving_rows(family, family.expr.args[0], symbols)
        if rows.any():
            moving.append(family.take(rows))
    return moving


def margins(checks: Sequence[Family], symbols: Symbols) -> list[Family]:
    """Guards for those of the checks whose conditions can change between events."""
    return [family.with_expr(margin(family.expr.args[0])) for family in moving_checks(checks, symbols)]


def fatal_margins(checks: list[Family], symbols: Symbols) -> list[Family]:
    """Guards for the checks that end a run."""
    return margins(with_role(checks, symbols, "error", "terminate"), symbols)

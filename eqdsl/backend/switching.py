"""Finds what an integrator could step over: kinks, jumps and narrow pulses that make no event.

The error test sees the equations only at a few points of each step. Between them, `max(0, x)` can leave zero and come
back, and `exp(-(t/w)^2)` can rise and fall. The arguments of such operations are smooth, so they can be followed
from afar, and they tell where to look.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property
from typing import Any

import numpy as np

from eqdsl.base.arrays import Indices, Mask, SymbolIds, join
from eqdsl.ir.calculus import switches, while_taken
from eqdsl.ir.expressions import Expr
from eqdsl.ir.families import Family, merge
from eqdsl.ir.model import TIME
from eqdsl.ir.operations import Break
from eqdsl.structure.sorting.blt import upstream
from eqdsl.structure.symbols import Symbols

PERIODIC = frozenset({"sin", "cos", "tan"})
SATURATING = frozenset({"tanh", "atan", "cosh"})  # these turn while their argument goes from -1 to 1
MAX_CALLS = 20
STEEP_POWER = 8  # from this exponent on, a power is flat until its base is near 1


class Shape(IntEnum):
    """How an expression depends on the time, the states and the tears."""

    CONSTANT = 0
    AFFINE = 1
    CURVED = 2


@dataclass(frozen=True, eq=False)
class Switching:
    """Each row of these families is a function to follow. It has the origin of the equation that it is from."""

    kinks: list[Family]  # a change of sign is a kink or a jump
    edges: list[Family]  # something smooth turns where one of these is between about -1 and 1
    divisors: list[Family]  # a close approach to zero is a peak
    phases: list[Family]  # the arguments of periodic functions, in radians

    @property
    def pulses(self) -> list[Family]:
        """The functions that tell of smooth but narrow features."""
        return self.edges + self.divisors

    @property
    def levels(self) -> list[Family]:
        """The functions whose zeros matter."""
        return self.kinks + self.pulses

    @property
    def symbols(self) -> SymbolIds:
        return join(family.symbols for family in self.levels + self.phases)

    def where(self, test: Callable[[Family], Any]) -> Switching:
        """With the rows that pass the test."""
        groups = (self.kinks, self.edges, self.divisors, self.phases)
        return Switching(*(merge(family.take(test(family)) for family in group) for group in groups))

    def affordable(self) -> Switching:
        """For evaluating with numpy. A property function can have hundreds of switches, each a costly call."""
        if sum(map(has_call, self.levels + self.phases)) <= MAX_CALLS:
            return self
        return self.where(lambda family: slice(0 if has_call(family) else None))

    def with_features_of(self, other: Switching) -> Switching:
        """Adds all of the other but its kinks."""
        edges = _distinct(self.edges + other.edges)
        return Switching(
            self.kinks, edges, _distinct(self.divisors + other.divisors), _distinct(self.phases + other.phases)
        )


def has_call(family: Family) -> bool:
    return any(node.op == "call" for node in family.expr.nodes())


def moves(used: SymbolIds, symbols: Symbols) -> Mask:
    """Whether each symbol can change between events."""
    return np.asarray(symbols.varies(used) | (used == TIME))


def moving_rows(family: Family, expr: Expr, symbols: Symbols) -> Mask:
    """Whether an expression over the family's slots can change between events, for each row."""
    return np.asarray(moves(family.symbols[:, list(expr.slots)], symbols).any(axis=1))


def find_switching(
    symbols: Symbols, assignments: Sequence[Family], families: Iterable[Family] = (), wanted: Iterable[SymbolIds] = ()
) -> Switching:
    """In these families, and in the assignments that they and the `wanted` symbols need."""
    needed, templates = _templates(symbols, assignments, list(families), wanted)
    shapes = _Shapes(symbols, needed)
    kinks: list[Family] = []
    edges: list[Family] = []
    divisors: list[Family] = []
    phases: list[Family] = []
    for family, expr in templates:
        functions = [switch.function for switch in switches(expr)]
        kinks += _where_moving(family, functions, symbols)
        sums = [node.args[1] for node in expr.nodes() if node.op == "div" and node.args[1].args]
        edges += _edges_in(family, expr, sums, shapes)
        divisors += (part for divisor in sums for part in _dipping_divisors(family, divisor, shapes))
        for root in [expr, *functions]:
            angles = [(node, node.args[0]) for node in root.nodes() if node.op in PERIODIC]
            phases += _where_moving(family, while_taken(root, angles) if angles else [], symbols)
    return Switching(_distinct(kinks), _distinct(edges), _distinct(divisors), _distinct(phases))


def jumps_in(
    symbols: Symbols, assignments: Sequence[Family], families: Sequence[Family], wanted: Iterable[SymbolIds]
) -> list[Family]:
    """Those of the kinks of `find_switching` at which a value may jump, and not only its slope."""
    jumps: list[Family] = []
    for family, expr in _templates(symbols, assignments, families, wanted)[1]:
        jumps += _where_moving(family, [s.function for s in switches(expr) if s.kind is Break.JUMP], symbols)
    return _distinct(jumps)


def _templates(
    symbols: Symbols, assignments: Sequence[Family], families: Sequence[Family], wanted: Iterable[SymbolIds]
) -> tuple[list[Family], list[tuple[Family, Expr]]]:
    """The assignments that are needed, and every expression to search with its family."""
    needed, _ = upstream(assignments, [*wanted, *(family.symbols for family in families)], len(symbols))
    return needed, [(step, step.definition) for step in needed] + [(family, family.expr) for family in families]


def _where_moving(family: Family, functions: Iterable[Expr], symbols: Symbols) -> Iterator[Family]:
    for function in dict.fromkeys(functions):
        rows = moving_rows(family, function, symbols)
        if rows.any():
            yield family.take(rows).with_expr(function)


def _distinct(families: list[Family]) -> list[Family]:
    """The same `abs(m)` often stands in several equations."""
    result = []
    for family in merge(families):
        _, first_rows = np.unique(family.symbols, axis=0, return_index=True)
        result.append(family.take(np.sort(first_rows)))
    return result


def _edges_in(family: Family, expr: Expr, divisors: list[Expr], shapes: _Shapes) -> Iterator[Family]:
    symbols = shapes.symbols
    in_divisors = {node for divisor in divisors for node in divisor.nodes()}
    for node in expr.nodes():
        if node.op in SATURATING:
            yield from _where_moving(family, _edges(expr, node), symbols)
        elif node.op == "exp":
            rows = np.ones(len(family), bool)
            if node not in in_divisors:
                rows = _may_peak(family, node.args[0], shapes)
            yield from _where_moving(family.take(rows), _edges(expr, node), symbols)
        elif node.op == "pow":
            yield from _steep_powers(family, node, symbols)


def _edges(expr: Expr, node: Expr) -> Iterable[Expr]:
    argument = node.args[0]
    return while_taken(expr, [(node, argument - 1), (node, argument + 1)])


def _may_peak(family: Family, argument: Expr, shapes: _Shapes) -> Mask:
    """The exponential of an affine function of the states, as in a diode, only rises or falls with them."""
    is_timed = (family.symbols[:, list(argument.slots)] == TIME).any(axis=1)
    return np.asarray(is_timed | (shapes.of(family, argument) == Shape.CURVED))


def _steep_powers(family: Family, power: Expr, symbols: Symbols) -> Iterator[Family]:
    """Such as `sin(w*time)^100`. The function is zero where the power is about 1/e."""
    base, exponent = power.args
    if exponent.op == "const" and exponent.value < STEEP_POWER:
        return
    is_low = family.evaluate(symbols.value, exponent) < STEEP_POWER
    is_fixed = ~moving_rows(family, exponent, symbols)
    edge = exponent * (base * base - 1) / 2 + 1
    yield from _where_moving(family.take(is_fixed & ~is_low), [edge], symbols)


def _dipping_divisors(family: Family, divisor: Expr, shapes: _Shapes) -> Iterator[Family]:
    """Such as that of `1/(1 + (x/w)^2)`: a sum that is curved in a single variable."""
    if not any(node.op in ("add", "sub") for node in divisor.nodes()):
        return
    used = family.symbols[:, list(divisor.slots)]
    moving = np.where(moves(used, shapes.symbols), used, -1)
    highest = moving.max(axis=1, initial=-1)
    has_one_variable = (highest >= 0) & ((moving == highest[:, np.newaxis]) | (moving < 0)).all(axis=1)
    if has_one_variable.any():
        part = family.take(has_one_variable)
        yield part.take(shapes.of(part, divisor) == Shape.CURVED).with_expr(divisor)


class _Shapes:
    """The shape of every symbol, found only if a template asks for it."""

    def __init__(self, symbols: Symbols, assignments: Sequence[Family]) -> None:
        self.symbols = symbols
        self.assignments = assignments

    @cached_property
    def _by_symbol(self) -> Indices:
        is_moving = moves(np.arange(len(self.symbols)), self.symbols)
        shapes = np.where(is_moving, Shape.AFFINE, Shape.CONSTANT)
        for assignment in self.assignments:
            shapes[assignment.targets] = _shape(assignment, assignment.definition, shapes)
        return shapes

    def of(self, family: Family, expr: Expr) -> Indices:
        return _shape(family, expr, self._by_symbol)


def _shape(family: Family, expr: Expr, by_symbol: Indices) -> Indices:
    """The shape of an expression in each row."""
    constant = np.zeros(len(family), int)

    def visit(node: Expr, operands: list[Indices]) -> Indices:
        if node.op == "slot":
            return by_symbol[family.symbols[:, node.value]]
        if node.op in ("add", "sub"):
            return np.maximum(*operands)
        if node.op == "neg":
            return operands[0]
        if node.op == "mul":
            return operands[0] + operands[1]
        if node.op == "div":
            return operands[0] + 2 * operands[1]
        return 2 * (sum(operands, constant) > 0)

    return np.minimum(expr.fold(visit), Shape.CURVED)

"""A large function as one callee, and the choice of what to leave inline."""

from __future__ import annotations

import math
from collections.abc import Container, Sequence
from functools import cached_property, reduce
from typing import Any

from eqdsl.ir import calculus
from eqdsl.ir.callees.compiled import (
    Compiled,
    compact,
    no_slopes,
    slots_below,
    substitute,
    sx_function,
    with_jacobian,
)
from eqdsl.ir.expressions import ZERO, Expr, Exprs, Switch, apply, call, const, nodes_of, only_if
from eqdsl.ir.features import plain_edges
from eqdsl.ir.interpreter import Conditions, needed_when
from eqdsl.ir.operations import Break
from eqdsl.ir.to_casadi import lower

# Sizes count the operations of a graph. Tearing and index reduction see through what is inline, and not through a call.
MAX_INLINE_FUNCTION = 400  # a function up to this size stays inline as a whole
MAX_INLINE_RESULT = 24  # so does a result of a larger function, such as an input that it hands on
# Results that depend on different inputs go into different routines, so that the incidence stays exact. A function
# that would need more routines than this is a sparse function of arrays, and stays inline.
MAX_ROUTINES = 12
MAX_SWITCHES = 8  # of one kind, that a call shows to the integrator. More are merged into this many
FAR = 1e30  # a switching function's value where it has met no switch


class Routine(Compiled):
    """Expressions over the operands, compiled once."""

    name: str
    results: Exprs  # slot i is operand i, and every slot is in use

    @cached_property
    def arity(self) -> int:
        return sum(node.op == "slot" for node in nodes_of(self.results))

    @property
    def result_count(self) -> int:
        return len(self.results)

    @cached_property
    def is_costly(self) -> bool:
        return size_of(self.results, MAX_INLINE_FUNCTION) > MAX_INLINE_FUNCTION or calculus.holds_costly_call(
            self.results
        )

    @cached_property
    def _body(self) -> Any:
        import casadi

        operands = casadi.SX.sym("x", self.arity)
        results = casadi.vertcat(*lower(self.results, casadi.vertsplit(operands)))
        return casadi.Function(self.identifier, [operands], [results])

    def expand(self, operands: Any) -> Any:
        return self._body(operands)

    def build(self) -> Any:
        import casadi

        operands = casadi.SX.sym("x", self.arity)
        return sx_function(self.identifier, [operands], self.expand(operands))

    @cached_property
    def _smooth_slots(self) -> list[frozenset[int]]:
        below = slots_below(self.results, only_smooth=True)
        return [below[result] for result in self.results]

    def is_smooth_in(self, output: int, position: int) -> bool:
        return position in self._smooth_slots[output]

    @cached_property
    def _switches(self) -> list[Switch]:
        return switches_of(self.name, self.results)

    def switches(self, output: int, operands: Sequence[Expr]) -> Sequence[Switch]:
        return substitute_in_switches(self._switches, operands)

    def margins(self, output: int, operands: Sequence[Expr]) -> Sequence[Expr]:
        margins = calculus.margins(self.results[output])
        return substitute(outline_together(f"the domain of {self.name}", margins), operands)

    def fault(self, output: int, operands: Sequence[Any]) -> str:
        return calculus.fault(self.results[output], operands, self.name)


class Opaque(Routine):
    """A routine that only finds values. Their derivatives and kinks come from elsewhere."""

    def build(self) -> Any:
        import casadi

        operands = casadi.SX.sym("x", self.arity)
        return with_jacobian(self.identifier, operands, casadi.cse(self._body(operands)), no_slopes)

    def expand(self, operands: Any) -> Any:
        return self.function(operands)

    def is_smooth_in(self, output: int, position: int) -> bool:
        return False

    def switches(self, output: int, operands: Sequence[Expr]) -> Sequence[Switch]:
        return ()

    def margins(self, output: int, operands: Sequence[Expr]) -> Sequence[Expr]:
        return ()


def opaque(name: str, exprs: Sequence[Expr]) -> list[Expr]:
    """The same values, without derivatives and kinks."""
    results, operands = compact(exprs)
    routine = Opaque(name, Exprs(results))
    return [call(routine, operands, output) for output in range(len(exprs))]


def switches_of(name: str, exprs: Sequence[Expr], ignored: Container[Expr] = ()) -> list[Switch]:
    """The switches of all these expressions, as a few results of one routine.

    A kink is followed also while its branch is not taken, since that can be taken and left again between two samples.
    But it is NaN there if it needs a costly call, and so is an edge, whose argument may be wild outside its branch.
    """
    nodes = nodes_of(exprs)
    needed = needed_when(nodes, exprs)
    position = {node: index for index, node in enumerate(nodes)}
    conditions: dict[Switch, Conditions] = {}
    edges: set[Switch] = set()
    for node in nodes:
        turns = _turns(node)
        edges.update(turns)
        for switch in (*calculus.node_switches(node), *turns):
            conditions[switch] = conditions.get(switch, needed[node]) & needed[node]
    smooth_slots = slots_below([switch.function for switch in conditions], only_smooth=True)
    moving = [switch for switch in conditions if smooth_slots[switch.function] and switch.function not in ignored]
    found = []
    for kind in Break:
        of_kind = [switch for switch in moving if switch.kind is kind]
        functions = []
        for switch in of_kind:
            function = switch.function if len(of_kind) <= MAX_SWITCHES else _relative(switch.function)
            if switch in edges or calculus.holds_costly_call([function]):
                function = only_if(conditions[switch], function, const(math.nan), position)
            functions.append(function)
        if len(functions) > MAX_SWITCHES:
            functions = [reduce(nearer, functions[first::MAX_SWITCHES], const(FAR)) for first in range(MAX_SWITCHES)]
        found += [Switch(kind, function) for function in functions]
    functions = outline_together(f"the switches of {name}", [switch.function for switch in found])
    return [Switch(switch.kind, function) for switch, function in zip(found, functions, strict=True)]


def _turns(node: Expr) -> list[Switch]:
    """The edges of a smooth step or of a bell curve. They are no kinks, but must not be stepped over either."""
    return [Switch(Break.KINK, edge) for edge in plain_edges(node)]


def _relative(function: Expr) -> Expr:
    """A difference as a share of its sides, so that functions in different units can be compared."""
    if function.op != "sub":
        return function
    return function / (apply("abs", function.args[0]) + apply("abs", function.args[1]))


def nearer(first: Expr, second: Expr) -> Expr:
    """One switching function for two: it has the smaller size, and the product of their signs.

    The second is ignored where it is undefined or exactly zero.
    """
    size = apply("min", apply("abs", first), apply("abs", second))
    counts = apply("lt", ZERO, apply("abs", second))
    return apply("if", counts, apply("sign", first) * apply("sign", second) * size, first)


def substitute_in_switches(switches: Sequence[Switch], operands: Sequence[Expr]) -> list[Switch]:
    functions = substitute([switch.function for switch in switches], operands)
    return [Switch(switch.kind, function) for switch, function in zip(switches, functions, strict=True)]


def size_of(exprs: Sequence[Expr], enough: int) -> int:
    """The number of operations in the graphs. The count stops once it is above `enough`."""
    seen: set[Expr] = set()
    pending = list(exprs)
    while pending and len(seen) <= enough:
        node = pending.pop()
        if node.args and node not in seen:
            seen.add(node)
            pending += node.args
    return len(seen)


def outline(name: str, exprs: Sequence[Expr]) -> list[Expr]:
    """The same values over the same slots, with the large ones as calls of routines."""
    if size_of(exprs, MAX_INLINE_FUNCTION) <= MAX_INLINE_FUNCTION:
        return list(exprs)
    below = slots_below(exprs)
    groups: dict[frozenset[int], list[Expr]] = {}
    for expr in _large(exprs):
        groups.setdefault(below[expr], []).append(expr)
    if len(groups) > MAX_ROUTINES:
        return list(exprs)
    calls: dict[Expr, Expr] = {}
    for group in groups.values():
        calls.update(_as_calls(name, group))
    return [calls.get(expr, expr) for expr in exprs]


def outline_together(name: str, exprs: Sequence[Expr], min_size: int = MAX_INLINE_RESULT) -> list[Expr]:
    """As `outline` with a single routine, for values that stand in no equation, so that their incidence is free."""
    inside = [expr for expr in dict.fromkeys(exprs) if expr.op != "call" and calculus.holds_costly_call([expr])]
    if size_of(exprs, min_size) > min_size:
        inside = list(dict.fromkeys(inside + _large(exprs)))
    calls = _as_calls(name, inside)
    return [calls.get(expr, expr) for expr in exprs]


def _large(exprs: Sequence[Expr]) -> list[Expr]:
    return [expr for expr in dict.fromkeys(exprs) if size_of([expr], MAX_INLINE_RESULT) > MAX_INLINE_RESULT]


def _as_calls(name: str, exprs: Sequence[Expr]) -> dict[Expr, Expr]:
    results, operands = compact(exprs)
    routine = Routine(name, Exprs(results))
    return {expr: call(routine, operands, output) for output, expr in enumerate(exprs)}

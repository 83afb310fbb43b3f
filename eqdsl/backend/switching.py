"""Finds what an integrator could step over: kinks, jumps and narrow pulses that make no event.

The error test sees the equations only at a few points of each step. Between them, `max(0, x)` can leave zero and come
back, and `exp(-(t/w)^2)` can rise and fall. The arguments of such operations are smooth, so they can be followed
from afar, and they tell where to look.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from eqdsl.backend.pulses import PulseSearch
from eqdsl.backend.shapes import where_moving
from eqdsl.base.arrays import SymbolIds, join
from eqdsl.ir.calculus import switches, while_taken
from eqdsl.ir.expressions import Expr
from eqdsl.ir.families import Family, merge
from eqdsl.ir.features import features
from eqdsl.ir.operations import Break, Feature
from eqdsl.structure.sorting.blt import upstream
from eqdsl.structure.symbols import Symbols

MAX_CALLS = 20


@dataclass(frozen=True, eq=False)
class Switching:
    """Each row of these families is a function to follow. It has the origin of the equation that it is from."""

    kinks: list[Family]  # a change of sign is a kink or a jump
    edges: list[Family]  # something smooth turns where one of these is between about -1 and 1
    dips: list[Family]  # a close approach to zero is a peak, or a rounded corner
    phases: list[Family]  # the arguments of periodic functions, in radians

    @property
    def pulses(self) -> list[Family]:
        """The functions that tell of smooth but narrow features."""
        return self.edges + self.dips

    @property
    def levels(self) -> list[Family]:
        """The functions whose zeros matter."""
        return self.kinks + self.pulses

    @property
    def symbols(self) -> SymbolIds:
        return join(family.symbols for family in self.levels + self.phases)

    def where(self, test: Callable[[Family], Any]) -> Switching:
        """With the rows that pass the test."""
        groups = (self.kinks, self.edges, self.dips, self.phases)
        return Switching(*(merge(family.take(test(family)) for family in group) for group in groups))

    def affordable(self) -> Switching:
        """For evaluating with numpy. A property function can have hundreds of switches, each a costly call."""
        if sum(map(has_call, self.levels + self.phases)) <= MAX_CALLS:
            return self
        return self.where(lambda family: slice(0 if has_call(family) else None))

    def with_features_of(self, other: Switching) -> Switching:
        """Adds all of the other but its kinks."""
        edges = _distinct(self.edges + other.edges)
        return Switching(self.kinks, edges, _distinct(self.dips + other.dips), _distinct(self.phases + other.phases))


def has_call(family: Family) -> bool:
    return any(node.op == "call" for node in family.expr.nodes())


def find_switching(
    symbols: Symbols,
    assignments: Sequence[Family],
    families: Iterable[Family] = (),
    wanted: Iterable[SymbolIds] = (),
    has_conditions: bool = True,
) -> Switching:
    """In these families, and in the assignments that they and the `wanted` symbols need.

    `has_conditions` is false if the families are only equations, and no zero of theirs is looked for.
    """
    families = list(families)
    needed, templates = _templates(symbols, assignments, families, wanted)
    kinks: list[Family] = []
    phases: list[Family] = []
    for family, expr in templates:
        functions = [switch.function for switch in switches(expr)]
        kinks += where_moving(family, functions, symbols)
        for root in [expr, *functions]:
            phases += where_moving(family, while_taken(root, features(root, Feature.CYCLE)), symbols)
    pulses = PulseSearch(symbols, needed, families)
    dips = pulses.dips
    if kinks or pulses.edges or has_conditions:  # a distance has a corner, which could hide the zeros of those
        dips = dips + pulses.distances
    return Switching(_distinct(kinks), _distinct(pulses.edges), _distinct(dips), _distinct(phases))


def jumps_in(
    symbols: Symbols, assignments: Sequence[Family], families: Sequence[Family], wanted: Iterable[SymbolIds]
) -> list[Family]:
    """Those of the kinks of `find_switching` at which a value may jump, and not only its slope."""
    jumps: list[Family] = []
    for family, expr in _templates(symbols, assignments, families, wanted)[1]:
        jumps += where_moving(family, [s.function for s in switches(expr) if s.kind is Break.JUMP], symbols)
    return _distinct(jumps)


def _templates(
    symbols: Symbols, assignments: Sequence[Family], families: Sequence[Family], wanted: Iterable[SymbolIds]
) -> tuple[list[Family], list[tuple[Family, Expr]]]:
    """The assignments that are needed, and every expression to search with its family."""
    needed, _ = upstream(assignments, [*wanted, *(family.symbols for family in families)], len(symbols))
    return needed, [(step, step.definition) for step in needed] + [(family, family.expr) for family in families]


def _distinct(families: list[Family]) -> list[Family]:
    """The same `abs(m)` often stands in several equations."""
    result = []
    for family in merge(families):
        _, first_rows = np.unique(family.symbols, axis=0, return_index=True)
        result.append(family.take(np.sort(first_rows)))
    return result

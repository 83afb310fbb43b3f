"""The CasADi functions of one analysed system, each built when it is first needed."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from eqdsl.backend.instant import Kernels
from eqdsl.backend.kernel import Kernel
from eqdsl.backend.lowering import Environment
from eqdsl.backend.scaled_dae import ScaledDae
from eqdsl.base.arrays import SymbolIds, Values, join
from eqdsl.ir.families import Family, merge
from eqdsl.ir.model import Kind
from eqdsl.structure.sorting.discrete import conditions_of, with_role
from eqdsl.structure.symbols import Symbols
from eqdsl.structure.system import System

T = TypeVar("T")
MAX_KEPT = 48


def are_nonzero(families: Sequence[Family], symbols: Symbols, values: Values) -> bool:
    values = np.append(values, symbols.value[len(values) :])
    return all(family.evaluate(values).all() for family in families)


def values_kernel(symbols: Symbols, assignments: Sequence[Family], wanted: SymbolIds) -> Kernel:
    wanted = np.asarray(wanted, int).ravel()
    env = Environment(symbols, assignments, [wanted])
    return Kernel("outputs", env.reads, env.open(), [env[wanted]])


class CompiledSystem:
    def __init__(self, system: System) -> None:
        self.system = system
        self.symbols = system.symbols
        self.running = Kernels(system.running)
        self.starting = Kernels(system.starting, self.running)
        divisors = system.running.blt.divisors + system.starting.blt.divisors
        self.requirements = merge(system.conditions + divisors)
        self._kept: dict[Hashable, Any] = {}
        self._daes: dict[bool, ScaledDae] = {}

    def suits(self, values: Values) -> bool:
        """Whether the analysis holds for these parameter values."""
        return are_nonzero(self.requirements, self.symbols, values)

    def kept(self, key: Hashable, build: Callable[[], T]) -> T:
        """What was built for this key, if it was used recently."""
        built = self._kept.pop(key) if key in self._kept else build()
        self._kept[key] = built
        if len(self._kept) > MAX_KEPT:
            del self._kept[next(iter(self._kept))]
        return built

    def dae(self, driven: bool) -> ScaledDae:
        if driven not in self._daes:
            self._daes[driven] = ScaledDae(self.system, driven)
        return self._daes[driven]

    @cached_property
    def assignments(self) -> list[Family]:
        """Every variable from the states, the tears and the discrete variables."""
        return self.system.running.between_events + self.system.aliases

    @cached_property
    def slopes_in_use(self) -> SymbolIds:
        """The derivatives of inputs that the equations read."""
        slopes = self.symbols.der[np.flatnonzero(self.symbols.flat.kinds == Kind.INPUT)]
        if not len(slopes):
            return slopes
        problem = self.system.running
        families = self.assignments + problem.blt.residuals + problem.relations + problem.timed_relations
        return np.intersect1d(slopes, join(family.symbols for family in families + problem.discrete_assignments))

    @cached_property
    def visible_discretes(self) -> SymbolIds:
        flat = self.symbols.flat
        discretes = self.system.running.discretes
        declared = discretes[discretes < flat.size]
        return declared[~flat.flagged("hidden")[declared]]

    @cached_property
    def rates(self) -> Kernel:
        """The derivatives of the states."""
        return self.outputs(self.symbols.der[self.system.selection.states])

    def verdicts(self, *roles: str) -> Kernel:
        """Whether each check of these roles holds."""

        def build() -> Kernel:
            conditions = conditions_of(with_role(self.system.checks, self.symbols, *roles))
            env = Environment(self.symbols, self.assignments, (family.symbols for family in conditions))
            return Kernel("verdicts", env.reads, env.open(), [env.values(conditions)])

        return self.kept(roles, build)

    def outputs(self, wanted: SymbolIds) -> Kernel:
        return values_kernel(self.symbols, self.assignments, wanted)

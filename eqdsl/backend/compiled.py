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
from eqdsl.base.arrays import Array, join
from eqdsl.ir.calculus import dependence
from eqdsl.ir.families import Family, merge
from eqdsl.ir.model import Kind
from eqdsl.structure.sorting.discrete import conditions_of, with_role
from eqdsl.structure.symbols import Symbols
from eqdsl.structure.system import System

T = TypeVar("T")
MAX_KEPT = 32


def are_nonzero(families: Sequence[Family], symbols: Symbols, values: Array) -> bool:
    values = np.append(values, symbols.value[len(values) :])
    return all(family.evaluate(values).all() for family in families)


def values_kernel(symbols: Symbols, assignments: Sequence[Family], wanted: Array) -> Kernel:
    wanted = np.asarray(wanted, int).ravel()
    env = Environment(symbols, assignments, [wanted])
    return Kernel("outputs", env.reads, env.open(), [env[wanted]])


class CompiledSystem:
    def __init__(self, system: System) -> None:
        self.system, self.symbols = system, system.symbols
        self.running = Kernels(system.running)
        self.starting = Kernels(system.starting, self.running)
        divisors = system.running.blt.divisors + system.starting.blt.divisors
        self.requirements = merge(system.conditions + divisors)
        self._kept: dict[Hashable, Any] = {}

    def suits(self, values: Array) -> bool:
        """Whether the analysis holds for these parameter values."""
        return are_nonzero(self.requirements, self.symbols, values)

    def kept(self, key: Hashable, build: Callable[[], T]) -> T:
        """What was built for this key, if it was used recently."""
        self._kept[key] = built = self._kept.pop(key) if key in self._kept else build()
        if len(self._kept) > MAX_KEPT:
            del self._kept[next(iter(self._kept))]
        return built

    def flow(self, driven: bool, watched: bool) -> ScaledDae:
        return self.kept(("flow", driven, watched), lambda: ScaledDae(self.system, driven, watched))

    @cached_property
    def assignments(self) -> list[Family]:
        """Every variable from the states, the tears and the discrete variables."""
        return self.system.running.between_events + self.system.aliases

    @cached_property
    def slopes_in_use(self) -> Array:
        """The derivatives of inputs that the equations read."""
        slopes = self.symbols.der[np.flatnonzero(self.symbols.flat.kinds == Kind.INPUT)]
        families = self.assignments + self.system.running.blt.residuals if len(slopes) else []
        return np.intersect1d(slopes, join(family.symbols for family in families))

    @cached_property
    def visible_discretes(self) -> Array:
        discretes, flat = self.system.running.discretes, self.symbols.flat
        declared = discretes[discretes < flat.size]
        return declared[~flat.flagged("hidden")[declared]]

    @cached_property
    def has_kinks(self) -> bool:
        """Whether the rates bend where no event stops the integrator. Derivatives across that converge slowly."""
        for family in self.flow(False, False).env.assignments + self.system.running.blt.residuals:
            bends = (node for node in family.expr.nodes() if node.op in ("abs", "min", "max"))
            slots = dependence(family.expr)[2].union(*(node.slots for node in bends))
            if self.symbols.varies(family.symbols[:, list(slots)]).any():
                return True
        return False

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

    def outputs(self, wanted: Array) -> Kernel:
        return values_kernel(self.symbols, self.assignments, wanted)

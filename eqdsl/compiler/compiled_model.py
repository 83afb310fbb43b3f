"""One flat model, with its parameters in order and the analyses that were made of it."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from eqdsl.base.arrays import SymbolIds, Values, join
from eqdsl.base.diagnostics import EqdslError
from eqdsl.compiler.undefined import undefined_value_error
from eqdsl.ir.families import Family
from eqdsl.ir.model import Kind
from eqdsl.structure.parameters import Parameters
from eqdsl.structure.sorting.blt import downstream
from eqdsl.structure.system import System

if TYPE_CHECKING:
    from eqdsl.backend.compiled import CompiledSystem

MAX_ANALYSES = 9
Analyse = Callable[[Parameters, Values], System]


class CompiledModel:
    """Serves every set of parameter values that keeps the decisions which flattening made, such as sizes.

    The structural analysis relies on values too: a coefficient must not be zero. So there may be several analyses.
    """

    def __init__(self, parameters: Parameters, analyse: Analyse) -> None:
        self.parameters = parameters
        self.flat = parameters.symbols.flat
        self.is_decisive = parameters.behind(self.flat.decisions)  # by symbol
        self.inputs = np.flatnonzero(self.flat.kinds == Kind.INPUT)
        self.defaults = parameters.evaluate()
        self._analyse = analyse
        self._analyses: list[CompiledSystem] = []
        self._following: dict[tuple[bytes, bytes], list[Family]] = {}
        self.refuse_undefined(parameters.assignments, self.defaults)

    def following(self, changed: SymbolIds, held: SymbolIds) -> list[Family]:
        """The assignments of the parameters that depend on the changed ones, except those that are held."""
        key = (changed.tobytes(), held.tobytes())
        if key not in self._following:
            symbols = self.parameters.symbols
            self._following[key] = downstream(self.parameters.assignments, symbols.mask(changed), symbols.mask(held))
        return self._following[key]

    def keeps_decisions(self, changed: SymbolIds, values: Values) -> bool:
        if not self.is_decisive[changed].any():
            return True
        return all(decision.evaluate(values).all() for decision in self.flat.decisions)

    def refuse_undefined(self, assignments: list[Family], values: Values) -> None:
        """Only the model's own parameters must be finite. An attribute such as `max` may be infinite."""
        size = self.flat.size
        targets = join(assignment.targets for assignment in assignments)
        if np.isfinite(values[targets[targets < size]]).all():
            return
        declared = [assignment.take(assignment.targets < size) for assignment in assignments]
        message = "a parameter has no finite value"
        located = undefined_value_error(declared, [], self.parameters.symbols, values.copy(), message)
        raise located or EqdslError(message, self.flat.span, "check the values given")

    def compiled(self, values: Values) -> CompiledSystem:
        """An analysis that holds for these values."""
        from eqdsl.backend.compiled import CompiledSystem

        for compiled in self._analyses:
            if compiled.suits(values):
                return compiled
        compiled = CompiledSystem(self._analyse(self.parameters, values))
        self._analyses = [*self._analyses, compiled][-MAX_ANALYSES:]
        return compiled

"""A compiled model, and what can be learnt about it without solving it."""

from __future__ import annotations

from typing import TYPE_CHECKING

from eqdsl.api.arguments import (
    Parameters,
)
from eqdsl.base.progress import Progress

if TYPE_CHECKING:
    from eqdsl.compiler.case import Case, ModelSource
    from eqdsl.report.structure import Check, Structure


class ModelBase:
    """The compiler and the default parameter values, on which every method of `Model` works."""

    def __init__(self, model_source: ModelSource) -> None:
        from eqdsl.compiler.case import Compiler

        with Progress("compiling"):
            self.compiler = Compiler(model_source)
            self._default = self.compiler.case()

    def __repr__(self) -> str:
        return f"<eqdsl.Model {self.name}>"

    @property
    def name(self) -> str:
        return self._default.flat.name

    @property
    def parameters(self) -> dict[str, float]:
        """Every parameter's value, in its own unit."""
        flat, values = self._default.flat, self._default.values
        declared = [variable for variable in flat.visible if "parameter" in variable.flags]
        return {n: x for v in declared for n, x in zip(v.names(), values[v.symbols].tolist(), strict=True)}

    def check(self, *, parameters: Parameters = None) -> Check:
        """The numbers of equations and states, and the index."""
        from eqdsl.report.structure import Check

        with Progress("analysing"):
            return Check(self._case(parameters))

    def explain(self, *, parameters: Parameters = None) -> Structure:
        """The chosen states, what was differentiated and why, and the algebraic loops."""
        from eqdsl.report.structure import Structure

        with Progress("analysing"):
            return Structure(self._case(parameters))

    def _case(self, parameters: Parameters) -> Case:
        return self.compiler.case(parameters) if parameters else self._default

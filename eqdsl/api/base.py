"""A compiled model, and what can be learnt about it without solving it."""

from __future__ import annotations

from typing import TYPE_CHECKING

from eqdsl.api.arguments import Parameters
from eqdsl.api.parameter_files import as_parameters, compile_with
from eqdsl.base.progress import Progress

if TYPE_CHECKING:
    import sympy

    from eqdsl.compiler.case import Case
    from eqdsl.compiler.source import ModelSource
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
        """The name of the model's class."""
        return self._default.flat.name

    @property
    def parameters(self) -> dict[str, float]:
        """Every parameter's value, in its own unit."""
        values: dict[str, float] = {}
        for variable in self._default.flat.visible:
            if "parameter" in variable.flags:
                values.update(zip(variable.names(), self._default.values[variable.symbols].tolist(), strict=True))
        return values

    def check(self, *, parameters: Parameters = None) -> Check:
        """The numbers of equations and states, and the index.

        Args:
            parameters: Values that replace the model's own, by name.
        """
        from eqdsl.report.structure import Check

        with Progress("analysing"):
            return Check(self._case(parameters))

    def explain(self, *, parameters: Parameters = None, equations: bool = False) -> Structure:
        """The chosen states, what was differentiated and why, and the algebraic loops.

        Args:
            parameters: Values that replace the model's own, by name.
            equations: Whether to list the equations after index reduction too.
        """
        from eqdsl.report.structure import Structure

        with Progress("analysing"):
            return Structure(self._case(parameters), equations)

    def equations(self, reduced: bool = False, *, parameters: Parameters = None) -> list[sympy.Eq]:
        """The scalar equations, which a notebook typesets. A continuous variable is a function of `time`.

        Args:
            reduced: If false, the equations as written, with those of the connections. If true, the equations
                that are solved: aliases are removed, and the derivatives of the constraints are added.
            parameters: Values that replace the model's own, by name. They matter where they set sizes or structure.
        """
        from eqdsl.report.equations import sympy_equations

        with Progress("analysing"):
            return sympy_equations(self._case(parameters), reduced)

    def _case(self, parameters: Parameters) -> Case:
        given = as_parameters(parameters)
        if not given:
            return self._default
        return compile_with(given, self.compiler.case, lambda case: case.flat)

"""A compiled model, and what can be learnt about it without solving it."""

from __future__ import annotations

import reprlib
from collections.abc import Callable
from functools import wraps
from typing import TYPE_CHECKING, Any, TypeVar, cast

from eqdsl.api.arguments import Parameters
from eqdsl.api.parameter_files import as_parameters, compile_with
from eqdsl.base.diagnostics import Diagnostic, EqdslError, held_warnings, observed_warnings
from eqdsl.base.progress import Progress

if TYPE_CHECKING:
    import sympy

    from eqdsl.compiler.case import Case
    from eqdsl.compiler.source import ModelSource
    from eqdsl.report.structure import Check, Structure

Method = TypeVar("Method", bound=Callable[..., Any])


def reportable(method: Method) -> Method:
    """Tells a method's result how it came about, so that it can write a report. So too for a partial result."""

    @wraps(method)
    def with_provenance(model: ModelBase, *arguments: Any, **keywords: Any) -> Any:
        from eqdsl.report.provenance import Provenance

        def provenance(diagnostics: list[Diagnostic]) -> Provenance:
            with held_warnings():  # the method has issued them
                case = model._case(keywords.get("parameters"))
            texts = [*map(_brief, arguments), *(f"{name}={_brief(value)}" for name, value in keywords.items())]
            call = f"{model.name}.{method.__name__}({', '.join(texts)})"
            return Provenance(case.flat, case.values, call, [*model._load_warnings, *diagnostics])

        with observed_warnings() as warnings:
            try:
                result = method(model, *arguments, **keywords)
            except EqdslError as error:
                if error.result is not None:
                    error.result._set_provenance(provenance([*error.diagnostics, *warnings]))
                raise
        result._set_provenance(provenance(warnings))
        return result

    return cast(Method, with_provenance)


def _brief(argument: Any) -> str:
    """Names and numbers in full, but not a whole table."""
    if hasattr(argument, "to_json") or hasattr(argument, "shape"):
        return f"<{type(argument).__name__}>"
    writer = reprlib.Repr()
    writer.maxstring = writer.maxother = 200
    writer.maxlist = writer.maxdict = 20
    return writer.repr(argument)


class ModelBase:
    """The compiler and the default parameter values, on which every method of `Model` works."""

    def __init__(self, model_source: ModelSource) -> None:
        from eqdsl.compiler.case import Compiler

        with Progress("compiling"), observed_warnings() as self._load_warnings:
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
        from eqdsl.ir.model import Flag

        values: dict[str, float] = {}
        for variable in self._default.flat.visible:
            if Flag.PARAMETER in variable.flags:
                values.update(zip(variable.names(), self._default.values[variable.symbols].tolist(), strict=True))
        return values

    @reportable
    def check(self, *, parameters: Parameters = None) -> Check:
        """The numbers of equations and states, and the index.

        Args:
            parameters: Values that replace the model's own, by name.
        """
        from eqdsl.report.structure import Check

        with Progress("analysing"):
            return Check(self._case(parameters))

    @reportable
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

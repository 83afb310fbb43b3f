"""Steady states and their derivatives, as methods of `Model`."""

from __future__ import annotations

from typing import TYPE_CHECKING

from eqdsl.api.arguments import (
    Names,
    Parameters,
    argument_symbols,
    named_symbols,
    selection,
)
from eqdsl.api.base import ModelBase
from eqdsl.base.progress import Progress

if TYPE_CHECKING:
    import casadi

    from eqdsl.results.simulation import SteadyState


class SteadyMethods(ModelBase):
    def steady(self, *, parameters: Parameters = None, select: Names | None = None) -> SteadyState:
        """The state in which nothing changes."""
        from eqdsl.solve.nonlinear.steady import steady

        case = self._case(parameters)
        with Progress("solving"):
            return steady(case, selection(case, select))

    def steady_function(self, wrt: Names, of: Names, *, parameters: Parameters = None) -> casadi.Function:
        """A function from a vector of the parameters `wrt` to a vector of the steady values `of`."""
        from eqdsl.solve.symbolic.functions import steady_function

        case = self._case(parameters)
        return steady_function(case, argument_symbols(case, wrt), named_symbols(case, of))

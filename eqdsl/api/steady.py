"""Steady states and their derivatives, as methods of `Model`."""

from __future__ import annotations

from typing import TYPE_CHECKING

from eqdsl.api.arguments import Names, Parameters, argument_symbols, named_symbols, selection
from eqdsl.api.base import ModelBase, reportable
from eqdsl.base.progress import Progress

if TYPE_CHECKING:
    import casadi

    from eqdsl.report.steady import SteadyState


class SteadyMethods(ModelBase):
    @reportable
    def steady(self, *, parameters: Parameters = None, select: Names | None = None) -> SteadyState:
        """The state in which nothing changes. Of several, it is the one that the start values lead to.

        It warns if that state is singular or unstable.

        Args:
            parameters: Values for this call, by name: numbers, arrays, or text with a unit.
            select: Names or patterns to list and write. Every name can still be asked for.
        """
        from eqdsl.report.steady import SteadyState
        from eqdsl.results.statistics import refuse_statistics
        from eqdsl.solve.steady.solver import steady

        case = self._case(parameters)
        chosen = selection(case, select)
        refuse_statistics(case.flat, chosen, "at a steady state")
        with Progress("solving"):
            return SteadyState(steady(case), chosen)

    def steady_function(self, wrt: Names, of: Names, *, parameters: Parameters = None) -> casadi.Function:
        """A CasADi function from a vector of parameters to a vector of steady values, with exact derivatives.

        It follows the branch of the model's own steady state, and may give NaN where that turns or ends.

        Args:
            wrt: The parameters that the function takes, in this order.
            of: The variables that it gives, in this order.
            parameters: Values for the other parameters, and for the point that the branch starts from.
        """
        from eqdsl.solve.symbolic.steady import steady_function, warn_of_start_parameters

        case = self._case(parameters)
        arguments = argument_symbols(case, wrt)
        warn_of_start_parameters(case, arguments)
        return steady_function(case, arguments, named_symbols(case, of))

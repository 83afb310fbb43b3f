"""Simulations and their derivatives, as methods of `Model`."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from eqdsl.api.arguments import (
    Names,
    Parameters,
    argument_symbols,
    listed,
    named_symbols,
    run_settings,
    selection,
)
from eqdsl.api.base import ModelBase
from eqdsl.base.diagnostics import EqdslError
from eqdsl.base.progress import Progress

if TYPE_CHECKING:
    import casadi

    from eqdsl.report.simulation import Result
    from eqdsl.studies.sensitivity import Sensitivity


class SimulationMethods(ModelBase):
    def simulate(
        self,
        stop_time: float | None = None,
        *,
        start_time: float | None = None,
        intervals: int | None = None,
        times: Sequence[float] | None = None,
        rtol: float | None = None,
        atol: float | None = None,
        solver: str | None = None,
        inputs: Any = None,
        parameters: Parameters = None,
        select: Names | None = None,
    ) -> Result:
        """Integrates over time. If that fails, the error's `result` holds the part that was reached."""
        from eqdsl.report.simulation import Result
        from eqdsl.solve.transient.simulate import simulate

        case = self._case(parameters)
        grid = {"start_time": start_time, "stop_time": stop_time, "intervals": intervals, "times": times}
        settings = run_settings(case, inputs=inputs, rtol=rtol, atol=atol, solver=solver, **grid)
        with Progress("simulating") as progress:
            try:
                return Result(simulate(case, settings, selection(case, select), progress if progress.is_seen else None))
            except EqdslError as error:
                if error.result is not None:
                    error.result = Result(error.result)
                raise

    def trajectory_function(
        self, wrt: Names, of: Names, *, parameters: Parameters = None, **run: Any
    ) -> casadi.Function:
        """Like `steady_function`, with a row for each of `of` and a column for each output time."""
        from eqdsl.solve.symbolic.functions import trajectory_function

        case = self._case(parameters)
        settings = run_settings(case, **run).resolved(case.flat)
        return trajectory_function(case, argument_symbols(case, wrt), named_symbols(case, of), settings)

    def sensitivity(
        self,
        of: Names,
        wrt: Names | None = None,
        *,
        steady: bool = False,
        parameters: Parameters = None,
        **run: Any,
    ) -> Sensitivity:
        """Exact derivatives of results, at the last time or at steady state, with respect to parameters."""
        from eqdsl.studies.sensitivity import sensitivity

        case = self._case(parameters)
        with Progress("differentiating"):
            chosen = None if wrt is None else listed(wrt)
            return sensitivity(case, listed(of), chosen, steady=steady, settings=run_settings(case, **run))

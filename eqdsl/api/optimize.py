"""Optimal designs, as methods of `Model`."""

from __future__ import annotations

from typing import TYPE_CHECKING

from eqdsl.api.arguments import Parameters
from eqdsl.api.base import ModelBase, reportable
from eqdsl.base.diagnostics import Interrupted
from eqdsl.base.progress import Progress

if TYPE_CHECKING:
    from eqdsl.report.optimum import Optimum


class OptimizeMethods(ModelBase):
    @reportable
    def optimize(
        self,
        *,
        starts: int = 1,
        intervals: int | None = None,
        rtol: float | None = None,
        seed: int = 0,
        jobs: int = 1,
        scheduler: str | None = None,
        parameters: Parameters = None,
    ) -> Optimum:
        """Solves an optimization class.

        Args:
            starts: The number of points to search from. The best optimum is kept.
            intervals: The number of equal intervals, over each of which a control is constant.
            rtol: The relative tolerance of the integrator.
            seed: Chooses the starts after the first.
            jobs: The number of processes that share the starts.
            scheduler: The address of a Dask cluster to share them on.
            parameters: Other values for this call. For a free parameter, it is where the search starts.

        Raises:
            EqdslError: If no optimum is found and confirmed. After Ctrl-C, its `result` is the best point so far.
        """
        from eqdsl.report.optimum import Optimum
        from eqdsl.studies.optimize.optimize import optimize

        case = self._case(parameters)
        try:
            with Progress("optimising"):
                outcome = optimize(
                    case, starts=starts, intervals=intervals, rtol=rtol, seed=seed, jobs=jobs, scheduler=scheduler
                )
        except Interrupted as error:
            if error.result is not None:
                error.result = Optimum(error.result)
            raise
        return Optimum(outcome)

"""Optimal designs, as methods of `Model`."""

from __future__ import annotations

from typing import TYPE_CHECKING

from eqdsl.api.arguments import (
    Parameters,
)
from eqdsl.api.base import ModelBase
from eqdsl.base.progress import Progress

if TYPE_CHECKING:
    from eqdsl.studies.optimize.optimize import Optimum


class OptimizeMethods(ModelBase):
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
        """Solves an optimization class."""
        from eqdsl.studies.optimize.optimize import optimize

        case = self._case(parameters)
        with Progress("optimising"):
            return optimize(
                case, starts=starts, intervals=intervals, rtol=rtol, seed=seed, jobs=jobs, scheduler=scheduler
            )

"""Sweeps, as methods of `Model`."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from eqdsl.api.arguments import (
    Names,
    Parameters,
    listed,
    run_settings,
)
from eqdsl.api.base import ModelBase

if TYPE_CHECKING:
    from eqdsl.studies.sweep.sweep import Sweep


class SweepMethods(ModelBase):
    def sweep(
        self,
        vary: Mapping[str, Any],
        *,
        steady: bool = False,
        select: Names | None = None,
        jobs: int = 1,
        scheduler: str | None = None,
        parameters: Parameters = None,
        **run: Any,
    ) -> Sweep:
        """Solves at every combination of values, each given as a list, "A,B,C" or "FROM:TO:COUNT"."""
        from eqdsl.studies.sweep.sweep import sweep

        case = self._case(parameters)
        settings, chosen = run_settings(case, **run), None if select is None else listed(select)
        return sweep(case, vary, steady=steady, select=chosen, settings=settings, jobs=jobs, scheduler=scheduler)

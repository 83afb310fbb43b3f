"""Fits to measurements, as methods of `Model`."""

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
from eqdsl.base.progress import Progress

if TYPE_CHECKING:
    from eqdsl.studies.fit.fit import Fit


class FitMethods(ModelBase):
    def fit(
        self,
        data: Any,
        free: Names,
        *,
        steady: bool = False,
        weights: Mapping[str, float] | None = None,
        parameters: Parameters = None,
        **run: Any,
    ) -> Fit:
        """Least squares against a table: a path, a dict of columns or a DataFrame."""
        from eqdsl.studies.fit.fit import fit

        case = self._case(parameters)
        with Progress("fitting"):
            return fit(case, data, listed(free), steady=steady, weights=weights, settings=run_settings(case, **run))

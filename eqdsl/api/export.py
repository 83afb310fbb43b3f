"""Exports, as methods of `Model`."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Any

from eqdsl.api.arguments import (
    Names,
    Parameters,
    PathLike,
    run_settings,
    selection,
)
from eqdsl.api.base import ModelBase
from eqdsl.base.progress import Progress

if TYPE_CHECKING:
    pass


class ExportMethods(ModelBase):
    def export(
        self,
        format: str,
        path: PathLike,
        *,
        select: Names | None = None,
        steady: bool = False,
        parameters: Parameters = None,
        **run: Any,
    ) -> list[Path]:
        """Writes the model as "casadi", "c" or "fmu", and returns the files written."""
        from eqdsl.export.export import export

        case = self._case(parameters)
        with Progress("exporting"):
            settings = run_settings(case, **run)
            return export(case, format, Path(path), settings=settings, select=selection(case, select), steady=steady)

"""Exports, as methods of `Model`."""

from __future__ import annotations

from pathlib import Path
from typing import Unpack

from eqdsl.api.arguments import Names, Parameters, PathLike, RunOptions, run_settings, selection
from eqdsl.api.base import ModelBase
from eqdsl.base.progress import Progress


class ExportMethods(ModelBase):
    def export(
        self,
        format: str,
        path: PathLike,
        *,
        select: Names | None = None,
        steady: bool = False,
        fmi_version: int | str | None = None,
        parameters: Parameters = None,
        **run: Unpack[RunOptions],
    ) -> list[Path]:
        """Writes the model in a form that runs without eqdsl, and returns the files written.

        Args:
            format: "casadi" for CasADi functions, "c" for a C library, or "fmu".
            path: The folder to write to. For "fmu", the file.
            select: Names or patterns of the outputs. By default, every variable and parameter.
            steady: Whether to write the steady-state function too. Only for "casadi".
            fmi_version: 2 for FMI 2.0, or 3 for FMI 3.0, which is the default. Only for "fmu".
            parameters: Values for this export, by name: numbers, arrays, or text with a unit.
            **run: Options of `simulate`, such as `stop_time` and `rtol`. They become the export's defaults.
        """
        from eqdsl.export.export import export
        from eqdsl.results.statistics import refuse_statistics

        case = self._case(parameters)
        chosen = selection(case, select)
        refuse_statistics(case.flat, chosen, "in an export")
        with Progress("exporting"):
            return export(case, format, Path(path), run_settings(case, **run), chosen, steady, fmi_version)

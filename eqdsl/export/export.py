"""Chooses the format, and refuses what no format can hold."""

from __future__ import annotations

import os
from collections.abc import Sequence
from pathlib import Path

from eqdsl.base.diagnostics import EqdslError, suggest
from eqdsl.compiler.case import Case
from eqdsl.export import casadi_files
from eqdsl.export.c import writer as c
from eqdsl.export.fmu import writer as fmu
from eqdsl.solve.transient.simulate import Settings

FORMATS = ("casadi", "c", "fmu")


def export(
    case: Case,
    format: str,
    path: str | os.PathLike[str],
    *,
    settings: Settings = Settings(),  # noqa: B008 - immutable
    select: Sequence[str] | None = None,
    steady: bool = False,
) -> list[Path]:
    """Writes the model to a folder, or for "fmu" to one file, and returns the files written."""
    flat = case.flat
    if format not in FORMATS:
        raise EqdslError(f"'{format}' is not a format", None, suggest(format, FORMATS) or "use casadi, c or fmu")
    if flat.design:
        message = f"no format can hold the objective and constraints of the optimization class {flat.name}"
        raise EqdslError(message, flat.design.span, "export the model that it extends")
    if format == "casadi":
        return casadi_files.write(case, Path(path), settings.resolved(flat), select, steady)
    for asked, what in (
        (steady, "a steady-state function"),
        (settings.signals is not None, "a table of inputs"),
        (settings.times is not None, "a list of output times"),
        (settings.solver not in (None, "rosenbrock"), f"the solver '{settings.solver}'"),
    ):
        if asked:
            raise EqdslError(f"the {format} format cannot hold {what}", None, "leave it out, or export as casadi")
    write = c.write if format == "c" else fmu.write
    return write(case, Path(path), settings.resolved(flat), select)

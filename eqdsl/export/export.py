"""Chooses the format, and refuses what it cannot hold."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path

from eqdsl.base.diagnostics import EqdslError, suggest
from eqdsl.compiler.case import Case
from eqdsl.export import casadi_files
from eqdsl.export.c import writer as c
from eqdsl.export.fmu import writer as fmu
from eqdsl.solve.settings import Settings

FORMATS = ("casadi", "c", "fmu")
DEFAULT_FMI_VERSION = 3
FMI_VERSIONS = {"2": 2, "2.0": 2, "3": 3, "3.0": 3}


def export(
    case: Case,
    format: str,
    path: Path,
    settings: Settings,
    select: Sequence[str] | None = None,
    steady: bool = False,
    fmi_version: int | str | None = None,
) -> list[Path]:
    """Writes the model to a folder, or for "fmu" to one file, and returns the files written."""
    flat = case.flat
    if format not in FORMATS:
        raise EqdslError(f"'{format}' is not a format", None, suggest(format, FORMATS) or "use casadi, c or fmu")
    if flat.design:
        message = f"no format can hold the objective and constraints of the optimization class {flat.name}"
        raise EqdslError(message, flat.design.span, "export the model that it extends")
    if settings.initial is not None:
        remedy = "leave out `initial`, and give the model initial equations such as der(x) = 0, or start values"
        raise EqdslError("an export starts from the model's own initial equations", None, remedy)
    if fmi_version is not None and format != "fmu":
        raise EqdslError(f"the {format} format has no FMI version", None, "leave it out, or export as fmu")
    if format == "casadi":
        return casadi_files.write(case, path, settings.resolved(flat), select, steady)
    _refuse_casadi_options(format, settings, steady)
    if format == "c":
        return c.write(case, path, settings.resolved(flat), select)
    version = DEFAULT_FMI_VERSION if fmi_version is None else FMI_VERSIONS.get(str(fmi_version))
    if version is None:
        raise EqdslError(f"eqdsl does not write FMI {fmi_version}", None, "choose version 2 or 3")
    return fmu.write(case, path, settings.resolved(flat), select, version)


def _refuse_casadi_options(format: str, settings: Settings, steady: bool) -> None:
    is_asked = {
        "a steady-state function": steady,
        "a table of inputs": settings.signals is not None,
        "a list of output times": settings.times is not None,
        f"the solver '{settings.solver}'": settings.solver not in (None, "auto", "rosenbrock", "native"),
    }
    for what, asked in is_asked.items():
        if asked:
            raise EqdslError(f"the {format} format cannot hold {what}", None, "leave it out, or export as casadi")

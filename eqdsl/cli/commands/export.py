"""The `export` command."""

from enum import StrEnum
from pathlib import Path
from typing import Annotated

from typer import Option

from eqdsl.base.diagnostics import counted
from eqdsl.cli import options as o
from eqdsl.cli.common import list_files, run_options
from eqdsl.cli.job import Job, model_command_without_report
from eqdsl.cli.output import check_writable


class Format(StrEnum):
    casadi = "casadi"
    c = "c"
    fmu = "fmu"


@model_command_without_report
def export(
    job: Job,
    *,
    format: Annotated[Format, Option(help="What to write.")],
    output: Annotated[Path, Option("-o", "--output", metavar="PATH", readable=False, help="A folder, or X.fmu.")],
    steady: Annotated[bool, Option("--steady", help="Also write the steady-state function (casadi).")] = False,
    fmi_version: Annotated[str | None, Option(metavar="2|3", help="The version of FMI (fmu). Default: 3.")] = None,
    stop_time: o.StopTime = None,
    intervals: o.Intervals = None,
    rtol: o.Rtol = None,
    atol: o.Atol = None,
    select: o.Select = None,
) -> None:
    """Write a model as CasADi functions, C or an FMU."""
    run = run_options(False, rtol, atol, stop_time=stop_time, intervals=intervals)
    if format == Format.fmu:
        check_writable(output, job.reads)
    written = job.load().export(format.value, output, select=select, steady=steady, fmi_version=fmi_version, **run)
    list_files(written, job.as_json, f"Wrote {counted(len(written), 'file')}:")

"""The commands that describe a model: `check` and `explain`."""

from typing import Annotated

from typer import Option

from eqdsl.cli import options as o
from eqdsl.cli.common import tell_assumed
from eqdsl.cli.job import Job, model_command
from eqdsl.cli.output import check_writable
from eqdsl.report.plots import figures

Equations = Annotated[bool, Option("--equations", help="Also print the equations after index reduction.")]


@model_command
def check(job: Job) -> None:
    """Compile a model, and count its equations and states."""
    result = job.destination().deliver(job.load().check)
    if job.as_json:
        tell_assumed(result.flat, result.details.assumed)


@model_command
def explain(job: Job, plot: o.Plot = None, equations: Equations = False) -> None:
    """Show the states, what was differentiated, and the algebraic loops."""
    destination = job.destination()
    if plot:
        check_writable(plot, job.reads)
        figures.check_format(plot)
    model = job.load()
    if plot:  # first, since a drawing helps most when the model turns out to be singular
        from eqdsl.report.plots.diagram import diagram

        figures.save(diagram(model.compiler.case().flat), plot)
    destination.deliver(lambda: model.explain(equations=equations))

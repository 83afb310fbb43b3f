"""The `linearize` command."""

from typing import Annotated

from typer import Option

from eqdsl.cli import options as o
from eqdsl.cli.job import Job, model_command


@model_command
def linearize(
    job: Job,
    wrt: Annotated[list[str] | None, Option(metavar="NAME", help="An input or parameter; else all inputs.")] = None,
    of: Annotated[list[str] | None, Option(metavar="NAME", help="A result; else all outputs.")] = None,
    stop_time: o.StopTime = None,
    rtol: o.Rtol = None,
    atol: o.Atol = None,
    inputs: o.Inputs = None,
    output: o.Output = None,
    plot: o.Plot = None,
) -> None:
    """Find A, B, C and D at steady state, or at --stop-time."""
    destination = job.destination(output, plot, [inputs])
    model = job.load()
    destination.deliver(lambda: model.linearize(wrt, of, stop_time=stop_time, rtol=rtol, atol=atol, inputs=inputs))

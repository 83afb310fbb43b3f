"""The `sweep` command."""

from functools import partial
from typing import Annotated

from typer import Option

from eqdsl.cli import options as o
from eqdsl.cli.common import run_options
from eqdsl.cli.job import Job, model_command


@model_command
def sweep(
    job: Job,
    *,
    vary: Annotated[list[str], Option(metavar="NAME=VALUES", help="FROM:TO:COUNT, FROM:TO:COUNT:log or A,B,C.")],
    steady: o.Steady = False,
    stop_time: o.StopTime = None,
    intervals: o.Intervals = None,
    rtol: o.Rtol = None,
    atol: o.Atol = None,
    inputs: o.Inputs = None,
    select: o.Select = None,
    jobs: o.Jobs = 1,
    scheduler: o.Scheduler = None,
    output: o.Output = None,
    plot: o.Plot = None,
) -> None:
    """Solve, or optimise, at every combination of parameter values."""
    axes = o.axes(vary)
    run = run_options(steady, rtol, atol, stop_time=stop_time, intervals=intervals, inputs=inputs)
    destination = job.destination(output, plot, [inputs])
    model = job.load()
    work = partial(model.sweep, axes, steady=steady, select=select, jobs=jobs, scheduler=scheduler, **run)
    destination.deliver(work, on_failure="show")

"""The `simulate` and `sensitivity` commands."""

from functools import partial
from pathlib import Path
from typing import Annotated

from typer import Option

from eqdsl.cli import options as o
from eqdsl.cli.common import run_options, tell_assumed
from eqdsl.cli.job import Job, model_command


@model_command
def simulate(
    job: Job,
    start_time: o.StartTime = None,
    stop_time: o.StopTime = None,
    intervals: o.Intervals = None,
    rtol: o.Rtol = None,
    atol: o.Atol = None,
    solver: o.Solver = None,
    inputs: o.Inputs = None,
    columns: o.Columns = None,
    initial: Annotated[
        str | None,
        Option(metavar="steady|JSON", help="Start from the steady state, or go on from a result that -o wrote."),
    ] = None,
    select: o.Select = None,
    output: o.Output = None,
    plot: o.Plot = None,
) -> None:
    """Integrate a model over time."""
    destination = job.destination(output, plot, [inputs, Path(initial) if initial else None])
    model = job.load()
    run = partial(
        model.simulate,
        stop_time,
        start_time=start_time,
        intervals=intervals,
        rtol=rtol,
        atol=atol,
        solver=solver,
        inputs=inputs,
        columns=o.assignments(columns, "--column", "HEADER=NAME"),
        initial=initial,
        select=select,
    )
    result = destination.deliver(run, on_failure="write")
    if job.as_json:
        tell_assumed(result.flat, result.assumed)


@model_command
def sensitivity(
    job: Job,
    *,
    of: Annotated[list[str], Option(metavar="NAME", help="A result to differentiate, such as T or max(T).")],
    wrt: Annotated[list[str] | None, Option(metavar="NAME", help="A parameter; else all of them.")] = None,
    steady: o.Steady = False,
    stop_time: o.StopTime = None,
    rtol: o.Rtol = None,
    atol: o.Atol = None,
    inputs: o.Inputs = None,
    columns: o.Columns = None,
    output: o.Output = None,
) -> None:
    """Differentiate results with respect to parameters."""
    run = run_options(steady, rtol, atol, stop_time=stop_time, inputs=inputs)
    run["columns"] = o.assignments(columns, "--column", "HEADER=NAME")
    destination = job.destination(output, reads=[inputs])
    model = job.load()
    destination.deliver(lambda: model.sensitivity(of, wrt, steady=steady, **run))

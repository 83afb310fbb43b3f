"""The `sweep` command."""

from functools import partial
from typing import Annotated

from typer import Option

from eqdsl.cli import options as o
from eqdsl.cli.common import load_model, run_options
from eqdsl.cli.output import Destination


def sweep(
    *,
    file: o.File = None,
    name: o.ClassName = None,
    libraries: o.Libraries = None,
    settings: o.Settings = None,
    as_json: o.Json = False,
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
    destination = Destination(as_json, output, plot, [file, inputs])
    model = load_model(file, name, libraries, settings)
    work = partial(model.sweep, axes, steady=steady, select=select, jobs=jobs, scheduler=scheduler, **run)
    destination.deliver(work, on_failure="show")

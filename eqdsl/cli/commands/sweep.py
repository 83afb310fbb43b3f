"""The `sweep` command."""

from functools import partial
from pathlib import Path
from typing import Annotated, Any

from typer import BadParameter, Option

from eqdsl.cli import options as o
from eqdsl.cli.common import run_options
from eqdsl.cli.job import Job, model_command

VALUES = "FROM:TO:COUNT, FROM:TO:COUNT:log, A,B,C, normal(MEAN, STD), uniform(A, B) or lognormal(MEDIAN, FACTOR)."

Vary = Annotated[list[str] | None, Option(metavar="NAME=VALUES", help=VALUES)]
Points = Annotated[Path | None, Option(metavar="CSV", readable=False, help="A table with a point in each row.")]
Samples = Annotated[int | None, Option(min=1, metavar="N", help="Points to draw from the distributions.")]
Seed = Annotated[int, Option(min=0, metavar="N", help="Of those draws.")]
Initial = Annotated[str | None, Option(metavar="steady|JSON", help="Start each run at rest, or from a result.")]


@model_command
def sweep(
    job: Job,
    *,
    vary: Vary = None,
    points: Points = None,
    samples: Samples = None,
    seed: Seed = 0,
    steady: o.Steady = False,
    stop_time: o.StopTime = None,
    intervals: o.Intervals = None,
    rtol: o.Rtol = None,
    atol: o.Atol = None,
    solver: o.Solver = None,
    initial: Initial = None,
    inputs: o.Inputs = None,
    columns: o.Columns = None,
    select: o.Select = None,
    jobs: o.Jobs = 1,
    scheduler: o.Scheduler = None,
    output: o.Output = None,
    plot: o.Plot = None,
) -> None:
    """Solve, or optimise, on a grid of parameter values, at the rows of a table, or over distributions."""
    if not vary and points is None:
        raise BadParameter("say what to vary, or give a table with --points", param_hint="--vary")
    axes = o.axes(vary or [])
    run = run_options(
        steady, rtol, atol, stop_time=stop_time, intervals=intervals, solver=solver, initial=initial, inputs=inputs
    )
    run["columns"] = o.assignments(columns, "--column", "HEADER=NAME")
    scenarios: dict[str, Any] = {"points": points, "samples": samples, "seed": seed}
    destination = job.destination(output, plot, [inputs, points, Path(initial) if initial else None])
    model = job.load()
    work = partial(model.sweep, axes, steady=steady, select=select, jobs=jobs, scheduler=scheduler, **scenarios, **run)
    destination.deliver(work, on_failure="show")

"""The `optimize` command."""

from functools import partial
from typing import Annotated

from typer import Option

from eqdsl.cli import options as o
from eqdsl.cli.job import Job, model_command


@model_command
def optimize(
    job: Job,
    starts: Annotated[int, Option(min=1, metavar="N", help="Start from this many points, and keep the best.")] = 1,
    seed: Annotated[int, Option(min=0, metavar="N", help="Chooses the further starts.")] = 0,
    intervals: o.Intervals = None,
    rtol: o.Rtol = None,
    jobs: o.Jobs = 1,
    scheduler: o.Scheduler = None,
    output: o.Output = None,
    plot: o.Plot = None,
) -> None:
    """Solve an optimization class."""
    destination = job.destination(output, plot)
    model = job.load()
    work = partial(model.optimize, starts=starts, seed=seed, intervals=intervals, rtol=rtol, jobs=jobs)
    # Only Ctrl-C leaves a result behind: the best point so far.
    destination.deliver(lambda: work(scheduler=scheduler), on_failure="show")

"""The `steady` command."""

from eqdsl.cli import options as o
from eqdsl.cli.job import Job, model_command


@model_command
def steady(job: Job, select: o.Select = None, output: o.Output = None, plot: o.Plot = None) -> None:
    """Find the state in which nothing changes."""
    destination = job.destination(output, plot)
    destination.deliver(lambda: job.load().steady(select=select))

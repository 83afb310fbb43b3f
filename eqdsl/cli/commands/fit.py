"""The `fit` command."""

from pathlib import Path
from typing import Annotated

from typer import Option

from eqdsl.cli import options as o
from eqdsl.cli.common import run_options
from eqdsl.cli.job import Job, model_command


@model_command
def fit(
    job: Job,
    *,
    data: Annotated[Path, Option(metavar="CSV", readable=False, help="The measurements.")],
    free: Annotated[list[str], Option(metavar="NAME", help="A parameter to fit.")],
    weight: Annotated[list[str] | None, Option(metavar="NAME=W", help="Multiplies a column's residuals.")] = None,
    steady: o.Steady = False,
    rtol: o.Rtol = None,
    atol: o.Atol = None,
    inputs: o.Inputs = None,
    output: o.Output = None,
    plot: o.Plot = None,
) -> None:
    """Fit parameters to measurements by least squares."""
    weights = {column: o.positive(text) for column, text in o.assignments(weight, "--weight", "NAME=W").items()}
    run = run_options(steady, rtol, atol, inputs=inputs)
    destination = job.destination(output, plot, [data, inputs])
    model = job.load()
    destination.deliver(lambda: model.fit(data, free, steady=steady, weights=weights or None, **run))

"""The `fit` command."""

from pathlib import Path
from typing import Annotated

from typer import BadParameter, Option

from eqdsl.base.diagnostics import warn
from eqdsl.cli import options as o
from eqdsl.cli.common import run_options
from eqdsl.cli.job import Job, model_command


@model_command
def fit(
    job: Job,
    *,
    data: Annotated[
        list[Path], Option(metavar="CSV", readable=False, help="Measurements; each file is an experiment.")
    ],
    free: Annotated[list[str], Option(metavar="NAME", help="A parameter to fit.")],
    columns: o.Columns = None,
    weight: Annotated[list[str] | None, Option(metavar="NAME=W", help="Multiplies a column's residuals.")] = None,
    predict: Annotated[list[str] | None, Option(metavar="NAME", help="A result to give a 95 % band for.")] = None,
    stop_time: Annotated[
        float | None, Option(parser=o.seconds, metavar="TIME", help="How far to predict; else to the last row.")
    ] = None,
    steady: o.Steady = False,
    rtol: o.Rtol = None,
    atol: o.Atol = None,
    inputs: o.Inputs = None,
    output: o.Output = None,
    plot: o.Plot = None,
) -> None:
    """Fit parameters to measurements by least squares."""
    if stop_time is not None and not predict:
        raise BadParameter("it says how far to predict, so it needs --predict", param_hint="--stop-time")
    files = list({path.resolve(): path for path in data}.values())
    if len(files) < len(data):
        warn("--data names one file twice; it counts once", None, "name it once")
    weights = {name: o.positive(text) for name, text in o.assignments(weight, "--weight", "NAME=W").items()}
    run = run_options(steady, rtol, atol, inputs=inputs, stop_time=stop_time)
    run["columns"] = o.assignments(columns, "--column", "HEADER=NAME")
    destination = job.destination(output, plot, [*data, inputs])
    model = job.load()
    destination.deliver(lambda: model.fit(files, free, steady=steady, weights=weights, predict=predict or (), **run))

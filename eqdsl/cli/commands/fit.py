"""The `fit` command."""

from pathlib import Path
from typing import Annotated

from typer import Option

from eqdsl.cli import options as o
from eqdsl.cli.common import load_model, run_options
from eqdsl.cli.output import Destination


def fit(
    *,
    file: o.File = None,
    name: o.ClassName = None,
    libraries: o.Libraries = None,
    settings: o.Settings = None,
    as_json: o.Json = False,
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
    destination = Destination(as_json, output, plot, [file, data, inputs])
    model = load_model(file, name, libraries, settings)
    destination.deliver(lambda: model.fit(data, free, steady=steady, weights=weights or None, **run))

"""The commands that describe a model: `check` and `explain`."""

from eqdsl.cli import options as o
from eqdsl.cli.common import load_model, tell_assumed
from eqdsl.cli.output import Destination


def check(
    file: o.File = None,
    name: o.ClassName = None,
    libraries: o.Libraries = None,
    settings: o.Settings = None,
    as_json: o.Json = False,
) -> None:
    """Compile a model, and count its equations and states."""
    result = Destination(as_json).deliver(load_model(file, name, libraries, settings).check)
    if as_json:
        tell_assumed(result.flat, result.details.assumed)


def explain(
    file: o.File = None,
    name: o.ClassName = None,
    libraries: o.Libraries = None,
    settings: o.Settings = None,
    as_json: o.Json = False,
    plot: o.Plot = None,
) -> None:
    """Show the states, what was differentiated, and the algebraic loops."""
    destination = Destination(as_json, plot=plot, reads=[file])
    model = load_model(file, name, libraries, settings)
    if plot:  # first, since a drawing helps most when the model turns out to be singular
        from eqdsl.editor.diagram import draw

        draw(model.compiler, plot)
    destination.show(model.explain())

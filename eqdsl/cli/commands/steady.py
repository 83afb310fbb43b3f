"""The `steady` command."""

from eqdsl.cli import options as o
from eqdsl.cli.common import load_model
from eqdsl.cli.output import Destination


def steady(
    file: o.File = None,
    name: o.ClassName = None,
    libraries: o.Libraries = None,
    settings: o.Settings = None,
    as_json: o.Json = False,
    select: o.Select = None,
    output: o.Output = None,
) -> None:
    """Find the state in which nothing changes."""
    destination = Destination(as_json, output, reads=[file])
    destination.deliver(lambda: load_model(file, name, libraries, settings).steady(select=select))

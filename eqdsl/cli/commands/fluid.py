"""The `fluid` command."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from eqdsl.api import fluid as api
from eqdsl.cli import options as o
from eqdsl.cli.common import list_files
from eqdsl.cli.output import print_json
from eqdsl.io.files import STREAMS

Output = Annotated[
    Path | None,
    Option("-o", "--output", metavar="FILE", readable=False, help="The package takes its name. Default: print it."),
]


def fluid(
    name: Annotated[str, Argument(metavar="NAME", help="A pure fluid of CoolProp, such as R32.")],
    output: Output = None,
    as_json: o.Json = False,
) -> None:
    """Write a package with the properties of a fluid."""
    text = api.fluid(name, output)
    if output is None and as_json:
        print_json({"text": text})
    elif output is None:
        print(text, end="")
    elif output not in STREAMS:
        list_files([output], as_json, "Wrote 1 file:")

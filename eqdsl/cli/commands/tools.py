"""The commands that take no model: `examples` and `lsp`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

import eqdsl
from eqdsl.base.diagnostics import counted
from eqdsl.cli import options as o
from eqdsl.cli.common import list_files


def examples(folder: Annotated[Path, Argument(metavar="DIR", readable=False)], as_json: o.Json = False) -> None:
    """Copy the bundled models into a folder."""
    written = eqdsl.examples(folder)
    list_files(written, as_json, f"Copied {counted(len(written), 'file')}:" if written else "Nothing is missing.")


def lsp(stdio: Annotated[bool, Option("--stdio", hidden=True)] = True) -> None:
    """Serve an editor, over standard input and output."""
    from eqdsl.editor.lsp import serve

    serve()

"""Steps that several commands share."""

import sys
from pathlib import Path
from typing import Any

from typer import BadParameter

from eqdsl.cli.output import print_json


def run_options(steady: bool, rtol: float | None, atol: float | None, **given: Any) -> dict[str, Any]:
    """The options of a simulation. Those about time make no sense beside --steady."""
    for name, value in given.items():
        if steady and value is not None:
            option = "--input" if name == "inputs" else f"--{name.replace('_', '-')}"
            raise BadParameter(f"a steady state has no time; leave out {option}", param_hint="--steady")
    return given | {"rtol": rtol, "atol": atol}


def tell_assumed(flat: Any, assumed: Any) -> None:
    """For --json, where the tables that would say so are not printed."""
    from eqdsl.report.simulation import assumed_table

    for table in assumed_table(flat, assumed):
        print(f"note: {table}", file=sys.stderr)


def list_files(paths: list[Path], as_json: bool, title: str) -> None:
    if as_json:
        print_json({"files": list(map(str, paths))})
    else:
        print(title, *paths, sep="\n  ")

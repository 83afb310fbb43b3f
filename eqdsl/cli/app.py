"""The program: its own options, and the list of its commands."""

from typing import Annotated

import typer
from typer import Option

import eqdsl
from eqdsl.cli.commands import export, fit, fluid, linearize, optimize, simulate, steady, structure, sweep, tools
from eqdsl.cli.invocation import CheckedCommand

app = typer.Typer(
    help="Simulate, differentiate, optimise and export models written as equations.",
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)


def _version(asked: bool) -> None:
    if asked:
        print(f"eqdsl {eqdsl.__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[bool, Option("--version", callback=_version, help="Print the version.")] = False,
) -> None:
    pass


COMMANDS = (
    structure.check,
    structure.explain,
    simulate.simulate,
    steady.steady,
    simulate.sensitivity,
    sweep.sweep,
    optimize.optimize,
    fit.fit,
    linearize.linearize,
    export.export,
    fluid.fluid,
    tools.examples,
    tools.lsp,
)
for command in COMMANDS:
    app.command(cls=CheckedCommand)(command)

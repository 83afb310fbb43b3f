"""The program: its own options, and the list of its commands."""

from typing import Annotated

import typer
from typer import Option

import eqdsl
from eqdsl.cli.commands import export, fit, optimize, simulate, steady, structure, sweep, tools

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


app.command()(structure.check)
app.command()(structure.explain)
app.command()(simulate.simulate)
app.command()(steady.steady)
app.command()(simulate.sensitivity)
app.command()(sweep.sweep)
app.command()(optimize.optimize)
app.command()(fit.fit)
app.command()(export.export)
app.command()(tools.examples)
app.command()(tools.lsp)

"""The options that several commands share, and the reading of their values."""

import math
from pathlib import Path
from typing import Annotated

from typer import Argument, BadParameter, Option

from eqdsl.base import units
from eqdsl.base.diagnostics import warn


def seconds(text: str) -> float:
    try:
        return float(units.convert(*units.parse_quantity(text), "s"))
    except ValueError as error:
        raise BadParameter(str(error)) from None


def positive(text: str) -> float:
    try:
        if 0 < float(text) < math.inf:
            return float(text)
    except ValueError:
        pass
    raise BadParameter(f"'{text}' is not a positive number")


def solver(text: str) -> str:
    from eqdsl.solve.settings import SOLVERS

    if text not in ("auto", *SOLVERS):
        raise BadParameter(f"there is no solver '{text}'; choose one of {', '.join(SOLVERS)}")
    return text


def assignments(texts: list[str] | None, option: str, example: str) -> dict[str, str]:
    """Reads NAME=VALUE pairs. Of two values for one name, the last holds."""
    pairs: dict[str, str] = {}
    for text in texts or ():
        name, _, value = (part.strip() for part in text.partition("="))
        if not (name and value):
            raise BadParameter(f"'{text}' is not of the form {example}", param_hint=option)
        if pairs.get(name, value) != value:
            warn(f"{option} gives '{name}' twice; only the last, '{value}', is used", None, "give it once")
        pairs[name] = value
    return pairs


def axes(texts: list[str]) -> dict[str, str]:
    from eqdsl.studies.sweep.axes import FORMS, parse_values

    if len({text.partition("=")[0].strip() for text in texts}) < len(texts):
        raise BadParameter("a parameter is named twice", param_hint="--vary")
    pairs = assignments(texts, "--vary", "NAME=FROM:TO:COUNT or NAME=A,B,C")
    for values in pairs.values():
        try:
            parse_values(values)
        except ValueError as error:
            raise BadParameter(f"{error}; {FORMS}", param_hint="--vary") from None
    return pairs


File = Annotated[Path | None, Argument(metavar="FILE", help="An .eqm or .mo file.", readable=False, show_default=False)]
ClassName = Annotated[
    str | None,
    Option("-m", "--model", metavar="CLASS", help="The class; else the one named like FILE, else its last."),
]
Libraries = Annotated[list[str] | None, Option("-L", "--library", metavar="DIR", help="A folder to find classes in.")]
Settings = Annotated[list[str] | None, Option("--set", metavar="NAME=VALUE", help='Set a parameter: "D=60 mm".')]
ParameterFiles = Annotated[
    list[Path] | None,
    Option("--parameters", metavar="JSON", readable=False, help="Take parameters from a fit, an optimum or a file."),
]
ReportFile = Annotated[Path | None, Option(metavar="HTML", readable=False, help="Write one page with everything.")]
Verbose = Annotated[bool, Option("--verbose", help="Log each stage's time, the solver, and every retry.")]
Json = Annotated[bool, Option("--json", help="Print JSON, in SI units.")]

StartTime = Annotated[float | None, Option(parser=seconds, metavar="TIME", help="When to start.")]
StopTime = Annotated[float | None, Option(parser=seconds, metavar="TIME", help='When to stop: seconds, or "2 h".')]
Intervals = Annotated[int | None, Option(min=1, metavar="N", help="Intervals between output times.")]
Rtol = Annotated[float | None, Option(parser=positive, metavar="X", help="Relative tolerance.")]
Atol = Annotated[float | None, Option(parser=positive, metavar="X", help="Absolute tolerance.")]
Solver = Annotated[
    str | None, Option(parser=solver, metavar="NAME", help="rosenbrock, idas, cvodes or native; else chosen for you.")
]
Inputs = Annotated[Path | None, Option("--input", metavar="CSV", readable=False, help="A table of inputs over time.")]

Columns = Annotated[
    list[str] | None, Option("--column", metavar="HEADER=NAME", help="The name that a column of a table holds.")
]

Steady = Annotated[bool, Option("--steady", help="At steady state, not over time.")]
Select = Annotated[list[str] | None, Option(metavar="GLOB", help="Names to report; * matches anything.")]
Output = Annotated[
    Path | None, Option("-o", "--output", metavar="FILE", readable=False, help="Write a .csv or .json file.")
]
Plot = Annotated[Path | None, Option(metavar="FILE", readable=False, help="Draw a .png, .svg or .pdf file.")]
Jobs = Annotated[int, Option(min=1, metavar="N", help="Processes to use.")]
Scheduler = Annotated[str | None, Option(metavar="ADDRESS", help="Use this Dask cluster.")]

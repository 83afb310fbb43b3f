"""The arguments that several methods share, and the reading of their values."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, TypeAlias, TypedDict

from eqdsl.base.diagnostics import EqdslError, listing, suggest

if TYPE_CHECKING:
    from eqdsl.base.arrays import SymbolIds
    from eqdsl.compiler.case import Case
    from eqdsl.report.fit import Fit
    from eqdsl.report.optimum import Optimum
    from eqdsl.solve.settings import Settings

PathLike = str | os.PathLike[str]
# Values by name; or the JSON file of a fit or an optimum, or that result itself; or a list of those.
Parameters: TypeAlias = "Mapping[str, Any] | PathLike | Fit | Optimum | Sequence[Any] | None"
Names = str | Sequence[str]


class RunOptions(TypedDict, total=False):
    """The options of a simulation. What is left out comes from the model's experiment annotation, or has a default.

    Attributes:
        stop_time: The end of the run, in seconds. By default the end of the table of inputs, or else 1 s.
        start_time: Its start, in seconds. By default 0.
        intervals: The number of equal intervals between the output times. By default 500.
        times: The output times, in place of `intervals` and `stop_time`.
        rtol: The relative tolerance. By default 1e-6; a study that differentiates takes 1e-8.
        atol: The absolute tolerance, in units of each state's nominal value. By default a hundredth of `rtol`.
        solver: "rosenbrock", "cvodes", "idas" or "native". By default it is chosen by the size of the model.
        inputs: The inputs over time: a file, a data frame, or a dict of sequences, with a column "time".
        columns: For a header in that table, the name that its column holds.
    """

    stop_time: float | None
    start_time: float | None
    intervals: int | None
    times: Sequence[float] | None
    rtol: float | None
    atol: float | None
    solver: str | None
    inputs: Any
    columns: Mapping[str, str] | None


class UnknownOption(EqdslError, TypeError):
    """A misspelt keyword."""


def run_settings(case: Case, **run: Any) -> Settings:
    """From `RunOptions`, or from signals that have been read already."""
    from eqdsl.solve.settings import Settings

    known = list(RunOptions.__annotations__)
    for name in run:
        if name not in (*known, "signals", "initial"):
            remedy = suggest(name, known) or f"the options of a run are {listing(known, len(known))}"
            raise UnknownOption(f"there is no option '{name}'", None, remedy)
    inputs = run.pop("inputs", None)
    columns = run.pop("columns", None)
    if inputs is not None:
        from eqdsl.solve.transient.inputs import read_signals

        run["signals"] = read_signals(case.flat, inputs, columns)
    elif columns:
        raise EqdslError("--column names a column, but there is no table of inputs", None, "give one with --input")
    if run.get("initial") is not None:
        from eqdsl.solve.steady.restart import read_initial

        run["initial"] = read_initial(run["initial"], run.get("signals"))
    return Settings(**run)


def listed(names: Names) -> list[str]:
    return [names] if isinstance(names, str) else list(names)


def selection(case: Case, select: Names | None) -> list[str] | None:
    """Tries the patterns, so that a misspelt one is found before a long run and not after it."""
    from eqdsl.results.statistics import split_statistics

    if select is None:
        return None
    ordinary, _ = split_statistics(case.flat, listed(select))
    case.flat.select(ordinary)
    return listed(select)


def named_symbols(case: Case, names: Names) -> SymbolIds:
    """In the order of the names, and as often as they are named."""
    from eqdsl.base.arrays import join
    from eqdsl.results.statistics import refuse_statistics

    refuse_statistics(case.flat, listed(names), "here")
    return join(case.flat.select([name])[1] for name in listed(names))


def argument_symbols(case: Case, names: Names) -> SymbolIds:
    """The symbols of parameters that a function can take."""
    from eqdsl.studies.parameters import check_variable

    symbols = named_symbols(case, names)
    check_variable(case, symbols)
    if len(set(symbols.tolist())) < len(symbols):
        raise EqdslError(f"a parameter is named twice in {listing(listed(names))}", None, "name each once")
    return symbols

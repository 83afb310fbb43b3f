"""The arguments that several methods share, and the reading of their values."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from eqdsl.base.diagnostics import EqdslError, listing

if TYPE_CHECKING:
    from eqdsl.base.arrays import Array
    from eqdsl.compiler.case import Case
    from eqdsl.solve.settings import Settings

PathLike = str | os.PathLike[str]
Parameters = Mapping[str, Any] | None
Names = str | Sequence[str]


def run_settings(case: Case, *, inputs: Any = None, **run: Any) -> Settings:
    from eqdsl.solve.settings import Settings

    if inputs is None:
        return Settings(**run)
    from eqdsl.solve.transient.inputs import read_signals

    return Settings(signals=read_signals(case.flat, inputs), **run)


def listed(names: Names) -> list[str]:
    return [names] if isinstance(names, str) else list(names)


def selection(case: Case, select: Names | None) -> list[str] | None:
    """Tries the patterns, so that a misspelt one is found before a long run and not after it."""
    if select is None:
        return None
    from eqdsl.results.statistics import split_statistics

    ordinary, _ = split_statistics(case.flat, listed(select))
    case.flat.select(ordinary)
    return listed(select)


def named_symbols(case: Case, names: Names) -> Array:
    from eqdsl.base.arrays import join

    return join(case.flat.select([name])[1] for name in listed(names))


def argument_symbols(case: Case, names: Names) -> Array:
    """The symbols of parameters that a function can take."""
    from eqdsl.studies.parameters import check_variable

    symbols = named_symbols(case, names)
    check_variable(case, symbols)
    if len(set(symbols.tolist())) < len(symbols):
        raise EqdslError(f"a parameter is named twice in {listing(listed(names))}", None, "name each once")
    return symbols

"""Limits that turn a runaway input into an error before it takes the machine's memory."""

import os

from eqdsl.base.diagnostics import EqdslError, LimitError, Span

DEFAULTS = {
    "file_size": 200_000_000,  # bytes in one model or data file
    "nesting": 100,  # brackets, classes, components or calls inside one another
    "array_size": 20_000_000,  # scalars in one array, and in the whole flat model
    "operations": 50_000_000,  # in all equations together, with the arrays written out
    "components": 200_000,  # separately declared components; an array counts once
    "chain": 25_000,  # constants or sizes that each need the next, and the expressions between them
    "unrolling": 20_000,  # loop passes and nested calls in one inlined function call
    "table_entries": 2_000,  # in a table whose entries are parameters; a larger one is stored as data
    "loop_passes": 100_000,  # of one loop in a function, during a run
    "steps": 100_000,  # of the integrator, within one hundredth of a run
    "sweep_points": 1_000_000,  # points in one sweep
    "output_size": 500_000_000,  # numbers in one result
}


def limit(name: str) -> int:
    variable = f"EQDSL_MAX_{name.upper()}"
    text = os.environ.get(variable)
    try:
        return DEFAULTS[name] if text is None else int(float(text))
    except (ValueError, OverflowError):
        raise EqdslError(f"{variable} is '{text}', not a number", None, "set it to a number") from None


def check(name: str, amount: float, what: str, span: Span | None = None) -> None:
    if amount > limit(name):
        raise LimitError(
            f"{what} is {amount:,.0f}, over the limit of {limit(name):,}",
            span,
            f"reduce it, or raise the limit with the environment variable EQDSL_MAX_{name.upper()}",
        )

"""Which parameters a study may vary, and within what limits."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from eqdsl.base.arrays import Array, join
from eqdsl.base.diagnostics import EqdslError, Span
from eqdsl.compiler.case import Case
from eqdsl.ir.model import FlatModel, Kind


def chosen(case: Case, patterns: Sequence[str]) -> Array:
    """The parameters that the patterns mean. A glob passes over what cannot vary; a name is refused."""
    flat, found = case.flat, []
    for pattern in patterns:
        symbols = flat.select([pattern])[1]
        if "*" in pattern:
            symbols = symbols[_settable(flat)[symbols] & ~flat.flagged("final")[symbols]]
            symbols = symbols[~case.is_structural(symbols)]
            if not len(symbols):
                remedy = "it must match a Real parameter that is neither final nor structural"
                raise EqdslError(f"nothing that matches '{pattern}' can be varied", flat.span, remedy)
        found.append(symbols)
    symbols = np.array(list(dict.fromkeys(join(found).tolist())), int)
    check_variable(case, symbols)
    return symbols


def check_variable(case: Case, symbols: Array) -> None:
    """Refuses the first of the symbols that cannot be varied smoothly."""
    flat = case.flat
    faults = [
        (~_settable(flat)[symbols], "is not a parameter", "declare one, and bind the start value or input to it"),
        (flat.flagged("final")[symbols], "is final", "name the parameters that it is made of"),
        (
            case.is_structural(symbols),
            "is structural, so nothing has a derivative with respect to it",
            "a size, a branch or a whole number can only be compared, with `eqdsl sweep`",
        ),
    ]
    for faulty, fault, remedy in faults:
        for symbol in symbols[faulty]:
            raise EqdslError(f"'{flat.name_of(symbol)}' {fault}", flat.variable(symbol).span, remedy)


def _settable(flat: FlatModel) -> Array:
    return ((flat.kinds == Kind.PARAMETER) & flat.flagged("parameter")) | (flat.kinds == Kind.INPUT)


def generations(flat: FlatModel, symbols: Array) -> Array:
    """For every symbol, the length of the longest chain of `symbols` that its value follows from."""
    marked, depth = np.isin(np.arange(flat.size), symbols), np.zeros(flat.size, int)
    bindings = [(group.targets, group.inputs) for group in flat.bindings]
    while True:
        before = depth.copy()
        for targets, inputs in bindings:
            depth[targets] = (depth[inputs] + marked[inputs]).max(axis=1, initial=0)
        if (depth == before).all():
            return depth


def bounds(case: Case, symbols: Array, free: Array) -> tuple[Array, Array]:
    """`min` and `max`, which must stay as they are while the `free` parameters change."""
    flat = case.flat
    moves = np.isin(np.arange(flat.size), free) | (generations(flat, free) > 0)
    for name in ("min", "max"):
        for group in flat.attributes.get(name, []):
            for symbol in group.targets[np.isin(group.targets, symbols) & moves[group.inputs].any(axis=1)]:
                message = f"the {name} of '{flat.name_of(symbol)}' depends on a free parameter"
                remedy = "make it a fixed number; in an optimization class, state the relation as a constraint"
                raise EqdslError(message, bound_span(flat, symbol, name), remedy)
    lower, upper = case.attribute("min")[symbols], case.attribute("max")[symbols]
    for symbol in symbols[lower > upper]:
        message = f"the min of '{flat.name_of(symbol)}' is above its max"
        raise EqdslError(message, bound_span(flat, symbol, "min"), "leave room between them")
    # Modelica's libraries write "no limit" as 1e60 or the largest float.
    return np.where(lower > -1e30, lower, -np.inf), np.where(upper < 1e30, upper, np.inf)


def bound_span(flat: FlatModel, symbol: int, name: str) -> Span | None:
    """Where the symbol's `min` or `max` is written."""
    for group in flat.attributes.get(name, []):
        for origin in group.origins[group.targets == symbol]:
            return flat.origins[origin].span
    return flat.variable(symbol).span

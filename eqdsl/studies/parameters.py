"""Which parameters a study may vary, and within what limits."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from eqdsl.base.arrays import Indices, Mask, SymbolIds, Values, join
from eqdsl.base.diagnostics import EqdslError, Span, listing
from eqdsl.base.quantities import quantity
from eqdsl.compiler.case import Case
from eqdsl.ir.model import Flag, FlatModel, Kind

NO_LIMIT = 1e30  # Modelica's libraries write "no limit" as 1e60 or as the largest float


def chosen(case: Case, patterns: Sequence[str]) -> SymbolIds:
    """The parameters that the patterns mean. A glob passes over what cannot vary; a name is refused."""
    flat = case.flat
    found = []
    for pattern in patterns:
        refuse_start_value(flat, pattern, None)
        symbols = flat.select([pattern])[1]
        if "*" in pattern:
            symbols = symbols[_is_settable(flat)[symbols] & ~flat.flagged(Flag.FINAL)[symbols]]
            symbols = symbols[~case.is_structural(symbols)]
            if not len(symbols):
                remedy = "it must match a Real parameter that is neither final nor structural"
                raise EqdslError(f"nothing that matches '{pattern}' can be varied", flat.span, remedy)
        found.append(symbols)
    symbols = np.array(list(dict.fromkeys(join(found).tolist())), int)
    check_variable(case, symbols)
    return symbols


def refuse_start_value(flat: FlatModel, name: str, span: Span | None) -> None:
    """A name such as `T.start` is an attribute, and only a parameter can vary."""
    variable = name.removesuffix(".start")
    if variable != name and flat.find(name) is None and flat.find(variable) is not None:
        remedy = f"declare a parameter such as x0, write {variable}(start = x0), and name x0 here"
        raise EqdslError(f"'{name}' is a start value, not a parameter", span or flat.span, remedy)


def check_variable(case: Case, symbols: SymbolIds) -> None:
    """Refuses the first of the symbols that cannot be varied smoothly."""
    flat = case.flat
    faults = [
        (~_is_settable(flat)[symbols], "is not a parameter", "declare one, and bind the start value or input to it"),
        (flat.flagged(Flag.FINAL)[symbols], "is final", "name the parameters that it is made of"),
        (
            case.is_structural(symbols),
            "is structural, so nothing has a derivative with respect to it",
            "a size, a branch or a whole number can only be compared, with `eqdsl sweep`",
        ),
    ]
    for is_faulty, fault, remedy in faults:
        if is_faulty.any():
            symbol = symbols[is_faulty][0]
            raise EqdslError(f"'{flat.name_of(symbol)}' {fault}", flat.variable(symbol).span, remedy)


def _is_settable(flat: FlatModel) -> Mask:
    return ((flat.kinds == Kind.PARAMETER) & flat.flagged(Flag.PARAMETER)) | (flat.kinds == Kind.INPUT)


def generations(flat: FlatModel, symbols: SymbolIds) -> Indices:
    """For every symbol, the length of the longest chain of `symbols` that its value follows from."""
    is_marked = np.isin(np.arange(flat.size), symbols)
    depth = np.zeros(flat.size, int)
    bindings = [(family.targets, family.inputs, family.block_symbols) for family in flat.bindings]
    while True:
        before = depth.copy()
        for targets, inputs, tables in bindings:
            through_tables = (depth[tables] + is_marked[tables]).max(initial=0)
            depth[targets] = (depth[inputs] + is_marked[inputs]).max(axis=1, initial=through_tables)
        if (depth == before).all():
            return depth


def moving_with(flat: FlatModel, symbols: SymbolIds) -> Mask:
    """These symbols, and the parameters that follow from them."""
    return np.isin(np.arange(flat.size), symbols) | (generations(flat, symbols) > 0)


def bounds(case: Case, symbols: SymbolIds, free: SymbolIds) -> tuple[Values, Values]:
    """`min` and `max`, which must stay as they are while the `free` parameters change."""
    flat = case.flat
    moves = moving_with(flat, free)
    for name in ("min", "max"):
        for family in flat.attributes.get(name, []):
            moving = family.targets[np.isin(family.targets, symbols) & moves[family.inputs].any(axis=1)]
            if moving.size:
                message = f"the {name} of '{flat.name_of(moving[0])}' depends on a free parameter"
                remedy = "make it a fixed number; in an optimization class, state the relation as a constraint"
                raise EqdslError(message, bound_span(flat, moving[0], name), remedy)
    lower = case.attribute("min")[symbols]
    upper = case.attribute("max")[symbols]
    crossed = symbols[lower > upper]
    if crossed.size:
        message = f"the min of '{flat.name_of(crossed[0])}' is above its max"
        raise EqdslError(message, bound_span(flat, crossed[0], "min"), "leave room between them")
    return np.where(lower > -NO_LIMIT, lower, -np.inf), np.where(upper < NO_LIMIT, upper, np.inf)


def bound_span(flat: FlatModel, symbol: int, name: str) -> Span | None:
    """Where the symbol's `min` or `max` is written."""
    for family in flat.attributes.get(name, []):
        origins = family.origins[family.targets == symbol]
        if origins.size:
            return flat.origins[origins[0]].span
    return flat.variable(symbol).span


def quoted_names(flat: FlatModel, symbols: SymbolIds) -> str:
    """Such as "'r', 'h'", for a message."""
    return listing([f"'{flat.name_of(symbol)}'" for symbol in symbols])


def setting_texts(flat: FlatModel, symbols: SymbolIds, values: Values, digits: int = 6) -> list[str]:
    """Such as "r = 60 mm", for each symbol."""
    return [
        f"{flat.name_of(symbol)} = {quantity(value, flat.variable(symbol), digits=digits)}"
        for symbol, value in zip(symbols, values, strict=True)
    ]

"""Results of a whole run: `max(x)`, `min(x)`, `mean(x)` and `integral(x)`, and how they are named."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import replace
from enum import Enum
from typing import NamedTuple

import numpy as np

from eqdsl.base.arrays import SymbolIds
from eqdsl.base.diagnostics import EqdslError
from eqdsl.ir.expressions import slot
from eqdsl.ir.families import Family
from eqdsl.ir.model import FlatModel, Variable

STATISTIC = re.compile(r"\s*(max|min|mean|integral)\s*\((.*)\)\s*")


class Reduction(Enum):
    MAX = "max"
    MIN = "min"
    MEAN = "mean"
    INTEGRAL = "integral"


class Statistic(NamedTuple):
    """A reduction over time of one symbol, or of its difference from another."""

    reduction: Reduction
    symbol: int
    minus: int | None = None

    @property
    def is_extreme(self) -> bool:
        return self.reduction in (Reduction.MAX, Reduction.MIN)

    def quantity(self) -> Family:
        """What is reduced, as a family of one row."""
        return quantities([self.symbol], None if self.minus is None else [self.minus])


def quantities(symbols: SymbolIds | list[int], minus: SymbolIds | list[int] | None = None) -> Family:
    """The symbols, or their differences from others, as a family."""
    symbols = np.asarray(symbols, int)
    if minus is None:
        return Family(slot(0), symbols[:, np.newaxis], ~symbols)
    return Family(slot(0) - slot(1), np.column_stack([symbols, minus]), ~symbols)


def parse_statistic(name: str) -> tuple[Reduction, str] | None:
    """The reduction and what it is applied to; nothing for an ordinary name."""
    match = STATISTIC.fullmatch(name)
    if match is None:
        return None
    return Reduction(match[1]), match[2].strip()


def split_statistics(flat: FlatModel, patterns: Sequence[str] | None) -> tuple[list[str] | None, dict[str, Statistic]]:
    """The ordinary patterns, and a statistic for each variable that a pattern such as `max(wall.*)` matches."""
    if patterns is None:
        return None, {}
    ordinary = []
    statistics = {}
    for pattern in patterns:
        parsed = parse_statistic(pattern)
        if parsed is None:
            ordinary.append(pattern)
            continue
        reduction, inner = parsed
        names, symbols = flat.select([inner])
        for name, symbol in zip(names, symbols.tolist(), strict=True):
            statistics[f"{reduction.value}({name})"] = Statistic(reduction, symbol)
    return ordinary, statistics


def statistic_variable(flat: FlatModel, statistic: Statistic) -> Variable:
    """A declaration with the statistic's type and unit, for showing it."""
    variable = flat.variable(statistic.symbol)
    if statistic.reduction in (Reduction.MAX, Reduction.MIN):
        return variable
    if statistic.reduction is Reduction.MEAN:
        return replace(variable, type="Real", literals=())
    return replace(variable, type="Real", literals=(), unit=_times_second(variable.unit), display_unit="")


def _times_second(unit: str) -> str:
    if not unit:
        return ""
    if unit.endswith("/s"):
        return unit.removesuffix("/s")
    above, slash, below = unit.partition("/")
    above = {"1": "s", "W": "J", "A": "C"}.get(above, f"{above}.s")
    return above + slash + below


def refuse_statistics(flat: FlatModel, patterns: Sequence[str] | None, place: str) -> None:
    """For where there is no run to take them over. `place` completes the sentence, as in "at a steady state"."""
    for pattern in patterns or ():
        parsed = parse_statistic(pattern)
        if parsed is not None:
            message = f"'{pattern}' is taken over a whole simulation, and has no value {place}"
            raise EqdslError(message, flat.span, f"ask for '{parsed[1]}' itself")

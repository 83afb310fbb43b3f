"""The values that a sweep gives to each parameter."""

from __future__ import annotations

import re
from collections.abc import Iterable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from eqdsl.base import limits, units
from eqdsl.base.arrays import Array
from eqdsl.base.diagnostics import EqdslError
from eqdsl.base.quantities import display, heading, quantity, value_text
from eqdsl.flatten.overrides import numbers_for
from eqdsl.ir.model import Variable

if TYPE_CHECKING:
    from eqdsl.compiler.case import Case

FORMS = "write FROM:TO:COUNT, FROM:TO:COUNT:log or A,B,C"


class Range(NamedTuple):
    first: str
    last: str
    size: int
    logarithmic: bool


def parse_values(text: str) -> Range | list[str]:
    """Reads "FROM:TO:COUNT" or "A,B,C". Raises ValueError with the cause."""
    parts = [part.strip() for part in text.split(":")]
    items = _split(text) if len(parts) == 1 else parts[:2]
    if not all(items):
        raise ValueError(f"a value is missing in '{text}'")
    if (
        len({bool(units.parse_quantity(item)[1]) for item in items if len(parts) > 1 or re.match(r"[+\-.\d]", item)})
        > 1
    ):
        raise ValueError(f"only some values in '{text}' have a unit, and the others could be in that unit or in SI")
    if len(parts) == 1:
        return items
    if len(parts) < 3 or parts[3:] not in ([], ["log"]) or not parts[2].isdecimal() or int(parts[2]) < 1:
        raise ValueError(f"'{text}' does not end in a count of 1 or more")
    return Range(parts[0], parts[1], int(parts[2]), len(parts) == 4)


def _split(text: str) -> list[str]:
    """Splits at the commas that are outside brackets."""
    items, depth = [""], 0
    for character in text:
        depth += (character in "{[") - (character in "}]")
        if character == "," and not depth:
            items.append("")
        else:
            items[-1] += character
    return [item.strip() for item in items]


@dataclass(frozen=True, eq=False)
class Axis:
    name: str
    variable: Variable
    values: Array  # a number for each step; an array for each step if the elements of an array differ
    is_structural: bool

    def __len__(self) -> int:
        return len(self.values)

    @property
    def label(self) -> str:
        return heading(self.name, self.variable)

    @property
    def is_numeric(self) -> bool:
        return self.values.ndim == 1 and self.variable.type in ("Real", "Integer")

    def positions(self) -> Array:
        """Where each step lies on a plot."""
        return display(self.values, self.variable) if self.is_numeric else np.arange(len(self))

    def value(self, step: int) -> Any:
        kind = {"Real": float, "Boolean": bool}.get(self.variable.type, int)
        return self.values[step].astype(kind).tolist()

    def text(self, step: int, *, with_unit: bool = False) -> str:
        show = quantity if with_unit else value_text
        texts = ", ".join(show(value, self.variable) for value in self.values[step].flat)
        return texts if self.values.ndim == 1 else f"{{{texts}}}"


def read_axis(case: Case, name: str, given: Any) -> Axis:
    symbols = case.flat.lookup(name, "parameter")
    variable = case.flat.variable(int(symbols.flat[0]))
    if case.flat.design and np.isin(symbols, case.flat.design.free).any():
        remedy = "vary a limit or an operating condition; to try other starts, use optimize --starts"
        raise EqdslError(f"'{name}' is free, so the optimiser chooses it", variable.span, remedy)
    try:
        given = parse_values(given) if isinstance(given, str) else given
        items = _spaced(given, variable, name) if isinstance(given, Range) else given
        items = list(items) if isinstance(items, Iterable) else [items]
        if not items:
            raise ValueError("there are no values")
    except ValueError as error:
        raise EqdslError(f"cannot vary '{name}': {error}", variable.span, FORMS) from None
    values = np.array([numbers_for(variable, name, item, symbols.shape) for item in items])
    rows = values.reshape(len(items), -1)
    uniform = (rows == rows[:, :1]).all()
    return Axis(name, variable, rows[:, 0] if uniform else values, bool(case.is_structural(symbols.ravel()).any()))


def _spaced(given: Range, variable: Variable, name: str) -> list[float]:
    limits.check("sweep_points", given.size, f"the number of values of '{name}'")
    first, last = (float(numbers_for(variable, name, end, ())) for end in given[:2])
    if given.logarithmic and first * last <= 0:
        raise ValueError("a logarithmic range cannot reach or cross zero")
    values = (np.geomspace if given.logarithmic else np.linspace)(first, last, given.size)
    # Fifteen digits turn 0.30000000000000004 back into what was meant.
    return [float(f"{value:.15g}") for value in values]

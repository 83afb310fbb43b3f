"""Matching a table's columns to the names of a model."""

from collections import defaultdict
from collections.abc import Callable, Iterable
from functools import cached_property

import numpy as np

from eqdsl.base.diagnostics import EqdslError, ErrorList, listing, suggest
from eqdsl.base.units import DIFFERENCE, convert, parse_unit
from eqdsl.io.tables.table import Column, Table

Resolve = Callable[[str], str | None]
Candidates = Callable[[], Iterable[str]]

# Units that a header in capitals can still mean only one way. MW or MPA could be milli or mega.
CASE_BLIND = "s sec min h K degC °C degF °F Pa hPa kPa bar mbar psi m mm cm g kg kg/s kg/h J kJ W kW Hz rpm"


def match_columns(table: Table, resolve: Resolve, candidates: Candidates) -> dict[str, np.ndarray]:
    """Each column's values in the declared unit, under the model's name for it.

    `resolve` gives the declared unit of a name ("" if it has none), or None for an unknown name.
    `candidates` lists the names, and is called only if a column has no exact match.
    """
    names, errors = _Names(resolve, candidates), ErrorList()
    matched: dict[str, np.ndarray] = {}
    for column in table.columns:
        with errors.gathering():
            name, unit = names.match(column)
            if name in matched:
                raise EqdslError(f"a second column matches '{name}'", column.span, "keep one of them")
            matched[name] = _converted(table, column, unit, resolve(name) or "")
    errors.raise_any()
    return matched


class _Names:
    def __init__(self, resolve: Resolve, candidates: Candidates) -> None:
        self.resolve = resolve
        self.candidates = candidates

    @cached_property
    def by_case(self) -> dict[str, list[str]]:
        names = defaultdict(list)
        for name in dict.fromkeys(self.candidates()):
            names[name.casefold()].append(name)
        return dict(names)

    def match(self, column: Column) -> tuple[str, str]:
        """The model's name for the column, and the unit its values are in."""
        readings = [(column.name, column.unit)]
        # Only the model can tell whether "y [1]" or "c[Gas.O2]" ends in a subscript or a unit.
        if column.unit and (whole := "".join(column.header.split())) == f"{column.name}[{column.unit}]":
            readings.insert(0, (whole, ""))
        for name, unit in readings:
            if self.resolve(name) is not None:
                return name, unit
        for name, unit in readings:
            found = self.by_case.get(name.casefold(), [])
            if len(found) > 1:
                message = f"the column '{column.name}' could be any of {listing(found)}"
                raise EqdslError(message, column.span, "use the letter case of the model")
            if found:
                return found[0], unit
        near = suggest(column.name, (name for names in self.by_case.values() for name in names))
        remedy = near or "rename it after a variable or parameter, or delete it"
        raise EqdslError(f"the column '{column.name}' matches no name in the model", column.span, remedy)


def _converted(table: Table, column: Column, unit: str, declared: str) -> np.ndarray:
    if column.problem:
        raise EqdslError.of([column.problem])
    if (infinite := np.flatnonzero(np.isinf(column.values))).size:
        span = table.row_span(int(infinite[0]))
        raise EqdslError(f"the column '{column.name}' holds an infinite value", span, "leave the cell empty")
    try:
        return convert(column.values, _in_proper_case(unit, declared.removeprefix(DIFFERENCE)), declared)
    except ValueError as error:
        remedy = f"give it a unit that converts to '{declared}'" if declared else "correct the unit"
        raise EqdslError(f"in the column '{column.name}', {error}", column.span, remedy) from None


def _in_proper_case(unit: str, declared: str) -> str:
    """MIN as min, but only if that measures what the model declares: S is also the siemens."""
    for proper in CASE_BLIND.split() if declared else ():
        if proper.lower() == unit.lower() and parse_unit(proper).dimension == parse_unit(declared).dimension:
            return proper
    return unit

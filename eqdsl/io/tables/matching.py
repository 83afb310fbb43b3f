"""Matching a table's columns to the names of a model, and converting them to the model's units."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from eqdsl.base.arrays import Values
from eqdsl.base.diagnostics import EqdslError, ErrorList, listing, note, suggest, warn
from eqdsl.base.units import DIFFERENCE, convert, parse_unit
from eqdsl.io.tables.header import split_header
from eqdsl.io.tables.table import Column, Table

UnitOf = Callable[[str], str | None]
Candidates = Callable[[], Iterable[str]]

TIME = "time"
MAX_SUGGESTIONS = 8
FIRST_DAY_NUMBER = 36526  # the year 2000, in a spreadsheet
LAST_DAY_NUMBER = 54789  # the year 2050
# Units that a header in capitals can still mean only one way. MW or MPA could be milli or mega.
CASE_BLIND = "s sec min h K degC °C degF °F Pa hPa kPa bar mbar psi m mm cm g kg kg/s kg/h J kJ W kW Hz rpm"


@dataclass(frozen=True)
class Matches:
    """A table's columns under the model's names."""

    values: dict[str, Values]  # in the declared units; columns of labels are left out
    columns: dict[str, Column]  # as they stand in the table
    skipped: list[Column]


class _Reading(NamedTuple):
    """One way to understand a header."""

    name: str
    unit: str


def match_tables(
    tables: Sequence[Table],
    unit_of: UnitOf,
    candidates: Candidates,
    *,
    renames: Mapping[str, str] | None = None,
    labels: Collection[str] = (),
) -> list[Matches]:
    """Finds the model's name for each column. Those that match nothing are skipped, and named in one warning.

    `unit_of` gives the declared unit of a name ("" if it has none), or None for an unknown name.
    `candidates` lists the names, and is called only if a column has no exact match.
    `renames` maps headers to names, as `--column` does. One that a table lacks is passed over; see `check_renames`.
    `labels` are names, such as "run", of columns that may hold text. A name of the model goes before them.
    """
    names = _Names(unit_of, candidates, labels)
    all_matches = [_match_table(table, names, renames or {}) for table in tables]
    if any(matches.skipped for matches in all_matches):
        _warn_of_skipped(all_matches, names)
    return all_matches


def _match_table(table: Table, names: _Names, renames: Mapping[str, str]) -> Matches:
    readings = _match_headers(table, names, renames)
    errors = ErrorList()
    matches = Matches({}, {}, [column for column in table.columns if column not in readings])
    for column in table.columns:
        if column not in readings:
            continue
        name, unit = readings[column]
        with errors.gathering():
            if name in matches.columns:
                raise EqdslError(f"a second column matches '{name}'", column.span, "keep one of them")
            matches.columns[name] = column
            declared = names.unit_of(name)
            if declared is not None:
                matches.values[name] = _converted(table, column, unit, declared)
            if name == TIME and not unit:
                _warn_if_day_numbers(column)
    errors.raise_any()
    return matches


def check_renames(tables: Iterable[Table], renames: Mapping[str, str]) -> None:
    """Refuses a header that none of the tables has. With several files, each may have only some."""
    columns = [column for table in tables for column in table.columns]
    for header in renames:
        if not _columns_with_header(columns, header):
            known = list(dict.fromkeys(column.name for column in columns))
            remedy = suggest(header, known) or f"the columns are {listing(known)}"
            raise EqdslError(f"no column has the header '{header}'", columns[0].span, remedy)


def _match_headers(table: Table, names: _Names, renames: Mapping[str, str]) -> dict[Column, _Reading]:
    """First by the user's renames, then by the headers. Without a column `time`, the only clock serves."""
    readings: dict[Column, _Reading] = {}
    for header, name in renames.items():
        for column in _columns_with_header(table.columns, header):
            readings[column] = names.renamed(column, name)
    renamed_to = {reading.name for reading in readings.values()}
    for column in table.columns:
        if column not in readings:
            reading = names.match(column)
            if reading is not None and reading.name not in renamed_to:
                readings[column] = reading
    has_time = any(reading.name == TIME for reading in readings.values())
    clocks = [column for column in table.columns if column.holds_times and column not in readings]
    if not has_time and len(clocks) == 1 and names.unit_of(TIME) is not None:
        readings[clocks[0]] = _Reading(TIME, "s")
    return readings


def _columns_with_header(columns: Iterable[Column], header: str) -> list[Column]:
    """The header may be given with or without its unit, and in another letter case if none fits exactly."""
    wanted = " ".join(header.split())
    spellings = {column: (" ".join(column.header.split()), column.name) for column in columns}
    exact = [column for column, texts in spellings.items() if wanted in texts]
    return exact or [column for column, texts in spellings.items() if wanted.casefold() in map(str.casefold, texts)]


class _Names:
    """The names that a column may have."""

    def __init__(self, unit_of: UnitOf, candidates: Candidates, labels: Collection[str]) -> None:
        self.unit_of = unit_of
        self.candidates = candidates
        self.labels = labels

    @cached_property
    def all(self) -> list[str]:
        return list(dict.fromkeys([*self.candidates(), *self.labels]))

    @cached_property
    def by_folded_case(self) -> dict[str, list[str]]:
        names = defaultdict(list)
        for name in self.all:
            names[name.casefold()].append(name)
        return dict(names)

    def has(self, name: str) -> bool:
        return self.unit_of(name) is not None or name in self.labels

    def match(self, column: Column) -> _Reading | None:
        readings = [_Reading(column.name, column.unit)]
        # Only the model can tell whether "y [1]" or "c[Gas.O2]" ends in a subscript or a unit.
        whole_header = "".join(column.header.split())
        if column.unit and whole_header == f"{column.name}[{column.unit}]":
            readings.insert(0, _Reading(whole_header, ""))
        for reading in readings:
            if self.has(reading.name):
                return reading
        for reading in readings:
            found = self.by_folded_case.get(reading.name.casefold(), [])
            if len(found) > 1:
                message = f"the column '{column.name}' could be any of {listing(found)}"
                raise EqdslError(message, column.span, "use the letter case of the model")
            if found:
                return reading._replace(name=found[0])
        return None

    def renamed(self, column: Column, target: str) -> _Reading:
        """The target may state a unit, as in "T [degC]", for a header that has none."""
        if self.has(target):
            return _Reading(target, column.unit)
        name, unit = split_header(target)
        if self.has(name):
            return _Reading(name, unit or column.unit)
        remedy = suggest(name, self.all) or "give the full name of a variable, an input or a parameter"
        raise EqdslError(f"the column '{column.name}' cannot hold '{name}': no such name", column.span, remedy)


def _warn_of_skipped(all_matches: Sequence[Matches], names: _Names) -> None:
    skipped = [column for matches in all_matches for column in matches.skipped]
    headers = list(dict.fromkeys(column.name for column in skipped))
    unused = [name for name in names.all if any(name not in matches.columns for matches in all_matches)]
    notes = []
    for header in headers[:MAX_SUGGESTIONS]:
        near = suggest(header, unused)
        if near:
            notes.append(note(f"for '{header}', {near}"))
    quoted = ", ".join(f"'{header}'" for header in headers)
    if len(headers) == 1:
        message = f"the column {quoted} matches no name, and is skipped"
    else:
        message = f"the columns {quoted} match no name, and are skipped"
    warn(message, skipped[0].span, "to use one, say what it holds: --column HEADER=NAME", notes)


def _converted(table: Table, column: Column, unit: str, declared: str) -> Values:
    values = column.checked_values()
    infinite_rows = np.flatnonzero(np.isinf(values))
    if infinite_rows.size:
        span = table.row_span(int(infinite_rows[0]))
        raise EqdslError(f"the column '{column.name}' holds an infinite value", span, "leave the cell empty")
    try:
        return convert(values, _in_proper_case(unit, declared.removeprefix(DIFFERENCE)), declared)
    except ValueError as error:
        remedy = f"give it a unit that converts to '{declared}'" if declared else "correct the unit"
        raise EqdslError(f"in the column '{column.name}', {error}", column.span, remedy) from None


def _warn_if_day_numbers(column: Column) -> None:
    """A spreadsheet stores a date as days since 1900, and writes that number if the cell has lost its format."""
    known = column.values[~np.isnan(column.values)]
    if len(known) > 1 and known.min() > FIRST_DAY_NUMBER and known.max() < LAST_DAY_NUMBER and (known % 1).any():
        message = f"the column '{column.name}' was read as seconds, but looks like a spreadsheet's numbers for dates"
        warn(message, column.span, "format the cells as dates, or confirm the unit in the header: 'time [s]'")


def _in_proper_case(unit: str, declared: str) -> str:
    """MIN as min and Deg C as degC, but only if that measures what the model declares: S is also the siemens."""
    if not declared:
        return unit
    folded = unit.lower().replace("deg ", "deg")
    for proper in CASE_BLIND.split():
        if proper.lower() == folded and parse_unit(proper).dimension == parse_unit(declared).dimension:
            return proper
    return unit

"""Measurements as experiments on a model: what each one sets, and what it measured."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import NamedTuple

from eqdsl.base.arrays import Indices, Mask, SymbolIds, Values
from eqdsl.base.diagnostics import EqdslError, Span, note
from eqdsl.compiler.case import Case
from eqdsl.solve.settings import Settings


class Columns(NamedTuple):
    """Some columns of the data."""

    symbols: SymbolIds
    values: Values  # a row for each symbol, and a column for each row of the data; NaN where a cell is empty

    def take(self, rows: Indices | Mask) -> Columns:
        return Columns(self.symbols, self.values[:, rows])


@dataclass(frozen=True, eq=False)
class Experiment:
    """The rows that come from one simulation. At steady state, those of one file or one value of `run`."""

    label: str  # tells it from the others; empty if it is the only one
    rows: Indices  # in the measurements
    conditions: Columns  # the parameters that its rows set, and at steady state the inputs too
    settings: Settings | None  # nothing at steady state

    @property
    def simulation_settings(self) -> Settings:
        assert self.settings is not None
        return self.settings

    def case_of(self, case: Case, position: int = 0) -> Case:
        """With the conditions of one of its rows. Over time, they are the same in all."""
        return case.with_values(self.conditions.symbols, self.conditions.values[:, position])


@dataclass(frozen=True, eq=False)
class Measurements:
    """The rows of all tables, one after the other. A *cell* is one measured variable in one row."""

    measured: Columns
    weights: Values  # for each cell, the factor on its residual; zero if it is empty
    time: Values | None  # for each row; nothing at steady state
    row_spans: list[Span | None]
    experiments: list[Experiment]

    @property
    def is_used(self) -> Mask:
        return self.weights > 0

    @property
    def count(self) -> int:
        return int(self.is_used.sum())

    def weighted(self, cells: Values) -> Values:
        """The cells that count, each times its weight. `cells` may have a third axis, for derivatives."""
        return (cells[self.is_used].T * self.weights[self.is_used]).T

    @contextmanager
    def blaming(self, row: int, experiment: Experiment) -> Iterator[None]:
        """Adds to an error the row or the run at which the model failed, unless there is only one."""
        try:
            yield
        except EqdslError as error:
            if self.time is None or experiment.label:
                where = f"row {row + 1} of the data" if self.time is None else experiment.label
                first = error.diagnostics[0]
                error.diagnostics[0] = replace(first, notes=(*first.notes, note(f"for {where}", self.row_spans[row])))
            raise

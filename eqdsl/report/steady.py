"""A steady state's table, plot and JSON."""

from __future__ import annotations

import os
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from eqdsl.report.plots import figures
from eqdsl.report.plots.variables import at_one_time
from eqdsl.report.result import Report
from eqdsl.report.simulation import value_row
from eqdsl.report.table import Table, json_ready
from eqdsl.results.selection import overview
from eqdsl.results.solution import Solution
from eqdsl.results.steady import SteadySolution


class SteadyState(Solution, Report):
    """What `Model.steady` returns. `state["x"]` is a float, or an array of the declared shape."""

    def __init__(self, solution: SteadySolution, select: Sequence[str] | None = None) -> None:
        super().__init__(solution.flat, select)
        self.vector = solution.vector
        self.unknowns = solution.unknowns

    def __getitem__(self, name: str) -> Any:
        symbols = self.flat.lookup(name)
        if symbols.ndim:
            return self.vector[symbols]
        return float(self.vector[symbols])

    @cached_property
    def values(self) -> dict[str, float]:
        """The selected names with their values, in SI units."""
        return self.selection.named(self.vector[self.selection.symbols])

    def to_json(self) -> dict[str, Any]:
        """What `--json` prints."""
        return {"values": json_ready(self.values)}

    def records(self) -> tuple[list[str], Any]:
        """The selected names, and one row with their values."""
        return self.names, self.vector[np.newaxis, self.selection.symbols]

    def tables(self) -> list[Table]:
        """The selected variables, or else the main ones."""
        symbols, note = overview(self.flat, self.select)
        rows = [value_row(self.flat, symbol, [self.vector[symbol]]) for symbol in symbols]
        return [Table(self._title, ["name", "value", "unit", "description"], rows, note)]

    def plot(self, path: str | os.PathLike[str] | None = None, select: Sequence[str] | None = None) -> Any:
        """A matplotlib figure with a profile of each array.

        Args:
            path: A file to write it to as well.
            select: Names or patterns to draw, in place of those selected for the state.
        """
        if isinstance(select, str):
            select = [select]
        return figures.save(at_one_time(self.flat, select or self.select, self.vector, self._title), path)

    @property
    def _title(self) -> str:
        return f"{self.flat.name} at steady state"

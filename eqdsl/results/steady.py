"""The numbers of a steady state. Its table and plot are in report/steady.py."""

from __future__ import annotations

from dataclasses import dataclass

from eqdsl.base.arrays import Values
from eqdsl.ir.model import FlatModel


@dataclass(frozen=True, eq=False)
class SteadySolution:
    flat: FlatModel
    unknowns: Values  # by symbol, with those that the analysis added; another solve can start from it

    @property
    def vector(self) -> Values:
        """By symbol of the flat model."""
        return self.unknowns[: self.flat.size]

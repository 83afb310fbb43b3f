"""Inputs over time, as plain numbers."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from eqdsl.backend.event_policy import NEVER
from eqdsl.base.arrays import Mask, SymbolIds, Values

LEAST_STEP = 1e-9  # of an input's size; less is rounding


@dataclass(frozen=True)
class Signals:
    """Linear between the times, with a step where a time is repeated."""

    symbols: SymbolIds
    times: Values
    values: Values  # one row for each symbol

    def table(self, inputs: SymbolIds, constants: Values) -> InputTable:
        """For all these inputs. Those that the signals leave out keep their constants."""
        values = np.repeat(constants[:, np.newaxis], len(self.times), axis=1)
        values[np.searchsorted(inputs, self.symbols)] = self.values
        lasting = np.flatnonzero(np.diff(self.times) > 0)
        slopes = np.diff(values)[:, lasting] / np.diff(self.times)[lasting]
        level = np.zeros((len(inputs), 1))
        knots = np.concatenate([[-NEVER], self.times[lasting], self.times[-1:], [NEVER]])
        return InputTable(knots, values[:, [0, *lasting, -1]], np.hstack([level, slopes, level]))


@dataclass(frozen=True, eq=False)
class InputTable:
    knots: Values  # interval k lasts from knots[k] to knots[k + 1]
    levels: Values  # a column for each interval: the inputs at its start
    slopes: Values

    def interval(self, time: float) -> int:
        return int(self.knots.searchsorted(time, side="right")) - 1

    def inputs(self, interval: int, time: float) -> Values:
        return np.asarray(self.levels[:, interval] + self.slopes[:, interval] * (time - self.knots[interval]))

    @cached_property
    def least_steps(self) -> Values:
        return np.asarray(LEAST_STEP * np.abs(self.levels).max(axis=1, initial=0))

    @cached_property
    def is_step(self) -> Mask:
        """For each knot, whether an input jumps there."""
        ends = self.levels[:, :-1] + self.slopes[:, :-1] * np.diff(self.knots)[:-1]
        jumps = (np.abs(self.levels[:, 1:] - ends) > self.least_steps[:, np.newaxis]).any(axis=0)
        return np.concatenate([[False], jumps, [False]])

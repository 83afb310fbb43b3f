"""The sizes by which the integrator's error test measures each variable."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from eqdsl.backend.scaled_dae import ScaledDae
from eqdsl.base.arrays import Array
from eqdsl.results.trajectory import Trajectory
from eqdsl.solve.nonlinear.event_iteration import EventIteration
from eqdsl.solve.settings import Settings

SMALLEST = 1e-9
SMALL = 1e-3  # a state that stays below this share of its size is integrated again, at the size it reached


class Scales:
    """Nominal values where they are given. Otherwise 1, or for a state its start value if that is smaller."""

    def __init__(self, flow: ScaledDae, instant: EventIteration, settings: Settings, values: Array) -> None:
        self.flow, self.instant, self.settings, self.values = flow, instant, settings, values
        self.smallest = max(SMALLEST, 1e-18 / settings.absolute_tolerance)
        nominal, first = instant.symbols.nominals(values, flow.states), np.abs(values[flow.states])
        self.is_open = np.isnan(nominal) & (settings.atol is None)
        is_small = self.is_open & (first > 0) & (first < 1)
        self.states = np.where(is_small, np.maximum(first, self.smallest), np.nan_to_num(nominal, nan=1))
        self.tears, self.slack = instant.nominal(values), 1.0

    def reached(self, trajectory: Trajectory) -> Array | None:
        """Sizes for the states, if any stayed too small in this track to be accurate."""
        if not self.is_open.any():
            return None
        # An array is judged as a whole: its far cells may never leave zero.
        peaks, family = np.zeros(len(self.states)), self.flow.families
        np.maximum.at(peaks, family, np.abs(trajectory.table[:, : len(self.states)]).max(axis=0))
        peaks = np.where(peaks[family] > 1e-14, np.maximum(peaks[family], self.smallest), np.inf)
        is_small = self.is_open & (peaks < SMALL * self.states)
        return np.where(is_small, peaks, self.states) if is_small.any() else None

    def at(self, values: Array) -> tuple[Array, Array, Array]:
        """The arguments of `ScaledDae.scales`, for a leg that starts from these values."""
        instant, tears = self.instant, self.tears
        distances = instant.recall(values.copy())[0] if instant.problem.relations else tears[:0]
        if not len(tears):
            return self.states, tears, distances
        play = self._play * self.settings.rtol / self.settings.absolute_tolerance
        sizes = np.append(self.states, self.slack * np.maximum(tears, play))
        return sizes, instant.newton.row_sizes(values, tears), distances

    @cached_property
    def _play(self) -> Array:
        """How far the tears move with the states. Holding them more tightly than those would stall the solver."""
        states, tears, shaken = self.flow.states, self.flow.tears, self.values.copy()
        shaken[states] += 1e-8 * np.maximum(np.abs(shaken[states]), self.states) * np.cos(np.arange(len(states)) ** 2)
        if not self.instant.newton.solve(shaken, self.tears, 8):
            return np.zeros(len(tears))
        return np.abs(shaken[tears] - self.values[tears]) / 1e-8

"""The sizes by which the integrator's error test measures each variable."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from eqdsl.backend.compiled import CompiledSystem
from eqdsl.backend.scaled_dae import ScaledDae, Sizes
from eqdsl.base.arrays import Mask, Values
from eqdsl.results.trajectory import Trajectory
from eqdsl.solve.nonlinear.event_iteration import EventIteration
from eqdsl.solve.settings import ATOL_PER_RTOL, Settings

SMALLEST = 1e-9
SMALL = 1e-3  # a state that stays below this share of its size is integrated again, at the size it reached
NEGLIGIBLE = 1e-14  # unless it stays below this
INTERMEDIATE_SLACK = 1e3  # an intermediate is as accurate as what it is computed from, and needs no test of its own
# A kink in an algebraic loop leaves an error in the tears that no shorter step removes. It does the states no harm.
SLACK = 1e4
NOISE = 1e-2  # of the absolute tolerance: a change that means nothing

SHAKE = 1e-8  # a relative change of the states, to see what moves with them
SHAKE_ITERATIONS = 8
MAX_MAGNIFICATION = 1e3  # of a relative error, from the states to another variable; beyond it `rtol` is tightened
MAGNIFIED_TOLERANCES = 10  # what is left of that error afterwards
TIGHTEST_NEEDED = 1e-10


class Scales:
    """Nominal values where they are given. Otherwise 1, or for a state its start value if that is smaller."""

    def __init__(
        self, compiled: CompiledSystem, dae: ScaledDae, iteration: EventIteration, settings: Settings, values: Values
    ) -> None:
        self.compiled = compiled
        self.dae = dae
        self.iteration = iteration
        self.settings = settings
        self.values = values
        self.smallest = max(SMALLEST, 1e-18 / settings.absolute_tolerance)
        nominal = dae.symbols.nominals(values, dae.states)
        first = np.abs(values[dae.states])
        self.is_open = np.isnan(nominal) & (settings.atol is None)
        is_small = self.is_open & (first > 0) & (first < 1)
        self.states = np.where(is_small, np.maximum(first, self.smallest), np.where(np.isnan(nominal), 1, nominal))
        self.tears = iteration.nominal(values)
        self.tear_factors = np.ones(len(dae.tears))  # retries loosen or tighten the hold on the tears

    def keep_sizes(self, sizes: Values) -> None:
        """Those that were found at a looser tolerance."""
        self.states = np.where(self.is_open, np.maximum(sizes, self.smallest), sizes)

    def shrink_to(self, peaks: Values) -> Mask:
        """Lowers the sizes of the states that stayed too small to be accurate, and returns which those are."""
        is_small = self.are_too_large(peaks)
        self.states = np.where(is_small, np.maximum(self._highest(peaks), self.smallest), self.states)
        return is_small

    def are_too_large(self, peaks: Values) -> Mask:
        """For each state, whether its size is far above the peak that it reached."""
        if not self.may_shrink(peaks):
            return np.zeros(len(peaks), bool)
        highest = self._highest(peaks)
        reached = np.maximum(highest, self.smallest)
        return np.asarray(self.is_open & (highest > NEGLIGIBLE) & (reached < SMALL * self.states))

    def _highest(self, peaks: Values) -> Values:
        """An array is judged as a whole: its far cells may never leave zero."""
        declarations = self.dae.declarations
        highest = np.zeros(len(self.states))
        np.maximum.at(highest, declarations, peaks)
        return highest[declarations]

    def shrink_fully(self, chosen: Mask) -> Mask:
        """Gives the least size to those of these states that have no nominal value, and returns which those are."""
        is_shrunk = chosen & self.is_open & (self.states > self.smallest)
        self.states = np.where(is_shrunk, self.smallest, self.states)
        return np.asarray(is_shrunk)

    def may_shrink(self, peaks: Values) -> bool:
        """A quick test before `shrink_to`."""
        return bool((self.is_open & (peaks < SMALL * self.states)).any())

    @property
    def noise(self) -> Values:
        """For each stored symbol. That of an input or a discrete value is zero."""
        noise = np.zeros(len(self.dae.stored))
        noise[: len(self.states)] = self.states
        noise[self.dae.tear_columns] = self.tears * np.minimum(self.tear_factors, 1)
        return noise * (NOISE * self.settings.absolute_tolerance)

    def sizes(self, may_be_loose: bool = True) -> Sizes:
        factors = self.tear_factors if may_be_loose else np.minimum(self.tear_factors, 1)
        tears = factors * self._tear_sizes
        unknowns = np.append(tears, INTERMEDIATE_SLACK * self._intermediate_sizes)
        return Sizes(self.states, unknowns, np.append(self.residuals, self._intermediate_sizes))

    def unknowns_at(self, values: Values) -> Values:
        """The tears and the intermediates."""
        dae = self.dae
        if len(dae.unknowns) == len(dae.tears):
            return values[dae.tears]
        return self.compiled.kept("unknowns", lambda: self.compiled.outputs(dae.unknowns))(values)[0].copy()

    @cached_property
    def residuals(self) -> Values:
        """How much each loop's residual changes when the tears change by their sizes."""
        if not len(self.tears):
            return self.tears
        return self.iteration.newton.row_sizes(self.values.copy(), self.tears)

    @cached_property
    def residual_terms(self) -> Values:
        """About how large the terms of each loop's residual are."""
        if not len(self.tears):
            return self.tears
        sizes = np.maximum(np.abs(self.values[self.dae.tears]), self.tears)
        return self.iteration.newton.row_sizes(self.values.copy(), sizes)

    @cached_property
    def _intermediate_sizes(self) -> Values:
        count = len(self.tears)
        nominal = self.dae.symbols.nominals(self.values, self.dae.unknowns[count:])
        return np.fmax(np.abs(self.unknowns_at(self.values)[count:]), np.where(np.isnan(nominal), 1, nominal))

    @cached_property
    def _tear_sizes(self) -> Values:
        """At least as much as the tears move with the states. Holding them more tightly would stall the solver."""
        tears = self.dae.tears
        if not len(tears):
            return self.tears
        play = np.abs(self._shaken[tears] - self.values[tears]) / SHAKE
        return np.maximum(self.tears, play * self.settings.rtol / self.settings.absolute_tolerance)

    @cached_property
    def _shaken(self) -> Values:
        """The start, with each state moved by about SHAKE of its size; unmoved if the loops then have no solution."""
        states = self.dae.states
        shaken = self.values.copy()
        shaken[states] += SHAKE * np.maximum(np.abs(shaken[states]), self.states) * np.cos(np.arange(len(states)) ** 2)
        if len(self.dae.tears) and not self.iteration.newton.solve(shaken, self.tears, SHAKE_ITERATIONS):
            return self.values
        return shaken

    def needed_rtol(self, start: Trajectory) -> float:
        """Less than `rtol` if a variable that the modeller treats as a state magnifies the errors of the real ones.

        The pressure of a liquid does. One millionth of the mass, which is what is integrated, is 2,000 Pa.
        """
        rtol = self.settings.rtol
        variables = self.dae.statelike
        if not len(variables) or not len(self.states):
            return rtol
        formula = self.compiled.kept(("statelike", self.dae), lambda: start.formula(variables))
        both = start.with_rows(np.repeat(start.time, 2), np.array([self.values, self._shaken])[:, self.dae.stored])
        unmoved, moved = formula(both).T
        nominal = self.dae.symbols.nominals(self.values, variables)
        sizes = np.abs(unmoved) + np.nan_to_num(ATOL_PER_RTOL * nominal, nan=1)
        magnification = np.nan_to_num(np.abs(moved - unmoved) / sizes).max() / SHAKE
        if magnification < MAX_MAGNIFICATION:
            return rtol
        return tightened(rtol, magnification)


def tightened(rtol: float, magnification: float) -> float:
    """The tolerance for states whose errors are magnified so many times."""
    return min(rtol, max(rtol * MAGNIFIED_TOLERANCES / magnification, TIGHTEST_NEEDED))

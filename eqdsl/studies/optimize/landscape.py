"""The objective and the constraints of a static problem around its optimum, for a map of the design space."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from eqdsl.base.arrays import Values
from eqdsl.studies.optimize.candidates import transcribe
from eqdsl.studies.optimize.optimum import DesignOutcome

FAR = 5  # a bound further from the search than this many of its lengths is left off the map
LARGE_SYSTEM = 100  # unknowns at each point
NEIGHBOUR = 1.5  # a distance, in steps of the grid
# How much each counts in choosing the plane of the map.
OBJECTIVE_WEIGHT = 2.0
BINDING_WEIGHT = 1.0
SLACK_WEIGHT = 0.1


class Landscape:
    """It is on the same branch of steady states as the optimum."""

    def __init__(self, outcome: DesignOutcome) -> None:
        after = outcome.after
        self.outcome = outcome
        self.problem = outcome.problem
        transcription = transcribe(replace(self.problem, case=after.case), after)
        assert transcription.branch
        self._program = transcription.program
        self._branch = transcription.branch
        self._branch.may_jump = False
        self.is_equality = self._program.is_equality
        self.is_large = len(self._branch.carried) > LARGE_SYSTEM

    def extent(self, index: int) -> tuple[float, float]:
        """The bounds of a free parameter; where it has none or they are far, a stretch around the search."""
        low, high = sorted([self.outcome.start[index], self.outcome.after.choice[index]])
        reach = max(high - low, 0.5 * max(abs(low), abs(high))) or 1
        lower, upper = (bounds[index] for bounds in self.problem.bounds)
        if lower == upper:
            return low - reach, high + reach
        if lower <= low - FAR * reach:
            lower = low - reach
        if upper >= high + FAR * reach:
            upper = high + reach
        return lower, upper

    def points(self, index: int, count: int) -> Values:
        """At most `count` even points over the extent of a free parameter."""
        low, high = self.extent(index)
        if self.problem.is_whole[index]:
            return np.unique(np.round(np.linspace(np.floor(low), np.ceil(high), count)))
        return np.linspace(low, high, count)

    def main_plane(self) -> list[int]:
        """The two free parameters that do most to the objective and to the binding constraints."""
        choice = self.outcome.after.choice
        widths = np.array([np.ptp(self.extent(index)) for index in range(len(choice))])
        effects = abs(self._program.function.jacobian(choice).toarray()) * widths
        largest = effects.max(axis=1, keepdims=True)
        weights = [BINDING_WEIGHT if standing.binds else SLACK_WEIGHT for standing in self.outcome.constraints]
        scores = np.array([OBJECTIVE_WEIGHT, *weights]) @ (effects / np.where(largest > 0, largest, 1))
        scores[np.equal(*self.problem.bounds)] = -1
        return sorted(np.argsort(-scores)[:2].tolist())

    def sample(self, indices: list[int], grids: Sequence[Values]) -> tuple[Values, Values]:
        """The objective, and each constraint's excess, over a grid of some free parameters.

        The others are at their optimum. The points are solved from the optimum outwards, each from a neighbour.
        """
        optimum = self.outcome.after.choice
        points = np.tile(optimum, (grids[0].size, 1))
        points[:, indices] = np.column_stack([grid.ravel() for grid in grids])
        spacing = [np.ptp(grid) / max(len(np.unique(grid)) - 1, 1) or 1 for grid in grids]
        places = (points - optimum)[:, indices] / spacing

        values = np.full((len(points), 1 + len(self.is_equality)), np.nan)
        solved_places = [np.zeros(len(indices))]
        for point in np.argsort(np.linalg.norm(places, axis=1)):
            distance = np.linalg.norm(np.array(solved_places) - places[point], axis=1).min()
            if distance > NEIGHBOUR and len(self._branch.carried):
                continue  # it lies behind the end of the branch, and finding that out again is slow
            values[point] = self._program.function(points[point])
            if np.isfinite(values[point]).any():
                solved_places.append(places[point])
        values = values.T.reshape(-1, *grids[0].shape)
        return self.problem.direction * values[0], values[1:]

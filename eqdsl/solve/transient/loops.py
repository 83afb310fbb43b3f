"""The algebraic loops along a solution: making their tears exact, and telling which branch they are on.

A loop with several solutions has a regular Jacobian along each branch, so its determinant keeps its sign there.
Neighbouring branches have opposite signs. A change of sign therefore shows that a step has landed on another root.
"""

from __future__ import annotations

import numpy as np

from eqdsl.backend.compiled import CompiledSystem
from eqdsl.backend.kernel import RowKernel
from eqdsl.backend.scaled_dae import ScaledDae
from eqdsl.base.arrays import Indices, Mask, Values, partition
from eqdsl.results.trajectory import Trajectory
from eqdsl.solve.nonlinear.event_iteration import EventIteration
from eqdsl.solve.transient.tolerances.scales import Scales

MAX_DENSE_TEARS = 40  # up to so many, all times are treated at once with dense matrices
MAX_NUMBERS = 1_000_000  # in those matrices
MAX_ITERATIONS = 6
NEAR_ITERATIONS = 12
MAX_SEARCHES = 2  # from other guesses, which is slow
MAX_FAILURES = 50  # then rounding keeps the loops from converging, and the integrator's tears are the best there are
INEXACT = 3  # relative tolerances
SINGULAR = 1e-10  # a determinant below this, with the rows scaled to 1, has no sign


class Loops:
    """For a model with at least one tear."""

    def __init__(self, compiled: CompiledSystem, dae: ScaledDae, iteration: EventIteration) -> None:
        self.compiled = compiled
        self.dae = dae
        self.iteration = iteration
        self.nonlinear = sorted(compiled.running.nonlinear_loops, key=len)
        self.is_small = len(dae.tears) <= MAX_DENSE_TEARS
        if self.is_small:
            self._kernel = RowKernel(compiled.running.newton, dae.stored)
            self._entries = tuple(map(np.array, compiled.running.newton.function.sparsity_out(1).get_triplet()))
            sizes = np.array([len(loop) for loop in self.nonlinear])
            self._by_size = [np.array([self.nonlinear[i] for i in same]) for same in partition(sizes)]

    def _linearise(self, rows: Trajectory) -> tuple[Values, Values]:
        residuals, entries = self._kernel(rows.constants, rows.time, rows.table)
        jacobians = np.zeros((len(rows), residuals.shape[1], residuals.shape[1]))
        jacobians[:, self._entries[0], self._entries[1]] = entries
        return residuals, jacobians

    def signs(self, rows: Trajectory, scales: Scales) -> Values:
        """A row for each time, and a column for each nonlinear loop. Zero is singular."""
        if not self.is_small:
            return np.array([self._large_signs(rows.at(row)) for row in range(len(rows))])
        tears = np.maximum(np.abs(rows.table[:, self.dae.tear_columns]), scales.tears)
        jacobians = self._linearise(rows)[1] * tears[:, np.newaxis, :]
        determinants = []
        with np.errstate(all="ignore"):
            for loops in self._by_size:
                blocks = jacobians[:, loops[:, :, np.newaxis], loops[:, np.newaxis, :]]
                blocks = np.nan_to_num(blocks / np.abs(blocks).max(axis=3, keepdims=True))
                determinants.append(np.linalg.det(blocks))
        joined = np.concatenate(determinants, axis=1)
        return np.asarray(np.sign(joined) * (np.abs(joined) > SINGULAR))

    def _large_signs(self, values: Values) -> Values:
        newton = self.iteration.newton
        return np.asarray(newton.branch(values)[newton.blocks.block_of[[loop[0] for loop in self.nonlinear]]])

    def solve(self, rows: Trajectory, scales: Scales) -> Mask:
        """Makes the tears exact, in place. Returns the rows in which that failed; those stay as they were."""
        pending = np.arange(len(rows))
        if not self.is_small or self.dae.has_costly_calls:
            pending = self._inexact(rows, scales)
        if self.is_small and len(pending):
            inexact = rows.take(pending)
            unsolved = self._correct_all(inexact, scales)
            rows.table[pending] = inexact.table
            pending = pending[unsolved]
        failed = np.zeros(len(rows), bool)
        searches = 0
        for row in pending.tolist():
            values = rows.at(row)
            is_solved = self.iteration.newton.solve(values, scales.tears, NEAR_ITERATIONS)
            if not is_solved and searches < MAX_SEARCHES:
                searches += 1
                values = rows.at(row)
                is_solved = self.iteration.solve(values)
            if is_solved:
                rows.table[row, self.dae.tear_columns] = values[self.dae.tears]
            else:
                failed[row] = True
                if failed.sum() == MAX_FAILURES:
                    failed[pending[pending > row]] = True
                    break
        return failed

    def _inexact(self, rows: Trajectory, scales: Scales) -> Indices:
        """In a large or costly model, a solve is worth its cost only where the residuals are above the tolerance."""
        formula = self.compiled.kept(
            ("residuals", self.dae), lambda: rows.formula(None, self.dae.problem.blt.residuals)
        )
        allowed = INEXACT * scales.settings.rtol * scales.residual_terms * np.minimum(scales.tear_factors, 1)
        return np.flatnonzero(~(allowed > np.abs(formula(rows)).T).all(axis=1))

    def _correct_all(self, rows: Trajectory, scales: Scales) -> Indices:
        """Newton's method without damping, on many rows at once. Returns those that did not converge."""
        stride = max(1, MAX_NUMBERS // len(self.dae.tears) ** 2)
        firsts = range(0, len(rows), stride)
        return np.concatenate(
            [first + self._correct(rows.take(slice(first, first + stride)), scales) for first in firsts]
        )

    def _correct(self, rows: Trajectory, scales: Scales) -> Indices:
        columns = self.dae.tear_columns
        pending = np.arange(len(rows))
        trial = rows.take(pending)
        for _ in range(MAX_ITERATIONS):
            residuals, jacobians = self._linearise(trial)
            try:
                steps = np.linalg.solve(jacobians, residuals[:, :, np.newaxis])[:, :, 0]
            except np.linalg.LinAlgError:
                return pending[residuals.any(axis=1)]
            tears = trial.table[:, columns]
            tears -= steps
            # The error that is left is about the square of the step.
            is_done = (np.abs(steps) <= 1e-5 * np.abs(tears) + 1e-14 * scales.tears).all(axis=1)
            rows.table[pending[is_done], columns] = tears[is_done]
            pending = pending[~is_done]
            if not len(pending):
                break
            trial = trial.take(~is_done)
        return pending

"""Newton's method, damped by the natural monotonicity test, which does not depend on how rows are scaled."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from eqdsl.backend.kernel import Kernel
from eqdsl.base.arrays import Array

LARGEST_DENSE = 120
MAX_ITERATIONS = 100
SINGULAR = 1e14  # a condition number, after scaling

Solve = Callable[[Array], Array]


def _is_negligible(step: Array, point: Array, nominal: Array) -> bool:
    return bool((np.abs(step) <= 1e-9 * np.abs(point) + 1e-15 * nominal).all())


class Newton:
    """Solves the residuals `rows` of a kernel for the tears at the same positions."""

    def __init__(self, kernel: Kernel, tears: Array, rows: Array) -> None:
        self.kernel, self.rows, self.tears = kernel, rows, tears[rows]
        position = np.full(len(tears), -1)
        position[rows] = np.arange(len(rows))
        row, column = (position[np.array(index, int)] for index in kernel.function.sparsity_out(1).get_triplet())
        self.inside = np.flatnonzero((row >= 0) & (column >= 0))
        self.row, self.column = row[self.inside], column[self.inside]
        self.is_regular = True  # whether the last Jacobian was

    def evaluate(self, values: Array, point: Array) -> tuple[Array, Array]:
        values[self.tears] = point
        residuals, jacobian = self.kernel(values)
        return residuals[self.rows], jacobian[self.inside]

    def solve(self, values: Array, nominal: Array, iterations: int = MAX_ITERATIONS) -> bool:
        """Leaves the last iterate in `values`."""
        with np.errstate(all="ignore"):
            return self._iterate(values, nominal[self.rows], iterations)

    def _iterate(self, values: Array, nominal: Array, iterations: int) -> bool:
        point, previous, damping = values[self.tears], np.inf, 1.0
        residuals, jacobian = self.evaluate(values, point)
        for _ in range(iterations):
            if not np.isfinite(residuals).all():
                return False
            scale = np.maximum(np.abs(point), nominal)
            solve, norms = self._factor(jacobian, scale)
            step = solve(residuals)
            size = np.abs(step).max()
            # Either every unknown has its digits, or rounding keeps the step from shrinking.
            if _is_negligible(step * scale, point, nominal) or previous / 2 < size < 1e-9:
                values[self.tears] = point - step * scale
                return self.is_regular or np.abs(residuals / norms).max() < 1e-9
            damping, length = min(1.0, 10 * damping), step @ step
            while True:
                residuals, jacobian = self.evaluate(values, point - damping * step * scale)
                remaining = solve(residuals)
                if remaining @ remaining <= (1 - damping / 4) ** 2 * length:
                    break
                damping /= 2 if damping > 1e-2 else 8
                if damping < 1e-12 or size < 1e-7 and damping < 0.2:
                    values[self.tears] = point
                    return size < 1e-7 and self.is_regular
            point, previous = values[self.tears], size
            # So near the root the old factors give the last digits too, which saves factoring once more.
            is_near = self.is_regular and size < 1e-3 and np.abs(remaining).max() < 1e-4 * size
            if is_near and _is_negligible(remaining * scale, point, nominal):
                values[self.tears] = point - remaining * scale
                return True
        return False

    def _factor(self, jacobian: Array, scale: Array) -> tuple[Solve, Array]:
        """A solver for steps in units of `scale`, and the sizes of the rows."""
        numbers = jacobian * scale[self.column]
        numbers[~np.isfinite(numbers)] = 0
        norms = np.bincount(self.row, np.abs(numbers), len(scale))
        norms[norms == 0] = 1
        numbers /= norms[self.row]
        factor = self._dense if len(scale) <= LARGEST_DENSE else self._sparse
        solve = factor(numbers, np.bincount(self.column, np.abs(numbers), len(scale)))
        return lambda residuals: solve(residuals / norms), norms

    def _dense(self, numbers: Array, column_norms: Array) -> Solve:
        matrix = np.zeros((len(self.rows),) * 2)
        matrix[self.row, self.column] = numbers
        try:
            inverse = np.linalg.inv(matrix)
            self.is_regular = bool(np.abs(inverse * column_norms[:, None]).max() < SINGULAR)
        except np.linalg.LinAlgError:
            self.is_regular = False
        return (inverse if self.is_regular else np.linalg.pinv(matrix, 1e-13)).dot  # type: ignore[no-any-return]

    def _sparse(self, numbers: Array, column_norms: Array) -> Solve:
        from scipy.sparse import eye_array
        from scipy.sparse.linalg import splu

        matrix = self.matrix(numbers)
        try:
            factors = splu(matrix)
            probe = factors.solve(np.cos(np.arange(len(self.rows))))
            self.is_regular = bool(np.abs(probe * column_norms).max() < SINGULAR)
        except RuntimeError:
            self.is_regular = False
        if self.is_regular:
            return factors.solve  # type: ignore[no-any-return]
        factors = splu((matrix.T @ matrix + 1e-14 * eye_array(len(self.rows))).tocsc())
        return lambda residuals: factors.solve(matrix.T @ residuals)

    def matrix(self, numbers: Array) -> Any:
        from scipy.sparse import csc_array

        return csc_array((numbers, (self.row, self.column)), shape=(len(self.rows),) * 2)

    def row_sizes(self, values: Array, scale: Array) -> Array:
        """How much each residual changes when the tears change by `scale`."""
        jacobian = self.evaluate(values, values[self.tears])[1]
        sizes = np.bincount(self.row, np.abs(jacobian * scale[self.column]), len(self.rows))
        return np.where(np.isfinite(sizes) & (sizes > 0), sizes, 1)

    def orientation(self, values: Array) -> float:
        """The sign of the Jacobian's determinant; 0 if it is too large to find cheaply."""
        if len(self.rows) > 2 * LARGEST_DENSE:
            return 0
        matrix = np.zeros((len(self.rows),) * 2)
        matrix[self.row, self.column] = np.nan_to_num(self.evaluate(values, values[self.tears])[1])
        return float(np.linalg.slogdet(matrix / np.maximum(np.abs(matrix).max(axis=1), 1e-300)[:, None])[0])

    def undetermined(self, values: Array, nominal: Array) -> Array:
        """The rows whose tears the Jacobian leaves free: those that a step cannot bring back."""
        point = values[self.tears]
        jacobian, scale = self.evaluate(values, point)[1], np.maximum(np.abs(point), nominal[self.rows])
        solve, shift = self._factor(jacobian, scale)[0], 2 + np.cos(np.arange(len(point)))
        back = solve(np.bincount(self.row, jacobian * (shift * scale)[self.column], len(point)))
        return self.rows[:0] if self.is_regular else self.rows[np.abs(back - shift) > 1e-3]

    def search(self, values: Array, nominal: Array) -> bool:
        """For a guess from which Newton's method failed: other guesses near it, then a trust region."""
        guess, own = values[self.tears], nominal[self.rows]
        scale, random = np.maximum(np.abs(guess), own), np.random.default_rng(0)
        for offset in (1e-3, 1, -1e-3, -1, 30, -30, 1e3, -1e3):
            values[self.tears] = guess + offset * scale * random.uniform(0.5, 1, len(guess))
            if self.solve(values, nominal):
                return True
        values[self.tears] = guess
        return self._minimise(values, scale) and self.solve(values, nominal)

    def _minimise(self, values: Array, scale: Array) -> bool:
        from scipy.optimize import least_squares

        sizes, start = self.row_sizes(values, scale), values[self.tears]

        def jacobian(point: Array) -> Any:
            matrix = self.matrix(np.nan_to_num(self.evaluate(values, point)[1]) / sizes[self.row])
            return matrix.toarray() if len(point) <= LARGEST_DENSE else matrix

        try:
            with np.errstate(all="ignore"):
                best = least_squares(
                    lambda x: self.evaluate(values, x)[0] / sizes,
                    start,
                    jacobian,
                    x_scale=scale,
                    max_nfev=300,
                )
        except (ValueError, np.linalg.LinAlgError):
            values[self.tears] = start
            return False
        values[self.tears] = best.x
        return True

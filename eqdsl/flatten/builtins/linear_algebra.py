"""The LAPACK routines behind the usual solvers of `Modelica.Math.Matrices`.

The solvers are written out as ordinary operations, so they work on values that vary, and they differentiate and export
like any equation. Eigenvalues and singular values are computed while compiling, so their matrix is structural.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from eqdsl.base.arrays import Array, Values
from eqdsl.base.diagnostics import EqdslError
from eqdsl.flatten.builtins.arrays import identity_matrix
from eqdsl.flatten.builtins.external_call import ExternalCall, Implementation
from eqdsl.flatten.evaluate import operators, run_checks
from eqdsl.flatten.instances import static
from eqdsl.flatten.values import (
    BOOLEAN,
    INTEGER,
    REAL,
    TRUE,
    ZERO,
    Value,
    constant,
    describe,
    plain,
    same_shape,
    uniform,
)
from eqdsl.ir.arena import Variability
from eqdsl.ir.model import OriginRole

MATRICES = "Modelica.Math.Matrices"
LAPACK = f"{MATRICES}.LAPACK"
LINEAR_ALGEBRA_REMEDY = "write the system as equations, A*x = b, or use Matrices.solve, inv, det or leastSquares"

# A column counts as dependent on those before it if less than this share of its length is left.
DEPENDENT_COLUMN = 1e-13


class Factors(NamedTuple):
    """`P*A = L*U`, as LAPACK stores it."""

    matrix: Value  # U, and below the diagonal L without its ones
    pivots: list[Value]  # in step k, row k was exchanged with this one, counted from 1


class Solver:
    """Works on whole rows at a time. A matrix is a list of its rows."""

    def __init__(self, call: ExternalCall) -> None:
        self.algebra = call.scope.algebra
        self.scope = call.scope
        self.span = call.span

    def apply(self, op: str, *operands: Value) -> Value:
        return self.algebra.apply(op, REAL, *operands, span=self.span)

    def stacked(self, rows: list[Value]) -> Value:
        return plain(self.algebra.stack(rows, self.span), self.span)

    def joined(self, pieces: list[Value], axis: int = 0) -> Value:
        return plain(self.algebra.concatenate(pieces, axis, self.span), self.span)

    def minus_multiple(self, row: Value, factor: Value, other: Value) -> Value:
        return self.apply("sub", row, self.apply("mul", factor, other))

    def dot(self, first: Value, second: Value) -> Value:
        return operators.matrix_product(first, second, self.scope, self.span)

    def is_zero(self, number: Value) -> Value:
        return self.algebra.apply("eq", BOOLEAN, number, ZERO)

    def divided(self, value: Value, divisor: Value) -> Value:
        """A divisor of zero counts as 1. The routine's `info` reports it."""
        return self.apply("div", value, self.apply("add", divisor, self.is_zero(divisor)))

    def exchange(self, rows: list[Value], step: int, pivot: Value) -> None:
        displaced = rows[step]
        for other in range(step + 1, len(rows)):
            is_pivot = self.algebra.apply("eq", BOOLEAN, pivot, constant(other + 1, INTEGER))
            if is_pivot.symbolic or is_pivot.data.any():
                rows[step] = self.algebra.where(is_pivot, rows[other], rows[step])
                rows[other] = self.algebra.where(is_pivot, displaced, rows[other])

    def factor(self, matrix: Value) -> Factors:
        """Gaussian elimination with partial pivoting (Golub and Van Loan, Matrix Computations, section 3.4)."""
        rows = _rows(matrix)
        pivots = []
        for step in range(min(matrix.shape)):
            pivots.append(self._largest([row.at(step) for row in rows], step))
            self.exchange(rows, step, pivots[-1])
            pivot_row = rows[step]
            later = slice(step + 1, None)
            for below in range(step + 1, len(rows)):
                row = rows[below]
                factor = self.divided(row.at(step), pivot_row.at(step))
                rest = self.minus_multiple(row.at(later), factor, pivot_row.at(later))
                rows[below] = self.joined([row.at(slice(step)), factor.at(np.newaxis), rest])
        return Factors(self.stacked(rows), pivots)

    def _largest(self, column: list[Value], first: int) -> Value:
        """The row, counted from 1, of the largest entry from `first` on."""
        position = constant(first + 1, INTEGER)
        largest = self.apply("abs", column[first])
        for row in range(first + 1, len(column)):
            size = self.apply("abs", column[row])
            is_larger = self.algebra.less(largest, size)
            position = self.algebra.where(is_larger, constant(row + 1, INTEGER), position)
            largest = self.algebra.where(is_larger, size, largest)
        return position

    def info(self, factors: Factors) -> Value:
        """The first row, counted from 1, whose pivot is zero; 0 if the matrix is regular."""
        info = ZERO
        for step in reversed(range(len(factors.pivots))):
            info = self.algebra.where(self.is_zero(factors.matrix.at(step, step)), constant(step + 1, INTEGER), info)
        return info

    def substitute(self, factors: Factors, right_side: Value) -> Value:
        rows = _rows(right_side)
        for step, pivot in enumerate(factors.pivots):
            self.exchange(rows, step, pivot)
        for row in range(len(rows)):
            for above in range(row):
                rows[row] = self.minus_multiple(rows[row], factors.matrix.at(row, above), rows[above])
        for row in reversed(range(len(rows))):
            for below in range(row + 1, len(rows)):
                rows[row] = self.minus_multiple(rows[row], factors.matrix.at(row, below), rows[below])
            rows[row] = self.divided(rows[row], factors.matrix.at(row, row))
        return self.stacked(rows)

    def least_squares(self, matrix: Value, right_side: Value) -> tuple[Value, Value]:
        """For at least as many rows as columns. Also whether the columns are independent.

        Modified Gram-Schmidt on the matrix and the right side together, which is backward stable and has no branches
        (Björck, Solving linear least squares problems by Gram-Schmidt orthogonalization, BIT 7, 1967).
        """
        columns = _rows(_transposed(matrix))
        lengths = [self.dot(column, column) for column in columns]  # squared
        projections = {}
        solution = []
        is_regular = TRUE
        for step in range(len(columns)):
            column = columns[step]
            length = self.dot(column, column)
            smallest = self.apply("mul", constant(DEPENDENT_COLUMN**2, REAL), lengths[step])
            is_regular = self.algebra.both(is_regular, self.algebra.less(smallest, length))
            for later in range(step + 1, len(columns)):
                projections[step, later] = self.divided(self.dot(column, columns[later]), length)
                columns[later] = self.minus_multiple(columns[later], projections[step, later], column)
            solution.append(self.divided(self.dot(column, right_side), length))
            right_side = self.minus_multiple(right_side, column, solution[step].at(np.newaxis))
        for step in reversed(range(len(columns))):
            for later in range(step + 1, len(columns)):
                solution[step] = self.minus_multiple(solution[step], projections[step, later], solution[later])
        return self.stacked(solution), is_regular


def _rows(array: Value) -> list[Value]:
    return [array.at(row) for row in range(array.shape[0])]


def _transposed(matrix: Value) -> Value:
    return matrix.map(lambda data: data.swapaxes(1, 2))


def _matrix(call: ExternalCall, name: str, square: bool = False) -> Value:
    matrix = call.value(name, rank=2)
    if 0 in matrix.shape or (square and matrix.shape[0] != matrix.shape[1]):
        raise EqdslError(f"wrong size: '{name}' cannot be {describe(matrix)}", call.span, "check the matrix")
    return matrix


def _right_side(call: ExternalCall, matrix: Value) -> Value:
    """A routine has either a vector b or a matrix B."""
    has_vector = "b" in call.function.package.members
    right_side = call.value("b", rank=1) if has_vector else call.value("B", rank=2)
    if right_side.shape[0] != matrix.shape[0]:
        message = f"wrong size: the matrix is {describe(matrix)} and the right side {describe(right_side)}"
        raise EqdslError(message, call.span, "give both the same number of rows")
    return right_side


def _given_factors(call: ExternalCall) -> Factors:
    return Factors(_matrix(call, "LU", square=True), _rows(call.value("pivots", rank=1)))


def _dgetrf(call: ExternalCall) -> list[Value]:
    solver = Solver(call)
    factors = solver.factor(_matrix(call, "A"))
    return [factors.matrix, solver.stacked(factors.pivots), solver.info(factors)]


def _dgetrs(call: ExternalCall) -> list[Value]:
    factors = _given_factors(call)
    return [Solver(call).substitute(factors, _right_side(call, factors.matrix)), ZERO]


def _dgetri(call: ExternalCall) -> list[Value]:
    solver = Solver(call)
    factors = _given_factors(call)
    identity = identity_matrix(len(factors.pivots), call.span)._replace(type=REAL)
    return [solver.substitute(factors, identity), solver.info(factors)]


def _dgesv(call: ExternalCall) -> list[Value]:
    solver = Solver(call)
    matrix = _matrix(call, "A", square=True)
    factors = solver.factor(matrix)
    return [solver.substitute(factors, _right_side(call, matrix)), solver.info(factors)]


def _dgelsy(call: ExternalCall) -> list[Value]:
    """The shortest least-squares solution, padded with zeros to the longer side of the matrix; info; and the rank."""
    solver = Solver(call)
    matrix = _matrix(call, "A")
    right_side = _right_side(call, matrix)
    rows, columns = matrix.shape
    if matrix.symbolic and rows >= columns and not _is_singular_now(call, matrix):
        solution, is_regular = solver.least_squares(matrix, right_side)
        message = "the columns of this least-squares problem are not independent"
        run_checks.emit(is_regular, message, OriginRole.ERROR, call.scope, call.span)
        rank = columns
    else:
        numbers = _fixed(call, matrix, "a least-squares matrix whose columns are not independent")
        rank = int(np.linalg.matrix_rank(numbers, _rank_tolerance(call) * np.linalg.norm(numbers, 2)))
        inverse = np.linalg.pinv(numbers, _rank_tolerance(call))
        solution = solver.dot(_value(inverse), right_side)
    padding = _value(np.zeros((max(rows - columns, 0), *solution.shape[1:])))
    return [solver.joined([solution, padding]), ZERO, constant(rank, INTEGER)]


def _rank_tolerance(call: ExternalCall) -> float:
    given = call.value("rcond", rank=0, default=ZERO)
    if given.symbolic:
        return DEPENDENT_COLUMN
    return max(float(given.data.max()), np.finfo(float).eps)


def _is_singular_now(call: ExternalCall, matrix: Value) -> bool:
    """Whether a matrix of the model's parameters has dependent columns at their present values."""
    if call.scope.algebra.variability(matrix) > Variability.PARAMETER:
        return False
    numbers = np.nan_to_num(static.peek(call.scope.context, matrix))
    lengths = np.linalg.norm(numbers, axis=1, keepdims=True)
    scaled = numbers / np.where(lengths > 0, lengths, 1)
    return bool((np.linalg.matrix_rank(scaled, DEPENDENT_COLUMN) < matrix.shape[1]).any())


def _dgglse(call: ExternalCall) -> list[Value]:
    """The least squares of A*x = c under B*x = d, from the conditions for the optimum.

    The unknowns are x, the residual r and the multipliers: A*x + r = c, B*x = d, and A'*r + B'*multipliers = 0.
    """
    solver = Solver(call)
    fitted = _matrix(call, "A")
    exact = _matrix(call, "B")
    count = fitted.shape[1]
    both = solver.joined([fitted, exact])
    height = both.shape[0]
    has_residual = np.arange(height) < fitted.shape[0]
    upper = solver.joined([both, _value(np.diag(has_residual.astype(float)))], axis=1)
    lower = solver.joined([_value(np.zeros((count, count))), _transposed(both)], axis=1)
    right_side = solver.joined([call.value("c", rank=1), call.value("d", rank=1), _value(np.zeros(count))])
    same_shape([right_side, upper.at(0)], "the matrices and the right sides", call.span)
    factors = solver.factor(solver.joined([upper, lower]))
    return [solver.substitute(factors, right_side).at(slice(count)), solver.info(factors)]


def _dpotrf(call: ExternalCall) -> list[Value]:
    """Cholesky's factor in one triangle of the matrix. The other triangle stays as it was."""
    solver = Solver(call)
    matrix = _matrix(call, "A", square=True)
    is_upper = call.whole_number("upper", default=TRUE)
    if not is_upper:
        matrix = _transposed(matrix)
    rows = _rows(matrix)
    info = ZERO
    for step, row in enumerate(rows):
        rest = row.at(slice(step, None))
        for above in rows[:step]:
            rest = solver.minus_multiple(rest, above.at(step), above.at(slice(step, None)))
        is_positive = solver.algebra.less(ZERO, rest.at(0))
        is_first_fault = solver.algebra.both(solver.is_zero(info), solver.algebra.negate(is_positive))
        info = solver.algebra.where(is_first_fault, constant(step + 1, INTEGER), info)
        root = solver.apply("sqrt", solver.apply("abs", rest.at(0)))
        rows[step] = solver.joined([row.at(slice(step)), solver.divided(rest, root)])
    factor = solver.stacked(rows)
    return [factor if is_upper else _transposed(factor), info]


def _fixed(call: ExternalCall, matrix: Value, what: str) -> Values:
    return uniform(static.numbers(matrix, call.scope, call.span, what))


def _value(numbers: Array) -> Value:
    return Value(numbers[np.newaxis], REAL)


def _dgeev(call: ExternalCall) -> list[Value]:
    from scipy.linalg import lapack

    matrix = _fixed(call, _matrix(call, "A", square=True), "a matrix whose eigenvalues are needed")
    real, imaginary, _, vectors, info = lapack.dgeev(matrix, compute_vl=False)
    return [_value(real), _value(imaginary), _value(vectors), constant(info, INTEGER)]


def _dgeev_eigenvalues(call: ExternalCall) -> list[Value]:
    real, imaginary, _, info = _dgeev(call)
    return [real, imaginary, info]


def _dgesvd(call: ExternalCall) -> list[Value]:
    left, sigma, right = np.linalg.svd(_fixed(call, _matrix(call, "A"), "a matrix whose singular values are needed"))
    return [_value(sigma), _value(left), _value(right), ZERO]


def _dgesvd_sigma(call: ExternalCall) -> list[Value]:
    sigma, _, _, info = _dgesvd(call)
    return [sigma, info]


LAPACK_ROUTINES: dict[str, Implementation] = {
    "dgetrf": _dgetrf,
    "dgetrs": _dgetrs,
    "dgetrs_vec": _dgetrs,
    "dgetri": _dgetri,
    "dgesv": _dgesv,
    "dgesv_vec": _dgesv,
    "dgelsy": _dgelsy,
    "dgelsy_vec": _dgelsy,
    "dgglse_vec": _dgglse,
    "dpotrf": _dpotrf,
    "dgeev": _dgeev,
    "dgeev_eigenValues": _dgeev_eigenvalues,
    "dgesvd": _dgesvd,
    "dgesvd_sigma": _dgesvd_sigma,
}

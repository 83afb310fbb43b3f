"""Whether a steady state is stable: does any eigenvalue of the linearised model have a positive real part?

With an inverse step s, the Jacobian of the steady-state problem is J + s*E, and the eigenvalues are the values of s
that make it singular. For any other s, the matrix S = (J + s*E)^-1 E has the eigenvalues 1/(s - eigenvalue). It is
needed only in the differentiated variables. Algebraic variables and constraints give it zeros, which are left out.

The eigenvalues of a model are those of its loops. For a small loop, all are computed from the full S. For a large one,
Arnoldi's method on S finds those that stand apart from the rest, for a ladder of shifts s through the model's rates.
That is the Cayley transform of K. Meerbergen and D. Roose, "Matrix transformations for computing rightmost
eigenvalues of large sparse non-symmetric eigenvalue problems", IMA J. Numer. Anal. 16 (1996).
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from eqdsl.base.arrays import Array, Indices, Mask, Values, partition
from eqdsl.solve.nonlinear.factors import Factors, Pattern
from eqdsl.solve.nonlinear.newton import Linearisation
from eqdsl.solve.steady.system import SteadySystem

HUGE_INVERSE_STEP = 2.0**80  # beside s*E, the rounding of J is then lost
LARGEST_FULL = 200  # differentiated variables
LARGEST_FULL_IF_NEEDED = 1500  # where many oscillations are hardly damped, and none stands apart
FASTEST_RATE = 1e13  # per second
SHIFTS_IF_SINGULAR = (1e-9, 1e-6, 1e-3, 1.0, 1e3)

MIN_GROWTH = 1e-7  # of the real part beside the eigenvalue's size; an undamped oscillation is not unstable
FULL_REACH = 1e7  # eigenvalues that are this many times farther from the shift than the nearest have few digits
SAME_EIGENVALUE = 1e-2
MAX_CANDIDATES = 4  # for each shift

KRYLOV_SIZE = 40
CONVERGED = 1e-6
SHIFT_RATIO = 20
LIGHT_DAMPING = 0.02
POWER_STEPS = 2000  # that bring out a mode that grows slowly among others that decay slowly


class Mode(NamedTuple):
    eigenvalue: complex  # per second
    symbol: int  # the variable that moves most in it, beside its size


class Stability(NamedTuple):
    growing: Mode | None
    is_certain: bool = True  # whether no growing mode could have been missed


class Pencil:
    """J and E, on one pattern."""

    def __init__(
        self, pattern: Pattern, jacobian: Values, mass: Values, scale: Values, states: Indices, symbols: Indices
    ) -> None:
        """`states` are the columns of the differentiated variables, and `symbols` those variables."""
        self.pattern = pattern
        self.jacobian = jacobian
        self.mass = mass
        self.scale = scale
        self.states = states
        self.symbols = symbols
        self.unshifted: Factors | None = None  # of J, if they are at hand
        state_of = np.full(pattern.size, -1)
        state_of[states] = np.arange(len(states))
        entries = np.flatnonzero(mass)
        self._mass_rows = pattern.rows[entries]
        self._mass_states = state_of[pattern.columns[entries]]
        self._scaled_mass = mass[entries] * scale[pattern.columns[entries]]

    def factors(self, shift: complex) -> Factors:
        if shift == 0 and self.unshifted:
            return self.unshifted
        return Factors(self.pattern, self.jacobian + shift * self.mass, self.scale)

    def full(self, factors: Factors) -> Array:
        """S, for the variables in units of their sizes."""
        mass = np.zeros((self.pattern.size, len(self.states)))
        mass[self._mass_rows, self._mass_states] = self._scaled_mass
        return factors.solve(mass)[self.states]

    def times(self, factors: Factors, vector: Array) -> Array:
        """S times a vector."""
        product = np.zeros(self.pattern.size, vector.dtype)
        np.add.at(product, self._mass_rows, self._scaled_mass * vector[self._mass_states])
        return factors.solve(product)[self.states]

    def part(self, is_inside: Mask, loop_of: Indices) -> Pencil:
        """Some loops, each without what it takes from the others."""
        rows = self.pattern.rows
        columns = self.pattern.columns
        kept = is_inside[rows] & (loop_of[rows] == loop_of[columns])
        position = np.cumsum(is_inside) - 1
        pattern = Pattern(int(is_inside.sum()), position[rows[kept]], position[columns[kept]])
        own = is_inside[self.states]
        scale = self.scale[is_inside]
        return Pencil(
            pattern, self.jacobian[kept], self.mass[kept], scale, position[self.states[own]], self.symbols[own]
        )

    def is_diagonally_dominant(self) -> bool:
        """For explicit differential equations, whether Gershgorin's discs all lie left of the imaginary axis.

        That proves most models of conduction and transport stable, for the cost of two sums.
        """
        size = self.pattern.size
        if not len(self.states) == len(self._mass_rows) == size:
            return False
        if np.bincount(self._mass_rows).max() > 1 or np.bincount(self._mass_states).max() > 1:
            return False
        is_diagonal = self.mass != 0
        if (self.jacobian[is_diagonal] / self.mass[is_diagonal] < 0).any():
            return False
        excess = np.abs(self.jacobian) * np.where(is_diagonal, -1 - 1e-12, 1)
        return bool((self.pattern.row_sums(excess) <= 0).all() or (self.pattern.column_sums(excess) <= 0).all())


def stability(system: SteadySystem, values: Values, root: Linearisation) -> Stability:
    """`root` is the linearisation at `values` with an inverse step of zero."""
    newton = system.loops.newton
    with np.errstate(all="ignore"):
        jacobian = np.where(np.isfinite(root.jacobian), root.jacobian, 0)
        mass = (system.linearise(values, HUGE_INVERSE_STEP).jacobian - jacobian) / HUGE_INVERSE_STEP
        mass[~np.isfinite(mass)] = 0
        whole = Pencil(newton.pattern, jacobian, mass, root.column_scale, system.positions, system.differentiated)
        if len(whole.states) <= LARGEST_FULL:
            whole.unshifted = root.factors
            return Stability(_from_full_matrix(whole, len(system.system.selection.independent)))
        if whole.is_diagonally_dominant():
            return Stability(None)
        is_certain = True
        for part in _parts(whole, newton.loop_of):
            found = _of_part(part)
            if found.growing:
                return found
            is_certain = is_certain and found.is_certain
        return Stability(None, is_certain)


def _parts(whole: Pencil, loop_of: Indices) -> Iterator[Pencil]:
    """Each large loop alone, and the small ones in groups."""
    numbers, sizes = np.unique(loop_of[whole.states], return_counts=True)
    is_large = sizes > LARGEST_FULL // 2
    groups = np.cumsum(np.where(is_large, 0, sizes)) // (LARGEST_FULL // 2)
    groups[is_large] = -1 - np.arange(is_large.sum())
    for members in partition(groups):
        yield whole.part(np.isin(loop_of, numbers[members]), loop_of)


def _of_part(pencil: Pencil) -> Stability:
    if pencil.is_diagonally_dominant():
        return Stability(None)
    if len(pencil.states) <= LARGEST_FULL:
        return Stability(_from_full_matrix(pencil, len(pencil.states)))
    return _from_krylov_spaces(pencil)


def _first_shift(pencil: Pencil) -> tuple[float, Factors]:
    """Zero, unless the model conserves something. Modes far slower than the shift are then taken to be that."""
    for shift in (0.0, *SHIFTS_IF_SINGULAR):
        factors = pencil.factors(shift)
        if factors.is_regular:
            break
    if shift:  # barely regular factors would have few digits
        shift *= 1000
        factors = pencil.factors(shift)
    return shift, factors


def _from_full_matrix(pencil: Pencil, count: int) -> Mode | None:
    """`count` is the number of eigenvalues, or more. Those too fast for one shift are found with a larger one."""
    shift, factors = _first_shift(pencil)
    slowest = 1e-6 * shift
    while True:
        transformed = np.linalg.eigvals(pencil.full(factors))
        sizes = np.abs(transformed)
        is_near = sizes > sizes.max() / FULL_REACH
        mode = _confirmed(pencil, shift - 1 / transformed[is_near], slowest)
        if mode or not 0 < is_near.sum() < count:
            return mode
        shift = FULL_REACH / float(sizes.max()) / 100
        if shift > FASTEST_RATE or not pencil.factors(shift).is_regular:
            return None
        factors = pencil.factors(shift)
        slowest = 1e-3 * shift


def _from_krylov_spaces(pencil: Pencil) -> Stability:
    shift, factors = _first_shift(pencil)
    slowest = 1e-6 * shift
    is_certain = True
    while True:
        eigenvalues, has_converged, _ = _estimates(pencil, shift, factors)
        distances = np.abs(eigenvalues - shift)
        reach = SHIFT_RATIO * max(shift, distances.min(initial=np.inf))
        mode = _confirmed(pencil, eigenvalues[distances < reach], slowest)

        # Rough estimates close to the axis stand for a crowd of eigenvalues, of which one may be across it.
        rough = eigenvalues[~has_converged & (distances < reach) & (np.abs(eigenvalues) > shift / SHIFT_RATIO)]
        if shift and not mode and (rough.real > -LIGHT_DAMPING * np.abs(rough)).any():
            if len(pencil.states) <= LARGEST_FULL_IF_NEEDED:
                return Stability(_from_full_matrix(pencil, len(pencil.states)))
            strongest = _estimates(pencil, shift, factors, POWER_STEPS).eigenvalues
            mode = _confirmed(pencil, strongest[np.abs(strongest - shift) < reach], slowest)
            is_certain = False
        if mode:
            return Stability(mode)
        if (np.abs(eigenvalues) < shift).all() or reach > FASTEST_RATE:
            return Stability(None, is_certain)
        shift = reach if shift else reach / 4
        factors = pencil.factors(shift)


def _confirmed(pencil: Pencil, estimates: Array, slowest: float) -> Mode | None:
    """An estimate right of the axis may come from rounding. A true eigenvalue shows again with a shift beside it."""
    if not (estimates.real > 0).any():
        return None
    candidates = estimates[_grows(estimates, slowest) & (estimates.imag >= 0)]
    tolerance = SAME_EIGENVALUE if len(pencil.states) <= LARGEST_FULL else 1  # Arnoldi's estimates are rough
    for estimate in candidates[np.argsort(-candidates.real)][:MAX_CANDIDATES]:
        shift = complex(estimate) + 1e-3 * estimate.real
        eigenvalues, has_converged, leaders = _estimates(pencil, shift, pencil.factors(shift))
        is_same = np.abs(eigenvalues - estimate) < tolerance * abs(estimate)
        found = np.flatnonzero(has_converged & is_same & _grows(eigenvalues, slowest))
        if len(found):
            fastest = found[np.argmax(eigenvalues[found].real)]
            return Mode(complex(eigenvalues[fastest]), int(pencil.symbols[leaders[fastest]]))
    return None


def _grows(eigenvalues: Array, slowest: float) -> Mask:
    return np.asarray(eigenvalues.real > np.maximum(MIN_GROWTH * np.abs(eigenvalues), slowest))


class _Estimates(NamedTuple):
    eigenvalues: Array
    has_converged: Mask
    leaders: Indices  # for each, the state that moves most in its mode


def _estimates(pencil: Pencil, shift: complex, factors: Factors, power_steps: int = 0) -> _Estimates:
    """By Arnoldi's method. They are best near the shift."""
    start = np.random.default_rng(0).normal(size=len(pencil.states)).astype(type(shift))
    start = pencil.times(factors, start)  # removes most of what breaks the constraints
    for _ in range(power_steps):  # the Cayley transform enlarges only the modes that grow
        start = 2 * shift * pencil.times(factors, start) - start
        start /= np.linalg.norm(start)
    transformed, vectors, errors = _arnoldi(lambda vector: pencil.times(factors, vector), start)
    sizes = np.abs(transformed)
    usable = sizes > sizes.max(initial=0) / FULL_REACH
    leaders = np.abs(vectors[:, usable]).argmax(axis=0)
    return _Estimates(shift - 1 / transformed[usable], (errors < CONVERGED * sizes)[usable], leaders)


def _arnoldi(times: Callable[[Array], Array], start: Array) -> tuple[Array, Array, Values]:
    """Ritz values and vectors, and their residuals. ARPACK would not give those that have not converged."""
    size = min(KRYLOV_SIZE, len(start))
    basis = np.zeros((size + 1, len(start)), start.dtype)
    hessenberg = np.zeros((size + 1, size), start.dtype)
    basis[0] = start / np.linalg.norm(start)
    for column in range(size):
        vector = times(basis[column])
        length = np.linalg.norm(vector)
        for _ in range(2):  # Gram-Schmidt loses orthogonality unless it is repeated
            overlaps = basis[: column + 1].conj() @ vector
            vector = vector - overlaps @ basis[: column + 1]
            hessenberg[: column + 1, column] += overlaps
        hessenberg[column + 1, column] = np.linalg.norm(vector)
        if not abs(hessenberg[column + 1, column]) > 1e-12 * length:
            size = column + 1
            break
        basis[column + 1] = vector / hessenberg[column + 1, column]
    values, coordinates = np.linalg.eig(np.nan_to_num(hessenberg[:size, :size]))
    return values, basis[:size].T @ coordinates, np.abs(hessenberg[size, size - 1] * coordinates[-1])

"""Tells a minimum from a maximum or a saddle, and leaves the latter.

IPOPT stops wherever the first derivatives balance. A start at a point of symmetry, such as zero for a current that
heats as i^2, is such a point. It is a minimum if the Lagrangian curves upwards in every direction that the binding
constraints leave open (J. Nocedal and S. J. Wright, "Numerical Optimization", 2nd ed., theorem 12.6). With few open
directions that is tested by differences. Otherwise, or if the test fails, the search is repeated from a point
nearby: it comes back to a minimum, and runs away from anything else. A start without any derivative in some
variable is moved before the search, since IPOPT can spend hundreds of iterations on it.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from eqdsl.base.arrays import Mask, Values
from eqdsl.base.log import logger
from eqdsl.studies.optimize.nlp.program import Program, Solution, Status
from eqdsl.studies.optimize.nlp.scaling import PROBE_STEP, variable_scales

MAX_ESCAPES = 5
MAX_DENSE = 200  # variables for which the open directions are computed
MAX_TESTED = 4  # open directions; the test takes n(n + 1) evaluations
RANK_TOLERANCE = 1e-6  # a singular value of the scaled Jacobian
FLAT = 1e-9  # a rise of the Lagrangian over one probing step, as a share of the objective's scale


def leave_if_no_minimum(program: Program, found: Solution, search_from: Callable[[Values], Solution]) -> Solution:
    """`found` if it is a minimum or its search failed; else the end of a search from beside it."""
    for _ in range(MAX_ESCAPES):
        if not found.is_solved or _is_proved_minimum(program, found):
            break
        logger.info("searching again from a point nearby, in case this one is a saddle")
        other = search_from(_nearby_start(program, found))
        is_feasible = other.status is not Status.INFEASIBLE and program.is_feasible(other.values, other.scales)
        if not (is_feasible and other.is_lower_than(found)):
            break
        found = replace(other, iterates=found.iterates + other.iterates)
    return found


def _lagrangian(program: Program, found: Solution, x: Values) -> float:
    values = program.function(program.clipped(x))
    return float(values[0] + found.row_multipliers @ values[1:])


def _open_directions(program: Program, found: Solution) -> Values:
    """A row for each direction, in scaled variables, along which no binding constraint or bound changes."""
    scales = found.scales
    is_loose = (found.bound_multipliers == 0) & (program.lower < program.upper)
    binds = program.is_equality | (found.row_multipliers != 0)
    jacobian = program.function.jacobian(found.x).toarray()[1:]
    binding = (jacobian * scales.variables / scales.rows[:, None])[np.ix_(binds, is_loose)]
    eigenvalues, eigenvectors = np.linalg.eigh(binding.T @ binding)
    null_space = eigenvectors[:, eigenvalues < RANK_TOLERANCE**2].T
    directions = np.zeros((len(null_space), len(found.x)))
    directions[:, is_loose] = null_space
    return directions


def _is_proved_minimum(program: Program, found: Solution) -> bool:
    if len(found.x) > MAX_DENSE:
        return False
    steps = PROBE_STEP * found.scales.variables * _open_directions(program, found)
    if len(steps) > MAX_TESTED:
        return False
    here = _lagrangian(program, found, found.x)
    flat = FLAT * found.scales.objective

    def second_difference(step: Values) -> float:
        """NaN unless the Lagrangian rises both ways, which it does not at an inflection such as x^3."""
        rises = [_lagrangian(program, found, found.x + sign * step) - here for sign in (1, -1)]
        return sum(rises) if all(rise > flat for rise in rises) else np.nan

    hessian = np.diag([second_difference(step) for step in steps]).reshape(len(steps), len(steps))
    for i, j in itertools.combinations(range(len(steps)), 2):
        hessian[i, j] = (second_difference(steps[i] + steps[j]) - hessian[i, i] - hessian[j, j]) / 2
        hessian[j, i] = hessian[i, j]
    return bool(np.isfinite(hessian).all() and (np.linalg.eigvalsh(hessian) > flat).all())


def off_symmetry(program: Program, start: Values) -> Values:
    """The start, moved a little in the variables that act on the model, but have no derivative just there."""
    has_derivative = _has_derivative(program, start)
    moves = program.is_independent & ~has_derivative & (program.lower < program.upper)
    if not moves.any():
        return start
    step = _random_step(program, variable_scales(program, start, program.nominal), moves)
    step = np.where(start + step > program.upper, -step, step)
    moves &= _has_derivative(program, program.clipped(start + step))
    return program.clipped(start + np.where(moves, step, 0))


def _has_derivative(program: Program, x: Values) -> Mask:
    jacobian = program.function.jacobian(x)
    return np.isin(np.arange(len(x)), jacobian.col[jacobian.data != 0])


def _nearby_start(program: Program, found: Solution) -> Values:
    step = _random_step(program, found.scales.variables, program.is_independent & (found.bound_multipliers == 0))
    forwards = _lagrangian(program, found, found.x + step)
    backwards = _lagrangian(program, found, found.x - step)
    if backwards < forwards or np.isnan(forwards):
        step = -step
    return program.clipped(found.x + step)


def _random_step(program: Program, scales: Values, moves: Mask) -> Values:
    """It breaks every symmetry, but moves a control the same way in all its intervals."""
    generator = np.random.default_rng(0)
    group_shares = generator.uniform(0.5, 1, program.scale_group.max() + 1)
    shares = group_shares[program.scale_group] * generator.uniform(0.5, 1.5, len(scales))
    return np.where(moves, PROBE_STEP * scales * shares, 0)

"""Finds a local minimum of a program. IPOPT does the steps; this file does not take its first answer on trust.

1. IPOPT runs with scales taken at the start, and again while its solution shows that they were wrong.
2. If it fails, it is tried with quasi-Newton steps, which cope better with a kink.
3. If it has stalled against a bound, as x^0.6 makes it do at zero, the variable is held there.
4. If it still fails and a constraint is broken, a feasible point is sought, and the search goes on from there.
5. A solution that may be a saddle or a maximum is left (`stationary.py`).
"""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from eqdsl.base.arrays import Values
from eqdsl.base.log import logger
from eqdsl.studies.optimize.nlp.feasibility import least_violation
from eqdsl.studies.optimize.nlp.ipopt import FEASIBLE, Ipopt, Observer
from eqdsl.studies.optimize.nlp.program import Program, Scales, Solution, Status
from eqdsl.studies.optimize.nlp.scaling import WRONG_SCALE, Neighbourhood, variable_scales
from eqdsl.studies.optimize.nlp.stationary import leave_if_no_minimum, off_symmetry

MAX_ROUNDS = 6  # of IPOPT with new scales
SMALL_GRADIENT = 1e-3  # of the Lagrangian, scaled, with which a quasi-Newton search need not go on
KINK_STEP = 1e-5  # as a share of the variable's scale
ON_BOUND = 1e-9  # a distance, as a share of the variable's scale at the start
BOTH_WAYS = (1, -1)
STEP_BACK = 0.1  # the share of the way back to the start, from a point where the first round stalled

# How far the scale of a variable may shrink, as a share of its scale at the start.
SHRINK_FROM_ZERO = 1e-12  # a start of zero tells nothing of a size
SHRINK_IF_EXACT = 1e-6
SHRINK_IF_NOISY = 1e-2
SHRINK_IF_SHARED = 1e-4


class Search:
    """Searches for the minimum of one function, from any start and within any bounds."""

    def __init__(self, observer: Observer | None = None) -> None:
        self._observer = observer
        self._solvers: dict[bool, Ipopt] = {}  # by whether they use exact second derivatives

    def minimise(self, program: Program, start: Values) -> Solution:
        if (program.lower == program.upper).all():
            return _only_point(program)
        found = self._with_retries(program, off_symmetry(program, program.clipped(start)))
        return leave_if_no_minimum(program, found, partial(self._with_retries, program, earlier=found.scales))

    def _with_retries(self, program: Program, start: Values, earlier: Scales | None = None) -> Solution:
        found = self._with_rescaling(program, start, earlier)
        may_be_kink = found.status in (Status.STALLED, Status.UNBOUNDED)
        if may_be_kink and program.is_exact and program.is_independent.all():
            logger.info("searching again with quasi-Newton steps")
            other = self._with_rescaling(replace(program, is_exact=False), start, earlier)
            if other.is_solved:
                return other
        if found.status is Status.STALLED and _is_lowest_on_kink(program, found):
            return replace(
                found,
                status=Status.SOLVED,
                row_multipliers=np.zeros_like(found.row_multipliers),
                bound_multipliers=np.zeros_like(found.x),
            )
        if found.status is Status.STALLED:
            found = self._held_on_bounds(program, start, found) or found
        if found.status in (Status.STALLED, Status.INFEASIBLE):
            return self._from_feasible_point(program, found)
        return found

    def _held_on_bounds(self, program: Program, start: Values, stalled: Solution) -> Solution | None:
        """The minimum with variables fixed on the bounds that they have reached, if leaving those only costs.

        A cost such as size^0.6 is infinitely steep at zero, so no multiplier of that bound ever balances it.
        """
        scales = variable_scales(program, start, program.nominal)
        is_low = stalled.x - program.lower < ON_BOUND * scales
        is_high = program.upper - stalled.x < ON_BOUND * scales
        is_held = (is_low | is_high) & (program.lower < program.upper) & program.has_own_scale
        if not is_held.any() or not program.is_independent.all():
            return None
        logger.info("searching again, with %d variables held on their bounds", is_held.sum())
        x = np.where(is_held, np.where(is_low, program.lower, program.upper), stalled.x)
        held = replace(program, lower=np.where(is_held, x, program.lower), upper=np.where(is_held, x, program.upper))
        found = self.minimise(held, x)
        if not found.is_solved:
            return None
        multipliers = found.bound_multipliers.copy()
        weights = np.append(1, found.row_multipliers)
        for index in np.flatnonzero(is_held):
            step = KINK_STEP * scales[index] * (1 if is_low[index] else -1)
            inside = found.x.copy()
            inside[index] += step
            rise = weights @ (program.function(inside) - found.values)
            if not rise > 0:
                return None
            multipliers[index] = -rise / step
        return replace(found, bound_multipliers=multipliers, iterates=stalled.iterates + found.iterates)

    def _from_feasible_point(self, program: Program, failed: Solution) -> Solution:
        """Only the search for the least violation may say INFEASIBLE: IPOPT also says it at a saddle."""
        is_defined = np.isfinite(failed.values).all()
        if not is_defined or program.is_model_row.all() or program.is_feasible(failed.values, failed.scales, FEASIBLE):
            return replace(failed, status=Status.STALLED)
        logger.info("looking for a point that meets the constraints")
        feasible = least_violation(program, failed)
        if not feasible.is_solved:
            return feasible
        found = self._with_rescaling(program, feasible.x, failed.scales)
        if found.status is Status.INFEASIBLE:
            return replace(found, status=Status.STALLED)
        return found

    def _with_rescaling(self, program: Program, start: Values, earlier: Scales | None) -> Solution:
        if program.is_exact not in self._solvers:
            self._solvers[program.is_exact] = Ipopt(program, self._observer)
        ipopt = self._solvers[program.is_exact]
        scaler = _Scaler(program, start, earlier)
        first_scales = scaler.scales
        x = start
        iterates: list[Values] = []
        accepted = None
        for attempt in range(MAX_ROUNDS):
            found = ipopt.solve(program, x, scaler.scales, scaler.around.idle_rows())
            iterates = iterates + found.iterates
            found = replace(found, iterates=iterates)
            if found.status is Status.STALLED and attempt == 0:
                # It may have stepped on a point that has a value but no derivative.
                x = found.x + STEP_BACK * (x - found.x)
                continue
            if not found.is_solved:
                break

            scaler.move_to(found)
            lower = scaler.around.lower_neighbour(scaler.scales)
            has_outgrown = (scaler.scales.variables > WRONG_SCALE * found.scales.variables).any()
            accepted = None
            if lower is None and not has_outgrown and program.is_feasible(found.values, found.scales):
                accepted = replace(found, idle=scaler.around.idle_variables())
                if _were_tight(program, found, scaler):
                    break
            logger.info("searching again, with scales taken at this point")
            x = found.x if lower is None else lower
            found = replace(found, status=Status.STALLED)

        if accepted:
            return accepted
        if found.status is Status.STALLED and _has_run_away(program, start, found.x, first_scales):
            return replace(found, status=Status.UNBOUNDED)
        return found


class _Scaler:
    """The scales of one search, which follow it from each solution to the next."""

    def __init__(self, program: Program, start: Values, earlier: Scales | None) -> None:
        """`earlier` is for a start that another search has left, where rounding noise may stand for zero."""
        self.program = program
        first = variable_scales(program, start, program.nominal)
        if earlier:
            first = np.maximum(first, earlier.variables)
        shrink = np.full(len(start), SHRINK_IF_EXACT if program.is_exact else SHRINK_IF_NOISY)
        shrink[start == 0] = SHRINK_FROM_ZERO
        shrink[~program.has_own_scale] = SHRINK_IF_SHARED
        self._smallest = shrink * first
        self.around = self._neighbourhood(start, first, (1,) if program.is_dear else BOTH_WAYS)
        self.scales = self.around.scales()

    def move_to(self, found: Solution) -> None:
        before = self.scales
        scales = np.maximum(variable_scales(self.program, found.x, before.variables), self._smallest)
        # A variable that rests on a bound near zero has not become small.
        scales = np.where(found.bound_multipliers != 0, np.maximum(scales, before.variables), scales)
        # Where as many limits bind as there are variables, the derivatives alone give the scales.
        binding_rows = self.program.constraint_of_row[found.row_multipliers != 0]
        is_vertex = len(set(binding_rows)) + np.count_nonzero(found.bound_multipliers) >= len(found.x)
        self.around = self._neighbourhood(found.x, scales, () if is_vertex and self.program.is_dear else BOTH_WAYS)
        self.scales = self.around.scales(before.values)

    def _neighbourhood(self, x: Values, scales: Values, signs: tuple[int, ...]) -> Neighbourhood:
        around = Neighbourhood(self.program, x, scales, signs)
        widened = around.widened_scales()
        if (widened == scales).all():
            return around
        self._smallest = np.where(widened > scales, widened, self._smallest)
        return Neighbourhood(self.program, x, widened, signs)


def _were_tight(program: Program, found: Solution, scaler: _Scaler) -> bool:
    """Whether the scales that were used made IPOPT's tolerance tight enough for those that fit the solution."""
    fitting = scaler.scales
    if not (np.concatenate(found.scales) < WRONG_SCALE * np.concatenate(fitting)).all():
        return False
    if program.is_exact or found.has_settled:
        return True
    gradient = np.append(1, found.row_multipliers) @ scaler.around.jacobian + found.bound_multipliers
    gradient[program.lower == program.upper] = 0
    return bool((abs(gradient) * fitting.variables < SMALL_GRADIENT * fitting.objective).all())


def _is_lowest_on_kink(program: Program, found: Solution) -> bool:
    """No derivative vanishes on a kink. With one variable, two higher neighbours show a minimum all the same."""
    if len(found.x) != 1 or not (program.violations(found.values) < 0).all():
        return False
    step = KINK_STEP * found.scales.variables
    return all(program.function(program.clipped(x))[0] > found.objective for x in (found.x - step, found.x + step))


def _has_run_away(program: Program, start: Values, x: Values, scales: Scales) -> bool:
    """Whether a variable has gone far in a direction in which it has no bound."""
    bound_ahead = np.where(x > start, program.upper, program.lower)
    return bool((np.isinf(bound_ahead) & (abs(x - start) > WRONG_SCALE * scales.variables)).any())


def _only_point(program: Program) -> Solution:
    """The solution of a program whose bounds fix every variable."""
    x = program.lower
    values = program.function(x)
    sizes = np.where(x == 0, program.nominal, abs(x))
    derivatives = abs(program.function.jacobian(x).toarray()) * sizes
    value_scales = np.fmax(derivatives.max(axis=1), abs(values))
    scales = Scales(sizes, np.where(value_scales > 0, value_scales, 1))
    is_broken = program.violations(values) > FEASIBLE * scales.rows
    if not np.isfinite(values).all():
        status = Status.UNDEFINED
    elif is_broken.any():
        status = Status.INFEASIBLE
    else:
        status = Status.SOLVED
    return Solution(status, x, values, scales, is_broken.astype(float), np.zeros(len(x)), [])

"""Steady states: solving for one, following it to other parameters, and checking it."""

from __future__ import annotations

import math

import numpy as np

from eqdsl.backend.kernel import exclusive
from eqdsl.base.arrays import Values
from eqdsl.base.diagnostics import EqdslError, warn
from eqdsl.base.log import stage
from eqdsl.base.quantities import number
from eqdsl.compiler.case import Case
from eqdsl.ir.model import TIME, OriginRole
from eqdsl.results.steady import SteadySolution
from eqdsl.results.trajectory import Trajectory
from eqdsl.solve.diagnose import checks
from eqdsl.solve.nonlinear import initialization
from eqdsl.solve.nonlinear.newton import Linearisation
from eqdsl.solve.steady.branch import BranchPoint, continue_branch
from eqdsl.solve.steady.search import Doubt, Found, find, root_within_range
from eqdsl.solve.steady.stability import Mode, stability
from eqdsl.solve.steady.system import FAILURE, SteadySystem, blank_at_rest, steady_system
from eqdsl.structure.incidence import rows_of

RANGE_TOLERANCE = 1e-9


@exclusive()
def steady(case: Case, guess: Values | None = None) -> SteadySolution:
    """The checked steady state: the one that the start leads to, or else the one at `guess`, a vector by symbol."""
    system = steady_system(case)
    with stage("solving for the steady state"):
        found = _find(case, system) if guess is None else _refine(case, system, guess)
    return checked(BranchPoint(case, system, found.values), found.doubt)


@exclusive()
def solve_steady(case: Case) -> Values:
    """The steady state that the start leads to, unchecked. It lacks the symbols that follow from the tears."""
    return _find(case, steady_system(case)).values


@exclusive()
def follow(case_from: Case, values_from: Values, case_to: Case) -> Values:
    """As `solve_steady`, but on the branch of a known steady state. Raises BranchLost where that turns or ends."""
    system = steady_system(case_to)
    if system is not steady_system(case_from) or system.depends_on_start:
        return solve_steady(case_to)
    origin = BranchPoint(case_from, system, values_from)
    if len(system.tears):
        origin = origin._replace(root=system.linearise(values_from))
        if origin.root and not origin.root.factors.is_regular:
            return solve_steady(case_to)
    values = continue_branch(origin, case_to).values
    within = root_within_range(system, values)
    return values if within is None else within


def checked(point: BranchPoint, doubt: Doubt | None = None) -> SteadySolution:
    """Computes all variables, raises if one is undefined or an assert fails, and gives every warning."""
    case = point.case
    system = point.system
    values = point.values.copy()
    if len(case.inputs):
        initialization.warn_of_open_inputs(case, values, case.inputs[:0])
    if system.is_timed:
        warn(f"the model changes with time; its steady state is that for t = {values[TIME]:g} s", case.flat.span)
    holds = system.complete(values)
    if not np.isfinite(values[system.computed]).all():
        raise system.events.undefined(values, "a value is undefined at the steady state")

    if not holds.all() or _is_any_out_of_range(case, values):
        instant = Trajectory.still([], values)
        breaches = _breaches(system, holds, instant)
        for breach in breaches:
            if breach.origin.role == OriginRole.ERROR:
                raise checks.failure(breach, "at the steady state")
        checks.warn_once(case, instant, breaches, RANGE_TOLERANCE, timed=False)
    warn_of_root(point, doubt)
    return SteadySolution(case.flat, values)


def warn_of_root(point: BranchPoint, doubt: Doubt | None) -> None:
    """Warns if the root is singular or unstable, or may not be the one that the start leads to."""
    system = point.system
    if not len(system.tears):
        return
    root = point.root or system.linearise(point.values)
    if not point.is_regular:
        _warn_if_singular(point, root)
    is_unstable = False
    if len(system.differentiated):
        growing, is_certain = stability(system, point.values, root)
        if growing:
            is_unstable = True
            _warn_of_growth(system, growing)
        elif not is_certain:
            message = "this steady state has many oscillations that are hardly damped, and one may be unstable"
            warn(message, point.case.flat.span, "simulate from a slightly disturbed state to see")
    if doubt and not (is_unstable and doubt is Doubt.NOT_REACHED):
        warn(doubt.value, point.case.flat.span, "simulate to see what the model does, or give other start values")


def refuse_singular(case: Case, system: SteadySystem, solution: Values) -> None:
    """For what needs the derivatives of a steady state."""
    if len(system.tears) and system.is_singular(solution, system.linearise(solution)).any():
        remedy = "connect a boundary that fixes its level, or differentiate a long simulation instead"
        raise EqdslError("the steady state is singular or not unique, so it has no derivatives", case.flat.span, remedy)


def _find(case: Case, system: SteadySystem) -> Found:
    return find(case, system, blank_at_rest(case, system))


def _refine(case: Case, system: SteadySystem, guess: Values) -> Found:
    values = blank_at_rest(case, system)
    if len(guess) != len(values) or system.depends_on_start:
        return _find(case, system)
    values[system.carried] = guess[system.carried]
    with checks.blaming_parameters(case, values):
        system.events.settle(values, FAILURE, system.loops.solve)
    return Found(values)


def _breaches(system: SteadySystem, holds: Values, instant: Trajectory) -> list[checks.Breach]:
    """The first element that fails of each assert. `holds` has the truth of every check."""
    breaches = []
    for family in rows_of(system.system.checks, np.flatnonzero(holds == 0)):
        for index, alike in family.split(family.origins):
            origin = system.symbols.origin(int(index))
            breaches.append(checks.Breach(0, origin, checks.check_message(origin, alike.take([0]), instant)))
    return breaches


def _is_any_out_of_range(case: Case, values: Values) -> bool:
    """A quick test of all declarations, parameters included, which most solutions pass."""
    attributes = case.compiled_model.parameters.attributes
    declared = values[: case.flat.size]
    is_below = (attributes["min"] >= 0) & (declared < values[attributes["min"]])
    is_above = (attributes["max"] >= 0) & (declared > values[attributes["max"]])
    return bool(is_below.any() or is_above.any())


def _warn_if_singular(point: BranchPoint, root: Linearisation) -> None:
    system = point.system
    singular = system.tears[system.is_singular(point.values, root)]
    if not len(singular):
        return
    if not root.factors.is_regular and np.isin(singular, system.differentiated).any():
        message = "the steady state is singular and not unique, so this is the one that the start values lead to"
        remedy = "a closed system keeps what it starts with; connect a boundary to make it unique"
        warn(message, point.case.flat.span, remedy)
        return
    names = system.symbols.listing(singular)
    message = f"the equations for {names} are singular at this solution, so it may be trivial, or not unique"
    remedy = "look for a double root, a flow of zero or two like phases; other start values may find another solution"
    warn(message, system.symbols.span(int(singular[0])), remedy)


def _warn_of_growth(system: SteadySystem, mode: Mode) -> None:
    name = system.symbols.name(mode.symbol)
    rate = mode.eigenvalue.real
    frequency = abs(mode.eigenvalue.imag)
    doubling = f"doubles every {number(math.log(2) / rate, 3)} s"
    if frequency > 1e-6 * rate:
        growth = f"an oscillation of '{name}' with a period of {number(2 * math.pi / frequency, 3)} s {doubling}"
    else:
        growth = f"a disturbance of '{name}' {doubling}"
    remedy = "a simulation would leave it; check the signs, or the start values"
    warn(f"this steady state is unstable: {growth}", system.symbols.span(mode.symbol), remedy)

"""An optimization class as a problem: what may change, what is minimised, and what must hold.

A choice is one vector: the free parameters, then each control's value in each interval.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import casadi
import numpy as np

from eqdsl.base import limits as size_limits
from eqdsl.base.arrays import Array
from eqdsl.base.diagnostics import EqdslError, listing
from eqdsl.compiler.case import Case
from eqdsl.flatten.classes import PREDEFINED_PATH
from eqdsl.ir.model import Design, FlatModel
from eqdsl.studies import parameters
from eqdsl.studies.optimize import constraints as limits
from eqdsl.studies.optimize.constraints import Definitions, Limit
from eqdsl.studies.optimize.program import Program

INTERVALS = 100
SHOOTING_INTERVALS = 25  # for controls that go through the integrator, where each costs a derivative


class Transcription(NamedTuple):
    """A problem as a program, whose variables begin with the choice."""

    program: Program
    method: str
    completed: Callable[[Array], Array] = np.asarray  # a start for all the variables, from a choice


class Rows(NamedTuple):
    values: casadi.MX  # the objective, then the rows
    equal: Array
    owners: Array


@dataclass(frozen=True, eq=False)
class Problem:
    case: Case
    design: Design
    free: Array  # symbols; in a static problem, the controls too
    controls: Array
    limits: list[Limit]
    intervals: int
    rtol: float | None
    refinement: int = 1  # pieces in each interval

    @classmethod
    def of(cls, case: Case, intervals: int | None, rtol: float | None) -> Problem:
        flat, design = case.flat, _checked_design(case.flat)
        case, free, controls = _with_horizon(case, design), design.free, _controls(case)
        parameters.check_variable(case, free[case.is_structural(free)])
        if not len(free) + len(controls):
            remedy = "mark a parameter as p(free = true), or give a top-level input a min and a max"
            raise EqdslError(f"nothing in {flat.name} is free", design.span, remedy)
        if design.static:
            free, controls = np.append(free, controls), controls[:0]
        if intervals is None:
            intervals = SHOOTING_INTERVALS if len(controls) and flat.has_events else INTERVALS
        if intervals < 1:
            raise EqdslError(f"the number of intervals is {intervals}", None, "give 1 or more")
        size_limits.check("array_size", intervals * flat.size, "the number of values on this grid")
        written = limits.written(flat, design, Definitions(flat, design))
        return cls(case, design, free, controls, written, intervals, rtol)

    @property
    def flat(self) -> FlatModel:
        return self.case.flat

    @cached_property
    def symbols(self) -> Array:
        """For each entry of a choice."""
        return np.append(self.free, np.repeat(self.controls, self.intervals))

    @cached_property
    def bounds(self) -> tuple[Array, Array]:
        lower, upper = parameters.bounds(self.case, self.symbols, self.free)
        if not self.design.static and self.design.start_time not in self.free:
            start, end = self.case.values[[self.design.start_time, self.design.final_time]]
            shortest = np.maximum(lower, start + 1e-6 * abs(end - start))
            lower = np.where(self.symbols == self.design.final_time, shortest, lower)
        return lower, upper

    def split(self, x: Any) -> tuple[Any, Any]:
        """The free parameters, and the controls with a row for each."""
        free, controls = x[: len(self.free)], x[len(self.free) : len(self.symbols)]
        if isinstance(x, np.ndarray):
            return free, controls.reshape(len(self.controls), self.intervals)
        return casadi.vec(free), casadi.reshape(controls, self.intervals, len(self.controls)).T

    def inputs(self, controls: casadi.MX) -> casadi.MX:
        """Every top-level input in each interval: the controls among those that are held."""
        held = casadi.MX(casadi.repmat(casadi.DM(self.case.values[self.case.inputs]), 1, self.intervals))
        held[np.flatnonzero(np.isin(self.case.inputs, self.controls)).tolist(), :] = controls
        return held

    def case_at(self, choice: Array) -> Case:
        """With each control at its first value."""
        free, controls = self.split(choice)
        return self.case.with_values(np.append(self.free, self.controls), np.append(free, controls[:, 0]))

    def horizon(self, case: Case) -> tuple[float, float]:
        start, end = case.values[[self.design.start_time, self.design.final_time]]
        if not end > start:
            message = f"the horizon runs from {start:g} s to {end:g} s"
            raise EqdslError(message, self.design.span, "put finalTime after startTime")
        return start, end

    @cached_property
    def fractions(self) -> Array:
        """For each `x(t)`, how far along the horizon t is."""
        times, values = self.design.points[:, 2], self.case.values[self.free]
        nudge = np.random.default_rng(0).uniform(1e-3, 2e-3, len(values)) * np.where(values == 0, 1, values)
        found = []
        for case in (self.case, self.case.with_values(self.free, values + nudge)):
            start, end = self.horizon(case)
            found.append(np.round((case.values[times] - start) / (end - start), 12))
        for symbol in times[abs(found[0] - found[1]) > 1e-9]:
            remedy = "use a fixed share of the horizon, such as finalTime/2, or record the value in a when clause"
            message = "this time moves along the horizon as the free parameters change"
            raise EqdslError(message, self.flat.variable(symbol).span, remedy)
        for symbol in times[~((found[0] >= 0) & (found[0] <= 1))]:
            remedy = "choose a time from startTime to finalTime"
            raise EqdslError("this time is outside the horizon", self.flat.variable(symbol).span, remedy)
        return found[0]

    @property
    def terms(self) -> list[int]:
        """The symbols whose last values add up to the objective."""
        return [symbol for symbol in (self.design.objective, self.design.integrand) if symbol is not None]

    @cached_property
    def outputs(self) -> Array:
        """Every symbol that the objective and the limits need."""
        sides = [side for limit in self.limits for side in (limit.left, limit.right) if side is not None]
        return np.unique([*self.terms, *sides, *self.design.points[:, 1]])

    def position(self, symbols: Any) -> list[int]:
        return np.searchsorted(self.outputs, symbols).tolist()

    def rows(self, y: casadi.MX, ends: Array, applies: Array | None = None) -> Rows:
        """From the outputs, a column for each time. An equality can hold only at the `ends` of intervals."""
        count = y.size2()
        values, owners = [casadi.sum1(y[self.position(self.terms), count - 1])], []
        for index, limit in enumerate(self.limits):
            columns = np.arange(count) if applies is None else np.flatnonzero(applies[index])
            columns = ends if limit.operator == "=" else columns
            chosen = columns.tolist() if limit.along_path else [count - 1]
            right = limit.offset if limit.right is None else y[self.position(limit.right), chosen]
            values.append(limit.sign * casadi.vec(y[self.position(limit.left), chosen] - right))
            owners += [index] * len(chosen)
        equal = np.array([self.limits[owner].operator == "=" for owner in owners], bool)
        return Rows(casadi.vertcat(*values), equal, np.array(owners, int))

    def program(self, function: casadi.Function, rows: Rows, exact: bool) -> Program:
        """The program whose variables are just the choice."""
        groups = np.unique(self.symbols, return_inverse=True)[1]
        nominal = abs(np.nan_to_num(self.case.attribute("nominal")[self.symbols]))
        return Program(
            function, *self.bounds, groups, np.where(nominal > 0, nominal, 1), rows.equal, rows.owners, exact
        )


def _checked_design(flat: FlatModel) -> Design:
    design = flat.design
    if design is None:
        remedy = f"write `optimization Best(objective = ...) extends {flat.name}(p(free = true)); end Best;`"
        raise EqdslError(f"{flat.name} is not an optimization class", flat.span, remedy)
    if design.objective is None and design.integrand is None:
        remedy = f"name what to minimise, as in `optimization {flat.name}(objective = cost)`"
        raise EqdslError(f"{flat.name} has no objective", design.span, remedy)
    timed = [*design.points[:, 0], *([] if design.integrand is None else [design.integrand])]
    for symbol in timed if design.static else ():
        remedy = "remove `static = true`, or use the steady values"
        raise EqdslError("a static problem has no time to take this at", flat.variable(symbol).span, remedy)
    return design


def _with_horizon(case: Case, design: Design) -> Case:
    """An end of the horizon that the class leaves unsaid is the experiment's."""
    flat, given = case.flat, {**case.compiler.model_source.parameters, **case.parameters}
    for symbol, setting in ((design.start_time, "StartTime"), (design.final_time, "StopTime")):
        spans = [flat.origins[i].span for group in flat.bindings for i in group.origins[group.targets == symbol]]
        is_unsaid = all(span and span.source.path == PREDEFINED_PATH for span in spans)
        is_chosen = flat.name_of(symbol) in given or symbol in case.held or symbol in design.free
        if is_unsaid and not is_chosen and setting in flat.experiment:
            case = case.with_values(np.array([symbol]), np.array([flat.experiment[setting]]))
    return case


def _controls(case: Case) -> Array:
    """The top-level inputs, except one that has been given a value and no range to move in."""
    inputs = case.inputs
    has_range = np.isfinite(case.attribute("min")[inputs] + case.attribute("max")[inputs])
    controls = inputs[np.isnan(case.values[inputs]) | has_range]
    if len(whole := controls[~case.flat.flagged("Real")[controls]]):
        message = f"a control must be Real, and {listing([case.flat.name_of(s) for s in whole])} is not"
        raise EqdslError(message, case.flat.variable(whole[0]).span, "give it a value, or relax it to a Real")
    return controls

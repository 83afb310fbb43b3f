"""An optimization class as a problem: what may change, what is minimised, and what must hold.

A *choice* is one vector: the free parameters, then each control's value in each interval. A *fraction* is a time as
a share of the horizon, which keeps its meaning when the horizon is free. The *cost* is what the search minimises:
the objective, or its negative if the class says `maximize`.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from eqdsl.base import limits
from eqdsl.base.arrays import Mask, SymbolIds, Values
from eqdsl.base.diagnostics import EqdslError, Span, listing
from eqdsl.base.quantities import quantity
from eqdsl.compiler.case import Case
from eqdsl.flatten.classes.predefined import PREDEFINED_PATH
from eqdsl.ir.families import Family
from eqdsl.ir.model import Design, Flag, FlatModel
from eqdsl.studies import parameters
from eqdsl.studies.optimize.constraints import Definitions, ScalarConstraint, written_constraints

INTERVALS = 100
SHOOTING_INTERVALS = 25  # for controls that go through the integrator, where each costs a derivative
SHORTEST_HORIZON = 1e-6  # if it is free, as a share of its first length
FRACTION_DIGITS = 12  # fractions are rounded, so that those of different grids coincide


@dataclass(frozen=True, eq=False)
class DesignProblem:
    case: Case
    free: SymbolIds  # in a static problem, the controls too
    controls: SymbolIds
    constraints: list[ScalarConstraint]
    intervals: int  # over each of which a control is constant
    rtol: float | None
    pieces: int = 1  # of the search's grid in each interval
    simulates_start: bool = True  # for collocation; otherwise the states are guessed to keep their start values
    peak_fractions: tuple[float, ...] = ()  # where path constraints are imposed besides that grid
    # By the name of a path constraint: about where it peaks at events, which may move.
    event_peaks: Mapping[str, tuple[float, ...]] = field(default_factory=dict)

    @classmethod
    def of(cls, case: Case, intervals: int | None, rtol: float | None) -> DesignProblem:
        flat = case.flat
        design = _checked_design(flat)
        case = _with_horizon(case, design)
        free = design.free
        controls = _controls(case)
        parameters.check_variable(case, free[case.decides_structure(free)])
        if not len(free) + len(controls):
            remedy = "mark a parameter as p(free = true), or give a top-level input a min and a max"
            raise EqdslError(f"nothing in {flat.name} is free", design.span, remedy)
        if design.static:
            free = np.append(free, controls)
            controls = np.empty(0, int)
        if intervals is None:
            intervals = SHOOTING_INTERVALS if len(controls) and flat.has_events else INTERVALS
        if intervals < 1:
            raise EqdslError(f"the number of intervals is {intervals}", None, "give 1 or more")
        limits.check("array_size", intervals * flat.size, "the number of values on this grid")
        return cls(case, free, controls, written_constraints(flat, design), intervals, rtol)

    @property
    def flat(self) -> FlatModel:
        return self.case.flat

    @property
    def design(self) -> Design:
        assert self.flat.design
        return self.flat.design

    @property
    def objective_span(self) -> Span:
        return self.design.objective_span or self.design.span

    @property
    def is_collocated(self) -> bool:
        """Controls are found by collocation, unless the model has events, which only an integrator can follow."""
        return len(self.controls) > 0 and not self.flat.has_events

    @property
    def has_path_constraints(self) -> bool:
        return not self.design.static and any(constraint.along_path for constraint in self.constraints)

    # The choice

    @cached_property
    def symbols(self) -> SymbolIds:
        """For each entry of a choice."""
        return np.append(self.free, np.repeat(self.controls, self.intervals))

    @cached_property
    def is_whole(self) -> Mask:
        """The entries of a choice that must be whole numbers."""
        return self.flat.flagged("Integer")[self.symbols]

    @cached_property
    def bounds(self) -> tuple[Values, Values]:
        design = self.design
        lower, upper = parameters.bounds(self.case, self.symbols, self.free)
        if not design.static and design.start_time not in self.free:
            start, end = self.case.values[[design.start_time, design.final_time]]
            earliest_end = start + SHORTEST_HORIZON * abs(end - start)
            lower = np.where(self.symbols == design.final_time, np.maximum(lower, earliest_end), lower)
        return np.where(self.is_whole, np.ceil(lower), lower), np.where(self.is_whole, np.floor(upper), upper)

    def admissible(self, choice: Values) -> Values:
        """The nearest choice within the bounds whose whole numbers are whole."""
        return np.clip(np.where(self.is_whole, np.round(choice), choice), *self.bounds)

    def free_values(self, choice: Values) -> Values:
        return choice[: len(self.free)]

    def control_values(self, choice: Values) -> Values:
        """A row for each control, and a column for each interval."""
        return choice[len(self.free) : len(self.symbols)].reshape(len(self.controls), self.intervals)

    def case_at(self, choice: Values) -> Case:
        """With each control at its first value."""
        values = np.append(self.free_values(choice), self.control_values(choice)[:, 0])
        return self.case.with_values(np.append(self.free, self.controls), values)

    def describe(self, choice: Values) -> str:
        """For a message."""
        flat = self.flat
        texts = parameters.setting_texts(flat, self.free, self.free_values(choice))
        for symbol, steps in zip(self.controls, self.control_values(choice), strict=True):
            low, high = (quantity(end, flat.variable(symbol), digits=3) for end in (steps.min(), steps.max()))
            extent = f"= {low}" if low == high else f"from {low} to {high}"
            texts.append(f"{flat.name_of(symbol)} {extent}")
        return listing(texts)

    # Time

    def horizon(self, case: Case) -> tuple[float, float]:
        start, end = case.values[[self.design.start_time, self.design.final_time]]
        if not end > start:
            message = f"the horizon runs from {start:g} s to {end:g} s"
            raise EqdslError(message, self.design.span, "put finalTime after startTime")
        return start, end

    @property
    def point_parameters(self) -> SymbolIds:
        """For each `x(t)`, the hidden parameter that stands for it."""
        return self.design.points[:, 0]

    @property
    def point_variables(self) -> SymbolIds:
        """For each `x(t)`, its x."""
        return self.design.points[:, 1]

    @cached_property
    def point_fractions(self) -> Values:
        """For each `x(t)`, how far along the horizon t is. A small change of the free parameters must not move it."""
        times = self.design.points[:, 2]
        values = self.case.values[self.free]
        nudge = np.random.default_rng(0).uniform(1e-3, 2e-3, len(values)) * np.where(values == 0, 1, values)

        def fractions_in(case: Case) -> Values:
            start, end = self.horizon(case)
            return np.round((case.values[times] - start) / (end - start), FRACTION_DIGITS)

        fractions = fractions_in(self.case)
        moving = times[abs(fractions - fractions_in(self.case.with_values(self.free, values + nudge))) > 1e-9]
        if moving.size:
            message = "this time moves along the horizon as the free parameters change"
            remedy = "use a fixed share of the horizon, such as finalTime/2, or record the value in a when clause"
            raise EqdslError(message, self.flat.variable(moving[0]).span, remedy)
        outside = times[~((fractions >= 0) & (fractions <= 1))]
        if outside.size:
            remedy = "choose a time from startTime to finalTime"
            raise EqdslError("this time is outside the horizon", self.flat.variable(outside[0]).span, remedy)
        return fractions

    @cached_property
    def constants_of_points(self) -> dict[int, Family] | None:
        """The definition of each output that uses an `x(t)`. Nothing if one of them varies over time too.

        Such a one, like the side of `x - x(finalTime) <= 1`, needs a second simulation, once the first has given x(t).
        """
        definitions = Definitions(self.flat, self.design)
        is_design = self.flat.flagged(Flag.DESIGN)
        constants = {}
        for family in self.flat.equations:
            for row in family.symbols[np.isin(family.symbols, self.point_parameters).any(axis=1)]:
                defined = row[is_design[row]]
                definition = definitions.constant_definition(defined[0]) if len(defined) == 1 else None
                if definition is None:
                    return None
                constants[int(defined[0])] = definition
        along_path = [symbol for each in self.constraints if each.along_path for symbol in each.symbols]
        is_in_relation = any(np.isin(family.symbols, self.point_parameters).any() for family in self.flat.relations)
        return None if is_in_relation or constants.keys() & along_path else constants

    # The objective

    @property
    def direction(self) -> int:
        """The objective is this times the cost."""
        return -1 if self.design.maximize else 1

    @property
    def cost_terms(self) -> dict[int, int]:
        """The cost is the sum of these symbols' last values, each times its sign."""
        terms = {}
        if self.design.objective is not None:
            terms[self.design.objective] = self.direction
        if self.design.integrand is not None:
            terms[self.design.integrand] = 1
        return terms

    @cached_property
    def outputs(self) -> SymbolIds:
        """Every symbol that the cost and the constraints need, in rising order."""
        sides = [symbol for constraint in self.constraints for symbol in constraint.symbols]
        return np.unique([*self.cost_terms, *sides, *self.point_variables])


def even_fractions(count: int) -> Values:
    """The ends of `count` equal parts of the horizon."""
    return np.round(np.arange(count + 1) / count, FRACTION_DIGITS)


def _checked_design(flat: FlatModel) -> Design:
    design = flat.design
    if design is None:
        remedy = f"write `optimization Best(objective = ...) extends {flat.name}(p(free = true)); end Best;`"
        raise EqdslError(f"{flat.name} is not an optimization class", flat.span, remedy)
    if design.objective is None and design.integrand is None:
        remedy = f"name what to minimise, as in `optimization {flat.name}(objective = cost)`, or use `maximize`"
        raise EqdslError(f"{flat.name} has no objective", design.span, remedy)
    timed = design.points[:, 0].tolist()
    if design.integrand is not None:
        timed.append(design.integrand)
    if design.static and timed:
        remedy = "remove `static = true`, or use the steady values"
        raise EqdslError("a static problem has no time to take this at", flat.variable(timed[0]).span, remedy)
    return design


def given_names(case: Case) -> list[str]:
    """Those that were set from outside, when the model was loaded or for this call."""
    return [*case.compiler.model_source.parameters, *case.parameters]


def _with_horizon(case: Case, design: Design) -> Case:
    """An end of the horizon that the class leaves unsaid is the experiment's."""
    flat = case.flat
    for symbol, setting in ((design.start_time, "StartTime"), (design.final_time, "StopTime")):
        spans = [flat.origins[i].span for family in flat.bindings for i in family.origins[family.targets == symbol]]
        is_unsaid = all(span and span.source.path == PREDEFINED_PATH for span in spans)
        is_chosen = flat.name_of(symbol) in given_names(case) or symbol in case.held or symbol in design.free
        if is_unsaid and not is_chosen and setting in flat.experiment:
            case = case.with_values(np.array([symbol]), np.array([flat.experiment[setting]]))
    return case


def _controls(case: Case) -> SymbolIds:
    """The top-level inputs, except one that has been given a value and no range to move in."""
    flat = case.flat
    inputs = case.inputs
    has_range = np.isfinite(case.attribute("min")[inputs] + case.attribute("max")[inputs])
    controls = inputs[np.isnan(case.values[inputs]) | has_range]
    not_real = controls[~flat.flagged("Real")[controls]]
    if not_real.size:
        message = f"a control must be Real, and {listing([flat.name_of(symbol) for symbol in not_real])} is not"
        raise EqdslError(message, flat.variable(not_real[0]).span, "give it a value, or relax it to a Real")
    return controls

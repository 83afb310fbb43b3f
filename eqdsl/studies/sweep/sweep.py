"""Solves a model at every point of a grid of parameter values."""

from __future__ import annotations

import math
import warnings
from collections.abc import Generator, Mapping, Sequence
from contextlib import closing, suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from eqdsl.base import limits
from eqdsl.base.arrays import Array
from eqdsl.base.diagnostics import Diagnostic, EqdslError, EqdslWarning, Interrupted, counted, note
from eqdsl.base.progress import Progress
from eqdsl.compiler.case import Case
from eqdsl.ir.model import FlatModel, Variable
from eqdsl.solve.nonlinear.steady import steady as solve_steady
from eqdsl.solve.transient.simulate import Settings, simulate
from eqdsl.studies.executors import recorded_warnings, run_tasks
from eqdsl.studies.sweep.axes import Axis, read_axis
from eqdsl.studies.sweep.sweep_result import Columns, Point, Steps, Sweep

# Enough batches to keep workers evenly busy and to lose little at Ctrl-C; each starts cold, so not more.
BATCHES_PER_JOB = 4
BATCHES_ON_CLUSTER = 64
LARGEST_BATCH = 250


@dataclass(frozen=True)
class Plan:
    """What to do at each point."""

    axes: list[Axis]
    steady: bool
    select: Sequence[str] | None
    settings: Settings

    def structure(self, steps: Steps) -> dict[str, Any]:
        pairs = zip(self.axes, steps, strict=True)
        return {axis.name: axis.value(step) for axis, step in pairs if axis.is_structural}


def sweep(
    case: Case,
    vary: Mapping[str, Any],
    *,
    steady: bool = False,
    select: Sequence[str] | None = None,
    settings: Settings | None = None,
    jobs: int = 1,
    scheduler: str | None = None,
) -> Sweep:
    """A point that fails records its error. If the sweep itself stops, the error's `result` has the rest."""
    plan = Plan([read_axis(case, *item) for item in vary.items()], steady, select, settings or Settings())
    _check(case, plan)
    route, done = _route(plan.axes), []
    in_order = jobs == 1 and not scheduler
    points = _walk(case, route, plan) if in_order else _share(case, route, plan, jobs, scheduler)
    try:
        with Progress(f"sweeping {counted(len(route), 'point')}") as progress, closing(points):
            for point in points:
                done.append(point)
                progress(len(done) / len(route))
    except (KeyboardInterrupt, EqdslError) as stop:
        error = stop if isinstance(stop, EqdslError) else Interrupted("")
        if isinstance(error, Interrupted):
            error = Interrupted(f"interrupted after {len(done)} of {counted(len(route), 'point')}")
        error.result = Sweep(case.flat.name, plan.axes, done) if done else None
        raise error from None
    return _reviewed(Sweep(case.flat.name, plan.axes, done))


def _check(case: Case, plan: Plan) -> None:
    if not plan.axes:
        raise EqdslError("a sweep needs a parameter to vary", None, 'give one, as in {"k": [1, 2, 3]}')
    varied = np.concatenate([case.flat.lookup(axis.name).ravel() for axis in plan.axes])
    symbols, counts = np.unique(varied, return_counts=True)
    if counts.max() > 1:
        raise EqdslError(f"'{case.flat.name_of(symbols[counts.argmax()])}' is varied twice", None, "name it once")
    count = math.prod(map(len, plan.axes))
    limits.check("sweep_points", count, "the number of points in this sweep")
    if not any(axis.is_structural for axis in plan.axes):
        width = len(case.flat.select(plan.select)[0])
        limits.check("output_size", count * width, "the number of values in this sweep")
    settings = plan.settings
    if not plan.steady and not case.flat.design:
        settings.resolved(case.flat)
    elif settings.signals or settings.stop_time is not None:
        what = "an optimization class" if case.flat.design else "a steady state"
        raise EqdslError(f"a sweep of {what} takes no stop time and no inputs", None, "leave them out")


def _route(axes: Sequence[Axis]) -> list[Steps]:
    """Every point, each next to the one before, and with as few changes of structure as can be."""
    order = sorted(range(len(axes)), key=lambda index: not axes[index].is_structural)
    route: list[Steps] = [()]
    for index in order:
        steps = range(len(axes[index]))
        route = [(*head, step) for row, head in enumerate(route) for step in steps[:: -1 if row % 2 else 1]]
    places = [order.index(index) for index in range(len(axes))]
    return [tuple(steps[place] for place in places) for steps in route]


def _extra(flat: FlatModel, plan: Plan) -> dict[str, Variable]:
    """What a point yields beside the model's variables."""
    if flat.design:
        return {"objective": Variable((), 0, 1)}
    may_end_early = not plan.steady and any(origin.role == "terminate" for origin in flat.origins)
    return {"time": Variable((), 0, 1, unit="s")} if may_end_early else {}


class Solver:
    """Solves the points that share one structure, each from the solution before."""

    def __init__(self, case: Case, plan: Plan, structure: dict[str, Any]) -> None:
        self.case = case.compiler.case({**case.parameters, **structure}) if structure else case
        self.plan, self.structure = plan, structure
        self.columns = Columns(self.case.flat, plan.select, _extra(self.case.flat, plan))
        self.tuned = [(i, self.case.flat.lookup(a.name)) for i, a in enumerate(plan.axes) if not a.is_structural]
        self.symbols = np.array([symbol for _, symbols in self.tuned for symbol in symbols.flat], int)
        self.guess: Any = None
        self.settings = plan.settings
        if signals := plan.settings.signals:  # another structure numbers its symbols differently
            inputs = np.array([self.case.flat.lookup(case.flat.name_of(symbol)) for symbol in signals.symbols])
            self.settings = replace(plan.settings, signals=replace(signals, symbols=inputs))

    def solve(self, steps: Steps) -> Array:
        values = [np.broadcast_to(self.plan.axes[i].values[steps[i]], s.shape).ravel() for i, s in self.tuned]
        case = self.case.with_values(self.symbols, np.concatenate(values)) if values else self.case
        if case.flat.design:
            return self._optimum(case)
        if not self.plan.steady:
            result = simulate(case, self.settings)
            return np.append(result.last(self.columns.symbols), [result.time[-1] for _ in self.columns.extra])
        self.guess = solve_steady(case, guess=self.guess)
        return self.guess.vector[self.columns.symbols]

    def _optimum(self, case: Case) -> Array:
        from eqdsl.studies.optimize.optimize import optimize

        settings = self.settings
        best = self.guess = optimize(case, intervals=settings.intervals, rtol=settings.rtol, guess=self.guess)
        values = {**best.values, **best.free}
        return np.array([*(values.get(name, np.nan) for name in self.columns.names), best.objective], float)


def _walk(case: Case, route: Sequence[Steps], plan: Plan) -> Generator[Point, None, None]:
    solver = None
    for steps in route:
        point, structure = Point(plan.axes, steps), plan.structure(steps)
        with recorded_warnings() as point.warnings:
            try:
                if solver is None or solver.structure != structure:
                    solver = Solver(case, plan, structure)
                point.numbers, point.columns = solver.solve(steps), solver.columns
            except Interrupted:
                raise
            except EqdslError as error:
                point.failure = error.diagnostics[0]
        yield point


def _batch(case: Case, route: Sequence[Steps], plan: Plan) -> list[Point]:
    return list(_walk(case, route, plan))


def _share(
    case: Case, route: Sequence[Steps], plan: Plan, jobs: int, scheduler: str | None
) -> Generator[Point, None, None]:
    count = BATCHES_ON_CLUSTER if scheduler else BATCHES_PER_JOB * max(jobs, 1)
    size = min(LARGEST_BATCH, math.ceil(len(route) / count))
    batches = [route[first : first + size] for first in range(0, len(route), size)]
    if scheduler:
        _read_every_class(case, route, plan)
    with closing(run_tasks(partial(_batch, plan=plan), case, batches, jobs, scheduler)) as outcomes:
        for index, outcome in outcomes:
            if isinstance(outcome, EqdslError):
                outcome = [Point(plan.axes, steps, failure=outcome.diagnostics[0]) for steps in batches[index]]
            yield from outcome


def _read_every_class(case: Case, route: Sequence[Steps], plan: Plan) -> None:
    """Workers get only the classes read here, and another structure may switch on another component."""
    structures = {repr(structure): structure for structure in map(plan.structure, route)}
    for structure in filter(None, structures.values()):
        with suppress(EqdslError):
            case.compiler.case({**case.parameters, **structure})


def _reviewed(result: Sweep) -> Sweep:
    """Gives each warning once, however many points caused it, and fails if no point succeeded."""
    alike: dict[Any, list[tuple[Point, Diagnostic]]] = {}
    for point in result.points:
        for key, diagnostic in {repr(d.span or d.message): d for d in point.warnings}.items():
            alike.setdefault(key, []).append((point, diagnostic))
    for (point, diagnostic), *others in alike.values():
        warnings.warn(EqdslWarning(_placed(diagnostic, point, len(others))), stacklevel=2)
    failed = [(point, point.failure) for point in result.points if point.failure]
    if len(failed) == len(result):
        error = EqdslError.of([_placed(failed[0][1], failed[0][0], 0), note("no point of the sweep succeeded")])
        error.result = result
        raise error
    if failed:
        point, cause = failed[0]
        message = f"{len(failed)} of {len(result)} points failed, the first at {point}: {cause.message}"
        warnings.warn(EqdslWarning(Diagnostic(message, cause.span, cause.remedy, severity="warning")), stacklevel=2)
    return result


def _placed(diagnostic: Diagnostic, point: Point, others: int) -> Diagnostic:
    more = f", and at {counted(others, 'other point')}" if others else ""
    return replace(diagnostic, message=f"{diagnostic.message} (at {point}{more})")

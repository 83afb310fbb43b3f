"""Solves a model at every point of a grid, of a table or of a sample."""

from __future__ import annotations

import itertools
import math
from collections.abc import Generator, Sequence
from contextlib import closing, suppress
from dataclasses import replace

import numpy as np

from eqdsl.base import limits
from eqdsl.base.arrays import join
from eqdsl.base.diagnostics import Diagnostic, EqdslError, Interrupted, counted, issue_warning, note, warn
from eqdsl.base.progress import Progress
from eqdsl.compiler.case import Case
from eqdsl.results.statistics import refuse_statistics, split_statistics
from eqdsl.results.sweep import Axis, Columns, Index, Point, Spacing, SweptPoints, shape_of
from eqdsl.studies import executors
from eqdsl.studies.sweep.points import BatchSolver, Outcome, Plan

# Enough batches to keep the workers evenly busy. Each must first find its way to its points, so not more.
BATCHES_PER_JOB = 4
BATCHES_ON_CLUSTER = 64
LARGEST_BATCH = 250


def sweep(case: Case, plan: Plan, jobs: int = 1, scheduler: str | None = None) -> SweptPoints:
    """A point that fails records its error. If the sweep itself stops, the error's `result` has the finished points."""
    _check(case, plan)
    route = _route(plan.axes)
    points = _solve(case, plan, route, jobs, scheduler)
    done: list[Point] = []
    try:
        with Progress(f"sweeping {counted(len(route), 'point')}") as progress, closing(points):
            for point in points:
                done.append(point)
                progress(len(done) / len(route))
    except (KeyboardInterrupt, EqdslError) as stop:
        error: EqdslError = Interrupted(f"interrupted after {len(done)} of {counted(len(route), 'point')}")
        if isinstance(stop, EqdslError) and not isinstance(stop, Interrupted):
            error = stop
        if done:
            error.result = SweptPoints(case.flat.name, plan.axes, done)
            _issue_warnings(error.result)
        raise error from None
    swept = SweptPoints(case.flat.name, plan.axes, done)
    _issue_warnings(swept)
    _report_failures(swept)
    return swept


def _check(case: Case, plan: Plan) -> None:
    flat = case.flat
    if not plan.axes:
        raise EqdslError("a sweep needs a parameter to vary", None, 'give one, as in {"k": [1, 2, 3]}')
    varied = join(flat.lookup(axis.name) for axis in plan.axes if not axis.names_files)
    symbols, counts = np.unique(varied, return_counts=True)
    if counts.max(initial=0) > 1:
        raise EqdslError(f"'{flat.name_of(symbols[counts.argmax()])}' is varied twice", None, "name it once")
    count = math.prod(shape_of(plan.axes))
    limits.check("sweep_points", count, "the number of points in this sweep")
    if not any(axis.is_structural for axis in plan.axes):
        names, _ = flat.select(split_statistics(flat, plan.select)[0])
        limits.check("output_size", count * len(names), "the number of values in this sweep")

    settings = plan.settings
    is_at_rest = flat.design.static if flat.design else plan.steady
    if is_at_rest:
        refuse_statistics(flat, plan.select, "at a steady state")
    if not plan.steady and not flat.design:
        settings.resolved(flat)
    elif settings.signals or settings.stop_time is not None or settings.initial or settings.solver:
        what = "an optimization class" if flat.design else "a steady state"
        message = f"a sweep of {what} takes no stop time, inputs, initial state or solver"
        raise EqdslError(message, None, "leave them out")


def _route(axes: Sequence[Axis]) -> list[Index]:
    """Every point, with the dimensions that change the structure outermost, so that each is compiled once."""
    shape = shape_of(axes)
    structural = {axis.dimension for axis in axes if axis.is_structural}
    on_lines = {axis.dimension for axis in axes if axis.spacing is Spacing.GRID}
    order = sorted(range(len(shape)), key=lambda dimension: (dimension not in structural, dimension in on_lines))
    places = np.argsort(order).tolist()
    in_order = itertools.product(*(range(shape[dimension]) for dimension in order))
    return [tuple(positions[place] for place in places) for positions in in_order]


def _solve(
    case: Case, plan: Plan, route: list[Index], jobs: int, scheduler: str | None
) -> Generator[Point, None, None]:
    solver = BatchSolver(plan)
    if scheduler:
        _read_every_class(case, plan, route)
    elif jobs > 1 and executors.FORKS and plan.steady and not case.flat.design:
        # The workers then inherit the compiled equations and the first solution.
        (first,) = solver(case, route[:1])
        yield _point(plan, first, first.columns)
        route = route[1:]

    size = max(1, len(route))
    if scheduler or jobs > 1:
        count = BATCHES_ON_CLUSTER if scheduler else BATCHES_PER_JOB * jobs
        size = min(LARGEST_BATCH, math.ceil(size / count))
    batches = [route[first : first + size] for first in range(0, len(route), size)]
    columns: dict[int, Columns | None] = {}  # the latest of each batch
    with closing(executors.stream_tasks(solver, case, batches, jobs, scheduler)) as outcomes:
        for number, outcome in outcomes:
            if isinstance(outcome, EqdslError):
                yield from (Point(plan.axes, index, failure=outcome.diagnostics[0]) for index in batches[number])
            else:
                columns[number] = outcome.columns or columns.get(number)
                yield _point(plan, outcome, columns[number])


def _point(plan: Plan, outcome: Outcome, columns: Columns | None) -> Point:
    if outcome.failure:
        return Point(plan.axes, outcome.position, failure=outcome.failure, warnings=outcome.warnings)
    return Point(plan.axes, outcome.position, columns, outcome.numbers, warnings=outcome.warnings)


def _read_every_class(case: Case, plan: Plan, route: Sequence[Index]) -> None:
    """Workers get only the classes read here, and another structure may switch on another component."""
    structures = {repr(structure): structure for structure in map(plan.structure, route) if structure}
    for structure in structures.values():
        with suppress(EqdslError):
            case.compiler.case({**case.parameters, **structure})


def _issue_warnings(swept: SweptPoints) -> None:
    """Each one once, however many points caused it."""
    alike: dict[tuple[str, str], list[tuple[Point, Diagnostic]]] = {}
    for point in swept.points:
        for kind, diagnostic in {_kind(diagnostic): diagnostic for diagnostic in point.warnings}.items():
            alike.setdefault(kind, []).append((point, diagnostic))
    for (point, diagnostic), *others in alike.values():
        issue_warning(_placed(diagnostic, point, len(others)))


def _kind(diagnostic: Diagnostic) -> tuple[str, str]:
    """Warnings of one kind differ in their numbers, and in the element of an array that they name."""
    return repr(diagnostic.span), diagnostic.remedy or ("" if diagnostic.span else diagnostic.message)


def _report_failures(swept: SweptPoints) -> None:
    failed = [(point, point.failure) for point in swept.points if point.failure]
    if not failed:
        return
    point, cause = failed[0]
    if len(failed) == len(swept):
        error = EqdslError.of([_placed(cause, point, 0), note("no point of the sweep succeeded")])
        error.result = swept
        raise error
    warn(
        f"{len(failed)} of {len(swept)} points failed, the first at {point}: {cause.message}", cause.span, cause.remedy
    )


def _placed(diagnostic: Diagnostic, point: Point, others: int) -> Diagnostic:
    place = f"at {point}"
    if others:
        place += f", and at {counted(others, 'other point')}"
    return replace(diagnostic, message=f"{diagnostic.message} ({place})")

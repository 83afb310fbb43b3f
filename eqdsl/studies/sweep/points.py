"""Solves the points of a sweep one after another, here or in a worker."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from eqdsl.backend.kernel import exclusive
from eqdsl.base.arrays import Values, join
from eqdsl.base.diagnostics import Diagnostic, EqdslError, Interrupted, held_warnings
from eqdsl.base.log import logger
from eqdsl.compiler.case import Case
from eqdsl.ir.model import OriginRole, Variable
from eqdsl.results.statistics import split_statistics, statistic_variable
from eqdsl.results.sweep import Axis, Columns, Index
from eqdsl.solve.settings import Settings
from eqdsl.studies.sweep.branches import Branches

OBJECTIVE = Variable((), 0, 1)
END_TIME = Variable((), 0, 1, unit="s")


@dataclass(frozen=True)
class Plan:
    """What to do at each point."""

    axes: list[Axis]
    steady: bool
    select: Sequence[str] | None
    settings: Settings

    def structure(self, index: Index) -> dict[str, Any]:
        """The parameters that need a compilation of their own."""
        return {axis.name: axis.value(index[axis.dimension]) for axis in self.axes if axis.is_structural}


class Outcome(NamedTuple):
    """What is sent back of one point."""

    position: Index
    numbers: Values | None
    columns: Columns | None  # None while they are those of the point before, in the same batch
    failure: Diagnostic | None
    warnings: list[Diagnostic]


class BatchSolver:
    """Keeps its last solution from one batch to the next."""

    def __init__(self, plan: Plan) -> None:
        self.plan = plan
        self._solver: PointSolver | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return BatchSolver, (self.plan,)

    def __call__(self, case: Case, batch: Sequence[Index]) -> Iterator[Outcome]:
        sent_columns = None
        for index in batch:
            with exclusive(), held_warnings() as warnings:
                try:
                    solver = self._solver_for(case, self.plan.structure(index))
                    numbers = solver.solve(index)
                except Interrupted:
                    raise
                except EqdslError as error:
                    outcome = Outcome(index, None, None, error.diagnostics[0], warnings)
                else:
                    columns = None if solver.columns is sent_columns else solver.columns
                    sent_columns = solver.columns
                    outcome = Outcome(index, numbers, columns, None, warnings)
            yield outcome

    def _solver_for(self, case: Case, structure: dict[str, Any]) -> PointSolver:
        if self._solver is None or self._solver.structure != structure:
            self._solver = PointSolver(case, self.plan, structure)
        return self._solver


class PointSolver:
    """Solves the points that share one structure."""

    def __init__(self, case: Case, plan: Plan, structure: dict[str, Any]) -> None:
        self.plan = plan
        self.structure = structure
        self.case = case.compiler.case({**case.parameters, **structure}) if structure else case
        flat = self.case.flat
        self.settings = plan.settings
        signals = plan.settings.signals
        if signals:  # another structure numbers its symbols differently
            inputs = join(flat.lookup(case.flat.name_of(symbol)) for symbol in signals.symbols)
            self.settings = replace(plan.settings, signals=replace(signals, symbols=inputs))

        ordinary, self._statistics = split_statistics(flat, plan.select)
        extra = {name: statistic_variable(flat, statistic) for name, statistic in self._statistics.items()}
        if flat.design:
            extra["objective"] = OBJECTIVE
        elif not plan.steady and any(origin.role == OriginRole.TERMINATE for origin in flat.origins):
            extra["time"] = END_TIME
        self.columns = Columns(flat, ordinary, extra)
        self._tuned = [(axis, flat.lookup(axis.name)) for axis in plan.axes if not axis.is_structural]
        self._tuned_symbols = join(symbols for _, symbols in self._tuned)
        self._last_optimum: Any = None

    def solve(self, index: Index) -> Values:
        """The numbers for `columns`."""
        if self.case.flat.design:
            return self._optimise(self.case_at(index))
        if self.plan.steady:
            return self._branches.solve(index).vector[self.columns.symbols]
        return self._simulate(self.case_at(index))

    def case_at(self, index: Index) -> Case:
        numbers = (np.full(symbols.shape, axis.values[index[axis.dimension]]) for axis, symbols in self._tuned)
        return self.case.with_values(self._tuned_symbols, join(numbers, float))

    @cached_property
    def _branches(self) -> Branches:
        return Branches(self.case, self.plan.axes, self.case_at)

    def _simulate(self, case: Case) -> Values:
        from eqdsl.export.native import simulator_for

        simulate = simulator_for(self.settings)
        run = simulate(case, self.settings, self.plan.select if self._statistics else None)
        numbers = [run.last(self.columns.symbols), run.statistics(list(self._statistics.values()))]
        if self.columns.extra.get("time") is END_TIME:
            numbers.append(run.time[-1:])
        return join(numbers, float)

    def _optimise(self, case: Case) -> Values:
        """From the optimum of the point before. A point fails only if it would also fail alone."""
        from eqdsl.studies.optimize.optimize import optimize

        search = partial(optimize, case, intervals=self.settings.intervals, rtol=self.settings.rtol)
        try:
            best = search(guess=self._last_optimum)
        except EqdslError as error:
            if self._last_optimum is None or isinstance(error, Interrupted):
                raise
            logger.info("searching again from the model's own start")
            best = search()
        self._last_optimum = best
        values = {**best.values, **best.free, "objective": best.objective}
        numbers = [values.get(name, np.nan) for name in self.columns.places]
        if self._statistics:
            count = len(self.columns.names)
            numbers[count : count + len(self._statistics)] = best.result.statistics(list(self._statistics.values()))
        return np.array(numbers, float)

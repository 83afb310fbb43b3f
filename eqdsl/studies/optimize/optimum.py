"""The outcome of an optimisation, as tables and JSON."""

from __future__ import annotations

import math
import os
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from eqdsl.base.arrays import Array
from eqdsl.base.diagnostics import counted
from eqdsl.base.quantities import display, display_unit, number, quantity, value_text
from eqdsl.ir.model import Kind, Variable
from eqdsl.report import figures
from eqdsl.report.table import Report, Table, json_ready
from eqdsl.results.selection import overview
from eqdsl.results.simulation import Result, SteadyState, assumed_table
from eqdsl.studies.optimize.constraints import PLAIN, Definitions, Limit
from eqdsl.studies.optimize.problem import Problem
from eqdsl.studies.optimize.replay import Replay
from eqdsl.studies.optimize.search import Solution

MAX_ROWS = 30
MAX_RESULTS = 12


class Standing(NamedTuple):
    """A constraint or a bound at the optimum. `slope` is the derivative of the objective by the `limit`."""

    name: str
    value: float
    limit: float
    binds: bool
    slope: float


@dataclass(frozen=True, eq=False, repr=False)
class Optimum(Report):
    problem: Problem
    start: Array
    before: Replay | None  # None if the model fails at the start
    after: Replay
    solution: Solution
    owners: Array
    method: str
    objectives: list[float]  # from each start; NaN where a search failed

    @property
    def objective(self) -> float:
        return self.after.objective

    @property
    def free(self) -> dict[str, float]:
        return self._named(self.problem.free, self.problem.split(self.after.choice)[0].tolist())

    @property
    def controls(self) -> dict[str, Array]:
        """Each control's value in each interval between the `control_times`."""
        return self._named(self.problem.controls, self.problem.split(self.after.choice)[1])

    @property
    def control_times(self) -> Array:
        return np.linspace(*self.problem.horizon(self.after.case), self.problem.intervals + 1)

    @property
    def result(self) -> SteadyState | Result:
        """The steady state or the simulation at the optimum."""
        return self.after.result

    @property
    def values(self) -> dict[str, float]:
        return self.result.values

    def __getitem__(self, name: str) -> Any:
        return self.result[name]

    @cached_property
    def constraints(self) -> list[Standing]:
        found = []
        for index, limit in enumerate(self.problem.limits):
            price = float(self.solution.row_prices[self.owners == index].sum())
            binds = price != 0 or limit.operator == "="
            found.append(Standing(limit.name, *self.after.closest(limit)[:2], binds, -limit.sign * price))
        return found

    @property
    def bounds(self) -> list[Standing]:
        """Those of the free parameters and controls that bind."""
        return [standing for _, standing in self._bounds]

    @cached_property
    def _bounds(self) -> list[tuple[int, Standing]]:
        problem, found = self.problem, []
        prices = self.solution.bound_prices[: len(problem.symbols)]
        for symbol in dict.fromkeys(problem.symbols[prices != 0].tolist()):
            for sign, text, bounds in zip((-1, 1), (">= its min", "<= its max"), problem.bounds, strict=True):
                held = np.flatnonzero((problem.symbols == symbol) & (sign * prices > 0))
                if len(held):
                    name, bound = f"{problem.flat.name_of(symbol)} {text}", float(bounds[held[0]])
                    found.append((symbol, Standing(name, bound, bound, True, -float(prices[held].sum()))))
        return found

    @cached_property
    def goal(self) -> tuple[str, Variable]:
        """The objective as written, and a variable with its unit."""
        flat, design = self.problem.flat, self.problem.design
        texts = [design.objective_span.text] if design.objective_span else []
        if design.integrand is None and design.objective is not None:
            return texts[0], Definitions(flat, design).shown_as(design.objective) or PLAIN
        span = flat.variable(self.problem.terms[-1]).span
        return " + ".join([*texts, f"the integral of {span.text if span else '...'}"]), PLAIN

    def _named(self, symbols: Array, values: Any) -> dict[str, Any]:
        return dict(zip(map(self.problem.flat.name_of, symbols), values, strict=True))

    def to_json(self) -> dict[str, Any]:
        data = {"objective": self.objective, "free": self.free, "values": self.values}
        data["constraints"] = [standing._asdict() for standing in self.constraints + self.bounds]
        if self.controls:
            data["controls"] = {"time": self.control_times, **self.controls}
        return json_ready(data)

    def records(self) -> tuple[list[str], Any]:
        return self.result.records()

    def plot(self, path: str | os.PathLike[str] | None = None) -> Any:
        from eqdsl.studies.optimize import optimum_figure

        return figures.save(optimum_figure.draw(self), path)

    def tables(self) -> list[Table]:
        tables = [self._choice_table(), self._limit_table(), self._result_table()]
        assumed = assumed_table(self.problem.flat, getattr(self.result, "assumed", ()))
        return [self._summary(), *(table for table in tables if table.rows), *assumed]

    def _summary(self) -> Table:
        (name, shown_as), flat = self.goal, self.problem.flat
        start = f", from {quantity(self.before.objective, shown_as)} at the start" if self.before else ""
        lines = [f"Found in {counted(len(self.solution.path), 'iteration')} {self.method}."]
        if not self.problem.design.static:
            first, last = map(number, self.problem.horizon(self.after.case))
            lines.append(f"The horizon runs from {first} s to {last} s.")
        if len(self.objectives) > 1:
            found = np.array(self.objectives)
            same = int((found <= np.nanmin(found) + 1e-4 * self.solution.scales.values[0]).sum())
            failed = int(np.isnan(found).sum())
            others = f"{len(found) - same - failed} ended at a worse optimum and {failed} failed"
            lines.append(f"Of {len(found)} starts, {same} ended here, {others}.")
        return Table(f"{flat.name}: {name} = {quantity(self.objective, shown_as)}{start}", note="\n".join(lines))

    def _choice_table(self) -> Table:
        problem, rows = self.problem, []
        columns = self.start, self.after.choice, *problem.bounds
        symbols = [*problem.free, *problem.controls]
        for symbol in symbols[:MAX_ROWS]:
            variable, own = problem.flat.variable(symbol), problem.symbols == symbol
            texts = [_range_text(column[own], variable) for column in columns]
            rows.append([problem.flat.name_of(symbol), *texts, display_unit(variable), variable.description])
        note = f"--json gives all {len(symbols):,}." if len(rows) < len(symbols) else ""
        return Table("Free", ["name", "start", "optimum", "min", "max", "unit", "description"], rows, note)

    def _limit_table(self) -> Table:
        rows = [self._limit_row(*pair) for pair in zip(self.problem.limits, self.constraints, strict=True)]
        for symbol, bound in self._bounds:
            variable = self.problem.flat.variable(symbol)
            limit, size = (
                value_text(bound.limit, variable),
                abs(self.after.choice[self.problem.symbols == symbol]),
            )
            gain = self._gain(bound, variable, size.max())
            rows.append([bound.name, "", limit, limit, display_unit(variable), "binds", *gain])
        note = ""
        if len(rows) > MAX_ROWS:
            note = f"--json gives all {len(rows):,}."
            rows = sorted(rows, key=lambda row: not row[5])[:MAX_ROWS]
        header = ["constraint", "start", "optimum", "limit", "unit", "", "moving it by", "would gain"]
        return Table("Constraints", header, rows, note)

    def _limit_row(self, limit: Limit, standing: Standing) -> list[str]:
        start = self.before.closest(limit)[0] if self.before else math.nan
        size = max(abs(np.nan_to_num(start)), abs(self.after.series([limit.left])).max())
        value = 0.0 if abs(standing.value) < 1e-7 * size else standing.value
        texts = [value_text(value, limit.shown_as) for value in (start, value, standing.limit)]
        gain = self._gain(standing, limit.shown_as, size) if standing.slope else ["", ""]
        return [limit.name, *texts, display_unit(limit.shown_as), "binds" if standing.binds else "", *gain]

    def _gain(self, standing: Standing, variable: Variable, size: float) -> list[str]:
        """A round step of the limit, near 1 % of it, and the fall in the objective to first order."""
        per_unit = display(1.0, variable, difference=True)
        size = abs(standing.limit) or (size if size > 1e-6 else 1)
        step = -math.copysign(10 ** round(math.log10(0.01 * size * per_unit) - 0.25), standing.slope)
        gain = quantity(-standing.slope * step / per_unit, self.goal[1], difference=True, digits=3)
        return [f"{'+' * (step > 0)}{number(step)} {display_unit(variable)}".rstrip(), gain]

    def _result_table(self) -> Table:
        flat = self.problem.flat
        symbols = overview(flat, None)[0]
        symbols = symbols[~np.isin(flat.kinds[symbols], (Kind.PARAMETER, Kind.INPUT))][:MAX_RESULTS]
        starts = self.before.series(symbols)[:, -1] if self.before else np.full(len(symbols), np.nan)
        rows = []
        for symbol, *values in zip(symbols, starts, self.after.series(symbols)[:, -1], strict=True):
            variable = flat.variable(symbol)
            texts = [value_text(value, variable) for value in values]
            rows.append([flat.name_of(symbol), *texts, display_unit(variable), variable.description])
        title = "Results" if self.problem.design.static else "Results at finalTime"
        return Table(title, ["name", "start", "optimum", "unit", "description"], rows)


def _range_text(values: Array, variable: Variable) -> str:
    if np.isinf(values).any():
        return ""
    values = np.where(abs(values) < 1e-6 * abs(values).max(), 0, values)
    ends = [value_text(end, variable, digits=6 if len(values) == 1 else 4) for end in (values.min(), values.max())]
    return " to ".join(dict.fromkeys(ends))

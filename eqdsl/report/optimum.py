"""An optimum's tables, JSON and plot."""

from __future__ import annotations

import math
import os
from functools import cached_property
from typing import Any

import numpy as np

from eqdsl.base.arrays import Values
from eqdsl.base.diagnostics import counted
from eqdsl.base.quantities import display, display_unit, number, quantity, value_text
from eqdsl.ir.model import Kind, Variable
from eqdsl.report.plots import figures
from eqdsl.report.result import Report
from eqdsl.report.simulation import Result, assumed_table
from eqdsl.report.steady import SteadyState
from eqdsl.report.table import Table, json_ready
from eqdsl.results.selection import overview
from eqdsl.results.simulation import Simulation
from eqdsl.studies.optimize.constraints import ScalarConstraint
from eqdsl.studies.optimize.optimum import DesignOutcome, Standing

MAX_ROWS = 30
MAX_RESULTS = 12
SAME_OPTIMUM = 1e-4  # between two starts, as a share of the objective's scale
NOISE = 1e-6  # a value this small beside the others of its kind is shown as zero


class Optimum(Report):
    """What `Model.optimize` returns. All numbers are in SI units. `optimum["x"]` is `optimum.result["x"]`.

    Attributes:
        objective: The value of the objective, as it is written in the class.
        free: The value of each free parameter.
        controls: Each control's value in each interval between the `control_times`.
        constraints: For each constraint, its `name`, `value` and `limit`, whether it `binds`, and its `slope`: the
            derivative of the objective with respect to the limit.
        bounds: The same for each min and max of a free parameter or control that binds.
        start: The values from which the search began: those of `free`, then those of `controls`.
        objectives: The objective that each start led to; NaN where a search failed.
        interrupted: True if this is no optimum, but the best point before Ctrl-C.
    """

    def __init__(self, outcome: DesignOutcome) -> None:
        self._outcome = outcome
        self.problem = outcome.problem
        self.objective = outcome.objective
        self.free = outcome.free
        self.controls = outcome.controls
        self.constraints = outcome.constraints
        self.bounds = [standing for _, standing in outcome.bounds]
        self.start = outcome.start
        self.objectives = outcome.objectives
        self.interrupted = outcome.candidate is None
        self.method = outcome.candidate.method if outcome.candidate else ""
        self.goal = outcome.goal

    @property
    def control_times(self) -> Values:
        """The ends of the intervals."""
        return np.linspace(*self.problem.horizon(self._outcome.after.case), self.problem.intervals + 1)

    @cached_property
    def result(self) -> SteadyState | Result:
        """The steady state or the simulation at the optimum."""
        solution = self._outcome.after.result
        if isinstance(solution, Simulation):
            return Result(solution)
        return SteadyState(solution, None)

    @property
    def values(self) -> dict[str, float]:
        """Every variable and parameter; over time, at the end."""
        return self.result.values

    def __getitem__(self, name: str) -> Any:
        return self.result[name]

    def to_json(self) -> dict[str, Any]:
        """What `--json` prints."""
        data = {"objective": self.objective, "free": self.free, "values": self.values}
        data["constraints"] = [standing._asdict() for standing in self.constraints + self.bounds]
        if self.controls:
            data["controls"] = {"time": self.control_times, **self.controls}
        if self.interrupted:
            data["interrupted"] = True
        return json_ready(data)

    def records(self) -> tuple[list[str], Any]:
        """Those of `result`."""
        return self.result.records()

    def plot(self, path: str | os.PathLike[str] | None = None) -> Any:
        """A matplotlib figure: a map of the design space if the problem is static, else the course over time.

        Args:
            path: A .png, .svg or .pdf file to write it to.
        """
        from eqdsl.report.plots import design_map, optimum

        draw = design_map.draw if self.problem.design.static else optimum.draw
        return figures.save(draw(self._outcome, self._headline(digits=5)), path)

    def tables(self) -> list[Table]:
        """What is printed."""
        tables = [self._choice_table(), self._constraint_table(), self._result_table()]
        assumed = assumed_table(self.problem.flat, getattr(self.result, "assumed", ()))
        return [self._summary(), *(table for table in tables if table.rows), *assumed]

    def _headline(self, digits: int = 6) -> str:
        name, shown_as = self.goal
        state = ", interrupted" if self.interrupted else ""
        return f"{self.problem.flat.name}{state}: {name} = {quantity(self.objective, shown_as, digits=digits)}"

    def _summary(self) -> Table:
        outcome = self._outcome
        title = self._headline()
        if outcome.before:
            title += f", from {quantity(outcome.before.objective, self.goal[1])} at the start"
        iterations = counted(outcome.iterations, "iteration")
        candidate = outcome.candidate
        if candidate is None:
            lines = [f"This is only the best point after {iterations}, and it may break a constraint."]
        elif candidate.tally:
            how = "trying" if candidate.tally.tried_all else "branch and bound over"
            lines = [f"Found {self.method}, by {how} {counted(candidate.tally.solved, 'case')} of the whole numbers."]
        else:
            lines = [f"Found in {iterations} {self.method}."]
        if not self.problem.design.static:
            first, last = map(number, self.problem.horizon(outcome.after.case))
            lines.append(f"The horizon runs from {first} s to {last} s.")
        if candidate and len(self.objectives) > 1:
            costs = self.problem.direction * np.array(self.objectives)
            same = int((costs <= np.nanmin(costs) + SAME_OPTIMUM * candidate.solution.scales.objective).sum())
            failed = int(np.isnan(costs).sum())
            others = f"{len(costs) - same - failed} ended at a worse optimum and {failed} failed"
            lines.append(f"Of {len(costs)} starts, {same} ended here, {others}.")
        return Table(title, note="\n".join(lines))

    def _choice_table(self) -> Table:
        problem = self.problem
        columns = [self.start, self._outcome.after.choice, *problem.bounds]
        symbols = [*problem.free, *problem.controls]
        rows = []
        for symbol in symbols[:MAX_ROWS]:
            variable = problem.flat.variable(symbol)
            texts = [_range_text(column[problem.symbols == symbol], variable) for column in columns]
            rows.append([problem.flat.name_of(symbol), *texts, display_unit(variable), variable.description])
        note = f"--json gives all {len(symbols):,}." if len(rows) < len(symbols) else ""
        return Table("Free", ["name", "start", self._outcome.label, "min", "max", "unit", "description"], rows, note)

    def _constraint_table(self) -> Table:
        pairs = zip(self.problem.constraints, self.constraints, strict=True)
        rows = [(standing.binds, self._constraint_row(constraint, standing)) for constraint, standing in pairs]
        rows += [(True, self._bound_row(symbol, standing)) for symbol, standing in self._outcome.bounds]
        note = ""
        if len(rows) > MAX_ROWS:
            note = f"--json gives all {len(rows):,}."
            rows = sorted(rows, key=lambda row: not row[0])[:MAX_ROWS]
        header = ["constraint", "start", self._outcome.label, "limit", "unit", "", "moving it by", "would gain"]
        return Table("Constraints", header, [cells for _, cells in rows], note)

    def _constraint_row(self, constraint: ScalarConstraint, standing: Standing) -> list[str]:
        before = self._outcome.before
        variable = constraint.shown_as
        start = before.approach(constraint).left if before else math.nan
        size = max(abs(np.nan_to_num(start)), abs(self._outcome.after.series([constraint.left])).max())
        value = 0.0 if abs(standing.value) < 0.1 * NOISE * size else standing.value
        texts = [value_text(each, variable) for each in (start, value, standing.limit)]
        if self.interrupted:
            state = "broken" if constraint.excess(standing.value, standing.limit) > NOISE * size else ""
        else:
            state = "binds" if standing.binds else ""
        return [constraint.name, *texts, display_unit(variable), state, *self._gain(standing, variable, size)]

    def _bound_row(self, symbol: int, standing: Standing) -> list[str]:
        variable = self.problem.flat.variable(symbol)
        limit = value_text(standing.limit, variable)
        size = abs(self._outcome.after.choice[self.problem.symbols == symbol]).max()
        return [standing.name, "", limit, limit, display_unit(variable), "binds", *self._gain(standing, variable, size)]

    def _gain(self, standing: Standing, variable: Variable, size: float) -> list[str]:
        """A round step of the limit, near 1 % of it, and how much the objective would improve, to first order."""
        if not standing.slope:
            return ["", ""]
        per_unit = display(1.0, variable, difference=True)
        reference = abs(standing.limit) or (size if size > NOISE else 1)
        length = 10 ** round(math.log10(0.01 * reference * per_unit) - 0.25)
        sign = "-" if self.problem.direction * standing.slope > 0 else "+"
        gain = quantity(abs(standing.slope) * length / per_unit, self.goal[1], difference=True, digits=3)
        return [f"{sign}{number(length)} {display_unit(variable)}".rstrip(), gain]

    def _result_table(self) -> Table:
        outcome = self._outcome
        flat = self.problem.flat
        symbols = overview(flat, None)[0]
        symbols = symbols[~np.isin(flat.kinds[symbols], (Kind.PARAMETER, Kind.INPUT))][:MAX_RESULTS]
        starts = outcome.before.series(symbols)[:, -1] if outcome.before else np.full(len(symbols), np.nan)
        rows = []
        for symbol, *values in zip(symbols, starts, outcome.after.series(symbols)[:, -1], strict=True):
            variable = flat.variable(symbol)
            texts = [value_text(value, variable) for value in values]
            rows.append([flat.name_of(symbol), *texts, display_unit(variable), variable.description])
        title = "Results" if self.problem.design.static else "Results at finalTime"
        return Table(title, ["name", "start", outcome.label, "unit", "description"], rows)


def _range_text(values: Values, variable: Variable) -> str:
    """One value of a parameter, or the lowest and highest of a control."""
    if np.isinf(values).any():
        return ""
    values = np.where(abs(values) < NOISE * abs(values).max(), 0, values)
    digits = 6 if len(values) == 1 else 4
    ends = [value_text(end, variable, digits=digits) for end in (values.min(), values.max())]
    return " to ".join(dict.fromkeys(ends))

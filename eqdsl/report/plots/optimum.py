"""The picture of an optimum over time: a panel for each control, each path constraint and each unit."""

from __future__ import annotations

from typing import Any

import numpy as np

from eqdsl.base.quantities import display
from eqdsl.ir.model import Kind, Variable
from eqdsl.report.plots import figures
from eqdsl.results.selection import overview
from eqdsl.studies.optimize.constraints import Definitions, ScalarConstraint
from eqdsl.studies.optimize.optimum import DesignOutcome

MAX_PANELS = 9
MAX_OF_ONE_KIND = 3  # panels for controls, and for constraints
LIMIT_LINE = {"color": "#c8372d", "linewidth": 1.1, "linestyle": ":"}
START_LINE = {"linestyle": "--", "linewidth": 0.9, "alpha": 0.6}


def draw(outcome: DesignOutcome, title: str) -> Any:
    return _Course(outcome).draw(f"{title} (dashed: the start)" if outcome.before else title)


class _Course:
    def __init__(self, outcome: DesignOutcome) -> None:
        self.outcome = outcome
        self.problem = outcome.problem
        self.flat = outcome.problem.flat
        self.unit = figures.time_unit(float(np.ptp(outcome.after.run.time)))
        self.time = outcome.after.run.time / self.unit.seconds
        self._symbols: dict[str, int] = {}  # of the curves, by name

    def draw(self, title: str) -> Any:
        flat = self.flat
        controls = self.problem.controls[:MAX_OF_ONE_KIND]
        pairs = zip(self.problem.constraints, self.outcome.constraints, strict=True)
        binding_first = sorted(pairs, key=lambda pair: not pair[1].binds)
        paths = [constraint for constraint, _ in binding_first if constraint.along_path][:MAX_OF_ONE_KIND]
        symbols = overview(flat, None)[0]
        symbols = symbols[(flat.kinds[symbols] == Kind.CONTINUOUS) & flat.flagged("Real")[symbols]]
        definitions = Definitions(flat, self.problem.design)
        limited = [definitions.variable_behind(constraint.left) for constraint in paths]
        groups = figures.by_unit([self._curve(symbol) for symbol in symbols if symbol not in limited])
        groups = groups[: MAX_PANELS - len(controls) - len(paths)]

        figure, axes = figures.panels(len(controls) + len(paths) + len(groups), title)
        free_axes = iter(axes)
        for symbol in controls:
            self._control(next(free_axes), symbol)
        for constraint in paths:
            self._path_constraint(next(free_axes), constraint)
        for group in groups:
            self._with_start(next(free_axes), group)
        return figure

    def _curve(self, symbol: int, name: str | None = None, variable: Variable | None = None) -> figures.Curve:
        name = self.flat.name_of(symbol) if name is None else name
        self._symbols[name] = symbol
        return figures.Curve(name, self.outcome.after.series([symbol])[0], variable or self.flat.variable(symbol))

    def _with_start(self, ax: Any, curves: list[figures.Curve]) -> None:
        """The optimum sets the axes, since the start may be far off."""
        figures.draw(ax, self.time, curves, self.unit.label)
        before = self.outcome.before
        if before is None:
            return
        x_limits = ax.get_xlim()
        low, high = ax.get_ylim()
        for line, curve in zip(list(ax.lines), curves, strict=True):
            values = display(before.series([self._symbols[curve.name]])[0], curve.variable)
            ax.plot(before.run.time / self.unit.seconds, values, color=line.get_color(), **START_LINE)
        lowest, highest = ax.get_ylim()
        height = high - low
        ax.set(xlim=x_limits, ylim=(max(lowest, low - height), min(highest, high + height)))

    def _control(self, ax: Any, symbol: int) -> None:
        self._with_start(ax, [self._curve(symbol)])
        for bounds in self.problem.bounds:
            bound = bounds[self.problem.symbols == symbol][0]
            if np.isfinite(bound):
                ax.axhline(display(bound, self.flat.variable(symbol)), **LIMIT_LINE)

    def _path_constraint(self, ax: Any, constraint: ScalarConstraint) -> None:
        self._with_start(ax, [self._curve(constraint.left, "", constraint.shown_as)])
        limit = display(self.outcome.after.sides(constraint)[1], constraint.shown_as)
        low, high = ax.get_ylim()
        ax.plot(self.time, limit, **LIMIT_LINE)
        margin = 0.05 * (high - low)
        ax.set_ylim(min(low, limit.min() - margin), max(high, limit.max() + margin))
        ax.set_title(constraint.name, fontsize=10, parse_math=False)

"""The picture of a static optimum: the design space, the free parameters in their ranges, and the constraints' room."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from eqdsl.base.arrays import Values
from eqdsl.base.quantities import display, heading, quantity
from eqdsl.ir.model import Variable
from eqdsl.report.plots import figures
from eqdsl.studies.optimize.landscape import Landscape
from eqdsl.studies.optimize.nlp.ipopt import MAX_RECORDED
from eqdsl.studies.optimize.optimum import DesignOutcome
from eqdsl.studies.parameters import setting_texts

MAP_POINTS = 25  # along each axis
COARSE_MAP_POINTS = 13  # for a large model
CURVE_POINTS = 250
MAX_BARS = 10
INFEASIBLE = "#f0f0f0"
BLUE = "#1f5fa8"
RED = "#c8372d"
CONSTRAINT_COLOURS = [RED, "#e08a1e", "#7b4fa3", "#1b8a6b", "#8c564b", "#d6559b"]


@dataclass(frozen=True)
class _Axis:
    """A free parameter, as it is shown."""

    index: int
    name: str
    variable: Variable
    start: float
    end: float
    extent: tuple[float, float]

    def shown(self, values: Any) -> Any:
        return display(values, self.variable)

    @property
    def label(self) -> str:
        return heading(self.name, self.variable)


def draw(outcome: DesignOutcome, title: str) -> Any:
    landscape = Landscape(outcome)
    flat = outcome.problem.flat
    axes = [
        _Axis(index, flat.name_of(symbol), flat.variable(symbol), start, end, landscape.extent(index))
        for index, (symbol, start, end) in enumerate(
            zip(outcome.problem.free, outcome.start, outcome.after.choice, strict=True)
        )
    ]
    figure, (main,) = figures.panels(1, title)
    figure.set_size_inches(11.5, 5.4)
    heights = [min(len(items), MAX_BARS) + 1 for items in (axes, outcome.constraints) if items]
    grid = figure.add_gridspec(len(heights), 2, width_ratios=[1.35, 1], height_ratios=heights)
    main.set_subplotspec(grid[:, 0])
    if len(axes) == 1:
        _curve(main, outcome, landscape, axes[0])
    else:
        across, up = (axes[index] for index in landscape.main_plane())
        _map(main, outcome, landscape, across, up)
    main.legend(fontsize="small", loc="upper center", bbox_to_anchor=(0.5, -0.12), ncols=3, frameon=False)
    _ranges(figure.add_subplot(grid[0, 1]), outcome, axes[:MAX_BARS])
    if outcome.constraints:
        _margins(figure.add_subplot(grid[1, 1]), outcome)
    return figure


def _curve(ax: Any, outcome: DesignOutcome, landscape: Landscape, axis: _Axis) -> None:
    """The objective against the only free parameter."""
    name, shown_as = outcome.goal
    along = landscape.points(axis.index, CURVE_POINTS)
    objective, rows = landscape.sample([axis.index], [along])
    x = axis.shown(along)
    ax.plot(x, display(objective, shown_as), ".:" if axis.variable.type == "Integer" else "-", color=BLUE)
    broken = np.flatnonzero(~landscape.is_equality & (rows > 0).any(axis=1))
    for row, colour in zip(broken, CONSTRAINT_COLOURS, strict=False):
        style = {"color": colour, "alpha": 0.15, "linewidth": 0, "label": f"breaks {outcome.constraints[row].name}"}
        ax.fill_between(x, 0, 1, rows[row] > 0, transform=ax.get_xaxis_transform(), **style)
    objectives = np.array([outcome.before.objective if outcome.before else np.nan, outcome.objective])
    _ends(ax, outcome, axis.shown(np.array([axis.start, axis.end])), display(objectives, shown_as))
    ax.set(xlabel=axis.label, ylabel=heading(name, shown_as))


def _map(ax: Any, outcome: DesignOutcome, landscape: Landscape, across: _Axis, up: _Axis) -> None:
    """The objective and the constraints on a plane through the optimum."""
    name, shown_as = outcome.goal
    pair = [across.index, up.index]
    count = COARSE_MAP_POINTS if landscape.is_large else MAP_POINTS
    grids = np.meshgrid(*(landscape.points(index, count) for index in pair))
    objective, rows = landscape.sample(pair, grids)
    x = across.shown(grids[0])
    y = up.shown(grids[1])
    if np.isfinite(objective).any():
        colours = "YlGnBu" if outcome.problem.design.maximize else "YlGnBu_r"  # the better, the darker
        filled = ax.contourf(x, y, display(objective, shown_as), 12, cmap=colours, alpha=0.75)
        ax.figure.colorbar(filled, ax=ax, label=f"objective: {heading(name, shown_as)}"[:60], pad=0.02)
    _boundaries(ax, outcome, landscape, x, y, rows)

    candidate = outcome.candidate
    path = [outcome.start[pair], outcome.after.choice[pair]]
    if candidate and not candidate.tally and len(outcome.objectives) == 1 and max(pair) < MAX_RECORDED:
        path[1:1] = [iterate[pair] for iterate in candidate.solution.iterates]
    path_x = across.shown(np.array(path)[:, 0])
    path_y = up.shown(np.array(path)[:, 1])
    if len(path) > 2:
        ax.plot(path_x, path_y, ".-", color="0.15", linewidth=0.8, markersize=4, label="search")
    _ends(ax, outcome, path_x[[0, -1]], path_y[[0, -1]])
    ax.set(xlabel=across.label, xlim=x[0, [0, -1]], ylabel=up.label, ylim=y[[0, -1], 0])
    ax.set_title(_map_title(outcome, pair), fontsize=10)
    ax.grid(False)


def _boundaries(ax: Any, outcome: DesignOutcome, landscape: Landscape, x: Values, y: Values, rows: Values) -> None:
    """Greys out where a constraint is broken, and draws each boundary with ticks on that side."""
    from matplotlib.patheffects import withTickedStroke

    crossing = np.flatnonzero((rows > 0).any(axis=(1, 2)) & (rows < 0).any(axis=(1, 2)))
    inequalities = crossing[~landscape.is_equality[crossing]]
    for row in inequalities:
        ax.contourf(x, y, rows[row], [0, np.nanmax(rows[row])], colors=INFEASIBLE)
    binding_first = sorted(crossing, key=lambda row: not outcome.constraints[row].binds)
    for row, colour in zip(binding_first, CONSTRAINT_COLOURS, strict=False):
        line = ax.contour(x, y, rows[row], [0], colors=colour, linewidths=1.6)
        if row in inequalities:
            line.set(path_effects=[withTickedStroke(angle=60, spacing=7, length=0.9)])
        ax.plot([], [], color=colour, linewidth=1.6, label=outcome.constraints[row].name[:40])
    if inequalities.size:
        ax.fill([], [], facecolor=INFEASIBLE, edgecolor="0.6", label="infeasible")


def _map_title(outcome: DesignOutcome, pair: list[int]) -> str:
    problem = outcome.problem
    others = np.setdiff1d(np.arange(len(problem.free)), pair)
    if not others.size:
        return "Design space"
    if others.size > 2:
        return f"Design space, with the others at their {outcome.label}"
    texts = setting_texts(problem.flat, problem.free[others], outcome.after.choice[others], digits=4)
    return f"Design space at {', '.join(texts)}"


def _ends(ax: Any, outcome: DesignOutcome, x: Any, y: Any) -> None:
    style = {"linestyle": "", "markeredgecolor": "0.1", "clip_on": False, "zorder": 5}
    ax.plot(x[0], y[0], marker="o", markersize=8, color="white", label="start", **style)
    ax.plot(x[1], y[1], marker="*", markersize=17, color="gold", label=outcome.label, **style)


def _ranges(ax: Any, outcome: DesignOutcome, axes: Sequence[_Axis]) -> None:
    """Each free parameter's way from its start to its optimum, within its range."""
    for row, axis in enumerate(axes):
        low, high = axis.extent
        ends = (np.array([axis.start, axis.end]) - low) / (high - low)
        ax.plot([0, 1], [row, row], color="0.88", linewidth=7, solid_capstyle="round")
        ax.plot(ends, [row, row], color=BLUE, linewidth=2)
        _ends(ax, outcome, ends, [row, row])
        _text(ax, quantity(axis.end, axis.variable, digits=4), (ends[1], row), (0, 14), "center")
        for side, bounds in enumerate(outcome.problem.bounds):
            if bounds[axis.index] == axis.extent[side]:
                _text(ax, f"{axis.shown(axis.extent[side]):.4g}", (side, row), (0, -13), "center", color="0.45")
    _bare(ax, [axis.name for axis in axes], "Free parameters within their bounds")
    ax.set(xlim=(-0.12, 1.12), xticks=[])


def _margins(ax: Any, outcome: DesignOutcome) -> None:
    """How much room each constraint has left, as a share of its limit."""
    pairs = zip(outcome.problem.constraints, outcome.constraints, strict=True)
    shown = sorted(pairs, key=lambda pair: not pair[1].binds)[:MAX_BARS]
    widest = 20.0
    for row, (constraint, standing) in enumerate(shown):
        size = abs(standing.limit) or abs(standing.value) or 1
        room = float(np.clip(-100 * constraint.excess(standing.value, standing.limit) / size, 0, 100))
        text = quantity(standing.value, constraint.shown_as, digits=4)
        if standing.binds and outcome.candidate:
            room = 0
            text = f"binds at {quantity(standing.limit, constraint.shown_as, digits=4)}"
        colour = BLUE if room else RED
        ax.barh(row, room, 0.45, color=colour, alpha=0.6)
        ax.plot(0, row, "|", color=colour, markersize=16, markeredgewidth=3)
        _text(ax, text, (room, row), (7, 0), "left", color=colour)
        widest = max(widest, room)
    _bare(ax, [standing.name[:45] for _, standing in shown], "Room left in each constraint")
    ax.set(xlim=(-0.5, 1.5 * widest), xlabel="% of the limit")
    ax.spines["bottom"].set_visible(True)


def _text(ax: Any, text: str, point: Any, offset: Any, align: str, **style: Any) -> None:
    ax.annotate(text, point, offset, textcoords="offset points", ha=align, va="center", fontsize="small", **style)


def _bare(ax: Any, names: list[str], title: str) -> None:
    """A panel with a named row for each bar, and no frame."""
    ax.set_yticks(range(len(names)), names, fontsize=9, parse_math=False)
    ax.set_ylim(len(names) - 0.4, -0.7)
    ax.set_title(title, fontsize=10)
    ax.tick_params(axis="y", length=0)
    ax.spines[:].set_visible(False)

"""The picture of an optimum: a map of the design space if it is static, else its course over time."""

from __future__ import annotations

from typing import Any

import numpy as np

from eqdsl.base.arrays import Array
from eqdsl.base.quantities import display, heading, quantity
from eqdsl.ir.model import Kind
from eqdsl.report import figures
from eqdsl.results.selection import overview
from eqdsl.results.simulation import Result
from eqdsl.studies.derivatives import evaluate
from eqdsl.studies.optimize import constraints as limits
from eqdsl.studies.optimize.optimize import transcribe
from eqdsl.studies.optimize.optimum import Optimum
from eqdsl.studies.optimize.program import Program
from eqdsl.studies.optimize.replay import Replay
from eqdsl.studies.optimize.search import MAX_RECORDED

MAP_POINTS = 31  # along each axis
MAX_BARS = 10
MAX_PANELS = 9
INFEASIBLE, BEST, BINDING = "#f0f0f0", "#1f5fa8", "#c8372d"
LIMIT_COLOURS = ["#c8372d", "#e08a1e", "#7b4fa3", "#1b8a6b", "#8c564b", "#d6559b"]


def draw(best: Optimum) -> Any:
    name, shown_as = best.goal
    title = f"{best.problem.flat.name}: {name} = {quantity(best.objective, shown_as, digits=5)}"
    return _static(best, title) if best.problem.design.static else _dynamic(best, title)


def _static(best: Optimum, title: str) -> Any:
    figure, (ax,) = figures.panels(1, title)
    figure.set_size_inches(11.5, 5.4)
    bars = [min(len(items), MAX_BARS) + 1 for items in (best.free, best.constraints) if items]
    grid = figure.add_gridspec(len(bars), 2, width_ratios=[1.35, 1], height_ratios=bars)
    ax.set_subplotspec(grid[:, 0])
    program = transcribe(best.problem).program
    (_map if len(best.free) > 1 else _curve)(ax, best, program)
    _ranges(figure.add_subplot(grid[0, 1]), best)
    if best.constraints:
        _margins(figure.add_subplot(grid[1, 1]), best)
    return figure


def _extent(best: Optimum, index: int) -> tuple[float, float]:
    """The bounds of a free parameter; where it has none or they are far, a stretch around the search."""
    low, high = sorted([best.start[index], best.after.choice[index]])
    reach = max(high - low, 0.5 * max(abs(low), abs(high))) or 1
    lower, upper = (bounds[index] for bounds in best.problem.bounds)
    if lower == upper:
        return low - reach, high + reach
    return (
        lower if lower > low - 5 * reach else low - reach,
        upper if upper < high + 5 * reach else high + reach,
    )


def _shown(best: Optimum, index: int, values: Any) -> Any:
    return display(values, best.problem.flat.variable(best.problem.free[index]))


def _label(best: Optimum, index: int) -> str:
    return heading(list(best.free)[index], best.problem.flat.variable(best.problem.free[index]))


def _sampled(best: Optimum, program: Program, indices: list[int], grids: Any) -> Array:
    """The objective and rows over a grid of some free parameters, with the others at their optimum."""
    points = np.tile(best.after.choice, (grids[0].size, 1))
    points[:, indices] = np.column_stack([grid.ravel() for grid in grids])
    return np.array([program(point) for point in points]).T.reshape(-1, *grids[0].shape)


def _curve(ax: Any, best: Optimum, program: Program) -> None:
    along = np.linspace(*_extent(best, 0), 8 * MAP_POINTS)
    values, x = _sampled(best, program, [0], [along]), _shown(best, 0, along)
    name, shown_as = best.goal
    ax.plot(x, display(values[0], shown_as), color=BEST)
    for row in np.flatnonzero(~program.equal & (values[1:] > 0).any(axis=1))[: len(LIMIT_COLOURS)]:
        style = {"color": LIMIT_COLOURS[row % len(LIMIT_COLOURS)], "alpha": 0.15, "linewidth": 0}
        label = f"breaks {best.constraints[row].name}"
        ax.fill_between(x, 0, 1, values[1 + row] > 0, transform=ax.get_xaxis_transform(), label=label, **style)
    ends = [best.before.objective if best.before else np.nan, best.objective]
    _ends(ax, _shown(best, 0, np.array([best.start[0], best.after.choice[0]])), display(ends, shown_as))
    ax.set(xlabel=_label(best, 0), ylabel=heading(name, shown_as))
    ax.legend(fontsize="small")


def _plane(best: Optimum, program: Program) -> list[int]:
    """The two free parameters that do most to the objective and the binding constraints."""
    widths = np.array([np.ptp(_extent(best, index)) for index in range(len(best.free))])
    slopes = np.nan_to_num(abs(evaluate(program.jacobian, best.after.choice, 0)) * widths)
    weights = [2.0, *(1.0 if standing.binds else 0.1 for standing in best.constraints)]
    scores = weights @ (slopes / (slopes.max(axis=1, keepdims=True) + 1e-300)) - 3 * np.equal(*best.problem.bounds)
    return sorted(np.argsort(-scores)[:2].tolist())


def _map(ax: Any, best: Optimum, program: Program) -> None:
    """The objective and the constraints on a plane through the optimum."""
    pair, (name, shown_as) = _plane(best, program), best.goal
    grids = np.meshgrid(*(np.linspace(*_extent(best, index), MAP_POINTS) for index in pair))
    values = _sampled(best, program, pair, grids)
    x, y = (_shown(best, index, grid) for index, grid in zip(pair, grids, strict=True))
    if np.isfinite(values[0]).any():
        filled = ax.contourf(x, y, display(values[0], shown_as), 12, cmap="YlGnBu_r", alpha=0.75)
        ax.figure.colorbar(filled, ax=ax, label=f"objective: {heading(name, shown_as)}"[:60], pad=0.02)
    _fences(ax, best, x, y, values[1:], program.equal)
    points = np.array([best.start[pair], best.after.choice[pair]])
    if len(best.objectives) == 1 and pair[1] < MAX_RECORDED:
        points = np.array([points[0], *(point[pair] for point in best.solution.path), points[1]])
    path = [_shown(best, index, column) for index, column in zip(pair, points.T, strict=True)]
    if len(points) > 2:
        ax.plot(*path, ".-", color="0.15", linewidth=0.8, markersize=4, label="search")
    _ends(ax, *(column[[0, -1]] for column in path))
    ax.set(xlabel=_label(best, pair[0]), xlim=x[0, [0, -1]], ylabel=_label(best, pair[1]), ylim=y[[0, -1], 0])
    ax.set_title(f"Design space{_elsewhere(best, pair)}", fontsize=10)
    ax.grid(False)
    ax.legend(fontsize="small", loc="upper center", bbox_to_anchor=(0.5, -0.12), ncols=4, frameon=False)


def _fences(ax: Any, best: Optimum, x: Array, y: Array, rows: Array, equal: Array) -> None:
    """Greys out where a constraint fails, and draws each boundary with ticks on that side."""
    from matplotlib.patheffects import withTickedStroke

    broken = np.flatnonzero((rows > 0).any(axis=(1, 2)) & (rows < 0).any(axis=(1, 2)))
    for row in broken[~equal[broken]]:
        ax.contourf(x, y, rows[row], [0, np.nanmax(rows[row])], colors=INFEASIBLE)
    for row, colour in zip(sorted(broken, key=lambda r: not best.constraints[r].binds), LIMIT_COLOURS, strict=False):
        line = ax.contour(x, y, rows[row], [0], colors=colour, linewidths=1.6)
        line.set(path_effects=[] if equal[row] else [withTickedStroke(angle=60, spacing=7, length=0.9)])
        ax.plot([], [], color=colour, linewidth=1.6, label=best.constraints[row].name[:40])
    if not equal[broken].all():
        ax.fill([], [], facecolor=INFEASIBLE, edgecolor="0.6", label="infeasible")


def _elsewhere(best: Optimum, pair: list[int]) -> str:
    flat = best.problem.flat
    held = [
        f"{flat.name_of(symbol)} = {quantity(best.after.choice[index], flat.variable(symbol), digits=4)}"
        for index, symbol in enumerate(best.problem.free)
        if index not in pair
    ]
    return f" at {', '.join(held) if len(held) < 3 else 'the optimum of the others'}" if held else ""


def _ends(ax: Any, x: Any, y: Any) -> None:
    style = {"linestyle": "", "markeredgecolor": "0.1", "clip_on": False, "zorder": 5}
    ax.plot(x[0], y[0], marker="o", markersize=8, color="white", label="start", **style)
    ax.plot(x[1], y[1], marker="*", markersize=17, color="gold", label="optimum", **style)


def _ranges(ax: Any, best: Optimum) -> None:
    """Each free parameter's way from its start to its optimum, within its range."""
    names = list(best.free)[:MAX_BARS]
    for index in range(len(names)):
        variable, (low, high) = best.problem.flat.variable(best.problem.free[index]), _extent(best, index)
        ends = (np.array([best.start[index], best.after.choice[index]]) - low) / ((high - low) or 1)
        ax.plot([0, 1], [index] * 2, color="0.88", linewidth=7, solid_capstyle="round")
        ax.plot(ends, [index] * 2, color=BEST, linewidth=2)
        _ends(ax, ends, [index] * 2)
        _text(ax, quantity(best.after.choice[index], variable, digits=4), (ends[1], index), (0, 14), "center")
        for side, bounds in enumerate(best.problem.bounds):
            if bounds[index] == (low, high)[side]:
                text = f"{display(bounds[index], variable):.4g}"
                _text(ax, text, (side, index), (0, -13), "center", color="0.45")
    _bare(ax, names, "Free parameters within their bounds")
    ax.set(xlim=(-0.12, 1.12), xticks=[])


def _margins(ax: Any, best: Optimum) -> None:
    """How much room each constraint has left, as a share of its limit."""
    pairs = zip(best.problem.limits, best.constraints, strict=True)
    shown = sorted(pairs, key=lambda pair: not pair[1].binds)[:MAX_BARS]
    rooms = []
    for index, (limit, standing) in enumerate(shown):
        size = abs(standing.limit) or abs(standing.value) or 1
        rooms.append(0 if standing.binds else min(100 * abs(standing.value - standing.limit) / size, 100))
        colour, text = BINDING if standing.binds else BEST, quantity(standing.value, limit.shown_as, digits=4)
        ax.barh(index, rooms[-1], 0.45, color=colour, alpha=0.6)
        ax.plot(0, index, "|", color=colour, markersize=16, markeredgewidth=3)
        text = f"binds at {quantity(standing.limit, limit.shown_as, digits=4)}" if standing.binds else text
        _text(ax, text, (rooms[-1], index), (7, 0), "left", color=colour)
    _bare(ax, [standing.name[:45] for _, standing in shown], "Room left in each constraint")
    ax.set(xlim=(-0.5, 1.5 * max(*rooms, 20)), xlabel="% of the limit")
    ax.spines["bottom"].set_visible(True)


def _text(ax: Any, text: str, point: Any, offset: Any, align: str, **style: Any) -> None:
    ax.annotate(text, point, offset, textcoords="offset points", ha=align, va="center", fontsize="small", **style)


def _bare(ax: Any, names: list[str], title: str) -> None:
    ax.set_yticks(range(len(names)), names, fontsize=9)
    ax.set_ylim(len(names) - 0.4, -0.7)
    ax.set_title(title, fontsize=10)
    ax.tick_params(axis="y", length=0)
    ax.spines[:].set_visible(False)


def _dynamic(best: Optimum, title: str) -> Any:
    """A panel for each control, each path constraint, and each unit among the main variables."""
    problem, flat = best.problem, best.problem.flat
    paths = [(limit, own) for limit, own in zip(problem.limits, best.constraints, strict=True) if limit.along_path]
    paths = sorted(paths, key=lambda pair: not pair[1].binds)[: MAX_PANELS // 3]
    controls = problem.controls[: MAX_PANELS // 3]
    symbols = overview(flat, None)[0]
    symbols = symbols[(flat.kinds[symbols] == Kind.CONTINUOUS) & flat.flagged("Real")[symbols]]
    curves = [figures.Curve(flat.name_of(symbol), symbol, flat.variable(symbol)) for symbol in symbols]
    groups = figures.by_unit(curves)[: MAX_PANELS - len(controls) - len(paths)]
    figure, axes = figures.panels(len(controls) + len(paths) + len(groups), f"{title} (dashed: the start)")
    for symbol in controls:
        ax, variable = axes.pop(0), flat.variable(symbol)
        _both(ax, best, [figures.Curve(flat.name_of(symbol), symbol, variable)])
        for bounds in problem.bounds:
            if np.isfinite(bound := bounds[problem.symbols == symbol][0]):
                ax.axhline(display(bound, variable), color=BINDING, linewidth=0.8, linestyle=":")
    for limit, _ in paths:
        _path(axes.pop(0), best, limit)
    for ax, group in zip(axes, groups, strict=False):
        _both(ax, best, group)
    return figure


def _time(run: Replay) -> Array:
    assert isinstance(run.result, Result)
    return run.result.time


def _both(ax: Any, best: Optimum, curves: list[figures.Curve]) -> None:
    """Curves whose values are still symbols. The optimum sets the axis, since a start may be far off."""
    series = best.after.series([curve.values for curve in curves])
    drawn = [curve._replace(values=row) for curve, row in zip(curves, series, strict=True)]
    figures.draw(ax, _time(best.after), drawn, "time [s]")
    (low, high), along = ax.get_ylim(), ax.get_xlim()
    for line, curve in zip(list(ax.lines), curves if best.before else (), strict=False):
        assert best.before
        values = display(best.before.series([curve.values])[0], curve.variable)
        ax.plot(_time(best.before), values, "--", color=line.get_color(), linewidth=0.9, alpha=0.6)
    shown = ax.get_ylim()
    ax.set(xlim=along, ylim=(max(shown[0], 2 * low - high), min(shown[1], 2 * high - low)))


def _path(ax: Any, best: Optimum, limit: limits.Limit) -> None:
    _both(ax, best, [figures.Curve("", limit.left, limit.shown_as)])
    right, (low, high) = display(best.after.sides(limit)[1], limit.shown_as), ax.get_ylim()
    ax.plot(_time(best.after), right, color=BINDING, linewidth=1.2, linestyle=":")
    margin = 0.05 * (high - low)
    ax.set_ylim(min(low, right.min() - margin), max(high, right.max() + margin))
    ax.set_title(limit.name, fontsize=10)

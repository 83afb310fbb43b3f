"""Plots of a model's variables: lines over time, and long arrays as heat maps or profiles."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from eqdsl.base.arrays import Indices, SymbolIds, Values, join
from eqdsl.base.quantities import display, heading, number
from eqdsl.ir.model import FlatModel, Variable
from eqdsl.report.plots import figures
from eqdsl.results.selection import MAX_VARIABLES, by_variable, highlights, thinned
from eqdsl.results.simulation import Simulation

MAX_LINES = 6  # of one array; more become a heat map
MAX_MAP_ROWS = 200
MAX_MAP_TIMES = 1000
MAX_PANELS = 9  # unless the user has named the variables
MAX_SELECTED_PANELS = 36
COLOUR_MAP = "viridis"


class Elements(NamedTuple):
    """Some or all of the elements of one declaration."""

    variable: Variable
    symbols: SymbolIds

    @property
    def positions(self) -> Indices:
        """Counted from 1, with the last subscript running fastest."""
        return self.symbols - self.variable.first + 1

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(size for step in self.variable.path for size in step.shape if size > 1)

    @property
    def label(self) -> str:
        """Such as "cell[:].T"."""
        parts = []
        for step in self.variable.path:
            parts.append(f"{step.name}[{','.join(':' * len(step.shape))}]" if step.shape else step.label())
        return heading(".".join(parts), self.variable)

    @property
    def is_grid(self) -> bool:
        return len(self.shape) == 2 and len(self.symbols) == self.variable.size


def over_time(simulation: Simulation, select: Sequence[str] | None) -> Any:
    """Without `select`, the model's main variables that move."""
    flat = simulation.flat
    time = simulation.time
    evaluate = simulation.series
    lines: list[Elements] = []
    long_arrays: list[Elements] = []
    for whole in _chosen(flat, select):
        if len(whole.symbols) > MAX_LINES and len(time) > 1:
            long_arrays.append(whole)
        else:
            lines.append(_thinned(whole))
    samples = [_thinned(whole) for whole in long_arrays]
    maps = list(zip(long_arrays, samples, _split(evaluate(_symbols(samples)), samples), strict=True))
    line_time, outlines = simulation.outline(_symbols(lines))
    line_rows = list(zip(lines, _split(outlines, lines), strict=True))
    moving_lines = [(line, rows) for line, rows in line_rows if _moves(rows)]
    moving_maps = [(whole, sample, rows) for whole, sample, rows in maps if _moves(rows)]
    if select is None and (moving_lines or moving_maps):
        line_rows = moving_lines
        maps = moving_maps
    curves = [
        figures.Curve(flat.name_of(symbol), row, line.variable)
        for line, rows in line_rows
        for symbol, row in zip(line.symbols.tolist(), rows, strict=True)
    ]

    groups = figures.by_unit(curves)
    most = MAX_PANELS if select is None else MAX_SELECTED_PANELS
    count = len(groups) + len(maps)
    # If there is too little room, lines and maps each get a part of it.
    maps = maps[: max(most - len(groups), most // 3)]
    groups = groups[: most - len(maps)]
    figure, axes = figures.panels(len(groups) + len(maps), _title(flat.name, count, most))
    unit = figures.time_unit(float(time[-1] - time[0]))
    for ax, group in zip(axes, groups, strict=False):
        figures.draw(ax, line_time / unit.seconds, group, unit.label, marker="o" if len(time) == 1 else None)
    for ax, (whole, sample, rows) in zip(axes[len(groups) :], maps, strict=False):
        if whole.is_grid and min(whole.shape) > MAX_LINES:
            _draw_grid(ax, whole, evaluate(whole.symbols)[:, -1])
            ax.set_title(f"at {number(time[-1] / unit.seconds)} {unit.symbol}", fontsize="medium")
        else:
            _draw_heat_map(ax, sample, time / unit.seconds, rows)
            ax.set_xlabel(unit.label)
    return figure


def _moves(rows: Values) -> bool:
    return bool((rows != rows[:, :1]).any())


def at_one_time(flat: FlatModel, select: Sequence[str] | None, values: Values, title: str) -> Any:
    """Arrays as profiles along their elements, and scalars as bars. `values` is by symbol."""
    chosen = _chosen(flat, select)
    if select is None:  # a model's outputs are mostly scalars, but its profiles make the better picture
        chosen = _profiles(flat, chosen) or chosen
    grids = [each for each in chosen if each.is_grid]
    profiles: dict[bytes, list[figures.Curve]] = {}  # by the positions that they share
    scalars = []
    for each in chosen:
        if len(each.symbols) == 1:
            scalars.append(figures.Curve(flat.name_of(each.symbols[0]), values[each.symbols], each.variable))
        elif not each.is_grid:
            curve = figures.Curve(each.variable.key, values[each.symbols], each.variable)
            profiles.setdefault(each.positions.astype(np.intp).tobytes(), []).append(curve)

    drawings: list[Callable[[Any], None]] = []
    for positions, curves in profiles.items():
        for group in figures.by_unit(curves):
            drawings.append(_profile_drawing(np.frombuffer(positions, np.intp), group))
    drawings += [_grid_drawing(each, values[each.symbols]) for each in grids]
    drawings += [_bar_drawing(group) for group in figures.by_unit(scalars)]
    most = MAX_PANELS if select is None else MAX_SELECTED_PANELS
    figure, axes = figures.panels(min(len(drawings), most), _title(title, len(drawings), most))
    for ax, drawing in zip(axes, drawings, strict=False):
        drawing(ax)
    return figure


def _chosen(flat: FlatModel, select: Sequence[str] | None) -> list[Elements]:
    if select is None:
        return [Elements(variable, variable.symbols) for variable in highlights(flat)[:MAX_VARIABLES]]
    parts = by_variable(flat, flat.select(select)[1])
    return [Elements(flat.variable(int(symbols[0])), symbols) for symbols in parts]


def _profiles(flat: FlatModel, chosen: list[Elements]) -> list[Elements]:
    """The chosen variables, if an array is among them; else the model's long arrays."""
    if any(len(each.symbols) > 1 for each in chosen):
        return chosen
    arrays = [variable for variable in highlights(flat, only_outputs=False) if variable.size > MAX_LINES]
    return [Elements(variable, variable.symbols) for variable in arrays[:MAX_VARIABLES]]


def _thinned(whole: Elements) -> Elements:
    return Elements(whole.variable, thinned(whole.symbols, MAX_MAP_ROWS))


def _symbols(parts: Sequence[Elements]) -> SymbolIds:
    """To evaluate in one call, since the parts share most of their work."""
    return join(part.symbols for part in parts)


def _split(rows: Values, parts: Sequence[Elements]) -> list[Values]:
    """The rows of each part."""
    return np.split(rows, np.cumsum([len(part.symbols) for part in parts], dtype=int))[:-1]


def _title(title: str, count: int, most: int) -> str:
    if count <= most:
        return title
    return f"{title} ({most} of {count} panels; --select chooses others)"


def _draw_heat_map(ax: Any, elements: Elements, time: Values, rows: Values) -> None:
    columns = thinned(np.arange(len(time)), MAX_MAP_TIMES)
    order = np.argsort(elements.positions)
    shown = display(rows[np.ix_(order, columns)], elements.variable)
    mesh = ax.pcolormesh(time[columns], elements.positions[order], shown, cmap=COLOUR_MAP, rasterized=True)
    ax.set_xlim(time[0], time[-1])
    ax.set_ylabel("element")
    _finish_map(ax, mesh, elements)


def _draw_grid(ax: Any, elements: Elements, values: Values) -> None:
    rows, columns = elements.shape
    shown = display(values, elements.variable).reshape(rows, columns)
    mesh = ax.pcolormesh(np.arange(columns) + 1, np.arange(rows) + 1, shown, cmap=COLOUR_MAP, rasterized=True)
    ax.set_xlabel("second subscript")
    ax.set_ylabel("first subscript")
    _whole_ticks(ax.xaxis)
    _finish_map(ax, mesh, elements)


def _finish_map(ax: Any, mesh: Any, elements: Elements) -> None:
    ax.grid(False)
    _whole_ticks(ax.yaxis)
    bar = ax.figure.colorbar(mesh, ax=ax, pad=0.02)
    bar.formatter.set_useOffset(False)
    bar.set_label(elements.label, parse_math=False)


def _whole_ticks(axis: Any) -> None:
    from matplotlib.ticker import MaxNLocator

    axis.set_major_locator(MaxNLocator("auto", integer=True))


def _grid_drawing(elements: Elements, values: Values) -> Callable[[Any], None]:
    return lambda ax: _draw_grid(ax, elements, values)


def _profile_drawing(positions: Indices, curves: list[figures.Curve]) -> Callable[[Any], None]:
    def draw(ax: Any) -> None:
        figures.draw(ax, positions, curves, "element", marker="." if len(positions) <= MAX_VARIABLES else None)
        _whole_ticks(ax.xaxis)

    return draw


def _bar_drawing(curves: list[figures.Curve]) -> Callable[[Any], None]:
    def draw(ax: Any) -> None:
        lengths = [float(display(curve.values, curve.variable)[0]) for curve in curves]
        bars = ax.barh(range(len(curves)), lengths, height=0.5)
        ax.bar_label(bars, [number(length, 4) for length in lengths], padding=3, fontsize="small")
        ax.set_yticks(range(len(curves)), [curve.name for curve in curves], parse_math=False)
        ax.set_ylim(max(len(curves), 3) - 0.5, -0.5)
        ax.margins(x=0.2)
        ax.set_xlabel(heading("", curves[0].variable))

    return draw

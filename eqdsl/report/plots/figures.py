"""The parts that all figures share. They are built without pyplot, so they need no display and no global state."""

from __future__ import annotations

import io
import logging
import math
import os
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

from eqdsl.base.diagnostics import EqdslError
from eqdsl.base.quantities import Measured, display, display_unit, heading
from eqdsl.io.files import atomic_file

FORMATS = (".png", ".svg", ".pdf", ".jpg", ".jpeg", ".eps", ".webp", ".tif", ".tiff")
DPI = 110
PANEL_WIDTH = 4.6  # inches
MIN_WIDTH = 7.0
MIN_HEIGHT = 4.0
TITLE_HEIGHT = 0.4
LETTER_WIDTH = 0.072  # of a legend's text
HANDLE_WIDTH = 0.55
MAX_IN_PANEL = 10  # matplotlib has ten colours
SIZE_RATIO = 20  # a curve this much smaller than another would lie flat beside it
NOISE = 1e-7  # a range this small against its values is rounding


class Curve(NamedTuple):
    name: str
    values: Any  # in the variable's own unit
    variable: Measured


class TimeUnit(NamedTuple):
    symbol: str
    seconds: float

    @property
    def label(self) -> str:
        return f"time [{self.symbol}]"


# Each unit, with the shortest run that is shown in it.
TIME_UNITS = (
    (TimeUnit("d", 86400), 4 * 86400),
    (TimeUnit("h", 3600), 3 * 3600),
    (TimeUnit("min", 60), 600),
    (TimeUnit("s", 1), 0.5),
    (TimeUnit("ms", 1e-3), 0.5e-3),
    (TimeUnit("µs", 1e-6), 0.5e-6),
    (TimeUnit("ns", 1e-9), 0.5e-9),
)


def time_unit(length: float) -> TimeUnit:
    """The unit in which a run of this many seconds has handy numbers."""
    return next((unit for unit, shortest in TIME_UNITS if length >= shortest), TimeUnit("s", 1))


def check_format(path: str | os.PathLike[str]) -> None:
    if Path(path).suffix.lower() not in FORMATS:
        raise EqdslError(f"cannot tell what kind of picture '{path}' is", None, "end it in .png, .svg or .pdf")


def panels(count: int, title: str = "", *, columns: int | None = None, height: float = 2.6) -> tuple[Any, list[Any]]:
    """A figure and `count` axes in reading order. `height` is that of one row, in inches."""
    logging.getLogger("matplotlib").setLevel(logging.ERROR)  # it reports on its font cache
    from matplotlib.figure import Figure

    count = max(count, 1)
    columns = columns or _column_count(count)
    rows = math.ceil(count / columns)
    size = (max(MIN_WIDTH, PANEL_WIDTH * columns), max(MIN_HEIGHT, height * rows + TITLE_HEIGHT))
    figure = Figure(figsize=size, layout="constrained")
    # Without pyplot, a notebook does not know how to show a figure.
    figure._repr_png_ = lambda: _png(figure)  # type: ignore[attr-defined]
    axes = [figure.add_subplot(rows, columns, index + 1) for index in range(count)]
    for ax in axes:
        ax.grid(alpha=0.25)
        ax.ticklabel_format(useOffset=False)
    figure.suptitle(title, parse_math=False)
    return figure, axes


def _column_count(count: int) -> int:
    if count <= 3:
        return 1
    if count <= 8:
        return 2
    return 3


def by_unit(curves: Sequence[Curve]) -> list[list[Curve]]:
    """Curves that can share an axis: they have one unit and a like size. Without a unit, each variable is alone."""
    same_unit: dict[Any, list[Curve]] = {}
    for curve in curves:
        unit = display_unit(curve.variable) or curve.variable.unit
        same_unit.setdefault(unit or id(curve.variable), []).append(curve)
    return [group for same in same_unit.values() for group in _by_size(same)]


def _by_size(curves: Sequence[Curve]) -> list[list[Curve]]:
    """The elements of an array stay together, and a curve that is zero throughout joins the smallest."""
    sizes: dict[int, float] = {}
    for curve in curves:
        sizes[id(curve.variable)] = max(sizes.get(id(curve.variable), 0.0), _size(curve))
    group_of: dict[int, int] = {}
    group = 0
    largest = max(sizes.values())
    for variable, size in sorted(sizes.items(), key=lambda item: -item[1]):
        if 0 < size * SIZE_RATIO < largest:
            group += 1
            largest = size
        group_of[variable] = group
    groups: dict[int, list[Curve]] = {}
    for curve in curves:
        groups.setdefault(group_of[id(curve.variable)], []).append(curve)
    return [part for same in groups.values() for part in _in_full_panels(same)]


def _size(curve: Curve) -> float:
    import numpy as np

    values = np.abs(np.asarray(display(curve.values, curve.variable), float))
    return float(values[np.isfinite(values)].max(initial=0))


def _in_full_panels(curves: list[Curve]) -> list[list[Curve]]:
    """No colour stands for two curves in one panel."""
    length = math.ceil(len(curves) / math.ceil(len(curves) / MAX_IN_PANEL))
    return [curves[start : start + length] for start in range(0, len(curves), length)]


def draw(ax: Any, x: Any, curves: Sequence[Curve], label: str, **style: Any) -> None:
    """Curves of one unit against `x`, whose axis gets `label`."""
    drawn = [ax.plot(x, display(curve.values, curve.variable), label=curve.name, **style)[0] for curve in curves]
    ax.set_xlabel(label, parse_math=False)
    if len(curves) == 1:
        ax.set_ylabel(heading(curves[0].name, curves[0].variable), parse_math=False)
    else:
        ax.set_ylabel(heading("", curves[0].variable), parse_math=False)
        legend(ax, drawn)
    hide_noise(ax)


def legend(ax: Any, handles: Sequence[Any] | None = None) -> None:
    """Above the panel, where it hides no data. It takes over the panel's title."""
    handles = ax.get_legend_handles_labels()[0] if handles is None else handles
    if not handles:
        return
    labels = [handle.get_label() for handle in handles]
    grid = ax.get_subplotspec()
    share = len(grid.colspan) / grid.get_gridspec().ncols
    room = 0.85 * share * ax.figure.get_figwidth()
    columns = max(1, int(room // (HANDLE_WIDTH + LETTER_WIDTH * max(map(len, labels)))))
    title = ax.get_title()
    ax.set_title("")
    box = ax.legend(
        handles,
        labels,
        title=title or None,
        loc="lower center",
        bbox_to_anchor=(0.5, 1),
        ncols=min(columns, len(labels)),
        fontsize="small",
        frameon=False,
        borderaxespad=0.1,
        columnspacing=1.2,
        handlelength=1.6,
    )
    for text in [*box.get_texts(), box.get_title()]:
        text.set_parse_math(False)


def lines(x: Any, label: str, curves: Sequence[Curve], title: str = "", **style: Any) -> Any:
    """A figure with one panel for each group of `by_unit`."""
    groups = by_unit(curves)
    figure, axes = panels(len(groups), title)
    for ax, group in zip(axes, groups, strict=False):
        draw(ax, x, group, label, **style)
    return figure


def hide_noise(ax: Any) -> None:
    """Keeps rounding noise on a constant from filling the panel."""
    low, high = ax.get_ylim()
    if high - low < NOISE * abs(high):
        ax.set_ylim(low - 0.05 * abs(low), high + 0.05 * abs(high))


def save(figure: Any, path: str | os.PathLike[str] | None) -> Any:
    """Finishes a figure, writes it if there is a path, and returns it."""
    _keep_texts_literal(figure)
    if path is not None:
        check_format(path)
        with atomic_file(path) as temporary:
            render(figure, temporary, temporary.suffix[1:].lower())
    return figure


def _keep_texts_literal(figure: Any) -> None:
    """matplotlib reads what stands between two dollar signs as a formula. Only its own tick labels are one."""
    from matplotlib.text import Text

    for text in figure.findobj(Text):
        if "$" in text.get_text() and "mathdefault" not in text.get_text():
            text.set_parse_math(False)


def render(figure: Any, target: Path | io.BytesIO, format: str, dpi: int = DPI) -> None:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # a glyph that the font lacks, a crowded layout
        figure.savefig(target, format=format, dpi=dpi)


def _png(figure: Any) -> bytes:
    picture = io.BytesIO()
    render(figure, picture, "png")
    return picture.getvalue()

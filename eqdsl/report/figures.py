"""Figures. They are built without pyplot, so they need no display and change no global state."""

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
MAX_IN_LEGEND = 10


class Curve(NamedTuple):
    name: str
    values: Any  # in the variable's own unit
    variable: Measured


def check_format(path: str | os.PathLike[str]) -> None:
    if Path(path).suffix.lower() not in FORMATS:
        raise EqdslError(f"cannot tell what kind of picture '{path}' is", None, "end it in .png, .svg or .pdf")


def panels(count: int, title: str = "", *, columns: int | None = None, height: float = 2.6) -> tuple[Any, list[Any]]:
    """A figure and `count` axes in reading order."""
    logging.getLogger("matplotlib").setLevel(logging.ERROR)  # it reports on its font cache
    from matplotlib.figure import Figure

    count = max(count, 1)
    columns = columns or (1 if count <= 3 else 2 if count <= 8 else 3)
    rows = math.ceil(count / columns)
    figure = Figure(figsize=(max(7.0, 4.6 * columns), max(4.0, height * rows + 0.4)), layout="constrained")
    # Without pyplot, a notebook does not know how to show a figure.
    figure._repr_png_ = lambda: _png(figure)  # type: ignore[attr-defined]
    axes = [figure.add_subplot(rows, columns, index + 1) for index in range(count)]
    for ax in axes:
        ax.grid(alpha=0.25)
        ax.ticklabel_format(useOffset=False)
    figure.suptitle(title, parse_math=False)
    return figure, axes


def by_unit(curves: Sequence[Curve]) -> list[list[Curve]]:
    """Curves that can share an axis: those with one unit, and the elements of an array that has none."""
    groups: dict[Any, list[Curve]] = {}
    for curve in curves:
        groups.setdefault(display_unit(curve.variable) or curve.variable.unit or id(curve.variable), []).append(curve)
    return list(groups.values())


def draw(ax: Any, x: Any, curves: Sequence[Curve], label: str, **style: Any) -> None:
    """Curves of one unit against `x`, whose axis gets `label`."""
    for curve in curves:
        ax.plot(x, display(curve.values, curve.variable), label=curve.name, **style)
    ax.set_xlabel(label)
    ax.set_ylabel(heading(curves[0].name if len(curves) == 1 else "", curves[0].variable))
    if len(curves) > 1:
        lines = ax.lines[-len(curves) :][:: math.ceil(len(curves) / MAX_IN_LEGEND)]
        ax.legend(lines, [line.get_label() for line in lines], fontsize="small", loc="best")
    _calm(ax)


def lines(x: Any, label: str, curves: Sequence[Curve], title: str = "", **style: Any) -> Any:
    """A figure with one panel for each unit."""
    groups = by_unit(curves)
    figure, axes = panels(len(groups), title)
    for ax, group in zip(axes, groups, strict=False):
        draw(ax, x, group, label, **style)
    return figure


def save(figure: Any, path: str | os.PathLike[str] | None) -> Any:
    """Writes the figure if there is a path, and returns it."""
    if path is not None:
        check_format(path)
        with atomic_file(path) as temporary, warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)  # a glyph that the font lacks, a crowded layout
            figure.savefig(temporary, dpi=110)
    return figure


def _calm(ax: Any) -> None:
    """Keeps rounding noise on a constant from filling the panel."""
    low, high = ax.get_ylim()
    if high - low < 1e-7 * abs(high):
        ax.set_ylim(low - 0.05 * abs(low), high + 0.05 * abs(high))


def _png(figure: Any) -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png")
    return buffer.getvalue()

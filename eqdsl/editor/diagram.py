"""A picture of a model's own components and the connections between them."""

from __future__ import annotations

import os
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from eqdsl.base.diagnostics import listing
from eqdsl.base.graphs import connected_parts
from eqdsl.editor.layout import place
from eqdsl.ir.model import Part, Wire
from eqdsl.report import figures

if TYPE_CHECKING:
    from eqdsl.compiler.case import Compiler

MAX_PARTS = 60
# In inches. A point of the picture is the complex number x + iy.
LETTER, BOX_HEIGHT, LANE = 0.082, 0.55, 0.17
COLOURS = ("#1f6fb2", "#c8452f", "#2f8f4e", "#8455b5", "#b57d0e", "#178f99")


class Line(NamedTuple):
    ends: tuple[int, int]  # parts first, then junctions
    ports: tuple[str, str]
    wire: Wire


def draw(compiler: Compiler, path: str | os.PathLike[str]) -> None:
    figures.check_format(path)
    flat = compiler.case().flat
    parts, title = flat.parts[:MAX_PARTS], flat.name
    if len(parts) < len(flat.parts):
        title += f" (the first {len(parts)} of {len(flat.parts)} components)"
    if not parts:
        parts = [Part(flat.name, "no components", ())]
    figures.save(picture(title, parts, lines_between(parts, flat.wires)), path)


def lines_between(parts: Sequence[Part], wires: Sequence[Wire]) -> list[Line]:
    """Two connected ports get a line; more meet at a junction."""
    number = {part.name: index for index, part in enumerate(parts)}
    wires = [wire for wire in wires if all(name in number for name, _ in wire.ends)]
    wire_of = {end: wire for wire in wires for end in wire.ends}
    ports = {end: index for index, end in enumerate(wire_of)}
    pairs = np.array([[ports[end] for end in wire.ends] for wire in wires], int).reshape(-1, 2)
    sets: dict[int, list[tuple[str, str]]] = {}
    for end, label in zip(ports, connected_parts(len(ports), *pairs.T).tolist(), strict=True):
        sets.setdefault(label, []).append(end)
    lines, junction = [], len(parts)
    for ends in sets.values():
        wire = wire_of[ends[0]]
        if len(ends) == 2:
            (first, one), (second, other) = ends
            lines.append(Line((number[first], number[second]), (one, other), wire))
        elif len(ends) > 2:
            lines += [Line((number[name], junction), (port, ""), wire) for name, port in ends]
            junction += 1
    return lines


def picture(title: str, parts: Sequence[Part], lines: list[Line]) -> Any:
    edges = np.array([line.ends for line in lines], int).reshape(-1, 2)
    names = [part.name + str(list(part.shape)) * bool(part.shape) for part in parts]
    widths = [
        LETTER * max(len(name), 0.85 * len(part.class_name)) + 0.3 for name, part in zip(names, parts, strict=True)
    ]
    longest_port = max((len(port) for line in lines for port in line.ports), default=0)
    cell = [max(widths) + 1.5 * LETTER * longest_port + 0.3, 1j * (BOX_HEIGHT + 0.75)]
    points = place(max(len(parts), edges.max(initial=0) + 1), edges) @ cell
    figure, ax = _sheet(title, points.real.max() + cell[0].real, points.imag.max() + cell[1].imag, sum(cell) / 2)
    for point, width, name, part in zip(points, widths, names, parts, strict=False):
        _box(ax, point, width, name, part)
    kinds = {line.wire.variables: line.wire for line in reversed(lines)}
    colours = {kind: COLOURS[index % len(COLOURS)] for index, kind in enumerate(reversed(kinds))}
    for kind, colour in colours.items():
        ax.plot(
            [],
            [],
            color=colour,
            label=f"{kinds[kind].connector} ({listing(sorted(kind), 4)})" if kind else "signal",
        )
    if lines:
        figure.legend(loc="lower center", ncols=len(colours), frameon=False, fontsize=9)
    by_pair: dict[frozenset[int], list[Line]] = {}
    for line in lines:
        by_pair.setdefault(frozenset(line.ends), []).append(line)
    for same in by_pair.values():
        for lane, line in enumerate(same):
            _line(ax, line, points, widths, lane, len(same), colours[line.wire.variables])
    return figure


def _sheet(title: str, width: float, height: float, origin: complex) -> tuple[Any, Any]:
    """Axes in inches, so that text and boxes keep their proportions."""
    figure, (ax,) = figures.panels(1, title)
    margin = max(0.15, (5 - width) / 2)
    figure.set_layout_engine("none")
    figure.set_size_inches(width + 2 * margin, height + 0.9)
    ax.set(position=(0, 0, 1, 1), xlim=(-margin - origin.real, width + margin - origin.real))
    ax.set_ylim(-0.4 - origin.imag, height + 0.5 - origin.imag)
    ax.set_axis_off()
    return figure, ax


def _box(ax: Any, centre: complex, width: float, name: str, part: Part) -> None:
    from matplotlib.patches import FancyBboxPatch

    for shift in (0.1, 0.05, 0) if part.shape else (0,):  # an array is a stack of cards
        corner = (centre.real - width / 2 + shift, centre.imag - BOX_HEIGHT / 2 + shift)
        style = "round,pad=0,rounding_size=0.06"
        ax.add_patch(FancyBboxPatch(corner, width, BOX_HEIGHT, boxstyle=style, fc="#f4f6f9", ec="#45505c", zorder=3))
    text = {"ha": "center", "va": "center", "zorder": 4, "parse_math": False}
    ax.text(centre.real, centre.imag + 0.1, name, size=9, weight="bold", **text)
    ax.text(centre.real, centre.imag - 0.12, part.class_name, size=8, color="#45505c", **text)


def _line(ax: Any, line: Line, points: Any, widths: list[float], lane: int, lanes: int, colour: str) -> None:
    low, high = sorted(line.ends)
    if low == high:  # from one element of an array to another
        left, reach = points[low] - widths[low] / 2, 0.2 + LANE * lane
        corners = left + np.array([0.3, 0.3 - 1j * (BOX_HEIGHT / 2 + reach), -reach - 1j * (BOX_HEIGHT / 2 + reach)])
        corners = np.append(corners, left + np.array([-reach - 0.15j, -0.15j]))
        ax.plot(corners.real, corners.imag, color=colour, lw=1.3)
        _label(ax, corners[1], 1, " to ".join(port.lstrip(".") for port in line.ports), colour)
        return
    along = (points[high] - points[low]) / abs(points[high] - points[low])
    room = LANE + 0.5 * abs(along.imag) ** 4
    aside = 1j * along * (lane - (lanes - 1) / 2) * min(room, (BOX_HEIGHT + 0.4 * abs(along.imag)) / lanes)
    for end, port in zip(line.ends, line.ports, strict=True):
        if end >= len(widths):
            ax.plot(points[end].real, points[end].imag, "o", color=colour, ms=6)
        elif port:
            outward = along if end == low else -along
            inside = min(widths[end] / max(abs(along.real), 1e-9), BOX_HEIGHT / max(abs(along.imag), 1e-9)) / 2
            _label(ax, points[end] + aside + outward * (inside + 0.14), outward, port.lstrip("."), colour)
    ends = np.array([points[end] + aside * (end < len(widths)) for end in line.ends])
    ax.plot(ends.real, ends.imag, color=colour, lw=1.3)


def _label(ax: Any, point: complex, outward: complex, text: str, colour: str) -> None:
    align = "center" if abs(outward.real) < 0.5 else "left" if outward.real > 0 else "right"
    backing = {"fc": "white", "ec": "none", "pad": 0.6}
    ax.text(
        point.real,
        point.imag,
        text,
        size=7,
        color=colour,
        ha=align,
        va="center",
        bbox=backing,
        zorder=5,
        parse_math=False,
    )

"""A picture of a model's own components and the connections between them.

The components stand on a grid. Each port gets a place of its own on the side of its box that faces the other end,
with its name inside the box, and the box grows to fit its ports. So no two names can overlap.
Lengths are in inches, and a point is the complex number x + iy.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from enum import Enum
from typing import Any, NamedTuple

import numpy as np

from eqdsl.base.diagnostics import listing
from eqdsl.base.graphs import connected_parts
from eqdsl.ir.model import FlatModel, Part, Wire
from eqdsl.report.plots import figures
from eqdsl.report.plots.graph_layout import place

MAX_PARTS = 60
NAME_LETTER = 0.088  # the width of a letter in a component's name
PORT_LETTER = 0.06
NAME_HEIGHT = 0.45
PORT_HEIGHT = 0.17
PADDING = 0.08
GAP = 0.6  # between boxes
LOOP_REACH = 0.3  # how far a line from a box to itself stands out
CARD_SHIFT = 0.05  # an array is drawn as a stack of cards
MARGIN = 0.45
MIN_WIDTH = 5.0
COLOURS = ("#1f6fb2", "#c8452f", "#2f8f4e", "#8455b5", "#b57d0e", "#178f99")
FILL = "#f4f6f9"
OUTLINE = "#45505c"


class Side(Enum):
    """Its value points outwards."""

    LEFT = -1 + 0j
    RIGHT = 1 + 0j
    TOP = 1j
    BOTTOM = -1j

    @property
    def is_upright(self) -> bool:
        return self in (Side.LEFT, Side.RIGHT)


class Line(NamedTuple):
    ends: tuple[int, int]  # parts first, then junctions
    ports: tuple[str, str]
    wire: Wire


@dataclass(eq=False)
class Port:
    name: str
    colour: str
    side: Side
    towards: complex  # the direction of the other end, on the grid
    point: complex = 0j


@dataclass(eq=False)
class Box:
    part: Part
    ports: list[Port] = field(default_factory=list)
    centre: complex = 0j

    @property
    def name(self) -> str:
        return self.part.name + (str(list(self.part.shape)) if self.part.shape else "")

    def on(self, side: Side) -> list[Port]:
        """In the order in which their lines do not cross."""
        ports = [port for port in self.ports if port.side is side]
        along = 1j if side.is_upright else 1
        return sorted(ports, key=lambda port: (port.towards / along).real / (abs(port.towards) or 1))

    def label_width(self, side: Side) -> float:
        return max((PORT_LETTER * len(port.name) + PADDING for port in self.on(side)), default=0.0)

    @property
    def width(self) -> float:
        name = NAME_LETTER * max(len(self.name), 0.8 * len(self.part.class_name)) + 2 * PADDING
        rows = [len(self.on(side)) * (self.label_width(side) + PADDING) for side in (Side.TOP, Side.BOTTOM)]
        return max(name + self.label_width(Side.LEFT) + self.label_width(Side.RIGHT), *rows)

    @property
    def inner_height(self) -> float:
        return max(NAME_HEIGHT, *(PORT_HEIGHT * len(self.on(side)) + PADDING for side in (Side.LEFT, Side.RIGHT)))

    @property
    def height(self) -> float:
        has_rows = self.on(Side.TOP) or self.on(Side.BOTTOM)
        return self.inner_height + (2 * PORT_HEIGHT if has_rows else PADDING)

    def place_ports(self) -> None:
        for side in Side:
            ports = self.on(side)
            for number, port in enumerate(ports):
                share = (number + 0.5) / len(ports) - 0.5
                if side.is_upright:
                    port.point = self.centre + side.value * self.width / 2 + 1j * share * self.inner_height
                else:
                    port.point = self.centre + side.value * self.height / 2 + share * self.width


def diagram(flat: FlatModel) -> Any:
    """A matplotlib figure."""
    parts = flat.parts[:MAX_PARTS]
    title = flat.name
    if len(parts) < len(flat.parts):
        title += f" (the first {len(parts)} of {len(flat.parts)} components)"
    if not parts:
        parts = [Part(flat.name, "no components", ())]
    return picture(title, parts, lines_between(parts, flat.wires))


def lines_between(parts: Sequence[Part], wires: Sequence[Wire]) -> list[Line]:
    """Two connected ports get a line; more meet at a junction."""
    number = {part.name: index for index, part in enumerate(parts)}
    wires = [wire for wire in wires if all(name in number for name, _ in wire.ends)]
    wire_of = {end: wire for wire in wires for end in wire.ends}
    ports = {end: index for index, end in enumerate(wire_of)}
    pairs = np.array([[ports[end] for end in wire.ends] for wire in wires], int).reshape(-1, 2)
    connection_sets: dict[int, list[tuple[str, str]]] = {}
    for end, label in zip(ports, connected_parts(len(ports), *pairs.T).tolist(), strict=True):
        connection_sets.setdefault(label, []).append(end)
    lines = []
    junction = len(parts)
    for ends in connection_sets.values():
        wire = wire_of[ends[0]]
        if len(ends) == 2:
            names, port_names = zip(*ends, strict=True)
            lines.append(Line((number[names[0]], number[names[1]]), port_names, wire))
        elif len(ends) > 2:
            lines += [Line((number[name], junction), (port, ""), wire) for name, port in ends]
            junction += 1
    return lines


def picture(title: str, parts: Sequence[Part], lines: list[Line]) -> Any:
    edges = np.array([line.ends for line in lines], int).reshape(-1, 2)
    cells = place(max(len(parts), edges.max(initial=0) + 1), edges)
    kinds = list(dict.fromkeys(line.wire.variables for line in lines))
    colours = {kind: COLOURS[index % len(COLOURS)] for index, kind in enumerate(kinds)}
    boxes = [Box(part) for part in parts]
    line_ports = [_add_ports(line, boxes, cells @ [1, 1j], colours[line.wire.variables]) for line in lines]

    xs, width = _grid_lines(cells[:, 0], [box.width for box in boxes])
    ys, height = _grid_lines(cells[:, 1], [box.height for box in boxes])
    centres = xs + 1j * ys
    figure, ax = _sheet(title, width, height)
    for box, centre in zip(boxes, centres, strict=False):
        box.centre = centre
        box.place_ports()
        _draw_box(ax, box)
    for line, ports in zip(lines, line_ports, strict=True):
        _draw_line(ax, ports, centres[line.ends[1]])
    _draw_legend(figure, lines, colours)
    return figure


def _add_ports(line: Line, boxes: list[Box], cells: Any, colour: str) -> list[Port]:
    """One for each end that is a box."""
    ports = []
    for end, other, name in zip(line.ends, line.ends[::-1], line.ports, strict=True):
        if end < len(boxes):
            towards = complex(cells[other] - cells[end])
            port = Port(name.lstrip("."), colour, _side_facing(towards), towards)
            boxes[end].ports.append(port)
            ports.append(port)
    return ports


def _side_facing(towards: complex) -> Side:
    if towards == 0:  # from one element of an array to another
        return Side.BOTTOM
    return max(Side, key=lambda side: (towards / side.value).real)


def _grid_lines(cells: Any, sizes: list[float]) -> tuple[Any, float]:
    """The coordinate of each vertex, when each row or column is as large as its largest box; and the total."""
    room = np.zeros(cells.max() + 1)
    np.maximum.at(room, cells[: len(sizes)], sizes)
    ends = np.cumsum(room + GAP) - GAP
    return (ends - room / 2)[cells], float(ends[-1])


def _sheet(title: str, width: float, height: float) -> tuple[Any, Any]:
    """Axes in inches, so that text and boxes keep their proportions."""
    figure, (ax,) = figures.panels(1, title)
    side = max(MARGIN, (MIN_WIDTH - width) / 2)
    below = 2 * MARGIN
    above = 1.5 * MARGIN
    figure.set_layout_engine("none")
    figure.set_size_inches(width + 2 * side, height + below + above)
    ax.set(position=(0, 0, 1, 1), xlim=(-side, width + side), ylim=(-below, height + above))
    ax.set_axis_off()
    return figure, ax


def _draw_box(ax: Any, box: Box) -> None:
    from matplotlib.patches import FancyBboxPatch

    style: dict[str, Any] = {"boxstyle": "round,pad=0,rounding_size=0.06", "fc": FILL, "ec": OUTLINE, "zorder": 3}
    for card in (2, 1, 0) if box.part.shape else (0,):
        corner = box.centre - complex(box.width, box.height) / 2 + card * CARD_SHIFT * (1 + 1j)
        ax.add_patch(FancyBboxPatch((corner.real, corner.imag), box.width, box.height, **style))
    middle = box.centre + (box.label_width(Side.LEFT) - box.label_width(Side.RIGHT)) / 2
    _write(ax, middle + 0.09j, box.name, size=9, weight="bold")
    _write(ax, middle - 0.11j, box.part.class_name, size=8, color=OUTLINE)
    alignments = {Side.LEFT: "left", Side.RIGHT: "right"}
    for port in box.ports:
        ax.plot(port.point.real, port.point.imag, "s", color=port.colour, markersize=4, zorder=5)
        inset = PADDING if port.side.is_upright else 0.65 * PORT_HEIGHT
        align = alignments.get(port.side, "center")
        _write(ax, port.point - inset * port.side.value, port.name, align, size=7, color=port.colour)


def _write(ax: Any, point: complex, text: str, align: str = "center", **style: Any) -> None:
    ax.text(point.real, point.imag, text, ha=align, va="center", zorder=4, parse_math=False, **style)


def _draw_line(ax: Any, ports: list[Port], junction: complex) -> None:
    """A curve that leaves each box at a right angle. With one port only, it ends at the junction."""
    from matplotlib.patches import PathPatch
    from matplotlib.path import Path

    first = ports[0]
    end = ports[1].point if len(ports) == 2 else junction
    reach = max(LOOP_REACH, abs(((end - first.point) / first.side.value).real) / 2)
    before_end = end
    if len(ports) == 2:
        before_end += reach * ports[1].side.value
    else:
        ax.plot(end.real, end.imag, "o", color=first.colour, markersize=6)
    points = [first.point, first.point + reach * first.side.value, before_end, end]
    curve = Path([(point.real, point.imag) for point in points], [Path.MOVETO, *[Path.CURVE4] * 3])
    ax.add_patch(PathPatch(curve, fill=False, color=first.colour, linewidth=1.3))


def _draw_legend(figure: Any, lines: list[Line], colours: dict[frozenset[str], str]) -> None:
    from matplotlib.lines import Line2D

    connectors = {line.wire.variables: line.wire.connector for line in reversed(lines)}
    handles = []
    for kind, colour in colours.items():
        label = f"{connectors[kind]} ({listing(sorted(kind), 4)})" if kind else "signal"
        handles.append(Line2D([], [], color=colour, label=label))
    if handles:
        figure.legend(handles=handles, loc="lower center", ncols=min(3, len(handles)), frameon=False, fontsize=9)

"""The slopes at a table's nodes, which make its cubic pieces join smoothly.

They depend on the entries alone, so they are computed before the run. Values have a line for each row and a node for
each column, and the methods work along the lines. A curve is one line. `x` is a single line of abscissae.
"""

from __future__ import annotations

from collections.abc import Callable
from enum import Enum, auto
from typing import NamedTuple

from eqdsl.flatten.builtins.lookup_tables.numbers import Numbers, differences, join

MAX_SLOPE_RATIO = 3  # a cubic is monotone if its end slopes lie between 0 and this times its secant
UNBOUNDED = 1e100


class Method(Enum):
    CONSTANT = auto()
    LINEAR = auto()
    MONOTONE = auto()  # Fritsch and Butland
    STEFFEN = auto()
    AKIMA = auto()
    MODIFIED_AKIMA = auto()

    @property
    def is_smooth(self) -> bool:
        return self not in (Method.CONSTANT, Method.LINEAR)


class MapSlopes(NamedTuple):
    along_second: Numbers  # the axis of the columns
    along_first: Numbers
    mixed: Numbers


def curve_slopes(method: Method, x: Numbers, y: Numbers) -> Numbers:
    secants = _secants(x, y)
    if method in (Method.AKIMA, Method.MODIFIED_AKIMA):
        return _Akima.of(secants, is_modified=method == Method.MODIFIED_AKIMA).mean(secants)
    inner = _steffen if method == Method.STEFFEN else _fritsch_butland
    return _with_ends(inner, differences(x), secants)


def map_slopes(method: Method, first: Numbers, second: Numbers, z: Numbers) -> MapSlopes:
    """`first` has the abscissa of each row of z, and `second` that of each column."""
    if method == Method.AKIMA:
        return _akima_map(first, second, z)
    assert method == Method.MONOTONE
    return _monotone_map(first, second, z)


def _secants(x: Numbers, y: Numbers) -> Numbers:
    return differences(y) / differences(x)


# Monotone curves

InnerSlopes = Callable[[Numbers, Numbers, Numbers, Numbers], Numbers]


def _with_ends(inner: InnerSlopes, widths: Numbers, secants: Numbers) -> Numbers:
    """The slope is zero at an extremum of the data. At an end it is the secant, as on a linear table."""
    if secants.length == 1:
        return join([secants, secants])
    before = secants[:-1]
    after = secants[1:]
    keeps_direction = before * after > 0
    slopes = inner(widths[:-1], widths[1:], keeps_direction.choose(before, 1), keeps_direction.choose(after, 1))
    return join([secants[:1], keeps_direction.choose(slopes, 0), secants[-1:]])


def _fritsch_butland(width_before: Numbers, width_after: Numbers, before: Numbers, after: Numbers) -> Numbers:
    """A weighted harmonic mean. F. N. Fritsch and J. Butland, SIAM J. Sci. Stat. Comput. 5, 1984."""
    weight_before = width_before + 2 * width_after
    weight_after = width_after + 2 * width_before
    return (weight_before + weight_after) / (weight_before / before + weight_after / after)


def _steffen(width_before: Numbers, width_after: Numbers, before: Numbers, after: Numbers) -> Numbers:
    """The slope of the parabola through three nodes, limited. M. Steffen, Astron. Astrophys. 239, 1990."""
    of_parabola = (before * width_after + after * width_before) / (width_before + width_after)
    limit = 2 * abs(before).apply("min", abs(after))
    return of_parabola.clipped(-limit, limit)


# Akima's method


class _Akima(NamedTuple):
    """A node's slope is a mean of the secants on its two sides, and leans to the side where the data are straighter.

    H. Akima, J. ACM 17, 1970. The modified weights also lean to the flatter side, which avoids overshoot there.
    """

    share_after: Numbers  # for each node, the weight of the secant after it

    @classmethod
    def of(cls, secants: Numbers, is_modified: bool = False) -> _Akima:
        extended = _extended(_extended(secants))
        bends = abs(differences(extended))
        if is_modified:
            bends = bends + abs(extended[1:] + extended[:-1]) / 2
        total = bends[:-2] + bends[2:]
        is_bent = total > 0
        return cls(is_bent.choose(bends[:-2] / is_bent.choose(total, 1), 0.5))

    def mean(self, secants: Numbers) -> Numbers:
        extended = _extended(secants)
        return _between(extended[:-1], extended[1:], self.share_after)


def _between(first: Numbers, second: Numbers, share: Numbers) -> Numbers:
    return first + share * (second - first)


def _extended(secants: Numbers) -> Numbers:
    """With one more at each end, as a parabola would go on."""
    if secants.length == 1:
        return join([secants, secants, secants])
    return join([2 * secants[:1] - secants[1:2], secants, 2 * secants[-1:] - secants[-2:-1]])


def _akima_map(first: Numbers, second: Numbers, z: Numbers) -> MapSlopes:
    """The mixed derivative has the same weights, over the four cells round a node. H. Akima, Commun. ACM 17, 1974."""
    row_secants = _secants(second, z)
    column_secants = _secants(first, z.transposed)
    along_rows = _Akima.of(row_secants)
    along_columns = _Akima.of(column_secants)
    twists = _extended(_extended(_secants(first, row_secants.transposed)).transposed)
    above = _between(twists[:-1, :-1], twists[:-1, 1:], along_rows.share_after)
    below = _between(twists[1:, :-1], twists[1:, 1:], along_rows.share_after)
    mixed = _between(above, below, along_columns.share_after.transposed)
    return MapSlopes(along_rows.mean(row_secants), along_columns.mean(column_secants).transposed, mixed)


# Monotone maps


def _monotone_map(first: Numbers, second: Numbers, z: Numbers) -> MapSlopes:
    """Where two neighbouring lines of the table both rise or both fall, so does the surface between them.

    Along a line, a bicubic piece is a mean of four cubics: the two lines of the table, and each of them moved a third
    of the way to the other with its slopes across. The piece is monotone if all four are. So the slopes of the curves
    are reduced until that holds. After R. E. Carlson and F. N. Fritsch, SIAM J. Numer. Anal. 22, 1985.
    """
    along_second = curve_slopes(Method.MONOTONE, second, z).named()
    along_first = curve_slopes(Method.MONOTONE, first, z.transposed).transposed.named()
    rows = _Lines(second, first, z)
    columns = _Lines(first, second, z.transposed)
    along_first = rows.limit_slopes_across(along_second, along_first)
    along_second = columns.limit_slopes_across(along_first.transposed, along_second.transposed).transposed

    twists = _secants(first, _secants(second, z).transposed)
    mixed = _mean_at_nodes(_mean_at_nodes(twists).transposed).named()
    mixed = rows.limit_mixed(along_second, along_first, mixed)
    mixed = columns.limit_mixed(along_first.transposed, along_second.transposed, mixed.transposed).transposed
    return MapSlopes(along_second, along_first, mixed)


def _mean_at_nodes(of_intervals: Numbers) -> Numbers:
    padded = join([of_intervals[:1], of_intervals, of_intervals[-1:]])
    return (padded[:-1] + padded[1:]) / 2


class _Side(NamedTuple):
    """The strip on one side of each line. Its fields have a row for each line, and a column for each interval."""

    reach: Numbers  # a third of the way to the next line, with its sign
    rises: Numbers  # whether neither line of the strip falls in this interval
    falls: Numbers


class _Lines:
    """The rows of a map, or those of its transpose."""

    def __init__(self, along: Numbers, across: Numbers, z: Numbers) -> None:
        self.widths = differences(along)
        self.secants = _secants(along, z).named()
        lines = across.length
        self.sides = []
        for neighbours in ([0, *range(lines - 1)], [*range(1, lines), lines - 1]):
            reach = ((across[neighbours] - across) / MAX_SLOPE_RATIO).transposed
            others = self.secants[neighbours, :]
            exists = abs(reach) > 0
            rises = exists & (self.secants >= 0) & (others >= 0)
            falls = exists & (self.secants <= 0) & (others <= 0)
            self.sides.append(_Side(exists.choose(reach, 1), rises, falls))

    def limit_slopes_across(self, along: Numbers, across: Numbers) -> Numbers:
        """Bounds their change from node to node, by moving them towards zero in one sweep each way."""
        steepest = abs(along[:-1]).apply("max", abs(along[1:]))
        spare_rise = (abs(self.secants) - steepest / MAX_SLOPE_RATIO).apply("max", 0) * self.widths
        lowest = self.secants.like(-UNBOUNDED)
        highest = self.secants.like(UNBOUNDED)
        for side in self.sides:
            bound = spare_rise / abs(side.reach)
            is_ahead = side.reach > 0
            lowest = is_ahead.choose(side.rises, side.falls).choose(lowest.apply("max", -bound), lowest)
            highest = is_ahead.choose(side.falls, side.rises).choose(highest.apply("min", bound), highest)
        lowest = lowest.named()
        highest = highest.named()

        nodes = [across[[node]] for node in range(across.length)]
        for edge in range(len(nodes) - 1):
            nodes[edge + 1] = _shrunk(nodes[edge + 1], nodes[edge] + lowest[[edge]], nodes[edge] + highest[[edge]])
        for edge in reversed(range(len(nodes) - 1)):
            nodes[edge] = _shrunk(nodes[edge], nodes[edge + 1] - highest[[edge]], nodes[edge + 1] - lowest[[edge]])
        return join(nodes)

    def limit_mixed(self, along: Numbers, across: Numbers, mixed: Numbers) -> Numbers:
        """The mixed derivative changes the slopes of a moved line. They must stay within the ratio to its secant."""
        for side in self.sides:
            is_monotone = side.rises | side.falls
            steepest = MAX_SLOPE_RATIO * (self.secants + side.reach * differences(across) / self.widths)
            for ends in (slice(None, -1), slice(1, None)):
                at_flattest = -along[ends] / side.reach
                at_steepest = (steepest - along[ends]) / side.reach
                lower = at_flattest.apply("min", at_steepest)
                upper = at_flattest.apply("max", at_steepest)
                limited = is_monotone.choose(_shrunk(mixed[ends], lower, upper), mixed[ends])
                parts = [mixed[:1], limited] if ends.start else [limited, mixed[-1:]]
                mixed = join(parts).named()
        return mixed


def _shrunk(value: Numbers, lower: Numbers, upper: Numbers) -> Numbers:
    """Moved towards the range, but only as far as that brings it nearer to zero."""
    return value.clipped(lower.apply("min", 0), upper.apply("max", 0)).named()

"""The external functions behind the Standard Library's CombiTable1D, CombiTable2D and CombiTimeTable.

Their external object is a record of its constructor's inputs (see classes/external_objects.py). The functions keep no
state. The library's derivative functions are not needed, since a lookup has derivatives of its own.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from eqdsl.base.arrays import Values
from eqdsl.base.diagnostics import EqdslError
from eqdsl.flatten.builtins.external_call import ExternalCall, Implementation
from eqdsl.flatten.builtins.lookup_tables import grids
from eqdsl.flatten.builtins.lookup_tables.functions import points
from eqdsl.flatten.builtins.lookup_tables.grids import Grid, Matrix
from eqdsl.flatten.builtins.lookup_tables.interpolation import Beyond, Table, any_unit
from eqdsl.flatten.builtins.lookup_tables.numbers import Numbers, join
from eqdsl.flatten.builtins.lookup_tables.slopes import Method
from eqdsl.flatten.instances import static, table_files
from eqdsl.flatten.refusals import unsupported
from eqdsl.flatten.text import text_value
from eqdsl.flatten.values import REAL, Record, Value, plain, spread, uniform
from eqdsl.ir.model import HORIZON, OriginRole
from eqdsl.syntax import tree

INTERNAL = "Modelica.Blocks.Tables.Internal"
NO_NAME = "NoName"
TIME_SCALE = "timeScale"  # the parameter of CombiTimeTable that holds the table's unit of time
NO_EVENT = 1e60  # Modelica.Constants.inf
# Times this close, as a share of their size and of the run, are one instant. It is well above the solvers' own share.
SAME_TIME = 1e-12

METHODS = {
    "LinearSegments": Method.LINEAR,
    "ContinuousDerivative": Method.AKIMA,
    "ConstantSegments": Method.CONSTANT,
    "MonotoneContinuousDerivative1": Method.MONOTONE,
    "MonotoneContinuousDerivative2": Method.STEFFEN,
    "ModifiedContinuousDerivative": Method.MODIFIED_AKIMA,
}
MAP_METHODS = (Method.LINEAR, Method.AKIMA, Method.CONSTANT, Method.MONOTONE)
BEYOND = {
    "HoldLastPoint": Beyond.HOLD,
    "LastTwoPoints": Beyond.LINEAR,
    "Periodic": Beyond.PERIODIC,
    "NoExtrapolation": Beyond.LINEAR,  # with a check that ends the run
}


class TableObject:
    """The `tableID` of a call."""

    def __init__(self, call: ExternalCall) -> None:
        record = call.arguments.get("tableID")
        if not isinstance(record, Record) or record.shape:
            raise EqdslError(f"{call.node.function} needs one table object", call.span, "pass it as tableID")
        self.call = call
        self.scope = call.scope
        self.fields = {name: plain(field, call.span) for name, field in record.fields.items()}
        self.method = METHODS[self.choice("smoothness")]
        self.beyond = BEYOND[self.choice("extrapolation")]
        self.matrix = self._matrix()

    def choice(self, name: str) -> str:
        value = self.fields[name]
        return value.type.literals[int(uniform(self._numbers(value, name))) - 1]

    def _numbers(self, value: Value, name: str) -> Values:
        return static.numbers(value, self.scope, self.call.span, f"'{name}'")

    def _matrix(self) -> Matrix:
        span = self.call.span
        name = uniform(self.fields["tableName"].data).item()
        file_name = uniform(self.fields["fileName"].data).item()
        if name.strip() in ("", NO_NAME):
            return Matrix.of("table", self.fields["table"], self.scope, self.scope.instance.span or span)
        if file_name.strip() in ("", NO_NAME):
            raise unsupported("a table in the C function usertab", span, "give the table, or set fileName")
        place = self.scope.instance.span or span
        file = table_files.read(self.scope.context, table_files.path_of(file_name, self.scope, place), place, str(name))
        return Matrix.of(str(name), Value(file.numbers[np.newaxis], REAL), self.scope, place)

    def _check_size(self, rows: int) -> None:
        matrix = self.matrix
        if matrix.shape[0] < rows or matrix.shape[1] < 2:
            message = f"'{matrix.name}' has size {list(matrix.shape)}, and needs at least [{rows}, 2]"
            raise matrix.error(message, "give the table, or set tableOnFile, tableName and fileName")

    def curve(self, may_repeat: bool = False) -> Table:
        """The column that the call's `icol` names. Without one, the abscissae themselves."""
        matrix = self.matrix
        self._check_size(rows=1)
        columns = np.ones(1)
        if "icol" in self.call.arguments:
            columns = self._columns()
        grids.check_columns(matrix, columns)
        method = self.method
        if method.is_smooth and matrix.shape[0] <= 2:
            method = Method.LINEAR
        grids.check_curve(matrix, self.scope, may_repeat and not method.is_smooth)
        has_no_period = matrix.shape[0] > 1 and (matrix.numbers[:, 0, 0] == matrix.numbers[:, -1, 0]).any()
        if self.beyond == Beyond.PERIODIC and has_no_period:
            raise matrix.error(f"'{matrix.name}' is periodic, but covers no time", "let its last row be the later")
        return Table(matrix, lambda entries: grids.curve(entries, columns), method, self.beyond)

    def _columns(self) -> Values:
        listed = self._numbers(self.fields["columns"], "columns")
        chosen = self._numbers(self.call.value("icol", rank=0), "icol").astype(int)
        if chosen.min() < 1 or chosen.max() > listed.shape[1]:
            message = f"the table has {listed.shape[1]} columns to interpolate, fewer than its outputs"
            raise self.matrix.error(message, "list a column for each output and each offset")
        rows = max(len(listed), len(chosen))
        return np.asarray(spread(listed, rows)[np.arange(rows), spread(chosen, rows) - 1])

    def surface(self) -> Table:
        self._check_size(rows=2)
        if self.method not in MAP_METHODS:
            what = f"the smoothness {self.choice('smoothness')} in two dimensions"
            raise unsupported(what, self.matrix.entries.span, "choose ContinuousDerivative or LinearSegments")
        grids.check_surface(self.matrix, self.scope)
        return Table(self.matrix, grids.surface, self.method, self.beyond)

    def check_range(self, table: Table, at: list[Numbers]) -> None:
        if self.choice("extrapolation") != "NoExtrapolation":
            return
        # As in the library, an axis with a single abscissa has no range to leave.
        at = [point if table.grid.axes[axis].length > 1 else table.ends(axis)[0] for axis, point in enumerate(at)]
        table.check_range(at, OriginRole.ERROR, "it may not extrapolate", self.scope, self.matrix.entries.span)

    def number(self, name: str) -> Numbers:
        return any_unit(self.matrix.entries.like(self.fields[name]))


def _curve_value(call: ExternalCall) -> list[Value]:
    source = TableObject(call)
    return _value(source, source.curve(), points(call, "u"))


def _map_value(call: ExternalCall) -> list[Value]:
    source = TableObject(call)
    return _value(source, source.surface(), points(call, "u1", "u2"))


def _value(source: TableObject, table: Table, at: list[Numbers]) -> list[Value]:
    source.check_range(table, at)
    return [table.value(at).value]


def _end_of_curve(end: int, may_repeat: bool) -> Implementation:
    return lambda call: [TableObject(call).curve(may_repeat).ends(0)[end].value]


def _ends_of_map(end: int) -> Implementation:
    def implementation(call: ExternalCall) -> list[Value]:
        table = TableObject(call).surface()
        return [join([table.ends(axis)[end][np.newaxis] for axis in range(2)]).value]

    return implementation


# Tables of time


class TimeTable:
    """Between two time events, the time of the next one tells which rows of the table are in force."""

    def __init__(self, call: ExternalCall) -> None:
        self.source = TableObject(call)
        self.table = self.source.curve(may_repeat=True)
        self.start = self.source.number("startTime")
        self.shift = self.source.number("shiftTime")
        self.time = any_unit(points(call, "timeIn")[0])
        self.events = self.source.choice("timeEvents")

    def _instant(self, time: Numbers) -> Numbers:
        """An event may come early by a share of the run's length, which is in seconds and not in the table's unit."""
        scope = self.source.scope
        horizon = any_unit(time.like(scope.context.symbols.built_in(HORIZON)))
        if TIME_SCALE in scope.instance.members:
            horizon = horizon / any_unit(time.like(scope.number(tree.name_at(time.span, TIME_SCALE))))
        return SAME_TIME * (abs(time) + abs(self.shift) + horizon)

    def value(self, next_event: Numbers) -> Numbers:
        selector = next_event - self._instant(next_event)
        if self.events != "Always" or self.table.method.is_smooth:
            selector = selector.apply("min", self.time + self._instant(self.time))
        has_started = self.start < next_event
        point = self.time - self.shift
        self.source.check_range(self.table, [has_started.choose(point, self.table.ends(0)[0])])
        return has_started.choose(self.table.value([point], [selector - self.shift]), 0)

    def next_event(self) -> Numbers:
        soon = self.time + self._instant(self.time)
        matrix = self.table.matrix
        if matrix.shape[0] == 1:
            return (soon < self.start).choose(self.start, NO_EVENT)
        first, last = self.table.ends(0)
        offset = self.shift
        if self.table.beyond == Beyond.PERIODIC:
            offset = offset + ((soon - offset - first) / (last - first)).apply("floor") * (last - first)
        point = soon - offset
        following = Table(matrix, self._events_after_rows(), Method.CONSTANT, Beyond.HOLD).value([point]) + offset
        if self.table.beyond != Beyond.PERIODIC:
            following = (point < first).choose(first + offset, (point < last).choose(following, NO_EVENT))
        return (soon < self.start).choose(self.start, following)

    def _events_after_rows(self) -> Callable[[Numbers], Grid]:
        """A curve from the time of each row to that of the first event after it. The last row is always an event."""
        matrix = self.table.matrix
        times = matrix.entries[:, 0]
        is_event = np.full(times.length, self.events == "Always")
        if self.events == "AtDiscontinuities":
            is_jump = (times[1:] <= times[:-1]).value
            is_event[:-1] = uniform(static.numbers(is_jump, self.source.scope, times.span, "the times of the jumps"))
        is_event[-1] = True
        events = np.flatnonzero(is_event)
        following = events[np.minimum(np.searchsorted(events, np.arange(times.length), "right"), len(events) - 1)]

        def arrange(entries: Numbers) -> Grid:
            line = entries[:, :1].transposed
            return Grid([line], line[following])

        return arrange


def _time_value(call: ExternalCall) -> list[Value]:
    return [TimeTable(call).value(any_unit(points(call, "nextTimeEvent")[0])).value]


def _next_time_event(call: ExternalCall) -> list[Value]:
    return [TimeTable(call).next_event().value]


def _full_path_name(call: ExternalCall) -> list[Value]:
    """This is all that the library's own loadResource does, so it also resolves modelica:// here."""
    name = uniform(call.value("name", rank=0).data).item()
    return [text_value([table_files.path_of(name, call.scope, call.span)])]


VARIANTS = ("", "NoDer", "NoDer2")  # they differ only in the derivatives that the library declares
STANDARD_TABLES: dict[str, Implementation] = {
    **{f"{INTERNAL}.getTable1DValue{variant}": _curve_value for variant in VARIANTS},
    **{f"{INTERNAL}.getTable2DValue{variant}": _map_value for variant in VARIANTS},
    **{f"{INTERNAL}.getTimeTableValue{variant}": _time_value for variant in VARIANTS},
    f"{INTERNAL}.getTable1DAbscissaUmin": _end_of_curve(0, may_repeat=False),
    f"{INTERNAL}.getTable1DAbscissaUmax": _end_of_curve(1, may_repeat=False),
    f"{INTERNAL}.getTable2DAbscissaUmin": _ends_of_map(0),
    f"{INTERNAL}.getTable2DAbscissaUmax": _ends_of_map(1),
    f"{INTERNAL}.getTimeTableTmin": _end_of_curve(0, may_repeat=True),
    f"{INTERNAL}.getTimeTableTmax": _end_of_curve(1, may_repeat=True),
    f"{INTERNAL}.getNextTimeEvent": _next_time_event,
    "Modelica.Utilities.Files.fullPathName": _full_path_name,
}

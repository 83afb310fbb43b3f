"""The functions of the library's package `Tables`."""

from __future__ import annotations

import numpy as np

from eqdsl.base.diagnostics import EqdslError
from eqdsl.flatten.builtins.external_call import ExternalCall, Implementation
from eqdsl.flatten.builtins.lookup_tables import grids
from eqdsl.flatten.builtins.lookup_tables.grids import Matrix
from eqdsl.flatten.builtins.lookup_tables.interpolation import Table
from eqdsl.flatten.builtins.lookup_tables.numbers import Numbers
from eqdsl.flatten.builtins.lookup_tables.slopes import Method
from eqdsl.flatten.instances import static, table_files
from eqdsl.flatten.state.output import Category
from eqdsl.flatten.values import FALSE, INTEGER, REAL, Value, constant, numeric, plain, same_shape, uniform
from eqdsl.ir.model import Origin, OriginRole
from eqdsl.syntax import tree

DEFAULT_COLUMN = constant(2, INTEGER)
GOES_ON = "it goes on linearly there"
MAP_LAYOUT = "a map has the second argument's values in its first row, and the first argument's in its first column"


def points(call: ExternalCall, *names: str) -> list[Numbers]:
    """The arguments at which a table is read. Arrays are read element by element."""
    values = []
    for name in names:
        if name not in call.arguments:
            raise EqdslError(f"{call.node.function} needs its input '{name}'", call.span, f"add the argument {name}")
        values.append(numeric(plain(call.arguments[name], call.span), call.span)._replace(type=REAL))
    same_shape([value for value in values if value.shape], "the array arguments", call.span)
    return [Numbers(value, call.scope.context, call.span) for value in values]


def _read(call: ExternalCall) -> list[Value]:
    path = table_files.path_of(uniform(call.value("fileName", rank=0).data).item(), call.scope, call.span)
    return [Value(table_files.read(call.scope.context, path, call.span).numbers[np.newaxis], REAL)]


def _curve(call: ExternalCall) -> list[Value]:
    matrix = _matrix(call)
    if matrix.file and matrix.file.is_map:
        raise matrix.error(f"'{matrix.name}' is a map, since its header holds numbers", "read it with Tables.map")
    if min(matrix.shape) < 2:
        message = f"a curve needs at least 2 rows and 2 columns, but '{matrix.name}' has size {list(matrix.shape)}"
        raise matrix.error(message, "give each point a row: first the argument, then the value")
    columns = static.numbers(call.value("column", 0, DEFAULT_COLUMN), call.scope, call.span, "'column'")
    grids.check_columns(matrix, columns)
    grids.check_curve(matrix, call.scope)
    table = Table(matrix, lambda entries: grids.curve(entries, columns), _method(call))
    units = [_file_unit(matrix, 0), _file_unit(matrix, int(columns.flat[0]) - 1) if np.ptp(columns) == 0 else ""]
    return _look_up(table, ["u"], units, call)


def _map(call: ExternalCall) -> list[Value]:
    matrix = _matrix(call)
    if matrix.file and matrix.file.has_names:
        raise matrix.error(f"'{matrix.name}' is not a map, since its header holds names", MAP_LAYOUT)
    if min(matrix.shape) < 3:
        message = f"a map needs at least 3 rows and 3 columns, but '{matrix.name}' has size {list(matrix.shape)}"
        raise matrix.error(message, MAP_LAYOUT)
    grids.check_surface(matrix, call.scope)
    units = [_file_unit(matrix, index) for index in range(3)]
    return _look_up(Table(matrix, grids.surface, _method(call)), ["u1", "u2"], units, call)


def _matrix(call: ExternalCall) -> Matrix:
    value = call.value("table", rank=2)
    argument = call.node.named.get("table") or call.node.arguments[0]
    name = str(argument) if isinstance(argument, tree.Reference) else "table"
    return Matrix.of(name, value, call.scope, call.span)


def _method(call: ExternalCall) -> Method:
    return Method.MONOTONE if call.whole_number("smooth", default=FALSE) else Method.LINEAR


def _file_unit(matrix: Matrix, index: int) -> str:
    return matrix.file.units[index] if matrix.file and matrix.file.units else ""


def _look_up(table: Table, names: list[str], units: list[str], call: ExternalCall) -> list[Value]:
    """`units` has one for each argument, and then the result's. They are checked, since the file's became SI."""
    context = call.scope.context
    at = points(call, *names)
    for name, point, unit in zip(names, at, units, strict=False):
        if unit and point.value.symbolic and point.value.data.size:
            given = point.value._replace(data=point.value.data.ravel()[:1])
            compared = context.algebra.pair(context.algebra.with_unit(given, unit), given, call.span)
            context.output.emit(Category.UNITS, compared, Origin(call.span, OriginRole.ARGUMENT, name))
    table.check_range(at, OriginRole.WARNING, GOES_ON, call.scope, call.span)
    result = table.value(at).value
    if units[-1] and result.symbolic:
        result = context.algebra.with_unit(result, units[-1])
    return [result]


TABLE_FUNCTIONS: dict[str, Implementation] = {"Tables.read": _read, "Tables.curve": _curve, "Tables.map": _map}

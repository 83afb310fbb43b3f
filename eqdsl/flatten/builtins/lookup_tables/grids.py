"""A matrix as a curve or a map: its abscissae and its values, checked."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from eqdsl.base import limits
from eqdsl.base.arrays import Indices, Values
from eqdsl.base.diagnostics import EqdslError, Span, note
from eqdsl.flatten.builtins.lookup_tables.numbers import Numbers
from eqdsl.flatten.evaluate import run_checks
from eqdsl.flatten.instances import large_tables, static, table_files
from eqdsl.flatten.refusals import unsupported
from eqdsl.flatten.state.scope import Scope
from eqdsl.flatten.text import RunText, text_value
from eqdsl.flatten.values import REAL, Value, spread, uniform
from eqdsl.io.tables.matrices import MatrixFile
from eqdsl.ir.arena import Variability
from eqdsl.ir.model import OriginRole


class Matrix(NamedTuple):
    """The argument that holds a table."""

    name: str
    entries: Numbers  # expressions of parameters, with a table for each row of the scope; or one table of numbers
    numbers: Values  # what they are now
    file: MatrixFile | None  # that they were read from

    @classmethod
    def of(cls, name: str, value: Value, scope: Scope, span: Span) -> Matrix:
        """A table of constants, and a large one, is fixed when the model is compiled."""
        context = scope.context
        variability = scope.algebra.variability(value)
        if variability > Variability.PARAMETER:
            remedy = "make it a parameter; for values that vary, interpolate with equations of your own"
            raise unsupported("a table whose entries are not known before the run", span, remedy)
        is_large = value.data[0].size > limits.limit("table_entries") and not large_tables.is_free(context, value)
        if variability == Variability.CONSTANT or is_large:
            numbers = uniform(static.numbers(value, scope, span, f"an entry of '{name}'"))[np.newaxis]
            entries = Value(numbers, REAL)
        else:
            numbers = static.peek(context, value)
            entries = value._replace(type=REAL)
        return cls(name, Numbers(entries, context, span), numbers, table_files.origin(context, numbers[0]))

    @property
    def shape(self) -> tuple[int, ...]:
        return self.entries.value.shape

    def error(self, message: str, remedy: str, row: int = 0, column: int = 0) -> EqdslError:
        """At this entry in the file, or else at the lookup."""
        span = self.entries.span
        if self.file is None:
            return EqdslError(message, span, remedy)
        return EqdslError(message, self.file.span(row, column), remedy, [note("the table is used here", span)])


class Grid(NamedTuple):
    """A curve has one axis and one line of values. A map has two axes, and a line for each abscissa of the first."""

    axes: list[Numbers]  # each is a single line
    values: Numbers


def curve(entries: Numbers, columns: Values) -> Grid:
    """From the first column of the entries, and the one that each row of the scope asks for, counted from 1."""
    lines = entries.transposed
    if (columns == columns[0]).all():
        return Grid([lines[:1, :]], lines[[int(columns[0]) - 1], :])
    tables = spread(lines.value.data, len(columns))
    chosen = tables[np.arange(len(columns)), columns.astype(int) - 1, np.newaxis]
    return Grid([lines[:1, :]], entries.like(lines.value._replace(data=chosen)))


def surface(entries: Numbers) -> Grid:
    return Grid([entries[1:, :1].transposed, entries[:1, 1:]], entries[1:, 1:])


def check_columns(matrix: Matrix, columns: Values) -> None:
    """A stored table is one curve, so the rows of the scope must then agree on the column."""
    if not matrix.entries.value.symbolic:
        uniform(columns)
    count = matrix.shape[1]
    missing = columns[(columns < 1) | (columns > count)]
    if missing.size:
        raise matrix.error(f"'{matrix.name}' has no column {missing[0]:.0f}", f"choose one from 2 to {count}")


def check_curve(matrix: Matrix, scope: Scope, may_repeat: bool = False) -> None:
    _check_order(matrix, scope, np.arange(matrix.shape[0]), np.zeros(matrix.shape[0], int), "first column", may_repeat)


def check_surface(matrix: Matrix, scope: Scope) -> None:
    rows = np.arange(1, matrix.shape[0])
    columns = np.arange(1, matrix.shape[1])
    _check_order(matrix, scope, rows, np.zeros_like(rows), "first column", may_repeat=False)
    _check_order(matrix, scope, np.zeros_like(columns), columns, "first row", may_repeat=False)


def _check_order(matrix: Matrix, scope: Scope, rows: Indices, columns: Indices, where: str, may_repeat: bool) -> None:
    """The abscissae at these places must increase. Parameters can be set later, so each run checks them again."""
    abscissae = matrix.numbers[:, rows, columns]
    steps = np.diff(abscissae)
    faults = np.argwhere(steps < 0 if may_repeat else steps <= 0)
    if len(faults):
        table, place = faults[0]
        before, after = abscissae[table, place : place + 2]
        row = int(rows[place + 1])
        column = int(columns[place + 1])
        cause = f"{after:.12g} follows {before:.12g}"
        remedy = "sort the table, smallest first"
        if before == after:
            cause = f"{after:.12g} is repeated"
            remedy = "keep one of the two; for a steep step, move one a little"
        message = f"the {where} of '{matrix.name}' must increase, but {cause} at [{row + 1},{column + 1}]"
        raise matrix.error(message, remedy, row, column)
    if matrix.entries.value.symbolic and len(rows) > 1:
        _emit_order_check(matrix, scope, matrix.entries[rows, columns], where, may_repeat)


def _emit_order_check(matrix: Matrix, scope: Scope, abscissae: Numbers, where: str, may_repeat: bool) -> None:
    context = scope.context
    span = abscissae.span

    def emit() -> None:
        before = abscissae.like(abscissae[:-1].value.map(np.ravel))
        after = abscissae.like(abscissae[1:].value.map(np.ravel))
        start = f"the {where} of '{matrix.name}' must increase, but "
        pairs = zip(after.value.data.tolist(), before.value.data.tolist(), strict=True)
        messages = text_value([RunText((start, second, " follows ", first)) for second, first in pairs])
        holds = before <= after if may_repeat else before < after
        run_checks.emit(holds.value, messages, OriginRole.ERROR, Scope.of(context, scope.frame), span)

    context.once(("order of a table", abscissae.fingerprint(), may_repeat), emit, span)

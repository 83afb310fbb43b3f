"""Holds results against the model's asserts, its variables' ranges, and being finite at all."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np

from eqdsl.base.arrays import Array, join
from eqdsl.base.diagnostics import EqdslError, Span, warn
from eqdsl.compiler.case import Case
from eqdsl.ir.families import Family
from eqdsl.ir.model import Kind, Origin
from eqdsl.results.trajectory import Trajectory
from eqdsl.structure.sorting.blt import downstream
from eqdsl.structure.sorting.discrete import with_role
from eqdsl.structure.symbols import Symbols

MAX_WARNINGS = 10


class Breach(NamedTuple):
    row: int  # of the track
    origin: Origin
    message: str


def breaches(checks: Sequence[Family], symbols: Symbols, trajectory: Trajectory) -> list[Breach]:
    """The first failure of each check, earliest first."""
    if not checks:
        return []
    found = []
    for family in checks:
        fails = trajectory.residuals([family.with_expr(family.expr.args[0])]) == 0
        for rows in (np.flatnonzero(family.origins == index) for index in np.unique(family.origins[fails.any(axis=1)])):
            time, row = np.argwhere(fails[rows].T)[0]
            origin = symbols.origin(family.origins[rows[row]])
            found.append(Breach(int(time), origin, _message(origin, family.take([rows[row]]), trajectory.take([time]))))
    return sorted(found, key=lambda breach: (breach.row, breach.origin.role != "error"))


def _message(origin: Origin, row: Family, instant: Trajectory) -> str:
    numbers = []
    shown = row.expr.args[1]
    while shown.op == "pair":
        numbers.append(f"{instant.residuals([row.with_expr(shown.args[0])])[0, 0]:.6g}")
        shown = shown.args[1]
    return " ".join(origin.filled(numbers).split())


def failure(breach: Breach, when: str) -> EqdslError:
    remedy = "change the parameters or inputs so that the condition holds"
    return EqdslError(f"an assertion fails {when}: {breach.message}", breach.origin.span, remedy)


@contextmanager
def blaming_parameters(case: Case, values: Array) -> Iterator[None]:
    """If a solve fails, an assert that the parameters alone break is the likelier cause."""
    try:
        yield
    except EqdslError:
        compiled, symbols = case.compiled, case.compiled.symbols
        moves = symbols.kind != Kind.PARAMETER
        moves[join(step.targets for step in compiled.assignments)] = False
        downstream(compiled.assignments, moves, symbols.mask())
        checks = [g.take(~moves[g.symbols].any(axis=1)) for g in with_role(compiled.system.checks, symbols, "error")]
        trajectory = Trajectory.still(compiled.assignments, values)
        for breach in breaches(checks, symbols, trajectory):
            raise failure(breach, "for these parameters") from None
        raise


def warn_once(
    case: Case, trajectory: Trajectory, found: Sequence[Breach], tolerance: float, timed: bool = True
) -> None:
    """For each assert of warning level, and each declaration, at the first time that it is violated."""
    asserts = ((b.row, b.message, b.origin.span, "") for b in found if b.origin.role == "warning")
    first: dict[Span | None, tuple[str, Span | None, str]] = {}
    for row, message, span, remedy in [*asserts, *_out_of_range(case, trajectory, tolerance)]:
        first.setdefault(span, (message + f" (from t = {trajectory.time[row]:.6g} s)" * timed, span, remedy))
    for arguments in list(first.values())[:MAX_WARNINGS]:
        warn(*arguments)


def _out_of_range(case: Case, trajectory: Trajectory, tolerance: float) -> Iterator[tuple[int, str, Span | None, str]]:
    flat, seen = case.flat, set()
    for name, sign in (("min", 1), ("max", -1)):
        holders = case.compiled_model.parameters.attributes[name]
        bounded = np.flatnonzero(holders >= 0)
        if not len(bounded):
            continue
        bounds, nominal = trajectory.constants[holders[bounded]], case.attribute("nominal")[bounded]
        slack = tolerance * np.fmax(np.abs(bounds), 0.1 * np.nan_to_num(np.abs(nominal), nan=1))
        slack[flat.kinds[bounded] == Kind.PARAMETER] = 0
        values = trajectory.evaluate(bounded)
        outside = sign * (values - bounds[:, None]) < -slack[:, None]
        for index in np.flatnonzero(outside.any(axis=1))[:1000]:
            row, symbol = int(outside[index].argmax()), int(bounded[index])
            if (value := values[index, row]) not in seen:  # its aliases would say the same
                seen.add(value)
                side = f"{'below' if sign > 0 else 'above'} its {name} of {bounds[index]:g}"
                remedy = "the model may not be valid there"
                yield (
                    row,
                    f"'{flat.name_of(symbol)}' is {value:.6g}, {side}",
                    flat.variable(symbol).span,
                    remedy,
                )

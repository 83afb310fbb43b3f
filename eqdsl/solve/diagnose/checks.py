"""Holds values against the model's asserts, and against the ranges of its variables."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from eqdsl.base.arrays import SymbolIds, Values, join
from eqdsl.base.diagnostics import EqdslError, Span, warn
from eqdsl.compiler.case import Case
from eqdsl.ir.families import Family
from eqdsl.ir.model import Kind, Origin
from eqdsl.results.trajectory import Trajectory
from eqdsl.structure.sorting.blt import downstream
from eqdsl.structure.sorting.discrete import conditions_of, with_role
from eqdsl.structure.symbols import Symbols

MAX_WARNINGS = 10
MAX_LISTED = 1000  # variables out of range
OUT_OF_RANGE = "the model may not be valid there"


class Breach(NamedTuple):
    row: int  # of the trajectory
    origin: Origin
    message: str


def breaches(checks: Sequence[Family], symbols: Symbols, trajectory: Trajectory) -> list[Breach]:
    """The first failure of each check, earliest first."""
    if not checks:
        return []
    found = []
    all_fails = trajectory.residuals(conditions_of(list(checks))) == 0
    for family, fails in zip(checks, np.split(all_fails, np.cumsum([len(f) for f in checks])), strict=False):
        for index in np.unique(family.origins[fails.any(axis=1)]).tolist():
            rows = np.flatnonzero(family.origins == index)
            time, row = np.argwhere(fails[rows].T)[0]
            origin = symbols.origin(index)
            message = check_message(origin, family.take([rows[row]]), trajectory.take([time]))
            found.append(Breach(int(time), origin, message))
    return sorted(found, key=lambda breach: (breach.row, breach.origin.role != "error"))


def check_message(origin: Origin, check: Family, instant: Trajectory) -> str:
    """Of one check, with the numbers that it shows at this instant."""
    shown = []
    rest = check.expr.args[1]
    while rest.op == "pair":
        shown.append(check.with_expr(rest.args[0]))
        rest = rest.args[1]
    numbers = [f"{number:.6g}" for number in instant.residuals(shown)[:, 0]]
    return " ".join(origin.filled(numbers).split())


def failure(breach: Breach, when: str) -> EqdslError:
    remedy = "change the parameters or inputs so that the condition holds"
    return EqdslError(f"an assertion fails {when}: {breach.message}", breach.origin.span, remedy)


@contextmanager
def blaming_parameters(case: Case, values: Values) -> Iterator[None]:
    """If a solve fails, an assert that the parameters alone break is the likelier cause."""
    try:
        yield
    except EqdslError:
        compiled = case.compiled
        symbols = compiled.symbols
        moves = symbols.kind != Kind.PARAMETER
        moves[join(step.targets for step in compiled.assignments)] = False
        downstream(compiled.assignments, moves, symbols.mask())
        asserts = with_role(compiled.system.checks, symbols, "error")
        on_parameters = [family.take(~moves[family.symbols].any(axis=1)) for family in asserts]
        found = breaches(on_parameters, symbols, Trajectory.still(compiled.assignments, values))
        if found:
            raise failure(found[0], "for these parameters") from None
        raise


@dataclass(frozen=True, eq=False)
class Ranges:
    """The `min` and `max` attributes. Each field has an entry for each."""

    symbols: SymbolIds
    signs: Values  # 1 for a min, and -1 for a max
    bounds: Values
    slack: Values  # by how much a variable may be outside, since it is not exact

    @classmethod
    def of(cls, case: Case, tolerance: float) -> Ranges:
        lower, upper = (case.compiled_model.parameters.attributes[name] for name in ("min", "max"))
        has_lower = np.flatnonzero(lower >= 0)
        has_upper = np.flatnonzero(upper >= 0)
        symbols = np.append(has_lower, has_upper)
        signs = np.append(np.ones(len(has_lower)), -np.ones(len(has_upper)))
        bounds = case.values[np.append(lower[has_lower], upper[has_upper])]
        if not len(symbols):
            return cls(symbols, signs, bounds, bounds)
        nominal = np.nan_to_num(np.abs(case.attribute("nominal")[symbols]), nan=1)
        slack = tolerance * np.fmax(np.abs(bounds), 0.1 * nominal)
        slack[case.flat.kinds[symbols] == Kind.PARAMETER] = 0
        return cls(symbols, signs, bounds, slack)

    def margins(self, values: Values) -> Values:
        """Negative outside. `values` has a row for each time."""
        return np.asarray(self.signs * (values - self.bounds) + self.slack)

    def message(self, case: Case, index: int, value: float) -> str:
        side = "below its min" if self.signs[index] > 0 else "above its max"
        return f"'{case.flat.name_of(self.symbols[index])}' is {value:.6g}, {side} of {self.bounds[index]:g}"


class Violation(NamedTuple):
    """Of a warning assert or of a range."""

    time: float
    message: str
    span: Span | None
    remedy: str


def warn_of(violations: Sequence[Violation], timed: bool = True) -> None:
    """Once for each place in the source."""
    first: dict[Span | None, Violation] = {}
    for violation in violations:
        first.setdefault(violation.span, violation)
    places = list(first.values())
    for time, message, span, remedy in places[:MAX_WARNINGS]:
        warn(f"{message} (from t = {time:.6g} s)" if timed else message, span, remedy)
    if len(places) > MAX_WARNINGS:
        message = f"checks fail at {len(places) - MAX_WARNINGS} more of the model's lines, of which this is the first"
        warn(message, places[MAX_WARNINGS].span, "mend those above to see them")


def warn_once(
    case: Case, trajectory: Trajectory, found: Sequence[Breach], tolerance: float, timed: bool = True
) -> None:
    """For each assert of warning level, and each declaration, at the first row that violates it."""
    violations = [
        Violation(trajectory.time[breach.row], breach.message, breach.origin.span, "")
        for breach in found
        if breach.origin.role == "warning"
    ]
    warn_of([*violations, *_out_of_range(case, trajectory, Ranges.of(case, tolerance))], timed)


def _out_of_range(case: Case, trajectory: Trajectory, ranges: Ranges) -> Iterator[Violation]:
    if not len(ranges.symbols):
        return
    values = trajectory.evaluate(ranges.symbols).T
    is_outside = ranges.margins(values) < 0
    seen = set()
    for index in np.flatnonzero(is_outside.any(axis=0))[:MAX_LISTED].tolist():
        row = int(is_outside[:, index].argmax())
        value = values[row, index]
        if value not in seen:  # its aliases would say the same
            seen.add(value)
            span = case.flat.variable(ranges.symbols[index]).span
            yield Violation(trajectory.time[row], ranges.message(case, index, value), span, OUT_OF_RANGE)

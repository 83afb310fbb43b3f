"""Exact derivatives of results with respect to parameters."""

from __future__ import annotations

import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import casadi
import numpy as np

from eqdsl.base.arrays import Array, join, partition
from eqdsl.base.diagnostics import EqdslError, listing, warn
from eqdsl.base.quantities import display_unit, number, quantity
from eqdsl.compiler.case import Case
from eqdsl.ir.model import TIME, FlatModel
from eqdsl.report import figures
from eqdsl.report.table import Report, Table, json_ready
from eqdsl.results.simulation import Result
from eqdsl.solve.nonlinear import steady as steady_solver
from eqdsl.solve.symbolic.functions import steady_function, trajectory_function
from eqdsl.solve.transient.simulate import Settings, simulate
from eqdsl.studies import parameters
from eqdsl.studies.derivatives import evaluate, jacobian, prefers_reverse, silenced
from eqdsl.studies.runs import precise, warn_if_simultaneous

MAX_ROWS = 20
MAX_RESULTS = 12
TIGHTEST = 1e-12
AGREEMENT = 1e-5  # between two tolerances, as a share of the largest relative effect
STIR = 1e-3  # of each parameter


@dataclass(frozen=True, eq=False, repr=False)
class Sensitivity(Report):
    """`matrix` has a row for each name in `of` and a column for each in `wrt`, in SI units."""

    flat: FlatModel
    of: list[str]
    wrt: list[str]
    matrix: Array
    results: Array
    parameters: Array
    time: float | None  # None at steady state

    @property
    def gradient(self) -> dict[str, dict[str, float]]:
        rows = zip(self.of, self.matrix.tolist(), strict=True)
        return {name: dict(zip(self.wrt, row, strict=True)) for name, row in rows}

    def __getitem__(self, name: str) -> dict[str, float]:
        return self.gradient[name]

    @property
    def relative(self) -> Array:
        """The change in each result for a change in each parameter, both as shares of their values."""
        return self.matrix * self.parameters / np.where(self.results == 0, np.nan, self.results)[:, None]

    def to_json(self) -> dict[str, Any]:
        return json_ready({"gradient": self.gradient, "values": dict(zip(self.of, self.results, strict=True))})

    def records(self) -> tuple[list[str], Any]:
        relative = self.relative
        rows = [[self.of[i], self.wrt[j], self.matrix[i, j], relative[i, j]] for i, j in np.ndindex(relative.shape)]
        return ["of", "wrt", "derivative", "relative"], rows

    def tables(self) -> list[Table]:
        more = len(self.of) - MAX_RESULTS
        tables = [self._table(row) for row in range(len(self.of))[:MAX_RESULTS]]
        return tables + ([Table(f"--json gives the other {more} results too.")] if more > 0 else [])

    def plot(self, path: str | os.PathLike[str] | None = None) -> Any:
        """For each result, a bar for each of the parameters that matter most."""
        figure, axes = figures.panels(len(self.of[:MAX_RESULTS]), self.flat.name, height=4)
        for row, ax in enumerate(axes):
            order = self._ranking(row)[:MAX_ROWS][::-1]
            effects, label = self.relative[row], "% for 1 % more"
            if not self.results[row]:
                effects, label = self.matrix[row], "derivative"
            colours = np.where(effects[order] < 0, "C3", "C0")
            ax.barh([self.wrt[column] for column in order], effects[order], color=colours)
            ax.set_xlabel(f"{self.of[row]}: {label}")
        return figures.save(figure, path)

    def _ranking(self, row: int) -> Array:
        slopes = np.nan_to_num(abs(self.matrix[row]), nan=np.inf, posinf=np.inf)
        return np.lexsort([-slopes, -abs(np.nan_to_num(slopes * self.parameters))])

    def _table(self, row: int) -> Table:
        result, relative, order = self._variable(self.of[row]), self.relative[row], self._ranking(row)
        effective = order[self.matrix[row, order] != 0] if len(order) > MAX_ROWS else order
        rows = []
        for column in effective[:MAX_ROWS]:
            parameter, slope = self._variable(self.wrt[column]), self.matrix[row, column]
            value = quantity(self.parameters[column], parameter)
            rows.append([self.wrt[column], value, number(relative[column], 4), slope, _per(result, parameter)])
        when = "steady state" if self.time is None else f"{number(self.time)} s"
        title = f"{self.of[row]} = {quantity(self.results[row], result)} at {when}"
        note = f"Showing {len(rows)} of {len(order):,} parameters, of which {len(effective):,} have any effect."
        header = ["parameter", "value", "% for 1 % more", "derivative", "unit"]
        return Table(title, header, rows, note if len(rows) < len(order) else "")

    def _variable(self, name: str) -> Any:
        return self.flat.variable(int(self.flat.lookup(name)))


def _per(result: Any, parameter: Any) -> str:
    above, below = (display_unit(replace(variable, display_unit="")) for variable in (result, parameter))
    return f"{above} per {below}".strip() if below else above


def sensitivity(
    case: Case,
    of: Sequence[str],
    wrt: Sequence[str] | None = None,
    *,
    steady: bool = False,
    settings: Settings | None = None,
) -> Sensitivity:
    flat = case.flat
    names, outputs = flat.select(of)
    symbols = parameters.chosen(case, wrt) if wrt else case.tunable()
    if not names:
        raise EqdslError("there is no result to differentiate", flat.span, "name one with --of")
    if not len(symbols):
        raise EqdslError(f"{flat.name} has no parameter that can vary", flat.span, "declare a 'parameter Real'")
    if steady:
        state = steady_solver.steady(case)
        results, time = state.vector[outputs], None
        matrix = _matrix(case, symbols, lambda some: steady_function(case, some, outputs, state))
    else:
        settings = precise(case, settings or Settings())
        run = simulate(case, settings)
        results, time = run.last(outputs), float(run.time[-1])
        warn_if_simultaneous(flat, run)
        if run.terminated is not None:
            message = f"the run terminates at {number(time)} s, a time that itself depends on the parameters"
            raise EqdslError(message, flat.span, "stop earlier, or record the result in a when clause")
        matrix = _over_time(case, symbols, outputs, settings, run)
    wrt = [flat.name_of(symbol) for symbol in symbols]
    found = Sensitivity(flat, names, wrt, matrix, results, case.values[symbols], time)
    _check_finite(found)
    return found


def _matrix(case: Case, symbols: Array, build: Callable[[Array], casadi.Function], stirred: bool = False) -> Array:
    """A function holds each of its arguments apart from the others, which would make derivatives partial.

    Parameters that follow from one another therefore go into separate functions.
    """
    parts, blocks = partition(parameters.generations(case.flat, symbols)[symbols]), []
    for columns in parts:
        with silenced():
            function = build(symbols[columns])
        blocks.append(_differentiated(function, case.values[symbols[columns]], stirred))
    return np.hstack(blocks)[:, np.argsort(join(parts))]


def _over_time(case: Case, symbols: Array, outputs: Array, settings: Settings, run: Result) -> Array:
    """Across a kink that makes no event, derivatives lag far behind the tolerance, so that is tightened."""
    times, stirred = settings.times[0 if _is_timed(case.flat) else -1 :], _has_still_state(case, run)

    def at(rtol: float) -> Array:
        def build(some: Array) -> casadi.Function:
            p = casadi.MX.sym("p", len(some))
            series = trajectory_function(case, some, outputs, replace(settings, times=times, rtol=rtol))(p)
            return casadi.Function("last", [p], [series[:, -1]])

        return _matrix(case, symbols, build, stirred)

    rtol, sizes = settings.rtol, np.where(case.values[symbols] == 0, 1, abs(case.values[symbols]))
    matrix, doubt, floor = at(rtol), 0.0, 1e-3 * abs(run.last(outputs)) + 1e-12
    while case.compiled.has_kinks and rtol > 10 * TIGHTEST:
        tighter = at(rtol := max(rtol / 100, TIGHTEST))
        if np.isfinite(tighter).sum() < np.isfinite(matrix).sum():
            break
        change, largest = (np.nan_to_num(abs(m) * sizes, posinf=0).max(axis=1) for m in (tighter - matrix, tighter))
        matrix, doubt = tighter, (change / np.maximum(largest, floor)).max()
        if doubt <= AGREEMENT:
            break
    if doubt > AGREEMENT:
        message = f"the derivatives still changed by {doubt:.0e} of the largest when the tolerance was tightened"
        warn(
            message,
            case.flat.span,
            "smooth abs, min and max in the rates, or write them with if, which makes events",
        )
    return matrix


def _is_timed(flat: FlatModel) -> bool:
    """Then the output times also bound the steps, and the derivative must take those of the simulation."""
    return flat.has_events or any(TIME in group.symbols for group in flat.equations)


def _has_still_state(case: Case, run: Result) -> bool:
    states = case.compiled.system.selection.states
    series = run.evaluate(states[states < case.flat.size])
    return bool((np.ptp(series, axis=1) <= 1e-6 * abs(series).max(axis=1)).any())


def _differentiated(function: casadi.Function, point: Array, stirred: bool) -> Array:
    reverse = prefers_reverse(function)
    slopes = jacobian(function, reverse)
    matrix = evaluate(slopes, point)
    if reverse and not np.isfinite(matrix).all():  # in reverse, one infinite slope can spoil the others
        matrix = evaluate(slopes := jacobian(function, False), point)
    return _stirred(function, slopes, point, matrix) if stirred else matrix


def _stirred(function: casadi.Function, slopes: casadi.Function, point: Array, matrix: Array) -> Array:
    """The integrator strides over a state at rest, however fast its derivatives move.

    A difference across two runs that are not at rest shows that, and the mean of their derivatives cures it.
    """
    step = STIR * np.where(point == 0, 1, point) * np.random.default_rng(0).uniform(0.5, 1, len(point))
    change = (evaluate(function, point + step) - evaluate(function, point - step)).ravel() / 2
    miss = abs(matrix @ step - change)
    if not (doubtful := miss > 1e-5 * abs(change)).any():
        return matrix
    mean = (evaluate(slopes, point + step) + evaluate(slopes, point - step)) / 2
    return np.where((doubtful & (abs(mean @ step - change) < miss / 10))[:, None], mean, matrix)


def _check_finite(found: Sensitivity) -> None:
    finite = np.isfinite(found.matrix)
    names = [found.wrt[column] for column in np.flatnonzero(~finite.all(axis=0))]
    message = f"the derivative with respect to {listing(names)} is not finite here"
    remedy = "look for a square root or power of something that is zero, or a singular steady state"
    if not finite.any():
        raise EqdslError(message, found.flat.span, remedy)
    if names:
        warn(message, found.flat.span, remedy)

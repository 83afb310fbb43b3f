"""Where a search begins."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from eqdsl.base.arrays import Values, join
from eqdsl.base.diagnostics import warn
from eqdsl.base.quantities import quantity
from eqdsl.studies.optimize.problem import DesignProblem, given_names

LONGER_HORIZONS = (10, 100, 1e4)  # factors
WIDE_RANGE = 100  # a ratio of max to min beyond which starts are spread by magnitude
REACH = 3  # how far starts are spread where there is no bound, in sizes of the start


def own_start(problem: DesignProblem) -> Values:
    """A value set from outside, else `initialGuess`, else the model's value, else zero or mid-range."""
    case = problem.case
    flat = problem.flat
    symbols = problem.symbols
    lower, upper = problem.bounds
    is_set = np.isin(symbols, join([case.held, *map(flat.lookup, given_names(case))]))
    start = np.where(is_set, case.values[symbols], case.attribute("initialGuess")[symbols])
    with np.errstate(invalid="ignore"):
        middle = np.where((lower < 0) & (upper > 0), 0, (lower + upper) / 2)
    for fallback in (case.values[symbols], case.attribute("start")[symbols], middle, 0.0):
        start = np.where(np.isfinite(start), start, fallback)

    inside = problem.admissible(start)
    moved = np.flatnonzero(is_set & (inside != start))
    if moved.size:
        symbol = symbols[moved[0]]
        variable = flat.variable(symbol)
        message = f"'{flat.name_of(symbol)}' is free, and starts from {quantity(inside[moved[0]], variable)}"
        warn(f"{message}: the value set is outside its range", variable.span, "change its min or max")
    return inside


def warm_start(
    problem: DesignProblem, start: Values, free: Mapping[str, float], controls: Mapping[str, Values]
) -> Values:
    """The start, with whatever an earlier optimum has a value for."""
    name_of = problem.flat.name_of
    pairs = zip(problem.free, problem.free_values(start), strict=True)
    parts = [np.array([free.get(name_of(symbol), value) for symbol, value in pairs])]
    middles = (np.arange(problem.intervals) + 0.5) / problem.intervals
    for symbol, steps in zip(problem.controls, problem.control_values(start), strict=True):
        earlier = controls.get(name_of(symbol), steps)
        parts.append(earlier[(middles * len(earlier)).astype(int)])
    return problem.admissible(join(parts, float))


def longer_horizons(problem: DesignProblem, start: Values) -> list[Values]:
    """The start with ever longer free horizons. One that is too short tends to shrink to nothing."""
    is_end = problem.symbols == problem.design.final_time
    if problem.design.static or not is_end.any():
        return []
    first, last = problem.horizon(problem.case_at(start))
    starts = [start]
    for factor in LONGER_HORIZONS:
        longer = problem.admissible(np.where(is_end, first + factor * (last - first), start))
        if (longer != starts[-1]).any():
            starts.append(longer)
    return starts[1:]


def spread_starts(problem: DesignProblem, start: Values, count: int, seed: int) -> list[Values]:
    """A Latin hypercube within the bounds, or else around the start. Each control is constant.

    M. D. McKay, R. J. Beckman and W. J. Conover, Technometrics 21 (1979).
    """
    generator = np.random.default_rng(seed)
    dimension_of_entry = np.unique(problem.symbols, return_inverse=True)[1]
    strata = generator.permuted(np.tile(np.arange(count), (dimension_of_entry.max() + 1, 1)), axis=1)
    shares = (strata + generator.uniform(size=strata.shape)) / max(count, 1)

    lower, upper = problem.bounds
    reach = REACH * np.where(start == 0, 1, abs(start))
    low = np.where(np.isfinite(lower), lower, start - reach)
    high = np.where(np.isfinite(upper), upper, start + reach)
    is_wide = (low > 0) & (high > WIDE_RANGE * low) & np.isfinite(upper)
    ratio = np.divide(high, low, out=np.ones(len(low)), where=is_wide)
    return [
        problem.admissible(np.where(is_wide, low * ratio**share, low + share * (high - low)))
        for share in shares[dimension_of_entry].T
    ]

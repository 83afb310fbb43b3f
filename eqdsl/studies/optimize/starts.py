"""Where a search begins."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from eqdsl.base.arrays import Array, join
from eqdsl.base.diagnostics import warn
from eqdsl.base.quantities import quantity
from eqdsl.studies.optimize.problem import Problem

LONGER = (10, 100, 1e4)
WIDE = 100  # a ratio of max to min beyond which starts are spread by magnitude


def own_start(problem: Problem) -> Array:
    """A value set from outside, else `initialGuess`, else the model's value, else zero or mid-range."""
    case, flat, symbols = problem.case, problem.flat, problem.symbols
    lower, upper = problem.bounds
    given = join(flat.lookup(name) for name in {**case.compiler.model_source.parameters, **case.parameters})
    is_set = np.isin(symbols, np.append(given, case.held))
    start = np.where(is_set, case.values[symbols], case.attribute("initialGuess")[symbols])
    with np.errstate(invalid="ignore"):
        middle = np.where((lower < 0) & (upper > 0), 0, (lower + upper) / 2)
        for otherwise in (case.values[symbols], case.attribute("start")[symbols], middle, 0.0):
            start = np.where(np.isfinite(start), start, otherwise)
    inside = np.clip(start, lower, upper)
    for index in np.flatnonzero(is_set & (inside != start))[:1]:
        variable = flat.variable(symbols[index])
        message = f"'{flat.name_of(symbols[index])}' is free, and starts from {quantity(inside[index], variable)}"
        warn(f"{message}: the value set is outside its range", variable.span, "change its min or max")
    return inside


def warm_start(problem: Problem, start: Array, free: Mapping[str, float], controls: Mapping[str, Array]) -> Array:
    """The start, with whatever an earlier optimum has a value for."""
    start, middles = start.copy(), (np.arange(problem.intervals) + 0.5) / problem.intervals
    own, steps = problem.split(start)
    own[:] = [free.get(problem.flat.name_of(s), value) for s, value in zip(problem.free, own, strict=True)]
    for symbol, row in zip(problem.controls, steps, strict=True):
        earlier = controls.get(problem.flat.name_of(symbol), row)
        row[:] = earlier[(middles * len(earlier)).astype(int)]
    return np.clip(start, *problem.bounds)


def longer(problem: Problem, start: Array) -> list[Array]:
    """The start with ever longer free horizons. One that is too short tends to shrink to nothing."""
    is_end, found = problem.symbols == problem.design.final_time, [start]
    if problem.design.static or not is_end.any():
        return []
    first, last = problem.horizon(problem.case_at(start))
    for factor in LONGER:
        other = np.clip(np.where(is_end, first + factor * (last - first), start), *problem.bounds)
        found += [other] if (other != found[-1]).any() else []
    return found[1:]


def spread(problem: Problem, start: Array, count: int, seed: int) -> list[Array]:
    """A Latin hypercube within the bounds, or else around the start. Controls are constant."""
    generator, (lower, upper) = np.random.default_rng(seed), problem.bounds
    which = np.unique(problem.symbols, return_inverse=True)[1]
    strata = generator.permuted(np.tile(np.arange(count), (which.max() + 1, 1)), axis=1)
    shares = ((strata + generator.uniform(size=strata.shape)) / max(count, 1))[which].T
    reach = 3 * np.where(start == 0, 1, abs(start))
    low = np.where(np.isfinite(lower), lower, start - reach)
    high = np.where(np.isfinite(upper), upper, start + reach)
    wide = (low > 0) & (high > WIDE * low) & np.isfinite(upper)
    ratio = np.where(wide, high / np.where(wide, low, 1), 1)
    return [np.where(wide, low * ratio**share, low + share * (high - low)) for share in shares]

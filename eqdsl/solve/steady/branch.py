"""Follows a steady state from some parameter values to others."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from eqdsl.base.arrays import Values
from eqdsl.base.diagnostics import EqdslError
from eqdsl.base.quantities import quantity
from eqdsl.compiler.case import Case
from eqdsl.solve.nonlinear.continuation import MIN_STEP, Continuation
from eqdsl.solve.nonlinear.newton import SINGULAR_GROWTH, Linearisation
from eqdsl.solve.steady.system import SteadySystem, blank_at_rest

MAX_NAMED_PARAMETERS = 3
WIDE = 100  # a parameter that changes by this factor does so evenly in its logarithm


class BranchPoint(NamedTuple):
    case: Case
    system: SteadySystem
    values: Values  # by symbol
    root: Linearisation | None = None  # at those values, if it is at hand
    is_regular: bool = False  # whether the root is known not to be singular


class BranchLost(EqdslError):
    """The branch turns or ends on the way."""


def continue_branch(origin: BranchPoint, target: Case, slope: Values | None = None) -> BranchPoint:
    """Changes all parameters that were set together. `slope` is the expected change of the tears."""
    system = origin.system
    changed = np.union1d(origin.case.held, target.held)
    changed = changed[origin.case.values[changed] != target.values[changed]]
    first = origin.values[changed]
    last = target.values[changed]

    is_wide = (first * last > 0) & (np.maximum(abs(first), abs(last)) > WIDE * np.minimum(abs(first), abs(last)))

    def numbers_at(share: float) -> Values:
        numbers = first + share * (last - first)
        numbers[is_wide] = first[is_wide] * (last[is_wide] / first[is_wide]) ** share
        return numbers

    def blank_at(share: float) -> Values:
        if share == 1:
            return blank_at_rest(target, system)
        return blank_at_rest(target.with_values(changed, numbers_at(share)), system)

    reached = Continuation(system.events, blank_at).follow(origin.values, origin.root, slope)
    if reached.loss is None:
        return BranchPoint(target, system, reached.values, reached.root, _stays_regular(origin, reached.root))

    flat = target.flat
    numbers = numbers_at(reached.share)
    numbers[~is_wide & (np.abs(numbers) < 100 * MIN_STEP * np.abs(last - first))] = 0
    named = zip(changed[:MAX_NAMED_PARAMETERS].tolist(), numbers.tolist(), strict=False)
    place = ", ".join(f"{flat.name_of(symbol)} = {quantity(value, flat.variable(symbol))}" for symbol, value in named)
    raise BranchLost(f"the branch of steady states {reached.loss.value} at {place}", flat.span)


def _stays_regular(origin: BranchPoint, root: Linearisation | None) -> bool:
    """A step onto a singular root lets a determinant collapse. Without that, the root needs no other test."""
    if origin.root is None or root is None or not (origin.is_regular and root.factors.is_regular):
        return False
    if origin.system.loops.is_linear:
        return True
    return bool((root.determinants.logarithms - origin.root.determinants.logarithms > -np.log(SINGULAR_GROWTH)).all())

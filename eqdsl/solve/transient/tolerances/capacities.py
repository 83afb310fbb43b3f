"""Finds out how much the peak of a capacity magnifies the errors of its state.

In `c(T)*der(T) = q` the integrator tests the error of T, but what is conserved is the integral of c. Where c has a
melting peak of 1,000 times its usual size, an error of 0.001 K is as much heat as 1 K elsewhere, and that is what is
left of it after the peak. The tolerance must then be tighter by about the ratio of the capacities.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from eqdsl.backend.scaled_dae import ScaledDae
from eqdsl.backend.switching import find_switching
from eqdsl.base.arrays import SymbolIds, Values
from eqdsl.ir.families import Family, merge
from eqdsl.ir.features import fraction
from eqdsl.results.history import History
from eqdsl.structure.sorting.blt import upstream
from eqdsl.structure.symbols import NO_SYMBOL

# A solver can come to rest at the foot of a very narrow peak. So the end of a run is moved by these many tolerances.
SHIFTS = np.outer([-1, 1], 2.0 ** np.arange(-4, 8)).ravel()


def steep_capacities(dae: ScaledDae) -> list[Family]:
    """The divisors of the states' rates that depend on their own state, and have a kink or a narrow feature."""
    if dae.has_costly_calls:
        return []
    assignments = dae.problem.between_events
    state_of = np.full(len(dae.symbols), NO_SYMBOL)  # for each rate, and each factor of one
    state_of[dae.rates] = dae.states
    found = []
    for assignment in reversed(assignments):
        family = assignment.take(state_of[assignment.targets] != NO_SYMBOL)
        if not len(family):
            continue
        states = state_of[family.targets]
        above, below = fraction(family.definition)
        slots = [factor.value for factor in above if factor.op == "slot"]
        state_of[family.symbols[:, slots]] = states[:, np.newaxis]
        for divisor in below:
            capacity = family.with_expr(divisor)
            found.append(capacity.take(np.isin(states, _read_by(dae, capacity))))
    return [family for family in merge(found) if find_switching(dae.symbols, assignments, [family]).levels]


def _read_by(dae: ScaledDae, family: Family) -> SymbolIds:
    if not dae.depends_on_solution[family.symbols].any():
        return np.empty(0, int)
    return upstream(dae.problem.between_events, [family.symbols], len(dae.symbols))[1]


def magnifications(capacities: list[Family], history: History, states: int) -> Iterator[float]:
    """The largest ratio of two values of one capacity: first a quick look round the run's end, then over all of it.

    The first columns of the run are its `states`.
    """
    end = history.outputs.take([-1] * len(SHIFTS))
    end.table[:, :states] *= 1 + history.rtol * SHIFTS[:, np.newaxis]
    near_end = end.residuals(capacities)
    yield _largest_ratio(near_end.min(axis=1), near_end.max(axis=1))
    extremes = history.extremes(capacities)
    yield _largest_ratio(extremes.low, extremes.high)


def _largest_ratio(low: Values, high: Values) -> float:
    is_positive = low > 0
    return float((high[is_positive] / low[is_positive]).max(initial=1))

"""Finds states that have fallen below the absolute tolerance, while a result still depends on their digits.

Such a state is as good as zero in a sum. But its logarithm, as in a pH or a sterilisation, and its ratio to another
one, are then only noise. So the faded states are moved by their tolerance, to see whether any variable notices.
The state's own future depends on its digits too, if it grows again by itself, as a culture or a chain reaction does.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from eqdsl.base.arrays import Mask, SymbolIds, Values
from eqdsl.results.trajectory import Trajectory
from eqdsl.solve.transient.tolerances.scales import Scales

ROWS = 32  # of the outputs, that are looked at
ACCURACY = 1e-3  # a state has faded when its tolerance is this share of it; a variable notices a change of this share
MAX_SEEDS = 4  # states that are tested for growth, each by itself
MIN_GROWTH = 3  # in factors of e over the length of the run


class Faded(NamedTuple):
    states: Mask
    variable: int  # the one that notices most
    time: float  # from which it does


def find_faded(scales: Scales, outputs: Trajectory, variables: SymbolIds) -> Faded | None:
    """Nothing if the user chose the absolute tolerance."""
    if scales.settings.atol is not None or not len(scales.states):
        return None
    rows = outputs.take(np.linspace(0, len(outputs) - 1, ROWS).astype(int))
    tolerances = scales.settings.absolute_tolerance * scales.states
    return _find_seed(scales, rows, tolerances) or _find_noticed(scales, rows, tolerances, variables)


def _find_seed(scales: Scales, rows: Trajectory, tolerances: Values) -> Faded | None:
    """A state that grows by itself from below its tolerance."""
    dae = scales.dae
    sizes = np.abs(rows.table[:, : len(tolerances)])
    will_be_high = np.logical_or.accumulate(ACCURACY**2 * sizes[::-1] > tolerances)[::-1]
    may_be_seed = (sizes > 0) & (ACCURACY * sizes < tolerances) & will_be_high
    for position in np.flatnonzero(may_be_seed.any(axis=0))[:MAX_SEEDS].tolist():
        low = rows.take(may_be_seed[:, position])
        moved = low.table.copy()
        moved[:, position] += tolerances[position]
        rate = low.formula(dae.rates[[position]])
        growth = (rate(low.with_rows(low.time, moved)) - rate(low))[0] / tolerances[position]
        if (growth * scales.settings.length > MIN_GROWTH).any():
            return Faded(np.arange(len(tolerances)) == position, int(dae.states[position]), float(low.time[0]))
    return None


def _find_noticed(scales: Scales, rows: Trajectory, tolerances: Values, variables: SymbolIds) -> Faded | None:
    """The faded states, if one of the variables notices their errors."""
    has_faded = _has_faded(scales, rows, tolerances)
    if not has_faded.any():
        return None

    count = len(tolerances)
    unlike = 1 + np.cos(np.arange(count)) / 2  # so that the changes do not cancel in a ratio
    moved = rows.table.copy()
    moved[:, :count] += has_faded * tolerances * unlike * np.sign(moved[:, :count])
    formula = rows.formula(variables)
    values = formula(rows)
    nominal = scales.dae.symbols.nominals(scales.values, variables)
    sizes = np.fmax(np.fmax.reduce(np.abs(values), axis=1), np.fmax(nominal, 1))
    with np.errstate(all="ignore"):
        changes = np.nan_to_num(np.abs(formula(rows.with_rows(rows.time, moved)) - values) / sizes[:, np.newaxis])
    if changes.max() <= ACCURACY:
        return None
    worst = int(changes.max(axis=1).argmax())
    first_row = (changes[worst] > ACCURACY).argmax()
    return Faded(np.asarray(has_faded.any(axis=0)), int(variables[worst]), float(rows.time[first_row]))


def _has_faded(scales: Scales, rows: Trajectory, tolerances: Values) -> Mask:
    """A row for each time, and a column for each state."""
    sizes = np.abs(rows.table[:, : len(tolerances)])
    is_low = (sizes > 0) & (ACCURACY * sizes < tolerances)  # an exact zero was set by the model
    was_high = np.logical_or.accumulate(ACCURACY**2 * sizes > tolerances)
    has_fallen: Mask = is_low & was_high
    if not has_fallen.any():
        return has_fallen
    speeds = np.abs(rows.evaluate(scales.dae.rates).T) * scales.settings.length
    is_passing_through = ACCURACY**2 * speeds >= tolerances
    return has_fallen & ~is_passing_through

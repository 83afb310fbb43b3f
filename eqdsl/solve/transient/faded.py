"""Finds states that have fallen below the absolute tolerance, while a result still depends on their digits.

Such a state is as good as zero in a sum. But its logarithm, as in a pH or a sterilisation, and its ratio to another
one, are then only noise. So the faded states are moved by their tolerance, to see whether any variable notices.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from eqdsl.base.arrays import Mask, SymbolIds
from eqdsl.results.trajectory import Trajectory
from eqdsl.solve.transient.run import Run

ROWS = 32  # of the outputs, that are looked at
ACCURACY = 1e-3  # a state has faded when its tolerance is this share of it; a variable notices a change of this share


class Faded(NamedTuple):
    states: Mask
    variable: int  # the one that notices most
    time: float  # from which it does


def find_faded(run: Run, outputs: Trajectory, variables: SymbolIds) -> Faded | None:
    """Nothing if the user chose the absolute tolerance."""
    if run.settings.atol is not None or not len(variables):
        return None
    rows = outputs.take(np.linspace(0, len(outputs) - 1, ROWS).astype(int))
    count = len(run.dae.states)
    sizes = np.abs(rows.table[:, :count])
    tolerances = run.settings.absolute_tolerance * run.scales.states
    is_low = ACCURACY * sizes < tolerances
    has_faded = is_low & np.logical_or.accumulate(ACCURACY**2 * sizes > tolerances)
    has_faded &= sizes > 0  # an exact zero was set by the model
    if has_faded.any():  # and not just passing through zero
        has_faded &= ACCURACY**2 * np.abs(rows.evaluate(run.dae.rates).T) * run.settings.length < tolerances
    if not has_faded.any():
        return None
    moved = rows.table.copy()
    moved[:, :count] += has_faded * tolerances * np.sign(moved[:, :count]) * (1 + np.cos(np.arange(count)) / 2)
    formula = rows.formula(variables)
    values = formula(rows)
    scales = np.fmax(np.fmax.reduce(np.abs(values), axis=1), run.symbols.nominals(run.values, variables))
    with np.errstate(all="ignore"):
        changes = np.abs(formula(rows.with_rows(rows.time, moved)) - values) / np.fmax(scales, 1)[:, np.newaxis]
    changes = np.nan_to_num(changes)
    if changes.max() <= ACCURACY:
        return None
    worst = int(changes.max(axis=1).argmax())
    return Faded(has_faded.any(axis=0), int(variables[worst]), float(rows.time[(changes[worst] > ACCURACY).argmax()]))


def warn_of_faded(run: Run, faded: Faded) -> None:
    name = run.symbols.name(faded.variable)
    states = run.symbols.listing(run.dae.states[faded.states])
    message = f"'{name}' is uncertain from about t = {faded.time:.3g} s, since {states} fell below the tolerance"
    remedy = "give the state a smaller nominal value, set a smaller --atol, or integrate its logarithm"
    run.note_warning(message, run.symbols.span(faded.variable), remedy)

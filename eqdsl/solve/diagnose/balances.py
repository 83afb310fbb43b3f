"""Checks that index reduction has not let a conserved quantity slip.

A variable that the modeller differentiated may be computed from the states, and not integrated. Its balance then
holds only as far as the steps follow its constraint. So its change is compared with the integral of its derivative.
"""

from __future__ import annotations

import numpy as np

from eqdsl.base.arrays import SymbolIds, join
from eqdsl.base.diagnostics import warn
from eqdsl.ir.families import Family
from eqdsl.results.history import History
from eqdsl.results.sampling import Samples
from eqdsl.results.statistics import quantities

TOLERATED = 1e-3  # of the range that a variable covers
TOLERANCES = 100  # and so many relative tolerances of its size


def warn_of_broken_balances(history: History, balances: SymbolIds) -> None:
    symbols = history.symbols
    count = len(balances)
    family: Family = quantities(join([balances, symbols.der[balances]]))
    drift = np.zeros(count)
    worst = np.zeros(count)
    worst_time = np.zeros(count)
    low = np.full(count, np.inf)
    high = np.full(count, -np.inf)

    def visit(samples: Samples, columns: slice) -> None:
        values = samples.values[:, columns][:, :count]
        changes = np.diff(values, axis=0) * (np.diff(samples.time) > 0)[:, np.newaxis]  # an event may reset it
        misses = changes - history.gap_integrals(samples, slice(columns.start + count, None))
        if not len(misses):
            return
        drifts = drift + np.nan_to_num(misses).cumsum(axis=0)
        is_worse = np.abs(drifts).max(axis=0) > 2 * worst
        worst_time[is_worse] = samples.time[np.abs(misses).argmax(axis=0)][is_worse]
        worst[:] = np.maximum(worst, np.abs(drifts).max(axis=0))
        drift[:] = drifts[-1]
        low[:] = np.fmin(low, values.min(axis=0))
        high[:] = np.fmax(high, values.max(axis=0))

    history.sample([family], visit)
    sizes = np.maximum(np.abs(low), np.abs(high)) + 1e-2 * np.nan_to_num(
        symbols.nominals(history.outputs.constants, balances), nan=1
    )
    broken = np.flatnonzero(worst > TOLERATED * (high - low) + TOLERANCES * history.rtol * sizes)
    broken = broken[np.isfinite(sizes[broken])]
    if len(broken):
        first = broken[0]
        name = symbols.name(balances[first])
        message = (
            f"the balance of '{name}' is broken by {worst[first]:.3g}, most of all near t = {worst_time[first]:.6g} s"
        )
        remedy = f"tighten --rtol, or let '{name}' be a state with stateSelect = StateSelect.prefer"
        warn(f"{message}: its change is not the integral of its derivative", symbols.span(balances[first]), remedy)

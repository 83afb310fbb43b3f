"""Points of a solution for drawing it, so that a plot also shows what happens between the output times.

The width of the plot is cut into bins. Each keeps its first and last sample, and each curve's lowest and highest. The
line through those looks like that through all samples (U. Jugel and others, "M4", Proceedings of the VLDB Endowment 7,
2014).
"""

from __future__ import annotations

import numpy as np

from eqdsl.base.arrays import Indices, Values, partition
from eqdsl.ir.families import Family
from eqdsl.results.history import History
from eqdsl.results.sampling import Samples

BINS = 1000
VISIBLE = 0.02  # of a curve's range
STILL = 100  # relative tolerances; a smaller departure is noise


def outline(history: History, curves: Family) -> tuple[Values, Values]:
    """Times, and a row of values for each curve. They are the outputs alone, unless those visibly miss something."""
    time = history.outputs.time
    values = history.outputs.residuals([curves])
    times: list[Values] = []
    columns: list[Values] = []

    def visit(samples: Samples, wanted: slice) -> None:
        bins = (BINS * (samples.time - time[0]) / (time[-1] - time[0])).astype(int)
        sampled = samples.values[:, wanted]
        kept = _corners(bins, np.nan_to_num(sampled))
        kept = kept[~np.isin(samples.time[kept], time)]  # the outputs have both sides of each event
        times.append(samples.time[kept])
        columns.append(sampled[kept].T)

    if len(curves):
        history.sample([curves], visit)
    all_times = np.concatenate([time, *times])
    order = np.argsort(all_times, kind="stable")
    all_times = all_times[order]
    all_values = np.hstack([values, *columns])[:, order]
    is_added = order >= len(time)
    for coarse, fine in zip(values, all_values, strict=True):
        departures = np.abs(np.interp(all_times, time, coarse) - fine)[is_added]
        if (departures > VISIBLE * np.ptp(fine) + STILL * history.rtol * np.abs(fine).max()).any():
            return all_times, all_values
    return time, values


def _corners(bins: Indices, values: Values) -> Indices:
    """The positions of the samples to keep. `values` has a row for each sample."""
    kept = []
    for rows in partition(bins):
        kept += [rows[[0, -1]], rows[values[rows].argmin(axis=0)], rows[values[rows].argmax(axis=0)]]
    return np.unique(np.concatenate(kept))

"""What a run can be asked for, and the defaults."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from eqdsl.base import limits
from eqdsl.base.arrays import Values
from eqdsl.base.diagnostics import EqdslError, suggest
from eqdsl.ir.model import FlatModel
from eqdsl.results.signals import Signals

SOLVERS = ("rosenbrock", "cvodes", "idas", "native")
INTERVALS = 500
RTOL = 1e-6
MIN_RTOL = 1e-14
ATOL_PER_RTOL = 1e-2
NUMBERS_PER_TIME = 10  # that a run needs at least, for each output time


@dataclass(frozen=True)
class Settings:
    """What is None comes from the model's experiment annotation, or else from a default."""

    start_time: Any = None
    stop_time: Any = None
    intervals: Any = None
    times: Any = None  # output times, in place of equal intervals
    rtol: Any = None
    atol: Any = None  # in units of each variable's nominal value; by default it also follows small variables
    solver: str | None = None
    signals: Signals | None = None
    initial: Any = None  # an InitialState, in place of the model's own conditions

    def resolved(self, flat: FlatModel) -> Settings:
        """Checked, and with the times and `rtol` filled in."""
        experiment = flat.experiment
        earlier_time = None if self.initial is None else self.initial.time
        start = _first(self.start_time, earlier_time, experiment.get("StartTime"), 0.0)
        times = self._output_times(flat, start)
        rtol = _first(self.rtol, experiment.get("Tolerance"), RTOL)
        if not MIN_RTOL <= rtol < 1:
            raise EqdslError(f"rtol is {rtol:g}", None, f"choose it between {MIN_RTOL:g} and 1; 1e-6 is usual")
        if self.atol is not None and not 0 < self.atol < math.inf:
            raise EqdslError(f"atol is {self.atol:g}", None, "choose a small positive number")
        solver = None if self.solver == "auto" else self.solver
        if solver not in (None, *SOLVERS):
            remedy = suggest(str(solver), SOLVERS) or f"choose one of {', '.join(SOLVERS)}"
            raise EqdslError(f"there is no solver '{solver}'", None, remedy)
        stop = float(times[-1])
        return replace(
            self, start_time=start, stop_time=stop, intervals=len(times) - 1, times=times, rtol=rtol, solver=solver
        )

    def _output_times(self, flat: FlatModel, start: float) -> Values:
        times = None
        if self.times is not None:
            times = np.asarray(self.times, float).ravel()
            if not (len(times) and times[0] >= start and (np.diff(times) > 0).all()):
                raise EqdslError(f"the output times must increase from {start:g} s on", None, "sort them")
        stop = _first(self.stop_time, self._default_stop(flat, start)) if times is None else times[-1]
        if not (math.isfinite(stop - start) and stop >= start):
            raise EqdslError(f"the run would go from {start:g} s to {stop:g} s", None, "give a later stop time")
        if times is None:
            return np.linspace(start, stop, self._intervals(flat.experiment.get("Interval"), stop - start) + 1)
        return times

    def _default_stop(self, flat: FlatModel, start: float) -> float:
        stop = flat.experiment.get("StopTime")
        if stop is not None and (stop > start or self.initial is None):
            return stop
        if self.signals and self.signals.times[-1] > start:
            return float(self.signals.times[-1])
        if stop is not None:  # a run that goes on from the end of another is as long again
            return start + stop - flat.experiment.get("StartTime", 0.0)
        return start + 1

    def _intervals(self, interval: float | None, length: float) -> int:
        from_experiment = None
        if interval and interval > 0:
            from_experiment = max(1, round(length / interval))
        count = _first(self.intervals, from_experiment, INTERVALS)
        if count < 1 or count % 1:
            raise EqdslError(f"there cannot be {count:g} intervals", None, "give a whole number, 1 or more")
        limits.check("output_size", count * NUMBERS_PER_TIME, "the room needed for the output times")
        return int(count) if length else 0

    @property
    def length(self) -> float:
        """Of the run; 1 if it has none, since it also serves as the scale of time."""
        return float(self.stop_time - self.start_time) or 1.0

    @property
    def absolute_tolerance(self) -> float:
        return _first(self.atol, self.rtol * ATOL_PER_RTOL)


def _first(*choices: Any) -> float:
    return float(next(choice for choice in choices if choice is not None))

"""What a run can be asked for, and the defaults."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from eqdsl.base import limits
from eqdsl.base.diagnostics import EqdslError, suggest
from eqdsl.ir.model import FlatModel

if TYPE_CHECKING:
    from eqdsl.solve.transient.inputs import Signals

SOLVERS = ("rosenbrock", "cvodes", "idas")
INTERVALS = 500
RTOL = 1e-6
ATOL_PER_RTOL = 1e-2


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
    initial: Any = None  # None, "steady", or the state of an earlier solution

    def resolved(self, flat: FlatModel) -> Settings:
        """Checked, and with all but `atol`, `solver` and `signals` filled in."""
        experiment = flat.experiment
        start = _first(self.start_time, experiment.get("StartTime"), 0.0)
        times = None if self.times is None else np.asarray(self.times, float).ravel()
        if times is not None and not (len(times) and times[0] >= start and (np.diff(times) > 0).all()):
            raise EqdslError(f"the output times must increase from {start:g} s on", None, "sort them")
        table_end = self.signals.times[-1] if self.signals and self.signals.times[-1] > start else start + 1
        stop = _first(None if times is None else times[-1], self.stop_time, experiment.get("StopTime"), table_end)
        if not (math.isfinite(stop - start) and stop >= start):
            raise EqdslError(f"the run would go from {start:g} s to {stop:g} s", None, "give a later stop time")
        if times is None:
            times = np.linspace(start, stop, self._intervals(experiment.get("Interval"), stop - start) + 1)
        rtol = _first(self.rtol, experiment.get("Tolerance"), RTOL)
        if not 1e-14 <= rtol < 1:
            raise EqdslError(f"rtol is {rtol:g}", None, "choose it between 1e-14 and 1; 1e-6 is usual")
        if self.atol is not None and not 0 < self.atol < math.inf:
            raise EqdslError(f"atol is {self.atol:g}", None, "choose a small positive number")
        solver = None if self.solver == "auto" else self.solver
        if solver not in (None, *SOLVERS):
            remedy = suggest(str(solver), SOLVERS) or f"choose one of {', '.join(SOLVERS)}"
            raise EqdslError(f"there is no solver '{solver}'", None, remedy)
        return Settings(start, stop, len(times) - 1, times, rtol, self.atol, solver, self.signals, self.initial)

    def _intervals(self, interval: float | None, length: float) -> int:
        count = _first(
            self.intervals, max(1, round(length / interval)) if interval and interval > 0 else None, INTERVALS
        )
        if count < 1 or count % 1:
            raise EqdslError(f"there cannot be {count:g} intervals", None, "give a whole number, 1 or more")
        limits.check("output_size", count * 10, "the room needed for the output times")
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

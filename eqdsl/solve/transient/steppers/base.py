"""What every stepper is given, and what it gives back."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from eqdsl.backend.scaled_dae import ScaledDae
from eqdsl.base.arrays import Values
from eqdsl.ir.model import TIME
from eqdsl.results.dense import DenseTrajectory
from eqdsl.results.trajectory import Trajectory

# Takes the next piece of the solution, and returns whether the stepper must stop.
Inspect = Callable[[DenseTrajectory], bool]

MIN_BATCH = 8  # steps in a piece
MAX_BATCH = 256
MAX_BATCH_NUMBERS = 1_000_000


class Segment(NamedTuple):
    """A time without known events. It has several intervals where the inputs change their slopes."""

    bounds: Values  # the start, and the end of each interval
    levels: Values  # a row for each interval: the inputs at its start
    slopes: Values


class Stepper:
    """Hands over a piece after each batch of steps, and as soon as a guard is negative at the end of a step."""

    max_intervals = 1  # in a segment

    def __init__(self, dae: ScaledDae, template: Trajectory) -> None:
        self.dae = dae
        self.template = template  # any trajectory of the run
        self.max_batch = int(np.clip(MAX_BATCH_NUMBERS // max(1, len(dae.stored)), MIN_BATCH, MAX_BATCH))
        self.batch = min(4 * MIN_BATCH, self.max_batch)
        self.next_step: float | None = None  # in seconds, if there is a better guess than the integrator's own

    def advance(self, values: Values, segment: Segment, inspect: Inspect) -> bool:
        """From consistent values at the segment's start. Returns whether it got to the end."""
        raise NotImplementedError

    def lengthen_batch(self) -> None:
        self.batch = min(2 * self.batch, self.max_batch)

    def start_row(self, values: Values) -> Trajectory:
        return self.template.with_rows(values[[TIME]], values[np.newaxis, self.dae.stored])

"""The event iteration on the loop solver."""

from __future__ import annotations

from typing import Any

from eqdsl.backend.instant import Kernels
from eqdsl.base.arrays import Values
from eqdsl.base.diagnostics import EqdslError
from eqdsl.solve.nonlinear import event_iteration
from eqdsl.solve.nonlinear.loops import LoopSolver


class EventIteration(event_iteration.EventIteration):
    def __init__(self, kernels: Kernels) -> None:
        super().__init__(kernels)
        self.loops = LoopSolver(kernels.problem)

    @property
    def newton(self) -> Any:
        return self.loops.newton

    def solve(self, values: Values, warm: bool = True) -> bool:
        return self.loops.solve(values, warm)

    def unsolved(self, values: Values, failure: str) -> EqdslError:
        return self.loops.unsolved(values, failure)

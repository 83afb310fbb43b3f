"""Solves a problem at one instant: at the start, at an event, or at rest.

The loops are solved while the relations and the discrete variables are held. Those are then updated from the
solution, and such passes follow each other until nothing changes. This is the event iteration of the Modelica
specification, appendix B. One pass is `Kernels.advance`.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Callable

import numpy as np

from eqdsl.backend.event_policy import max_passes
from eqdsl.backend.instant import HOLD, Kernels
from eqdsl.base.arrays import SymbolIds, Values
from eqdsl.base.diagnostics import EqdslError, listing, note, warn
from eqdsl.compiler.undefined import undefined_value_error
from eqdsl.results.trajectory import Trajectory
from eqdsl.solve.nonlinear.loops import LoopSolver
from eqdsl.solve.nonlinear.newton import Newton
from eqdsl.structure.incidence import origins

Solve = Callable[[Values], bool]  # changes the tears, and says whether they are a solution

MAX_FAILED_PASSES = 10
CYCLING_PASSES = 40  # in one round, beside one for each discrete value
PASSES_AFTER_ESCAPE = 4
CYCLE_PHASES = 3  # at which each escape is tried
MAX_ESCAPES = 10  # relations
REMEMBERED_PASSES = 10
MAX_NAMED = 4
SINGULARITY_SAMPLES = 50  # times of a run

CYCLES = "a controller that switches on and off for ever has no steady state; simulate it"
RESTLESS = "add hysteresis, or read a discrete variable through pre(), so that it cannot undo itself"


class EventIteration:
    """Its methods take a vector with a value for each symbol."""

    def __init__(self, kernels: Kernels) -> None:
        self.kernels = kernels
        self.problem = kernels.problem
        self.symbols = kernels.symbols
        self.tears = kernels.tears
        self.loops = LoopSolver(kernels.problem)

    @property
    def newton(self) -> Newton:
        return self.loops.newton

    def nominal(self, values: Values) -> Values:
        return self.loops.nominal(values)

    def solve(self, values: Values, warm: bool = True) -> bool:
        return self.loops.solve(values, warm)

    def unsolved(self, values: Values, failure: str) -> EqdslError:
        return self.loops.unsolved(values, failure)

    def recall(self, values: Values) -> tuple[Values, Values]:
        """Begins an event: each pre() takes its variable's value. Returns the relations' distances and bands."""
        recalled, distances, bands = self.kernels.recall(values)
        values[self.kernels.recalled] = recalled
        return distances.copy(), bands.copy()

    def settle(self, values: Values, failure: str, solve: Solve | None = None) -> None:
        """Passes until nothing changes. `failure` begins the message of an error."""
        solve = solve or self.solve
        discretes = self.problem.discretes
        counter = self.problem.pass_counter
        values[counter] = min(values[counter], 0)  # an attempt that failed has left its count
        history: deque[Values] = deque(maxlen=REMEMBERED_PASSES)
        failed_passes = 0
        escapes: list[int] | None = None
        for _ in range(max_passes(len(discretes))):
            guess = values[self.tears]
            is_solved = solve(values)
            written, (goes_on,), *_ = self.kernels.advance(values)
            if not is_solved:  # which is no fault yet if the switches are not the right ones
                failed_passes += 1
                if not goes_on or failed_passes > MAX_FAILED_PASSES:
                    raise self.unsolved(values, failure)
            if not goes_on and not np.isfinite(written).all():
                raise self.undefined(values, failure)
            values[self.kernels.written] = written
            if not goes_on:
                return
            if not is_solved:
                values[self.tears] = guess

            if escapes is None:
                history.append(values[discretes])
                is_cycling = values[counter] > CYCLING_PASSES + len(discretes)
                if is_cycling:
                    escapes = self._escapes(values, solve)
            else:
                is_cycling = values[counter] > PASSES_AFTER_ESCAPE + len(escapes) % CYCLE_PHASES
            if is_cycling and escapes:
                relation = escapes.pop()
                values[relation] = 1 - values[relation]
                values[counter] = HOLD
        raise self._restless(discretes[np.ptp(history, axis=0) > 0], failure)

    def undefined(self, values: Values, failure: str) -> EqdslError:
        """The error that names the operation which has no finite value."""
        problem = self.problem
        assignments = problem.blt.assignments + problem.discrete_assignments
        new_values = [family.with_expr(family.definition.args[1]) for family in problem.reinits]
        located = undefined_value_error(assignments, new_values, self.symbols, values.copy(), failure)
        return located or EqdslError(
            f"{failure}: a value is undefined", self.symbols.flat.span, "check the start values"
        )

    def warn_if_singular(self, trajectory: Trajectory) -> None:
        """A passing singularity, such as a moment of rest, is no fault; one that lasts may be."""
        _, rows = np.unique(trajectory.time, return_index=True)
        before = np.empty(0, int)
        for row in rows[:: 1 + len(rows) // SINGULARITY_SAMPLES].tolist():
            values = trajectory.at(row)
            undetermined = self.newton.undetermined(values, self.nominal(values))
            lasting = np.intersect1d(undetermined, before)
            if len(lasting):
                names = self.symbols.listing(self.tears[lasting])
                time = trajectory.time[row]
                message = f"the equations for {names} are singular at t = {time:.6g} s, and may not be unique"
                span = self.symbols.origin(origins(self.problem.blt.residuals)[lasting[0]]).span
                warn(message, span, "look for a flow of zero, or an equation that repeats another")
                return
            before = undetermined

    def _escapes(self, values: Values, solve: Solve) -> list[int]:
        """Relations to flip out of turn: those that a cycle moves, each at several of its phases.

        Under positive feedback the only consistent state may lie beyond the one that keeps being tried.
        """
        values = values.copy()
        distances = []
        for _ in range(CYCLE_PHASES):
            solve(values)
            distances.append(np.abs(self.kernels.recall(values)[1]))
            values[self.kernels.written] = self.kernels.advance(values)[0]
        moved = self.problem.relation_symbols[np.flatnonzero(np.ptp(distances, axis=0) > 0)]
        return list(np.repeat(moved[:MAX_ESCAPES], CYCLE_PHASES).tolist())

    def _restless(self, changing: SymbolIds, failure: str) -> EqdslError:
        changing = changing[: 10 * MAX_NAMED]
        names = [repr(name) for name in dict.fromkeys(self.symbols.names(changing))]
        places = list(dict.fromkeys(map(self.symbols.span, changing.tolist()))) or [self.symbols.flat.span]
        notes = [note("this keeps changing too", span) for span in places[1:MAX_NAMED]]
        message = f"{failure}: {listing(names, MAX_NAMED)} keeps changing, and no value is consistent"
        return EqdslError(message, places[0], CYCLES if self.problem.takes_turns else RESTLESS, notes)

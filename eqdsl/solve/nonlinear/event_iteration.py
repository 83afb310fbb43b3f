"""Solves a problem at one instant, in a vector that holds a value for each symbol."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property

import numpy as np

from eqdsl.backend.instant import HOLD, Kernels
from eqdsl.base.arrays import Array, partition
from eqdsl.base.diagnostics import EqdslError, listing, note, warn
from eqdsl.results.trajectory import Trajectory
from eqdsl.solve.diagnose.undefined import undefined_value_error
from eqdsl.solve.nonlinear.newton import Newton
from eqdsl.structure.incidence import origins
from eqdsl.structure.singular import equation_notes

MAX_STAGES = 100  # beyond this many, all loops are first tried at once
MAX_PASSES = 300
CYCLING = 40  # passes in one round
CYCLES = "a controller that switches on and off for ever has no steady state; simulate it"
RESTLESS = "add hysteresis, or read a discrete variable through pre(), so that it cannot undo itself"


class EventIteration:
    def __init__(self, kernels: Kernels) -> None:
        self.kernels, self.problem, self.symbols = kernels, kernels.problem, kernels.symbols
        self.tears, self.next_time = kernels.tears, np.inf
        self.stuck: Newton | None = None  # the stage that last failed

    @cached_property
    def newton(self) -> Newton:
        return Newton(self.kernels.newton, self.tears, np.arange(len(self.tears)))

    @cached_property
    def levels(self) -> list[Newton]:
        parts = partition(self.problem.blt.levels)
        return [self.newton] if len(parts) == 1 else [Newton(self.kernels.newton, self.tears, rows) for rows in parts]

    def nominal(self, values: Array) -> Array:
        return np.nan_to_num(self.symbols.nominals(values, self.tears), nan=1.0)

    def solve(self, values: Array, warm: bool = True) -> bool:
        """Solves for the tears. From a rough guess, one stage at a time is safer than all at once."""
        if not len(self.tears):
            return True
        guess, nominal = values[self.tears], self.nominal(values)
        if (warm or self.problem.blt.levels.max() > MAX_STAGES) and self.newton.solve(values, nominal, 12):
            return True
        values[self.tears] = guess
        for stage in self.levels:
            if not stage.solve(values, nominal):
                values[stage.tears] = guess[stage.rows]
                if not stage.search(values, nominal):
                    self.stuck = stage
                    return False
        return True

    def recall(self, values: Array) -> tuple[Array, Array]:
        """Begins an event: each pre() takes its variable's value. Returns the relations' distances and bands."""
        values[self.kernels.recalled], distances, bands = self.kernels.recall(values)
        return distances.copy(), bands.copy()

    def settle(self, values: Array, failure: str, solve: Callable[[Array], bool] | None = None) -> None:
        """Passes until nothing changes. A pass may fail on the way, if its switches are not the right ones."""
        solve, kernels, discretes = solve or self.solve, self.kernels, self.problem.discretes
        history, failed, escapes = list[Array](), 0, None
        for _ in range(MAX_PASSES + 4 * len(discretes)):
            guess, is_solved = values[self.tears], solve(values)
            written, again, next_time = kernels.advance(values)
            failed += not is_solved
            if not is_solved and (not again[0] or failed > 10):
                raise self.unsolved(values, failure)
            if not again[0] and not np.isfinite(written).all():
                raise self.undefined(values, failure)
            values[kernels.written], self.next_time = written, next_time[0]
            if not again[0]:
                return
            if not is_solved:
                values[self.tears] = guess
            history += [values[discretes]] * (escapes is None)
            if values[self.problem.passes] > (4 + len(escapes) % 3 if escapes else CYCLING + len(discretes)):
                escapes = self._escapes(values, solve) if escapes is None else escapes
                if escapes:
                    relation = escapes.pop()
                    values[relation], values[self.problem.passes] = 1 - values[relation], HOLD
        raise self._restless(discretes[np.ptp(history[-10:], axis=0) > 0], failure)

    def _escapes(self, values: Array, solve: Callable[[Array], bool]) -> list[int]:
        """Relations to flip out of turn: those that a cycle moves, each at several of its phases.

        Under positive feedback the only consistent state may lie beyond the one that keeps being tried.
        """
        distances, values = [], values.copy()
        for _ in range(3):
            solve(values)
            distances.append(np.abs(self.kernels.recall(values)[1]))
            values[self.kernels.written] = self.kernels.advance(values)[0]
        moved = self.problem.relation_symbols[np.flatnonzero(np.ptp(distances, axis=0) > 0)]
        return np.repeat(moved[:10], 3).tolist()

    def undefined(self, values: Array, failure: str) -> EqdslError:
        problem = self.problem
        new_values = [family.with_expr(family.definition.args[1]) for family in problem.reinits]
        found = undefined_value_error(
            problem.blt.assignments + problem.discrete_assignments, new_values, self.symbols, values.copy(), failure
        )
        return found or EqdslError(f"{failure}: a value is undefined", self.symbols.flat.span, "check the start values")

    def unsolved(self, values: Array, failure: str) -> EqdslError:
        blt, symbols, stage = self.problem.blt, self.symbols, self.stuck or self.newton
        residuals = stage.evaluate(values, values[stage.tears])[0]
        if not np.isfinite(residuals).all():
            found = undefined_value_error(blt.assignments, blt.residuals, symbols, values.copy(), failure)
            if found:
                return found
        scale = np.maximum(np.abs(values[stage.tears]), self.nominal(values)[stage.rows])
        worst = stage.rows[np.argmax(np.nan_to_num(np.abs(residuals) / stage.row_sizes(values, scale), nan=np.inf))]
        loop = blt.loops[blt.loops[:, 0] == blt.loops[blt.loops[:, 1] == self.tears[worst], 0]]
        tears = np.intersect1d(loop[:, 1], self.tears)
        span = symbols.origin(origins(blt.residuals)[worst]).span
        tried = listing([f"{symbols.name(tear)} = {values[tear]:.6g}" for tear in tears[:9].tolist()])
        cause = "have no solution near" if stage.is_regular else "have no solution, or are singular, near"
        notes = [item for item in equation_notes(symbols, loop[:, 2], "solved together with it") if item.span != span]
        remedy = "check that a solution exists, and give these variables start and nominal values close to it"
        return EqdslError(f"{failure}: the equations {cause} {tried}", span, remedy, notes[:3])

    def warn_if_singular(self, trajectory: Trajectory) -> None:
        """A passing singularity, such as a moment of rest, is no fault; one that lasts may be."""
        earlier: set[int] = set()
        for row in np.unique(trajectory.time, return_index=True)[1][:: 1 + len(trajectory) // 50]:
            values = trajectory.at(row)
            now = set(self.newton.undetermined(values, self.nominal(values)).tolist())
            if loose := sorted(now & earlier):
                names = self.symbols.listing(self.tears[loose])
                message = (
                    f"the equations for {names} are singular at t = {trajectory.time[row]:.6g} s, and may not be unique"
                )
                span = self.symbols.origin(origins(self.problem.blt.residuals)[loose[0]]).span
                return warn(message, span, "look for a flow of zero, or an equation that repeats another")
            earlier = now

    def _restless(self, changing: Array, failure: str) -> EqdslError:
        names = list(dict.fromkeys(self.symbols.names(changing[:50])))
        places = list(dict.fromkeys(map(self.symbols.span, changing[:50].tolist()))) or [self.symbols.flat.span]
        notes = [note("this keeps changing too", span) for span in places[1:4]]
        message = f"{failure}: {listing([repr(name) for name in names], 4)} keeps changing, and no value is consistent"
        return EqdslError(message, places[0], CYCLES if self.problem.takes_turns else RESTLESS, notes)

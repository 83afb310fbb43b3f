"""Says why the integrator could not go on."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from eqdsl.backend.compiled import CompiledSystem
from eqdsl.backend.scaled_dae import ScaledDae
from eqdsl.base import limits
from eqdsl.base.arrays import Values, join
from eqdsl.base.diagnostics import EqdslError, Span
from eqdsl.compiler.undefined import undefined_value_error
from eqdsl.ir.families import Family
from eqdsl.ir.model import HORIZON, TIME
from eqdsl.results.trajectory import Trajectory
from eqdsl.solve.nonlinear.event_iteration import EventIteration

LOOK_AHEAD = np.logspace(-12, -3, 10)  # shares of the run
RUNAWAY_RATE = 1e5  # of a state, in multiples of its size within the length of the run
RUNAWAY_GROWTH = 1e3
MIN_FLIPS = 6  # of a switching function within the last steps, for it to be blamed

JUMPS = "look for a jump that makes no event (sign, noEvent, or 'if' in a function), or loosen the tolerance"
SLIDES = "replace the jump by a smooth function such as tanh, or switch with events and hysteresis"
RUNS_AWAY = "look for a sign error, a missing loss, or a divisor that goes to zero"


class Diagnosis:
    """`recent` holds the last steps that were taken, and ends where the run did."""

    def __init__(
        self,
        compiled: CompiledSystem,
        dae: ScaledDae,
        iteration: EventIteration,
        assignments: Sequence[Family],
        state_sizes: Values,
    ) -> None:
        self.compiled = compiled
        self.symbols = compiled.symbols
        self.dae = dae
        self.iteration = iteration
        self.assignments = assignments  # those whose values matter
        self.state_sizes = state_sizes

    def undefined(self, values: Values, time: float | None = None) -> EqdslError | None:
        failure = _failure(values[TIME] if time is None else time)
        return undefined_value_error(
            self.assignments, self.dae.problem.blt.residuals, self.symbols, values.copy(), failure
        )

    def stuck(self, recent: Trajectory, start: Values) -> EqdslError:
        """The steps became too short. A little way ahead, something must give."""
        values = recent.at(-1)
        time = values[TIME]
        states = self.dae.states
        error = self.undefined(values)
        if error:
            return error
        rates = self.compiled.rates(values)[0].copy()
        for step in values[HORIZON] * LOOK_AHEAD:
            ahead = values.copy()
            ahead[states] += step * rates
            ahead[self.dae.inputs] += step * values[self.dae.slopes]
            ahead[TIME] += step
            error = self.undefined(ahead, time)
            if not error and not self._is_solvable(ahead):
                error = self.iteration.unsolved(ahead, _failure(time))
            error = error or self.undefined(ahead, time)
            if error:
                return error
        if not len(states):
            return EqdslError(f"{_failure(time)}: an algebraic loop turns singular", self.symbols.flat.span, JUMPS)
        speeds = np.abs(rates) / (np.abs(values[states]) + self.state_sizes)
        fastest = int(np.argmax(speeds))
        state = states[fastest]
        status = f"'{self.symbols.name(state)}' is {values[state]:.6g} and changes at {rates[fastest]:.3g} per second"
        jump = self._restless_jump(recent)
        if jump:
            message = f"{_failure(time)}: the solver's steps became too small; {status}, and this jump keeps switching"
            return EqdslError(message, jump, SLIDES)
        size = abs(start[state]) + self.state_sizes[fastest]
        has_grown = abs(values[state]) > RUNAWAY_GROWTH * size or abs(rates[fastest]) * values[HORIZON] > 1e7 * size
        if speeds[fastest] * values[HORIZON] > RUNAWAY_RATE and has_grown:
            return EqdslError(f"{_failure(time)}: the solution runs away; {status}", self._rate_span(state), RUNS_AWAY)
        return EqdslError(
            f"{_failure(time)}: the solver's steps became too small; {status}", self._rate_span(state), JUMPS
        )

    def _is_solvable(self, values: Values) -> bool:
        """Near the tears that it has. A solution far away would not be this run's."""
        if not len(self.dae.tears):
            return True
        return self.iteration.newton.solve(values, self.iteration.nominal(values))

    def step_limit(self, recent: Trajectory) -> EqdslError:
        states = self.dae.states
        limit = limits.limit("steps")
        message = f"the simulation stops at t = {recent.time[-1]:.6g} s: it has reached the step limit"
        message += f" of {limit:,} steps for a hundredth of the run"
        span: Span | None = self.symbols.flat.span
        if len(states):
            series = recent.table[:, : len(states)]
            travel = np.abs(np.diff(series, axis=0)).sum(axis=0) / (np.abs(series).max(axis=0) + self.state_sizes)
            state = states[np.argmax(travel)]
            message += f"; '{self.symbols.name(state)}' moves fastest"
            span = self._restless_jump(recent) or self._rate_span(state)
        remedy = (
            "raise the limit with the environment variable EQDSL_MAX_STEPS, shorten the run, loosen the tolerance, "
            "or leave the fastest motion out of the model"
        )
        return EqdslError(message, span, remedy)

    def _restless_jump(self, recent: Trajectory) -> Span | None:
        """The place of the kink or jump that the last steps crossed most often, if they kept crossing one."""
        kinks = self.dae.switching.kinks
        if not kinks:
            return None
        levels = recent.residuals(kinks)
        flips = (levels[:, 1:] * levels[:, :-1] < 0).sum(axis=1)
        if flips.max() < max(MIN_FLIPS, len(recent) / 20):
            return None
        return self.symbols.origin(join(family.origins for family in kinks)[flips.argmax()]).span

    def _rate_span(self, state: int) -> Span | None:
        rate = self.symbols.der[state]
        origins = join([*(step.origins[step.targets == rate] for step in self.assignments), [~state]])
        return self.symbols.origin(origins[0]).span


def _failure(time: float) -> str:
    return f"the simulation fails at t = {time:.6g} s"

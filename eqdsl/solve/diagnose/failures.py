"""Closes in on the time at which a run failed, and says why it did."""

from __future__ import annotations

from functools import partial

import numpy as np

from eqdsl.backend.compiled import CompiledSystem
from eqdsl.base.arrays import Array, join
from eqdsl.base.diagnostics import EqdslError
from eqdsl.base.graphs import without
from eqdsl.ir.families import Family
from eqdsl.ir.model import HORIZON, TIME, Kind
from eqdsl.results.trajectory import Trajectory
from eqdsl.solve.diagnose import checks as audit
from eqdsl.solve.diagnose.undefined import undefined_value_error
from eqdsl.solve.transient.run import Run
from eqdsl.structure.sorting.blt import upstream

PARTIAL = frozenset({"log", "log10", "sqrt", "pow", "div", "asin", "acos", "exp", "sinh", "cosh"})
ROUNDS = 4
DIVISIONS = 64
MAX_STEPS = 1000  # in each
JUMPS = "look for a jump that makes no event (sign, noEvent, or 'if' in a function), or loosen the tolerance"
RUNS_AWAY = "look for a sign error, a missing loss, or a divisor that goes to zero"


class Inspector:
    """Looks for what the integrator does not see: a failed check, or an undefined value that no state needs."""

    def __init__(self, run: Run, selected: Array | None) -> None:
        self.run, compiled = run, run.compiled
        key = ("risky", None if selected is None else selected.tobytes())
        self.assignments, self.all, self.risky = compiled.kept(key, partial(_risky, compiled, run, selected))

    def first_fault(self, trajectory: Trajectory, breaches: list[audit.Breach]) -> int | None:
        rows = [breach.row for breach in breaches if breach.origin.role != "warning"]
        if not np.isfinite(trajectory.evaluate(self.all, [0])).all():
            return 0
        if len(self.risky):
            rows += np.flatnonzero(~np.isfinite(trajectory.evaluate(self.risky)).all(axis=0))[:1].tolist()
        return min(rows, default=None)

    def breaches(self, trajectory: Trajectory) -> list[audit.Breach]:
        return audit.breaches(self.run.compiled.system.checks, self.run.symbols, trajectory)

    def conclude(self, trajectory: Trajectory, bad: Trajectory | None) -> tuple[Trajectory, EqdslError | str]:
        """The track up to its end, and the error or the message of terminate(). `bad` is the first faulty row."""
        good, times = trajectory.take(slice(-1, None)), self.run.times
        if len(trajectory) and not (bad and self.run.flow.margins and self._fatal(bad)):
            following = times[min(np.searchsorted(times, good.time[0], side="right"), len(times) - 1)]
            good, bad = self._close_in(good, bad, bad.time[0] if bad else following)
            trajectory = trajectory.then(good) if good.time[0] > trajectory.time[-1] else trajectory
        if not (bad and (breach := self._fatal(bad))):
            return trajectory or bad or good, self._explain((bad or good).at(0))
        if breach.origin.role == "terminate":
            return trajectory.then(bad), breach.message
        return trajectory.then(bad), audit.failure(breach, f"at t = {bad.time[0]:.6g} s")

    def _fatal(self, trajectory: Trajectory) -> audit.Breach | None:
        return next((breach for breach in self.breaches(trajectory) if breach.origin.role != "warning"), None)

    def _close_in(self, good: Trajectory, bad: Trajectory | None, until: float) -> tuple[Trajectory, Trajectory | None]:
        """The last instant at which all is well, and the first at which it is not, if that can be computed."""
        for _ in range(ROUNDS):
            if until - good.time[0] < 1e-9 * (abs(until) + self.run.settings.length):
                break
            times = np.linspace(good.time[0], until, DIVISIONS + 1)
            segment = self.run.segment(good.at(0), times, most_steps=MAX_STEPS)
            if isinstance(segment.stop, KeyboardInterrupt):
                raise segment.stop
            row = self.first_fault(segment.trajectory, self.breaches(segment.trajectory))
            if row is None and (segment.stop or segment.is_complete and bad) or row == 0:
                break
            if row is None:  # if it got through this time, the fault lies just beyond
                good = segment.trajectory.take(slice(-1, None))
                until = good.time[0] + times[-1 if segment.is_complete else 1] - times[0]
            else:
                good, bad = segment.trajectory.take(slice(row - 1, row)), segment.trajectory.take(slice(row, row + 1))
                until = bad.time[0]
        return good, bad

    def undefined(self, values: Array) -> EqdslError | None:
        residuals = self.run.compiled.system.running.blt.residuals
        return undefined_value_error(self.assignments, residuals, self.run.symbols, values.copy(), _failed(values))

    def _explain(self, values: Array) -> EqdslError:
        """Why the integrator cannot go on from these values: a little way ahead, something must give."""
        compiled, symbols, instant = self.run.compiled, self.run.symbols, self.run.events.instant
        states, rates = compiled.system.selection.states, compiled.rates(values)[0].copy()
        if error := self.undefined(values):
            return error
        for step in values[HORIZON] * np.logspace(-12, -3, 10):
            ahead = values.copy()
            ahead[states], ahead[TIME] = values[states] + step * rates, values[TIME] + step
            if not (error := self.undefined(ahead)) and not instant.solve(ahead):
                error = instant.unsolved(ahead, _failed(values))
            if error := error or self.undefined(ahead):
                return error
        if not len(states):
            return EqdslError(f"{_failed(values)}: an algebraic loop turns singular", symbols.flat.span, JUMPS)
        return self._fastest(states, rates, values)

    def _fastest(self, states: Array, rates: Array, values: Array) -> EqdslError:
        symbols = self.run.symbols
        inverse_step = np.abs(rates) / (np.abs(values[states]) + self.run.scales.states[: len(states)])
        state, rate = states[np.argmax(inverse_step)], rates[np.argmax(inverse_step)]
        origins = join([*(step.origins[step.targets == symbols.der[state]] for step in self.assignments), [~state]])
        runs_away = inverse_step.max() * values[HORIZON] > 1e5
        cause = "the solution runs away" if runs_away else "the solver's steps became too small"
        status = f"'{symbols.name(state)}' is {values[state]:.6g} and changes at {rate:.3g} per second"
        span = symbols.origin(origins[0]).span
        return EqdslError(f"{_failed(values)}: {cause}; {status}", span, RUNS_AWAY if runs_away else JUMPS)


def _failed(values: Array) -> str:
    return f"the simulation fails at t = {values[TIME]:.6g} s"


def _risky(compiled: CompiledSystem, run: Run, selected: Array | None) -> tuple[list[Family], Array, Array]:
    """The steps that matter, what they compute, and what of that could turn undefined unseen."""
    symbols, integrated = compiled.symbols, join(step.targets for step in run.flow.env.assignments)
    assignments = compiled.system.running.between_events
    if selected is not None:
        assignments = upstream(compiled.assignments, [selected, integrated], len(symbols))[0]
    risky = []
    for step in assignments:
        nodes = [node for node in step.definition.nodes() if node.op in PARTIAL]
        slots = {i for node in nodes for i in (node.args[1] if node.op == "div" else node).slots}
        risky.append(step.targets[(symbols.kind[step.symbols[:, list(slots)]] != Kind.PARAMETER).any(axis=1)])
    return assignments, join(step.targets for step in assignments), without(join(risky), integrated)

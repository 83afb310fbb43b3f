"""The model as CasADi's Rosenbrock method takes it inside a differentiable graph, where Python cannot look on.

Time runs from 0 to 1. All that must be resolved is under error control:

- Switching functions have sentinels (backend/integrators/sentinels.py).
- CasADi chooses its steps by the states alone, and differentiates those steps. A *probe* is one directional derivative
  of the solution, integrated beside the states, so that the steps suit the derivatives too.

With events, what changes only at them travels as states with no rate, since a transition can change nothing else.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np

from eqdsl.backend import zero_crossings
from eqdsl.backend.event_policy import instant
from eqdsl.backend.integrators import sentinels
from eqdsl.backend.integrators.corners import Brackets, bisected
from eqdsl.backend.kernel import Kernel
from eqdsl.backend.lowering import column, pick, stack
from eqdsl.backend.scaled_dae import ScaledDae, Sizes
from eqdsl.backend.switching import Switching
from eqdsl.base.arrays import Indices, Mask, Values, join
from eqdsl.ir.families import Family, count
from eqdsl.ir.model import HORIZON, TIME, Kind
from eqdsl.structure.sorting.sparsity import Lifted
from eqdsl.structure.symbols import Role

# At an event, CasADi solves for z to an absolute 1e-12, which rounding may deny. So all is this much smaller.
SHRINK = 2.0**20
PROBE_TEAR_SLACK = 1e8  # the probe of a tear jumps at a kink, so it is left out of the error test

# How near the steps close in on a zero, as a share of the function's size.
GUARD_WIDTH = 1e-6
KINK_WIDTH = 1e-6
DETERMINANT_WIDTH = 1e-9
TIMED_KINK_WIDTH = 1e-8  # for a function of time alone, which is free of the integrator's errors


class Parts:
    """Names the consecutive parts of a vector."""

    def __init__(self, **sizes: int) -> None:
        self.sizes = {name: int(size) for name, size in sizes.items()}
        self.size = sum(sizes.values())

    def split(self, vector: Any) -> dict[str, Any]:
        bounds = np.cumsum([0, *self.sizes.values()]).tolist()
        return dict(zip(self.sizes, ca.vertsplit(vector, bounds), strict=True))

    def join(self, parts: Mapping[str, Any]) -> Any:
        """Those that are not given are zero."""
        return ca.vertcat(*(parts.get(name, ca.DM.zeros(size)) for name, size in self.sizes.items() if size))


@dataclass(frozen=True, eq=False)
class Probe:
    direction: Values  # by symbol: how the constants, the inputs and the discrete values change
    start: Values  # the derivative of the states at the start
    sizes: Values  # and how large it gets


@dataclass(frozen=True, eq=False)
class GraphPlan:
    """What the integrator must do."""

    equations: Lifted
    brackets: Brackets | None  # for the loops that are solved by bisection
    rtol: float
    atol: float
    sizes: Sizes
    has_events: bool
    can_end: bool  # by terminate()
    endings: list[Family]  # the margins of those calls of it that are not in a when clause
    integrands: list[Family]
    integral_sizes: Values
    peaks: int  # the number of quantities whose extremes at events are kept
    probe: Probe | None
    switching: Switching  # of the equations and the integrands
    level_sizes: Values  # of its levels
    follows_all_kinks: bool  # otherwise only those that depend on time alone
    kink_step: float | None  # the share of the run that a step across a kink may take, if there is no probe
    determinants: Kernel | None  # of loops, with their sizes
    determinant_sizes: Values
    cycles: float  # about how many times the run repeats itself


class GraphDae:
    """p is the start, the length, `Lowered.p`, and spare numbers for the transition.

    Without events, the inputs are in u: for each interval its start, and their levels and slopes.
    """

    def __init__(self, dae: ScaledDae, plan: GraphPlan) -> None:
        self.dae = dae
        self.plan = plan
        events = int(plan.has_events)
        probes = int(plan.probe is not None)
        self.x_parts = Parts(
            states=len(dae.states),
            integrals=count(plan.integrands),
            probe=probes * len(dae.states),
            inputs=events * len(dae.inputs),
            held=events * len(dae.held),
            peaks=events * plan.peaks,
            peak_interval=events * bool(plan.peaks),  # the output interval that `peaks` are from
            crowd_start=events,
            crowd=events,
            has_ended=1,  # by terminate(); this also gives CasADi the one state that it needs
            end=plan.can_end,
        )
        self.z_parts = Parts(unknowns=len(dae.unknowns), probe=probes * len(dae.unknowns))
        self.t = ca.SX.sym("t")
        self._start = ca.SX.sym("start")
        self._length = ca.SX.sym("length")
        self._x = {name: ca.SX.sym(name, size) for name, size in self.x_parts.sizes.items()}
        self._z = {name: ca.SX.sym(name, size) for name, size in self.z_parts.sizes.items()}
        self._u = ca.SX.sym("u", 0 if plan.has_events else 1 + 2 * len(dae.inputs))
        self._lower()

    def _lower(self) -> None:
        dae = self.dae
        plan = self.plan
        problem = dae.problem
        x = self._x
        clock = self.t
        pace = self._length
        if plan.can_end:
            # A transition ends a run by stopping its clock. Failing instead would lose the outputs of its step.
            clock = ca.if_else(x["has_ended"] > 0.5, x["end"], self.t)
            pace = ca.if_else(x["has_ended"] > 0.5, 0, self._length)
        time = self._start + clock * self._length
        if plan.has_events:
            bound = join([[TIME], dae.inputs, dae.held])
            values = stack([time, x["inputs"] * SHRINK, self.rounded(x["held"])])
        else:
            begin, levels, slopes = ca.vertsplit(self._u, [0, 1, 1 + len(dae.inputs), self._u.numel()])
            bound = join([[TIME], dae.inputs, dae.slopes])
            values = stack([time, levels + slopes * (self.t - begin) * self._length, slopes])
        families = problem.relations + problem.timed_relations + plan.endings + plan.integrands
        wanted = [plan.switching.symbols, *(family.symbols for family in families)]
        if plan.has_events:
            wanted.append(np.array([HORIZON, problem.next_knot]))
        if plan.determinants:
            wanted.append(plan.determinants.reads)
        lowered = dae.lower(bound, values, wanted, plan.equations)
        self.lowered = lowered
        x["states"] = lowered.x
        self._z["unknowns"] = lowered.z
        integrands = lowered.env.values(plan.integrands) / column(plan.integral_sizes * SHRINK)
        self._rates = {"states": lowered.rates * pace, "integrals": integrands * pace}
        if plan.has_events:
            self._rates["inputs"] = lowered.env[dae.slopes] * pace / SHRINK
        self._residuals = {"unknowns": lowered.residuals}
        if plan.brackets:
            positions, low, high = plan.brackets
            sizes = SHRINK * plan.sizes.unknowns[positions]
            self._residuals["unknowns"] = bisected(
                lowered.residuals, lowered.z, Brackets(positions, low / sizes, high / sizes)
            )
            linear = _lone_linear_tears(dae)
            origin = np.zeros(len(linear))
            self._residuals["unknowns"] = bisected(
                self._residuals["unknowns"], lowered.z, Brackets(linear, origin, origin)
            )
        if plan.probe:
            self._add_probe(plan.probe)

    def rounded(self, held: Any) -> Any:
        """Rounding keeps the whole numbers exact, and out of the Jacobian."""
        is_whole = ~self._is_real_held & (self.dae.symbols.kind[self.dae.held] != Kind.BUILT_IN)
        return pick(ca.vertcat(held, ca.floor(held + 0.5)), np.arange(len(is_whole)) + len(is_whole) * is_whole)

    @property
    def _is_real_held(self) -> Mask:
        symbols = self.dae.symbols
        held = self.dae.held
        return np.asarray(symbols.flat.flagged("Real")[symbols.declared(held)] & (symbols.role[held] != Role.HELPER))

    def _add_probe(self, probe: Probe) -> None:
        dae = self.dae
        lowered = self.lowered
        ratios = column(probe.sizes / self.plan.sizes.states)
        scales = np.zeros(lowered.p.numel() - len(lowered.constants))
        varied = [lowered.x, lowered.z, lowered.p]
        changes = [
            self._x["probe"] * ratios,
            self._z["probe"] * PROBE_TEAR_SLACK,
            column(np.append(scales, probe.direction[lowered.constants])),
        ]
        if self.plan.has_events:
            varied += [self._x["inputs"], self._x["held"]]
            changes += [column(probe.direction[dae.inputs] / SHRINK), column(probe.direction[dae.held])]
        else:
            varied.append(self._u)
            changes.append(column(join([[0], probe.direction[dae.inputs], np.zeros(len(dae.inputs))], float)))
        equations = stack([self._rates["states"], self._residuals["unknowns"]])
        change = ca.densify(ca.jtimes(equations, stack(varied), stack(changes)))
        rates, residuals = ca.vertsplit(change, [0, len(dae.states), equations.numel()])
        self._rates["probe"] = rates / ratios
        self._residuals["probe"] = residuals / PROBE_TEAR_SLACK

    def _sentinels(self) -> list[ca.SX]:
        plan = self.plan
        env = self.lowered.env
        found = []
        if plan.switching.phases:
            phases = env.values(plan.switching.phases)
            found.append(sentinels.periodic(phases, self._rates_of(phases), plan.rtol))
        if self.dae.problem.relations:
            crossings = zero_crossings.crossings(self.dae.problem, env)
            found += self._follow(crossings.distance, crossings.size, GUARD_WIDTH * crossings.size)
        if plan.switching.levels:
            found += self._level_sentinels(env.values(plan.switching.levels))
        if plan.determinants:
            determinants = plan.determinants.function(env[plan.determinants.reads])
            sizes = column(plan.determinant_sizes)
            found.append(sentinels.nearness(determinants, sizes) * plan.cycles)
            found.append(sentinels.approach(determinants, self._rates_of(determinants), DETERMINANT_WIDTH * sizes))
        return found

    def _level_sentinels(self, levels: ca.SX) -> list[ca.SX]:
        plan = self.plan
        number = np.arange(levels.numel())
        is_kink = number < count(plan.switching.kinks)
        is_edge = ~is_kink & (number < count(plan.switching.kinks + plan.switching.edges))
        is_timed = ~_depends(levels, stack([self.lowered.x, self.lowered.z]))
        widths = np.where(is_timed, TIMED_KINK_WIDTH, KINK_WIDTH) * plan.level_sizes
        widths[is_edge] = 1
        followed = np.flatnonzero(is_timed | plan.follows_all_kinks)
        sizes = column(np.where(is_edge, 1 / KINK_WIDTH, plan.level_sizes)[followed])
        found = self._follow(pick(levels, followed), sizes, column(widths[followed]))
        kinks = np.flatnonzero(is_kink & ~is_timed)
        if len(kinks) and plan.probe is None and plan.kink_step:
            found.append(sentinels.crossing(pick(levels, kinks), column(widths[kinks]), plan.kink_step))
        return found

    def _follow(self, levels: ca.SX, sizes: Any, widths: Any) -> list[ca.SX]:
        """The rate of a tear is not at hand, so a level that depends on one gets the simpler sentinel."""
        on_tears = _depends(levels, self.lowered.z)
        found = []
        if not on_tears.all():
            rows = np.flatnonzero(~on_tears)
            some = pick(levels, rows)
            found.append(sentinels.approach(some, self._rates_of(some), pick(widths, rows)))
        if on_tears.any():
            rows = np.flatnonzero(on_tears)
            found.append(sentinels.nearness(pick(levels, rows), pick(sizes, rows)) * self.plan.cycles)
        return found

    def _rates_of(self, functions: ca.SX) -> ca.SX:
        """Along the solution, with the tears held."""
        varied = stack([self.t, self._x["states"], self._x["inputs"]])
        rates = stack([1, self._rates["states"], self._rates.get("inputs", ca.SX(0, 1))])
        return ca.densify(ca.jtimes(functions, varied, rates))

    def _guards(self) -> ca.SX:
        env = self.lowered.env
        problem = self.dae.problem
        crossings = zero_crossings.crossings(problem, env)
        wait = zero_crossings.next_time(problem, env) - env[TIME] - instant(env[TIME], env[HORIZON]) / 4
        guards = stack([crossings.guards, crossings.backstops, env.values(self.plan.endings), wait / self._length])
        if self.plan.can_end:
            return ca.if_else(self._x["has_ended"] > 0.5, 1, guards)
        return guards

    @property
    def own_parameters(self) -> int:
        return int(2 + self.lowered.p.numel())

    def integrator(
        self, grid: Values, groups: Sequence[int], max_steps: int, transition: ca.Function | None
    ) -> ca.Function:
        """`grid` runs from above 0 to 1. The integrator stops after each of the `groups` of its intervals."""
        plan = self.plan
        spare = 0 if transition is None else transition.numel_in("p") - self.own_parameters
        quadratures = self._sentinels()
        tested = self.x_parts.size + self.z_parts.size + len(quadratures)
        share = self.dae.tolerance_share("rosenbrock", plan.rtol, tested - self.x_parts.sizes["probe"])
        atol = plan.atol * share / SHRINK
        problem = {
            "t": self.t,
            "x": stack(self._x.values()),
            "z": stack(self._z.values()),
            "p": stack([self._start, self._length, self.lowered.p, ca.SX.sym("spare", spare)]),
            "u": self._u,
            "ode": stack([self.x_parts.join(self._rates)]),
            "alg": stack(self._residuals.values()),
            "quad": stack(quadratures) * (atol * math.sqrt(tested)),
        }
        options: dict[str, Any] = {
            "reltol": plan.rtol * share,
            "abstol": atol,
            "max_num_steps": max_steps,
            "min_step_size": 1e-17 if plan.has_events or self.dae.is_timed else 1e-30,
            "init_tol": 0.1,
            "show_eval_warnings": False,
        }
        if plan.has_events:
            problem["zero"] = self._guards()
            options |= {"transition": transition, "max_events": 2**31 - 1, "event_tol": 1e-15, "max_event_iter": 100}
            # After each event the steps grow from a tiny one, so that none leaps over a short flight.
            options["step0"] = 1e-10 if self.dae.problem.relations else 1e-4
        else:
            options["control_group_size"] = list(groups)
        return ca.integrator("flow", "rosenbrock", problem, 0, grid.tolist(), options)


def _lone_linear_tears(dae: ScaledDae) -> Indices:
    """The positions of those that are the only tear of a linear loop."""
    blt = dae.problem.blt
    loop_of = np.full(len(dae.symbols), -1)
    loop_of[blt.loops[:, 1]] = blt.loops[:, 0]
    loops = loop_of[dae.tears]
    return np.flatnonzero((np.bincount(loops)[loops] == 1) & ~np.isin(loops, blt.nonlinear))


def _depends(functions: ca.SX, variables: ca.SX) -> Mask:
    """For each function, whether it depends on any of the variables."""
    if not functions.numel() or not variables.numel():
        return np.zeros(functions.numel(), bool)
    return np.array(ca.which_depends(functions, variables, 1, True), bool)

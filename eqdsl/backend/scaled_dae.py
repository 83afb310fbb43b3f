"""The model as CasADi's integrators take it: scaled, with time running from 0 to 1.

What changes only at events travels as states with no rate, since a transition can change nothing else.
"""

from __future__ import annotations

import math
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np

from eqdsl.backend import zero_crossings
from eqdsl.backend.lowering import Environment, pick, stack
from eqdsl.base.arrays import Array, join
from eqdsl.base.graphs import without
from eqdsl.ir.calculus import dependence
from eqdsl.ir.families import count
from eqdsl.ir.model import HORIZON, TIME, Kind
from eqdsl.structure.symbols import Role
from eqdsl.structure.system import System

RUNNING = 2.0  # the last state is the time at which the model stands still; this, until it does
MIN_STEPS = 100  # where time or a guard could bring something that quiet states do not announce
MIN_STEPS_FOR_DERIVATIVES = 16
SENTINEL_TOLERANCE = 1e-5
# At an event, CasADi solves for z to an absolute 1e-12, which rounding may deny. So all is this much smaller.
SHRINK = 2.0**20
FEW = 10  # states, which may be all that move
TIGHTEST = {"cvodes": 1e-13, "idas": 1e-9}  # relative tolerances that these still meet reliably


class ScaledDae:
    """x is [states, held, end]; z is the tears; p is [start, length, weight, scales, constants]."""

    def __init__(self, system: System, driven: bool, watched: bool) -> None:
        """`driven`: the inputs follow a table. `watched`: asserts are guards, and so exact."""
        self.system, symbols, problem = system, system.symbols, system.running
        inputs = np.flatnonzero(symbols.flat.kinds == Kind.INPUT)[: None if driven else 0]
        self.states, self.tears = np.append(system.selection.states, inputs), problem.blt.tears
        self.held = join([problem.discretes, symbols.der[inputs], np.full(int(driven), problem.next_knot)])
        self.margins = zero_crossings.fatal_margins(system.checks, symbols) if watched else []
        self.has_events = bool(len(problem.relation_symbols) or driven or self.margins)
        families = problem.blt.residuals + problem.relations + problem.timed_relations + self.margins
        wanted = [symbols.der[self.states], *(family.symbols for family in families)]
        self.env = Environment(symbols, problem.between_events, wanted)
        self.is_timed = TIME in self.env.reads or bool(problem.relations or self.margins)
        reads = np.append(self.env.reads, [HORIZON, problem.next_knot][: 2 * self.has_events]).astype(int)
        self.constants = without(reads, join([self.states, self.tears, self.held, [TIME]]))
        self.size = len(self.states) + len(self.held) + 1

    @cached_property
    def problem(self) -> dict[str, ca.SX]:
        """Without the guards."""
        env, symbols, states, tears = self.env, self.system.symbols, len(self.states), len(self.tears)
        relations = count(self.system.running.relations)
        t, x, z = ca.SX.sym("t"), ca.SX.sym("x", self.size), ca.SX.sym("z", tears)
        parts = [ca.SX.sym("p", size) for size in (1, 1, 1, states, tears, tears, relations, len(self.constants))]
        start, length, weight, state_scales, tear_scales, row_scales, distances, env[self.constants] = parts
        moving, held, end = ca.vertsplit(x, [0, states, self.size - 1, self.size])
        env[TIME] = start + (ca.fmin(t, end) if self.has_events else t) * length
        env[self.states], env[self.tears], env[self.held] = (
            moving * state_scales,
            z * tear_scales,
            self.rounded(held),
        )
        env.run(env.assignments)
        # A transition ends a run by moving `end` to now; failing instead would lose the outputs of its step.
        pace = ca.if_else(end > 1.5, length, 0) if self.has_events else length
        ode = stack([env[symbols.der[self.states]] * pace / state_scales, ca.SX.zeros(self.size - states)])
        alg = env.values(self.system.running.blt.residuals) * row_scales
        problem = {"t": t, "x": x, "z": z, "p": stack(parts), "ode": ode, "alg": alg}
        if relations:
            problem["quad"] = weight * zero_crossings.crossings(self.system.running, env).sentinel(distances)
        return problem

    @cached_property
    def families(self) -> Array:
        """For each state, a number that it shares with the others of its declaration."""
        symbols = self.system.symbols
        firsts = np.sort([variable.first for variable in symbols.flat.variables])
        return np.unique(np.searchsorted(firsts, symbols.declared(self.states), "right"), return_inverse=True)[1]

    def rounded(self, held: Any) -> Any:
        """Rounding keeps the whole numbers exact, and out of the Jacobian."""
        symbols = self.system.symbols
        is_real = symbols.flat.flagged("Real")[symbols.declared(self.held)] & (symbols.role[self.held] != Role.HELPER)
        is_whole = ~is_real & (symbols.kind[self.held] != Kind.BUILT_IN)
        return pick(ca.vertcat(held, ca.floor(held + 0.5)), np.arange(len(is_whole)) + len(is_whole) * is_whole)

    def _guards(self, differentiable: bool) -> ca.SX:
        problem, env, running = self.problem, self.env, self.system.running
        crossings, margins = zero_crossings.crossings(running, env), env.values(self.margins)
        wait = zero_crossings.next_time(running, env) - env[TIME] - zero_crossings.instant(env[TIME], env[HORIZON]) / 4
        on_states = [crossings.guards, crossings.backstops, margins]
        if not differentiable:
            on_states = [zero_crossings.alarm(stack([crossings.guards, margins]), problem["t"])]
        return ca.if_else(problem["x"][-1] > 1.5, stack([*on_states, wait / problem["p"][1]]), 1)

    def scales(self, sizes: Array, row_sizes: Array, distances: Array) -> Array:
        """From the typical sizes of the states and tears, of the residuals, and of the relations."""
        return join([SHRINK * sizes, 1 / (SHRINK * row_sizes), 1 + np.abs(np.nan_to_num(distances))], float)

    def parameters(self, start: Any, length: Any, atol: float, scales: Array, constants: Any) -> list[Any]:
        """The parts of p."""
        weight = atol / SHRINK * self._dilution / SENTINEL_TOLERANCE * math.sqrt(self.size + len(self.tears))
        return [start, length, np.array([weight]), scales, constants]

    @property
    def _dilution(self) -> float:
        """The solvers test the mean error, which states that never move would flatter."""
        return math.sqrt(max(1, len(self.states) + len(self.tears)) / (self.size + len(self.tears)))

    def _crowding(self, solver: str, rtol: float) -> float:
        """Nor may many quiet states hide the error of a few. Only rosenbrock has accuracy to spare."""
        return min(1, max(math.sqrt(FEW / max(1, len(self.states))), TIGHTEST.get(solver, rtol) / rtol))

    @cached_property
    def order(self) -> tuple[Array, Array]:
        """Orders of x and z with little fill-in, which SUNDIALS' sparse solver does not find for itself."""
        rows, columns = (stack(self.problem[key] for key in keys) for keys in (("ode", "alg"), ("x", "z")))
        pattern = ca.jacobian_sparsity(rows, columns)
        order = np.array((pattern + pattern.T + ca.Sparsity.diag(pattern.size1())).amd())
        return order[order < self.size], order[order >= self.size] - self.size

    def _most_steps(self, intervals: int) -> int:
        """In one interval. Where a loop switches without events the solver may crawl, and should give up soon."""
        blt, symbols = self.system.running.blt, self.system.symbols
        families = self.env.assignments + blt.residuals if len(blt.nonlinear) else []
        switches = any(symbols.varies(g.symbols[:, list(dependence(g.expr)[2])]).any() for g in families)
        return max(2_000, 1_000_000 // intervals) * (1 if switches else 10)

    def integrator(
        self,
        solver: str,
        grid: Array,
        rtol: float,
        atol: float,
        transition: Any,
        spare: int | None = None,
        most_steps: int = 0,
    ) -> ca.Function:
        """`grid` runs from above 0 to 1. For SUNDIALS, x and z are in `order`.

        `spare` lengthens p for a transition that is a graph, and makes the times of events differentiable.
        """
        problem = self.problem | {"p": stack([self.problem["p"], ca.SX.sym("spare", spare or 0)])}
        share = self._dilution * self._crowding(solver, rtol)
        options: dict[str, Any] = {"reltol": rtol * share, "abstol": atol * share / SHRINK}
        options |= {"max_num_steps": most_steps or self._most_steps(len(grid)), "show_eval_warnings": False}
        if self.is_timed:
            options["max_step_size"] = 1 / max(MIN_STEPS, min(len(grid), 10_000))
        elif spare is not None:  # steps follow the states alone, and those may rest while their derivatives move
            options["max_step_size"] = 1 / MIN_STEPS_FOR_DERIVATIVES
        if solver == "rosenbrock":
            options |= {
                "min_step_size": 1e-17 if self.is_timed or self.has_events else 1e-30,
                "init_tol": 0.1,
            }
        else:
            x, z = self.order
            problem |= {key: pick(problem[key], o) for key, o in (("x", x), ("ode", x), ("z", z), ("alg", z))}
            options |= {"linear_solver": "csparse", "disable_internal_warnings": True}
            options |= {"calc_ic": False} if solver == "idas" else {}
        if self.has_events:
            problem["zero"] = self._guards(spare is not None)
            options |= {
                "transition": transition,
                "max_events": 2**31 - 1,
                "event_tol": 1e-15,
                "max_event_iter": 100,
            }
            # After each event the steps grow from a tiny one, so that none leaps over a short flight.
            options["step0"] = 1e-10 if count(self.system.running.relations) else 1e-4
        return ca.integrator("flow", solver, problem, 0, grid.tolist(), options)

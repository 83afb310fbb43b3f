"""The inputs and the events of a differentiable simulation, as parts of its CasADi graph."""

from __future__ import annotations

from typing import Any

import casadi as ca
import numpy as np

from eqdsl.backend import event_policy as policy
from eqdsl.backend.compiled import CompiledSystem
from eqdsl.backend.graph import GraphEventIteration, Layout, all_true, or_undefined
from eqdsl.backend.integrators.graph_dae import SHRINK, GraphDae, GraphPlan
from eqdsl.backend.integrators.workarounds import without_derivative
from eqdsl.backend.kernel import Kernel
from eqdsl.backend.lowering import column
from eqdsl.backend.scaled_dae import ScaledDae
from eqdsl.base.arrays import Indices, Values, join
from eqdsl.ir.model import HORIZON, TIME
from eqdsl.results.signals import InputTable
from eqdsl.solve.settings import Settings

SAME_SHARE = 1e-13  # of the run: a knot this near an output time is at it


class GraphInputs:
    """They follow a table, or they are controls, which are constant over each output interval."""

    def __init__(
        self,
        dae: ScaledDae,
        layout: Layout,
        table: InputTable | None,
        shares: Values,
        controls_shape: tuple[int, int] | None,
    ) -> None:
        self.dae = dae
        self.layout = layout
        self.table = None if controls_shape else table
        self.shares = shares  # of the run, at the start and the output times
        self.controls_shape = controls_shape

    def load(self, vector: ca.MX, start: ca.MX, length: ca.MX, controls: ca.MX) -> ca.MX:
        """Sets the inputs, their slopes and the next knot to those that hold from now on."""
        dae = self.dae
        if self.controls_shape:
            knots = ca.vertcat(-policy.NEVER, start + length * column(self.shares[1:-1]), policy.NEVER)
            levels = controls
            slopes = ca.MX.zeros(controls.numel())
        elif self.table:
            knots = ca.MX(self.table.knots)
            levels = ca.MX(self.table.levels.ravel("F"))
            slopes = ca.MX(self.table.slopes.ravel("F"))
        else:
            return vector
        time = self.layout.get(vector, TIME)
        interval = ca.sum1(knots <= time + policy.instant(time, self.layout.get(vector, HORIZON))) - 1
        rows = interval * len(dae.inputs) + column(np.arange(len(dae.inputs)))
        level = ca.vec(ca.densify(levels).nz[rows])
        slope = ca.vec(ca.densify(slopes).nz[rows])
        loaded = ca.vertcat(level + slope * (time - knots.nz[interval]), slope, knots.nz[interval + 1])
        return self.layout.put(vector, join([dae.inputs, dae.slopes, [dae.problem.next_knot]]), loaded)

    def intervals(self, settings: Settings, controls: ca.MX, stops_at_outputs: bool) -> tuple[Values, Indices, Any]:
        """For an integrator without events: its grid from 0, the intervals in each control group, and its u."""
        grid = self.shares
        begins = np.zeros(1)
        if self.table:
            knots = (self.table.knots[1:-1] - settings.start_time) / settings.length
            knots = knots[(knots > SAME_SHARE) & (knots < grid[-1] - SAME_SHARE)]
            nearest = grid[np.minimum(grid.searchsorted(knots - SAME_SHARE), len(grid) - 1)]
            begins = np.union1d(begins, np.where(np.abs(nearest - knots) <= SAME_SHARE, nearest, knots))
            grid = np.union1d(grid, begins)
        if self.controls_shape or stops_at_outputs:
            begins = grid[:-1]
        groups = np.diff(np.append(grid.searchsorted(begins), len(grid) - 1))
        return grid, groups, ca.vertcat(ca.DM(begins).T, self._after(settings, begins, controls))

    def on_grid(self, settings: Settings, grid: Values, controls: ca.MX, are_states: bool) -> tuple[Any, Any]:
        """The inputs and their slopes just before and just after each time of the grid, unless they are states."""
        if are_states or not len(self.dae.inputs):
            return ca.DM(0, len(grid)), ca.DM(0, len(grid))
        after = self._after(settings, grid, controls)
        if self.table:
            before = self._from_table(settings, grid, -1)
            return ca.horzcat(after[:, 0], before[:, 1:]), after
        return after[:, [0, *range(len(grid) - 1)]], after

    def _after(self, settings: Settings, shares: Values, controls: ca.MX) -> Any:
        if self.controls_shape:
            intervals = np.minimum(np.arange(len(shares)), self.controls_shape[1] - 1)
            levels = controls.reshape(self.controls_shape)[:, intervals.tolist()]
            return ca.vertcat(levels, ca.DM.zeros(levels.shape))
        if self.table:
            return self._from_table(settings, shares, 1)
        return ca.DM(0, len(shares))

    def _from_table(self, settings: Settings, shares: Values, side: int) -> ca.DM:
        table = self.table
        assert table is not None
        times = settings.start_time + settings.length * shares
        offset = side * (2 * SAME_SHARE * settings.length + policy.instant(times, settings.length))
        intervals = table.knots.searchsorted(times + offset, side="right") - 1
        slopes = table.slopes[:, intervals]
        return ca.DM(np.vstack([table.levels[:, intervals] + slopes * (times - table.knots[intervals]), slopes]))


def _may_fall(compiled: CompiledSystem) -> bool:
    """A model with discrete variables may catch its own last bounce."""
    problem = compiled.system.running
    return bool(problem.reinits and problem.relations) and not len(compiled.visible_discretes)


class Transition:
    """Converts between the integrator's x and z and the layout's vector, and carries out an event on that."""

    def __init__(
        self,
        compiled: CompiledSystem,
        graph_dae: GraphDae,
        iteration: GraphEventIteration,
        inputs: GraphInputs,
        unknowns: Kernel,
        peaks: Kernel,
    ) -> None:
        self.compiled = compiled
        self.graph_dae = graph_dae
        self.dae = graph_dae.dae
        self.plan = graph_dae.plan
        self.iteration = iteration
        self.layout = iteration.layout
        self.inputs = inputs
        self.unknowns = unknowns
        self.peaks = peaks
        self._state_sizes = column(self.plan.sizes.states * SHRINK)
        self._unknown_sizes = column(self.plan.sizes.unknowns * SHRINK)

    @staticmethod
    def kernels(compiled: CompiledSystem, plan: GraphPlan) -> list[Kernel]:
        """Those whose symbols the layout must hold, beside the ones that are passed in."""
        kernels = [compiled.verdicts("terminate")]
        if _may_fall(compiled):
            kernels += [compiled.rates, compiled.running.recall]
        if plan.determinants:
            kernels.append(plan.determinants)
        return kernels

    def first_state(self, vector: ca.MX) -> tuple[ca.MX, ca.MX]:
        x, z = self._pack(vector, 0)
        x["peak_interval"] = -1  # none
        if self.plan.probe:
            x["probe"] = column(self.plan.probe.start / (self.plan.probe.sizes * SHRINK))
        return ca.MX(self.graph_dae.x_parts.join(x)), ca.MX(ca.vertcat(ca.DM(0, 1), self.graph_dae.z_parts.join(z)))

    def _pack(self, vector: ca.MX, clock: Any) -> tuple[dict[str, Any], dict[str, Any]]:
        layout = self.layout
        x = {"states": layout.get(vector, self.dae.states) / self._state_sizes}
        if self.plan.has_events:
            x["inputs"] = layout.get(vector, self.dae.inputs) / SHRINK
            x["held"] = layout.get(vector, self.dae.held)
        if self.plan.can_end:
            x["has_ended"] = 1 - all_true(layout.call(self.compiled.verdicts("terminate"), vector)[0])
            x["end"] = clock
        return x, {"unknowns": layout.call(self.unknowns, vector)[0] / self._unknown_sizes}

    def unpack(self, vector: Any, time: Any, x: Any, z: Any) -> Any:
        dae = self.dae
        parts = self.graph_dae.x_parts.split(x)
        unknowns = self.graph_dae.z_parts.split(z)["unknowns"] * self._unknown_sizes
        symbols = [[TIME], dae.states, dae.tears]
        values = [time, parts["states"] * self._state_sizes, unknowns[: len(dae.tears), :]]
        if self.plan.has_events:
            symbols += [dae.inputs, dae.held]
            values += [parts["inputs"] * SHRINK, self.graph_dae.rounded(parts["held"])]
        return self.layout.put(vector, join(symbols), ca.vertcat(*values))

    def function(self, shares: Values, control_count: int) -> ca.Function:
        """CasADi's `transition`. Its spare parameters are the layout's vector at the start, and the controls."""
        graph_dae = self.graph_dae
        layout = self.layout
        own = graph_dae.own_parameters
        sizes = {
            "index": 1,
            "t": 1,
            "x": graph_dae.x_parts.size,
            "z": graph_dae.z_parts.size,
            "p": own + len(layout) + control_count,
            "u": 0,
        }
        arguments = {name: ca.MX.sym(name, size) for name, size in sizes.items()}
        clock = arguments["t"]
        start, length, _, vector, controls = ca.vertsplit(arguments["p"], [0, 1, 2, own, own + len(layout), sizes["p"]])
        before = self.unpack(vector, start + clock * length, arguments["x"], arguments["z"])
        after = self.iteration.settle(self.inputs.load(self.iteration.recall(before), start, length, controls))

        old = graph_dae.x_parts.split(arguments["x"])
        new_x, new_z = self._pack(after, clock)
        x = old | new_x | self._count_crowd(old, clock)
        if self.plan.peaks:
            x |= self._keep_peaks(old, ca.sum1(column(shares) < clock - SAME_SHARE), before, after)
        if self.plan.probe:  # a parameter may act only through a reinit
            is_reset = np.isin(self.dae.states, join(family.targets for family in self.dae.problem.reinits))
            x["probe"] = old["probe"] + column(is_reset / SHRINK)
        holds = all_true(layout.call(self.compiled.verdicts("error"), after)[0])
        if self.dae.problem.relations:
            holds = ca.logic_and(holds, x["crowd"] < policy.CROWD)
        if _may_fall(self.compiled):
            holds = ca.logic_and(holds, self._gets_clear(after))
        z = graph_dae.z_parts.split(arguments["z"]) | new_z
        results = [or_undefined(holds, graph_dae.x_parts.join(x)), ca.vertcat(ca.MX(0, 1), graph_dae.z_parts.join(z))]
        return ca.Function("transition", list(arguments.values()), results, list(arguments), ["post_x", "post_z"])

    def _count_crowd(self, old: dict[str, ca.MX], clock: ca.MX) -> dict[str, ca.MX]:
        is_new = clock - old["crowd_start"] > policy.CROWD_WINDOW
        return {
            "crowd_start": without_derivative(ca.if_else(is_new, clock, old["crowd_start"])),
            "crowd": ca.if_else(is_new, 1, ca.floor(old["crowd"] + 1.5)),
        }

    def _keep_peaks(self, old: dict[str, ca.MX], interval: ca.MX, before: ca.MX, after: ca.MX) -> dict[str, ca.MX]:
        """The highest values at the events of the output interval that ends with this column."""
        highest = ca.fmax(self.layout.call(self.peaks, before)[0], self.layout.call(self.peaks, after)[0])
        is_same = ca.fabs(old["peak_interval"] - interval) < 0.5
        return {"peaks": ca.if_else(is_same, ca.fmax(old["peaks"], highest), highest), "peak_interval": interval}

    def _gets_clear(self, vector: ca.MX) -> ca.MX:
        """False after a rebound too weak to undo its relation, where a simulation says that events accumulate.

        A graph cannot wait for the next event to see that, so it takes one step of the midpoint rule ahead.
        """
        layout = self.layout
        compiled = self.compiled
        now = ca.SX.sym("v", len(layout))
        moving = np.append(self.dae.states, TIME)

        def ahead(step: ca.SX, rates_at: ca.SX) -> ca.SX:
            rates = ca.vertcat(layout.call(compiled.rates, rates_at)[0], 1)
            return layout.put(now, moving, layout.get(now, moving) + step * rates)

        def distances(values: ca.SX) -> ca.SX:
            return layout.call(compiled.running.recall, values)[1]

        _, distance, band = layout.call(compiled.running.recall, now)
        probe = policy.RETURN_PROBE * layout.get(now, HORIZON)
        probed = distances(ahead(probe, now))
        is_returning = policy.is_returning(distance, probed, band)
        time_to_clear = (distance + band) / (distance - probed) * probe
        step = ca.mmax(ca.if_else(is_returning, 20 * time_to_clear, 0))
        is_stuck = is_returning * (distances(ahead(step, ahead(step / 2, now))) > 0)
        return ca.Function("gets_clear", [now], [ca.sum1(is_stuck) == 0])(vector)

"""A whole simulation as one CasADi function: the start, the integrator and its events."""

from __future__ import annotations

import casadi as ca
import numpy as np

from eqdsl.backend.graph import or_undefined
from eqdsl.backend.kernel import exclusive, quiet
from eqdsl.backend.lowering import column
from eqdsl.backend.scaled_dae import RUNNING
from eqdsl.backend.zero_crossings import NEVER, instant
from eqdsl.base.arrays import Array, join
from eqdsl.compiler.case import Case
from eqdsl.ir.model import HORIZON, TIME
from eqdsl.solve.nonlinear import initialization
from eqdsl.solve.settings import Settings
from eqdsl.solve.symbolic.open_case import Symbolic, for_a_run
from eqdsl.solve.transient.events import PileUp
from eqdsl.solve.transient.inputs import Segments
from eqdsl.solve.transient.run import Run, integrate, unit_grid


@exclusive()
def trajectory_function(
    case: Case, parameters: Array, outputs: Array, settings: Settings, controls: bool = False
) -> ca.Function:
    """p -> y, or (p, u) -> y with the inputs constant over each interval.

    y is NaN where an assert fails, and stands still after terminate(). If an optimization class's startTime or
    finalTime is among the parameters, the output times stretch with it.
    """
    settings = settings.resolved(case.flat)
    run, segment = integrate(case, settings)  # for the sizes of the states
    if isinstance(segment.stop, PileUp):
        raise segment.stop
    with quiet():
        return TrajectoryGraph(
            run, parameters, np.asarray(outputs, int).ravel(), controls and len(case.inputs) > 0
        ).build(controls)


class TrajectoryGraph:
    def __init__(self, run: Run, parameters: Array, outputs: Array, controlled: bool) -> None:
        case, compiled, settings = run.case, run.compiled, run.settings
        self.case, self.settings, self.outputs = case, settings, compiled.outputs(outputs)
        self.errors, self.endings = compiled.verdicts("error"), compiled.verdicts("terminate")
        self.flow = flow = compiled.flow(controlled or bool(run.segments), watched=self.endings.function.nnz_out(0) > 0)
        self.grid = unit_grid(np.union1d(settings.times, [settings.start_time]))
        self.u = ca.MX.sym("u", len(case.inputs), len(settings.times) - 1 if controlled else 0)
        self.segments, self.controlled = run.segments, controlled
        design = case.flat.design
        self.ends = join([[design.start_time, design.final_time]] if design else [])
        # A model with discrete variables may catch its own last bounce.
        self.may_fall = bool(compiled.system.running.reinits and compiled.system.running.relations)
        self.may_fall &= not len(compiled.visible_discretes)
        probes = (compiled.rates, compiled.running.recall) if self.may_fall else ()
        reads = [kernel.reads for kernel in (self.outputs, self.errors, self.endings, *probes)]
        needed = [
            *for_a_run(case),
            *reads,
            flow.constants,
            flow.states,
            flow.tears,
            flow.held,
            self.ends,
            [TIME, HORIZON],
        ]
        blank = initialization.blank(case, compiled.symbols, settings.start_time, settings.length)
        run.events.load_inputs(blank)
        self.symbolic = Symbolic(case, parameters, blank, needed)
        self.layout, self.instant = self.symbolic.layout, self.symbolic.instant(compiled.running)
        sizes, *others = run.scales.at(run.values)
        extra = np.ones(len(flow.states) - len(run.flow.states))  # the controls
        self.scales = flow.scales(np.insert(sizes, len(run.flow.states), extra), *others)
        self.sizes = [column(part) for part in np.split(self.scales, np.cumsum([len(flow.states), len(flow.tears)]))]

    def build(self, controls: bool) -> ca.Function:
        layout, flow, settings = self.layout, self.flow, self.settings
        p = ca.MX.sym("p", len(self.symbolic.parameters))
        vector = self.symbolic.vector(p)
        first, length = self._period(vector)
        vector = self._load_inputs(layout.put(vector, TIME, first), first, length, ca.vec(self.u))
        vector = self.instant.settle(self.instant.recall(self.symbolic.initialise(vector)))
        x, z = self._pack(vector, 0)
        if len(self.grid):
            parts = flow.parameters(
                first, length, settings.absolute_tolerance, self.scales, layout.get(vector, flow.constants)
            )
            spare = ca.vertcat(vector, ca.vec(self.u)) if flow.has_events else ca.MX(0, 1)
            transition = self._transition() if flow.has_events else None
            tolerances = settings.rtol, settings.absolute_tolerance
            integrator = flow.integrator("rosenbrock", self.grid, *tolerances, transition, spare.numel())
            later = integrator(x0=x, z0=z, p=ca.vertcat(*parts, spare))
            x, z = ca.horzcat(x, later["xf"]), ca.horzcat(z, later["zf"])
        shares = np.append(0, self.grid)
        y = self._outputs(vector, first + length * ca.fmin(ca.DM(shares).T, x[-1, :]), x, z)[:, -len(settings.times) :]
        u = self.u if self.controlled else ca.MX.sym("u", 0, len(settings.times) - 1)
        return ca.Function("simulate", [p, u][: 1 + controls], [y], ["p", "u"][: 1 + controls], ["y"])

    def _period(self, vector: ca.MX) -> tuple[ca.MX, ca.MX]:
        settings, case = self.settings, self.case
        if len(self.ends) and np.allclose(case.values[self.ends], [settings.start_time, settings.stop_time], 1e-12, 0):
            first, last = ca.vertsplit(self.layout.get(vector, self.ends))
            if np.isin(self.ends, self.symbolic.changing).any():
                return first, last - first
        return ca.MX(settings.start_time), ca.MX(settings.length)

    def _load_inputs(self, vector: ca.MX, first: ca.MX, length: ca.MX, u: ca.MX) -> ca.MX:
        """Starts the segment of the inputs' table that holds now."""
        layout, inputs, segments = self.layout, self.case.inputs, self.segments
        if self.controlled:
            knots = ca.vertcat(-NEVER, first + length * column(self.grid[:-1]), NEVER)
            segments = Segments(knots, u.reshape(self.u.shape), np.zeros(self.u.shape))
        if segments is None:
            return vector
        time, knots = layout.get(vector, TIME), ca.MX(segments.knots)
        k = ca.sum1(knots <= time + instant(time, layout.get(vector, HORIZON))) - 1
        rows = k * len(inputs) + column(np.arange(len(inputs)))
        level, slope = (ca.vec(ca.densify(ca.MX(table)).nz[rows]) for table in (segments.levels, segments.slopes))
        loaded = ca.vertcat(level + slope * (time - knots.nz[k]), slope, knots.nz[k + 1])
        symbols, problem = self.case.compiled.symbols, self.case.compiled.system.running
        return layout.put(vector, join([inputs, symbols.der[inputs], [problem.next_knot]]), loaded)

    def _pack(self, vector: ca.MX, now: ca.MX | float) -> tuple[ca.MX, ca.MX]:
        layout, flow = self.layout, self.flow
        goes_on = ca.mmin(ca.vertcat(layout.call(self.endings, vector)[0], 1))
        states = layout.get(vector, flow.states) / self.sizes[0]
        x = ca.vertcat(states, layout.get(vector, flow.held), ca.if_else(goes_on, RUNNING, now))
        return x, layout.get(vector, flow.tears) / self.sizes[1]

    def _unpack(self, vector: ca.MX, time: ca.MX, x: ca.MX, z: ca.MX) -> ca.MX:
        flow, count = self.flow, len(self.flow.states)
        states, held, _ = ca.vertsplit(x, [0, count, flow.size - 1, flow.size])
        values = ca.vertcat(time, states * self.sizes[0], flow.rounded(held), z * self.sizes[1])
        return self.layout.put(vector, join([[TIME], flow.states, flow.held, flow.tears]), values)

    def _transition(self) -> ca.Function:
        flow, own = self.flow, self.flow.problem["p"].numel()
        sizes = {
            "index": 1,
            "t": 1,
            "x": flow.size,
            "z": len(flow.tears),
            "p": own + len(self.layout) + self.u.numel(),
            "u": 0,
        }
        arguments = {name: ca.MX.sym(name, size) for name, size in sizes.items()}
        t, p = arguments["t"], arguments["p"]
        _, vector, u = ca.vertsplit(p, [0, own, own + len(self.layout), p.numel()])
        vector = self.instant.recall(self._unpack(vector, p[0] + t * p[1], arguments["x"], arguments["z"]))
        vector = self.instant.settle(self._load_inputs(vector, p[0], p[1], u))
        x, z = self._pack(vector, t)
        x = or_undefined(self._gets_clear(vector), x) if self.may_fall else x
        x = or_undefined(ca.mmin(ca.vertcat(self.layout.call(self.errors, vector)[0], 1)), x)
        return ca.Function("transition", list(arguments.values()), [x, z], list(arguments), ["post_x", "post_z"])

    def _gets_clear(self, vector: ca.MX) -> ca.MX:
        """False after a rebound too weak to undo its relation, where a simulation says that events accumulate."""
        layout, compiled = self.layout, self.case.compiled
        now, moving = ca.SX.sym("v", len(layout)), np.append(compiled.system.selection.states, TIME)

        def ahead(step: ca.SX, rates_at: ca.SX) -> ca.SX:
            rates = ca.vertcat(layout.call(compiled.rates, rates_at)[0], 1)
            return layout.put(now, moving, layout.get(now, moving) + step * rates)

        def distances(values: ca.SX) -> ca.SX:
            return layout.call(compiled.running.recall, values)[1]

        _, distance, band = layout.call(compiled.running.recall, now)
        probe = 1e-8 * self.settings.length
        speed = (distance - distances(ahead(probe, now))) / probe
        is_returning = (distance < 100 * band) * (speed * probe > 1e-4 * band)
        step = ca.mmax(ca.if_else(is_returning, 20 * (distance + band) / speed, 0))
        is_stuck = is_returning * (distances(ahead(step, ahead(step / 2, now))) > 0)
        return ca.Function("gets_clear", [now], [ca.sum1(is_stuck) == 0])(vector)

    def _outputs(self, vector: ca.MX, times: ca.MX, x: ca.MX, z: ca.MX) -> ca.MX:
        """Only the constants that the outputs read are passed for each time."""
        layout, flow = self.layout, self.flow
        reads = np.union1d(self.outputs.reads, self.errors.reads)
        constants = np.setdiff1d(reads, join([[TIME], flow.states, flow.held, flow.tears]))
        given = [ca.SX.sym("given", size) for size in (len(constants), 1, flow.size, len(flow.tears))]
        values = self._unpack(layout.put(ca.SX.zeros(len(layout)), constants, given[0]), *given[1:])
        holds = ca.mmin(ca.vertcat(layout.call(self.errors, values)[0], 1))
        at_one_time = ca.Function("at", given, [or_undefined(holds, layout.call(self.outputs, values)[0])])
        return at_one_time.map(times.numel())(layout.get(vector, constants), times, x, z)

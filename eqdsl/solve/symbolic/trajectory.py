"""A whole simulation as one CasADi function: the start, the integrator and its events."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import casadi as ca
import numpy as np

from eqdsl.backend import zero_crossings
from eqdsl.backend.graph import all_true, or_undefined
from eqdsl.backend.integrators.direct import unit_grid
from eqdsl.backend.integrators.graph_dae import SHRINK, GraphDae, GraphPlan, Probe
from eqdsl.backend.kernel import Kernel, exclusive, quiet
from eqdsl.backend.lowering import Environment, column
from eqdsl.backend.switching import find_switching
from eqdsl.base import limits
from eqdsl.base.arrays import Indices, SymbolIds, Values, join
from eqdsl.base.diagnostics import EqdslError, warn
from eqdsl.base.log import logger, stage
from eqdsl.compiler.case import Case
from eqdsl.ir.families import Family, count
from eqdsl.ir.model import HORIZON, TIME
from eqdsl.results.simulation import Simulation
from eqdsl.results.statistics import Reduction, Statistic, split_statistics
from eqdsl.solve.nonlinear import initialization
from eqdsl.solve.settings import Settings
from eqdsl.solve.symbolic.evidence import (
    MAKE_EVENT,
    MOVING_JUMP,
    find_brackets,
    find_probe,
    has_corners,
    moving_jump,
    rounded_equations,
)
from eqdsl.solve.symbolic.open_case import Symbolic, for_a_run
from eqdsl.solve.symbolic.transition import GraphInputs, Transition
from eqdsl.solve.transient.outcome import PileUp
from eqdsl.solve.transient.run import Run
from eqdsl.solve.transient.simulate import pilot
from eqdsl.structure.sorting.discrete import with_role

PILOT_INTERVALS = 64
SMALL = 50  # states and tears, up to which every safeguard is cheap
MIN_STEP_LIMIT = 20_000  # between two times of the grid
MORE_STEPS = 30  # times those of the ordinary run
EVENTS_PER_CYCLE = 20
FEW_KINKS = 8
CORNERS = (10, 30)  # tolerances of the tears, over which to round the corners of loops; tried in turn
AGREEMENT = 1e-3  # of a result's range
DISAGREES = "the differentiable form of this model does not follow its simulation, so its results cannot be trusted"
KINK_STEP = 30  # relative tolerances: the share of the run that a step across a kink may take


class Safeguards(NamedTuple):
    probe: Probe | None
    is_cheap: bool  # then every switching function is followed
    is_search: bool
    corner: float  # the tolerances over which corners in loops are rounded; with 0, loops of one tear are bisected


@exclusive()
def trajectory_function(
    case: Case,
    parameters: SymbolIds,
    outputs: SymbolIds,
    settings: Settings,
    controls: bool = False,
    *,
    statistics: Sequence[Statistic] = (),
    simulation: Simulation | None = None,
    search: bool = False,
    is_patient: bool = True,
) -> ca.Function:
    """p -> y, or (p, u) -> y with the inputs constant over each interval. y has a column for each output time.

    Each statistic adds a row below the outputs. An integral or a mean runs from the start. A maximum or a minimum is
    taken over one output interval: at its end, and on both sides of the events and the inputs' knots within it.

    y is NaN where an assert fails, and stands still after terminate(). If an optimization class's startTime or
    finalTime is among the parameters, the output times stretch with it.

    The function is built to suit an ordinary run, which is `simulation` if that is given. For a `search`, which calls
    it many times, it gets only those safeguards that this run shows a need for. Unless it `is_patient`, it
    fails where it would take far more steps than this run, as at a wild trial of a search.
    """
    if settings.initial is not None:
        remedy = "write the start as initial equations, such as der(x) = 0 for a steady one"
        raise EqdslError("a run that is differentiated starts from the model's own conditions", None, remedy)
    settings = settings.resolved(case.flat)
    parameters = np.asarray(parameters, int).ravel()
    run = simulation.run if simulation else None
    if run is None:
        times = np.linspace(settings.start_time, settings.stop_time, PILOT_INTERVALS + 1)
        run = pilot(case, replace(settings, times=np.unique(times)))
    if isinstance(run.evidence.error, PileUp):
        raise run.evidence.error
    settings = replace(settings, rtol=min(settings.rtol, run.settings.rtol))
    outputs = np.asarray(outputs, int).ravel()
    graph = TrajectoryGraph(run, settings, parameters, outputs, statistics, controls, is_patient)
    span = moving_jump(run, parameters, graph.integrands)
    if span:
        warn(MOVING_JUMP, span, MAKE_EVENT)
    is_cheap = not search and len(run.dae.states) + len(run.dae.tears) <= SMALL
    probe = find_probe(run, np.append(parameters, case.inputs) if graph.is_controlled else parameters, is_cheap)
    probes = [probe, None] if probe else [None]
    corners = [0.0]
    if has_corners(run):
        corners = [0.0, *CORNERS] if find_brackets(run) else [*CORNERS]
    attempts = [Safeguards(some, is_cheap, search, corner) for some in probes for corner in corners]
    with stage("building the differentiable simulation"), quiet():
        if len(attempts) == 1 or not run.evidence.is_complete:
            return graph.build(attempts[0])
        for attempt in attempts:
            function = graph.build(attempt)
            if graph.agrees(function, compares_values=has_corners(run)):
                return function
            logger.info("retry: the differentiable simulation fails at the model's own parameters")
    warn(DISAGREES, case.flat.span, "write the steepest kink of the loops with 'if', which makes events, or smooth it")
    return function


def named_trajectory_function(
    case: Case, parameters: SymbolIds, names: Sequence[str], settings: Settings
) -> ca.Function:
    """With a row for each of the names, in their order. They may be patterns, integrals or means."""
    outputs: list[int] = []
    statistics: list[Statistic] = []
    is_statistic: list[bool] = []
    for name in names:
        ordinary, found = split_statistics(case.flat, [name])
        if any(statistic.is_extreme for statistic in found.values()):
            message = f"'{name}' is one number for the whole run, and this function gives results at the output times"
            raise EqdslError(message, case.flat.span, "use sensitivity for its derivatives")
        symbols = case.flat.select(ordinary)[1].tolist()
        outputs += symbols
        statistics += found.values()
        is_statistic += [bool(found)] * (len(symbols) + len(found))
    function = trajectory_function(case, parameters, np.array(outputs, int), settings, statistics=statistics)
    if not statistics:
        return function
    rows = np.argsort(np.argsort(is_statistic, kind="stable"))
    p = ca.MX.sym("p", len(parameters))
    return ca.Function("simulate", [p], [function(p)[rows.tolist(), :]], ["p"], ["y"])


class TrajectoryGraph:
    def __init__(
        self,
        run: Run,
        settings: Settings,
        parameters: SymbolIds,
        outputs: SymbolIds,
        statistics: Sequence[Statistic],
        controls: bool,
        is_patient: bool,
    ) -> None:
        case = run.case
        compiled = run.compiled
        self.run = run
        self.case = case
        self.settings = settings
        self.statistics = statistics
        self.takes_controls = controls
        self.is_patient = is_patient
        self.is_controlled = controls and len(case.inputs) > 0
        self.dae = compiled.dae(self.is_controlled or run.table is not None)
        self.times = np.union1d(settings.times, [settings.start_time])
        self.shares = np.append(0, unit_grid(self.times))
        extremes = [statistic for statistic in statistics if statistic.is_extreme]
        self.integrands = [statistic.quantity() for statistic in statistics if not statistic.is_extreme]
        self.output_symbols = outputs
        self.outputs = compiled.outputs(outputs)
        self.peaks = self._peaks_kernel(extremes)
        self.errors = compiled.verdicts("error")
        self.unknowns = compiled.outputs(self.dae.unknowns)
        design = case.flat.design
        self.period = join([[design.start_time, design.final_time]] if design else [])
        self.blank = initialization.blank(case, compiled.symbols, settings.start_time, settings.length)
        run.new_events().load_inputs(self.blank)
        self.parameters = parameters

    def _peaks_kernel(self, extremes: Sequence[Statistic]) -> Kernel:
        """The quantities whose extremes are wanted, each with the sign that makes its extreme a maximum."""
        families = [statistic.quantity() for statistic in extremes]
        env = Environment(self.run.symbols, self.run.compiled.assignments, (family.symbols for family in families))
        signs = column(np.array([_sign(statistic) for statistic in extremes]))
        return Kernel("peaks", env.reads, env.open(), [signs * env.values(families)])

    @cached_property
    def _stretches(self) -> bool:
        """Whether the start or the end of the run is among the parameters."""
        settings = self.settings
        if not len(self.period) or not np.allclose(
            self.case.values[self.period], [settings.start_time, settings.stop_time], 1e-12, 0
        ):
            return False
        return bool(len(Symbolic(self.case, self.parameters, self.blank, [self.period]).changing))

    def _needs_events(self, can_end: bool) -> bool:
        """The inputs alone need them only where a step has to be iterated, or where their knots move along the grid."""
        problem = self.dae.problem
        table = self.run.table
        if len(problem.relation_symbols) or can_end:
            return True
        if not len(self.dae.inputs):
            return False
        if table is not None and not self.is_controlled and self._stretches:
            return True
        has_steps = table is None or table.is_step.any() or len(self.run.compiled.slopes_in_use) > 0
        return bool(has_steps and (len(self.dae.tears) or len(problem.discretes)))

    def _plan(self, safeguards: Safeguards) -> GraphPlan:
        is_cheap = safeguards.is_cheap
        run = self.run
        dae = self.dae
        symbols = run.symbols
        rows = run.outputs
        endings = with_role(dae.system.checks, symbols, "terminate")
        families = dae.problem.blt.residuals + self.integrands
        switching = find_switching(symbols, run.compiled.assignments, families, [dae.rates])
        if dae.problem.relations:
            switching = switching.with_features_of(dae.switching)
        determinants = None
        determinant_sizes = np.empty(0)
        if is_cheap or (run.scales.tear_factors < 1).any():
            determinant_sizes = np.abs(run.compiled.running.determinants(run.values)[0])
            if len(determinant_sizes) and determinant_sizes.all() and not run.evidence.has_singular_point:
                determinants = run.compiled.running.determinants
        kink_step: float | None = KINK_STEP * self.settings.rtol
        if safeguards.is_search and count(switching.kinks) > FEW_KINKS:
            kink_step = None  # the kinks of many cells would double the steps of every trial
        brackets = None if safeguards.corner else find_brackets(run)
        equations = rounded_equations(run, safeguards.corner)
        return GraphPlan(
            equations=equations,
            brackets=brackets,
            rtol=self.settings.rtol,
            atol=self.settings.absolute_tolerance,
            sizes=run.scales.sizes(may_be_loose=not has_corners(run)),
            has_events=self._needs_events(bool(endings)),
            can_end=bool(endings),
            endings=zero_crossings.margins(endings, symbols),
            integrands=self.integrands,
            integral_sizes=_sizes(rows.residuals(self.integrands)) * self.settings.length / PILOT_INTERVALS,
            peaks=self.peaks.function.nnz_out(0),
            probe=safeguards.probe,
            switching=switching,
            level_sizes=_level_sizes(switching.levels, rows.residuals(switching.levels)),
            follows_all_kinks=is_cheap or run.evidence.missed_steps > 0,
            kink_step=kink_step,
            determinants=determinants,
            determinant_sizes=determinant_sizes,
            cycles=max(1, run.evidence.events / EVENTS_PER_CYCLE),
        )

    def build(self, safeguards: Safeguards) -> ca.Function:
        plan = self._plan(safeguards)
        logger.info(
            "differentiable simulation: events %s, derivatives beside the states %s", plan.has_events, bool(plan.probe)
        )
        dae = self.dae
        compiled = self.run.compiled
        self.graph_dae = GraphDae(dae, plan)
        kernels = [self.outputs, self.peaks, self.errors, self.unknowns, *Transition.kernels(compiled, plan)]
        needed = [*for_a_run(self.case), *(kernel.reads for kernel in kernels), self.graph_dae.lowered.constants]
        needed += [dae.stored, self.period, np.array([TIME, HORIZON])]
        symbolic = Symbolic(self.case, self.parameters, self.blank, needed)
        self.layout = symbolic.layout
        iteration = symbolic.instant(compiled.running)

        p = ca.MX.sym("p", len(self.parameters))
        u = ca.MX.sym("u", len(self.case.inputs), len(self.settings.times) - 1)
        vector = symbolic.vector(p)
        start = ca.MX(self.settings.start_time)
        length = ca.MX(self.settings.length)
        if self._stretches:
            start, end = ca.vertsplit(self.layout.get(vector, self.period))
            length = end - start
        self.inputs = GraphInputs(
            dae, self.layout, self.run.table, self.shares, u.shape if self.is_controlled else None
        )
        controls = ca.vec(u) if self.is_controlled else ca.MX(0, 1)
        vector = self.inputs.load(self.layout.put(vector, TIME, start), start, length, controls)
        vector = iteration.settle(iteration.recall(symbolic.initialise(vector)))
        self.transition = Transition(compiled, self.graph_dae, iteration, self.inputs, self.unknowns, self.peaks)
        y = self._integrate(vector, start, length, controls)[:, -len(self.settings.times) :]
        if self.takes_controls:
            return ca.Function("simulate", [p, u], [y], ["p", "u"], ["y"])
        return ca.Function("simulate", [p], [y], ["p"], ["y"])

    def agrees(self, function: ca.Function, compares_values: bool) -> bool:
        """Whether it has a value at the case's own parameters, and if asked, whether that is the ordinary run's."""
        run = self.run
        arguments = [run.values[self.parameters]]
        if self.takes_controls:
            arguments.append(np.tile(run.values[self.case.inputs, np.newaxis], function.size2_in(1)))
        try:
            values = function.call(arguments)[0].full()
        except RuntimeError as error:
            if "KeyboardInterrupt" in str(error):
                raise KeyboardInterrupt from None
            return False
        if not np.isfinite(values).all() or not compares_values or len(run.dae.problem.relation_symbols):
            return bool(np.isfinite(values).all())
        series = run.outputs.evaluate(self.output_symbols)
        sizes = np.abs(series).max(axis=1) + self.settings.absolute_tolerance / self.settings.rtol
        allowed = AGREEMENT * np.ptp(series, axis=1) + 100 * self.settings.rtol * sizes
        return bool((np.abs(values[: len(series), -1] - series[:, -1]) <= allowed).all())

    def _integrate(self, vector: ca.MX, start: ca.MX, length: ca.MX, controls: ca.MX) -> ca.MX:
        graph_dae = self.graph_dae
        plan = graph_dae.plan
        grid = self.shares
        groups: Indices = np.empty(0, int)
        arguments = {}
        if not plan.has_events:
            # Where the polynomials of long steps were wrong, every output time ends a step.
            stops = self.run.evidence.bent_steps > 0 or bool(self.dae.is_forced.any())
            grid, groups, arguments["u"] = self.inputs.intervals(self.settings, controls, stops)
        x, z = self.transition.first_state(vector)
        if len(grid) > 1:
            constants = self.layout.get(vector, graph_dae.lowered.constants)
            p = ca.vertcat(start, length, plan.sizes.parameters(SHRINK), constants)
            transition = None
            if plan.has_events:
                p = ca.vertcat(p, vector, controls)
                transition = self.transition.function(self.shares, controls.numel())
            max_steps = self._step_limit(grid)
            later = graph_dae.integrator(grid[1:], groups.tolist(), max_steps, transition)(x0=x, z0=z, p=p, **arguments)
            x = ca.horzcat(x, later["xf"])
            z = ca.horzcat(z, later["zf"])
        return self._results(vector, start, length, grid, x, z, controls)

    def _step_limit(self, grid: Values) -> int:
        """Between two times of the grid.

        The solver may crawl at a kink in a loop, or at a wild trial of a search. There it should give up soon, so the
        limit follows the ordinary run. If that was not observed, it took under MIN_STEP_LIMIT for each of its outputs.
        """
        run = self.run
        generous = max(MIN_STEP_LIMIT, 100 * limits.limit("steps") // len(grid))
        outputs = 1 if run.evidence.steps else math.ceil(np.diff(grid).max() * len(run.times))
        like_the_run = MIN_STEP_LIMIT * outputs + MORE_STEPS * run.evidence.steps
        if len(self.dae.tears) and self.graph_dae.plan.switching.kinks:
            return like_the_run
        is_raised = limits.limit("steps") > limits.DEFAULTS["steps"]
        return generous if self.is_patient or is_raised else min(generous, like_the_run)

    def _results(
        self, vector: ca.MX, start: ca.MX, length: ca.MX, grid: Values, x: ca.MX, z: ca.MX, controls: ca.MX
    ) -> ca.MX:
        """From the integrator's states at the times of its grid."""
        graph_dae = self.graph_dae
        parts = graph_dae.x_parts.split(x)
        shares = ca.DM(grid).T
        if graph_dae.plan.can_end:
            shares = ca.if_else(parts["has_ended"] > 0.5, parts["end"], shares)
        times = start + length * shares
        columns = np.searchsorted(grid, self.shares)
        constants, at_one_time = self._output_function()
        given = [self.layout.get(vector, constants), times, x, z]
        inputs_before, inputs_after = self.inputs.on_grid(self.settings, grid, controls, graph_dae.plan.has_events)
        if not graph_dae.plan.peaks:
            given = [given[0], *(series[:, columns.tolist()] for series in (*given[1:], inputs_after))]
            y, _, determinants = at_one_time.map(len(columns))(*given)
            peaks = ca.MX(0, len(columns))
        else:
            y, peaks, determinants = at_one_time.map(len(grid))(*given, inputs_after)
            y = y[:, columns.tolist()]
            if graph_dae.plan.has_events:
                is_current = ca.fabs(parts["peak_interval"] - ca.DM(columns).T) < 0.5
                peaks = ca.if_else(ca.repmat(is_current, peaks.size1(), 1), ca.fmax(peaks, parts["peaks"]), peaks)
            else:
                peaks = _highest(ca.fmax(peaks, at_one_time.map(len(grid))(*given, inputs_before)[1]), columns)
        integrals = parts["integrals"][:, columns.tolist()] * ca.repmat(
            column(graph_dae.plan.integral_sizes * SHRINK), 1, len(columns)
        )
        y = ca.vertcat(y, *self._statistic_rows(peaks, integrals, length))
        if determinants.size1() and not graph_dae.plan.has_events:
            on_branch = ca.vec(determinants * ca.repmat(determinants[:, 0], 1, determinants.size2())) >= 0
            y = or_undefined(all_true(on_branch), y)
        return y

    def _statistic_rows(self, peaks: ca.MX, integrals: ca.MX, length: ca.MX) -> list[ca.MX]:
        peak_rows = iter(ca.vertsplit(peaks))
        integral_rows = iter(ca.vertsplit(integrals))
        elapsed = length * ca.DM(np.where(self.shares > 0, self.shares, 1)).T
        rows = []
        for statistic in self.statistics:
            if statistic.is_extreme:
                rows.append(_sign(statistic) * next(peak_rows))
            elif statistic.reduction is Reduction.MEAN:
                rows.append(next(integral_rows) / elapsed)
            else:
                rows.append(next(integral_rows))
        return rows

    def _output_function(self) -> tuple[SymbolIds, ca.Function]:
        """The constants that the results read, and a function of them and of one time of the grid."""
        layout = self.layout
        dae = self.dae
        graph_dae = self.graph_dae
        determinants = graph_dae.plan.determinants
        kernels = [self.outputs, self.peaks, self.errors, *([determinants] if determinants else [])]
        driven = np.empty(0, int) if graph_dae.plan.has_events else np.append(dae.inputs, dae.slopes)
        moving = dae.stored if graph_dae.plan.has_events else np.append(dae.moving, dae.slopes)
        constants = np.setdiff1d(join(kernel.reads for kernel in kernels), np.append(moving, TIME))
        sizes = (len(constants), 1, graph_dae.x_parts.size, graph_dae.z_parts.size, len(driven))
        given = [ca.SX.sym("given", size) for size in sizes]
        values = layout.put(ca.SX.zeros(len(layout)), np.append(constants, driven), ca.vertcat(given[0], given[4]))
        values = self.transition.unpack(values, *given[1:4])
        holds = all_true(layout.call(self.errors, values)[0])
        results = [or_undefined(holds, layout.call(kernel, values)[0]) for kernel in (self.outputs, self.peaks)]
        results.append(layout.call(determinants, values)[0] if determinants else ca.SX(0, 1))
        return constants, ca.Function("at", given, results)


def _sign(statistic: Statistic) -> int:
    return -1 if statistic.reduction is Reduction.MIN else 1


def _level_sizes(levels: Sequence[Family], series: Values) -> Values:
    """A sine has the size 1, even if the pilot saw it only at its zeros, such as the ends of a table."""
    is_sine = join((np.full(len(family), family.expr.op == "sin") for family in levels), bool)
    return np.where(is_sine, 1, _sizes(series))


def _sizes(series: Values) -> Values:
    """The largest size in each row, or 1 where there is none."""
    largest = np.nan_to_num(np.abs(series), nan=0, posinf=0).max(axis=1)
    return np.where(largest > 0, largest, 1)


def _highest(series: ca.MX, columns: Indices) -> ca.MX:
    """For each of these columns, the maximum over it and those since the one before."""
    firsts = np.append(0, columns[:-1] + 1)
    highest = series[:, columns.tolist()]
    for offset in range((columns - firsts).max()):
        highest = ca.fmax(highest, series[:, np.minimum(firsts + offset, columns).tolist()])
    return highest

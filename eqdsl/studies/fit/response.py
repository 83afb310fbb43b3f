"""What the model gives for the rows of the experiments, as the free parameters change."""

from __future__ import annotations

from dataclasses import replace

import casadi
import numpy as np

from eqdsl.base.arrays import SymbolIds, Values
from eqdsl.base.diagnostics import EqdslError
from eqdsl.base.quantities import number
from eqdsl.compiler.case import Case
from eqdsl.results.simulation import Simulation
from eqdsl.solve.settings import Settings
from eqdsl.solve.steady.solver import steady
from eqdsl.solve.symbolic.trajectory import trajectory_function
from eqdsl.solve.transient.simulate import simulate
from eqdsl.studies.derivatives import evaluate, silenced
from eqdsl.studies.fit.experiments import Experiment, Measurements
from eqdsl.studies.runs import warn_if_jump_moves, warn_if_simultaneous
from eqdsl.studies.searches import AtLastPoint, has_many_states
from eqdsl.studies.steady_branch import SteadyBranch, outputs_near

CURVE_POINTS = 200  # for the plot of a run with few rows
MANY_TIMES = 1000  # output times, which make a run as dear as many states do


class Series:
    """Some outputs of one experiment, at the output times of `settings`. All are NaN where the model fails."""

    @silenced()
    def __init__(self, case: Case, free: SymbolIds, outputs: SymbolIds, settings: Settings) -> None:
        is_dear = has_many_states(case) or len(settings.times) > MANY_TIMES
        self._function = trajectory_function(case, free, outputs, settings, search=is_dear, is_patient=False)
        self._with_jacobian = AtLastPoint(self._function)

    def values(self, p: Values, with_jacobian: bool = True) -> Values:
        """A row for each output, and a column for each time. It saves time to know if the Jacobian comes next."""
        if not with_jacobian:
            return evaluate(self._function, p)
        return self._with_jacobian.values(p).reshape(self._function.size_out(0), order="F")

    def jacobian(self, p: Values) -> Values:
        """As `values`, with the parameters along a third axis."""
        outputs, times = self._function.size_out(0)
        return self._with_jacobian.jacobian(p).reshape(times, outputs, len(p)).swapaxes(0, 1)


class OverTime:
    """The model's value for each cell of the measurements, with one simulation for each experiment."""

    def __init__(self, case: Case, free: SymbolIds, measurements: Measurements) -> None:
        assert measurements.time is not None
        self.case = case
        self.free = free
        self.measurements = measurements
        self.runs: list[Simulation] = []  # of the last call of `checked_cells`
        self._parts = []
        for experiment in measurements.experiments:
            settings = experiment.simulation_settings
            with measurements.blaming(experiment.rows[0], experiment):
                series = Series(experiment.case_of(case), free, measurements.measured.symbols, settings)
            columns = np.searchsorted(settings.times, measurements.time[experiment.rows])
            self._parts.append((experiment.rows, series, columns))

    def cells(self, p: Values, with_jacobian: bool) -> Values:
        cells = np.empty(self.measurements.weights.shape)
        for rows, series, columns in self._parts:
            cells[:, rows] = series.values(p, with_jacobian)[:, columns]
        return cells

    def jacobian(self, p: Values) -> Values:
        jacobian = np.empty((*self.measurements.weights.shape, len(p)))
        for rows, series, columns in self._parts:
            jacobian[:, rows] = series.jacobian(p)[:, columns]
        return jacobian

    def checked_cells(self, p: Values) -> Values:
        """By ordinary simulations, which explain a failure and check the model's asserts."""
        measurements = self.measurements
        assert measurements.time is not None
        case = self.case.with_values(self.free, p)
        cells = np.empty(measurements.weights.shape)
        self.runs = []
        for experiment in measurements.experiments:
            settings = experiment.simulation_settings
            times = settings.times
            if len(times) < CURVE_POINTS:
                times = np.union1d(times, np.linspace(times[0], times[-1], CURVE_POINTS)[1:-1])
            with measurements.blaming(experiment.rows[0], experiment):
                run = whole_run(experiment.case_of(case), replace(settings, times=times))
            warn_if_jump_moves(run, self.free)
            columns = run.on_grid[np.searchsorted(times, measurements.time[experiment.rows])]
            cells[:, experiment.rows] = run.evaluate(measurements.measured.symbols, columns)
            self.runs.append(run)
        return cells


def whole_run(case: Case, settings: Settings) -> Simulation:
    try:
        run = simulate(case, settings)
    except EqdslError as error:
        error.result = None  # a part of one simulation is no answer to a fit
        raise
    warn_if_simultaneous(case.flat, run)
    if run.terminated is not None:
        message = f"the run terminates at {number(run.time[-1])} s, before the data ends"
        raise EqdslError(message, case.flat.span, "remove terminate(), or the later rows")
    return run


class AtSteadyState:
    """The model's value for each cell of the measurements. Each row follows its own branch of steady states."""

    def __init__(self, case: Case, free: SymbolIds, measurements: Measurements) -> None:
        self.case = case
        self.free = free
        self.measurements = measurements
        self.runs: list[Simulation] = []
        self._branches: dict[int, SteadyBranch] = {}  # by row
        for experiment in measurements.experiments:
            for position, row in enumerate(experiment.rows.tolist()):
                with measurements.blaming(row, experiment):
                    self._branches[row] = SteadyBranch(experiment.case_of(case, position), free, kept=2)
        self._measured = self._all_functions(measurements.measured.symbols)

    def _all_functions(self, symbols: SymbolIds) -> list[tuple[casadi.Function, casadi.Function]]:
        """For each experiment, two functions of the parameters and the rows' states: the values, and the Jacobian."""
        return [self._functions(experiment, symbols) for experiment in self.measurements.experiments]

    @silenced()
    def _functions(self, experiment: Experiment, symbols: SymbolIds) -> tuple[casadi.Function, casadi.Function]:
        conditions = experiment.conditions
        one_row = outputs_near(experiment.case_of(self.case), np.append(self.free, conditions.symbols), symbols)
        p = casadi.MX.sym("p", len(self.free))
        given = casadi.MX.sym("given", len(conditions.symbols))
        carried = casadi.MX.sym("carried", one_row.numel_in(1))
        values = one_row(casadi.vertcat(p, given), carried)
        results = [values, casadi.densify(casadi.jacobian(values, p))]
        for_one_row = [casadi.Function("row", [p, given, carried], [result]) for result in results]
        return for_one_row[0].map(len(experiment.rows)), for_one_row[1].map(len(experiment.rows))

    def _evaluate(self, functions: list[casadi.Function], p: Values) -> Values:
        """The results of all rows, along a second axis, and their columns along a third."""
        blocks = []
        for function, experiment in zip(functions, self.measurements.experiments, strict=True):
            carried = np.array([self._branches[row].carried_at(p) for row in experiment.rows])
            results = evaluate(function, p, experiment.conditions.values, carried.T)
            blocks.append(results.reshape(len(results), len(experiment.rows), -1))
        rows = np.concatenate([experiment.rows for experiment in self.measurements.experiments])
        return np.concatenate(blocks, axis=1)[:, np.argsort(rows)]

    def cells(self, p: Values, with_jacobian: bool) -> Values:
        return self._evaluate([values for values, _ in self._measured], p)[:, :, 0]

    def jacobian(self, p: Values) -> Values:
        return self._evaluate([jacobian for _, jacobian in self._measured], p)

    def values_and_jacobian(self, symbols: SymbolIds, p: Values) -> tuple[Values, Values]:
        """Of other outputs than the measured ones."""
        values, jacobians = zip(*self._all_functions(symbols), strict=True)
        return self._evaluate(list(values), p)[:, :, 0], self._evaluate(list(jacobians), p)

    def checked_cells(self, p: Values) -> Values:
        """By the solver of `eqdsl steady` with all its checks, starting from the search's own solution."""
        measurements = self.measurements
        case = self.case.with_values(self.free, p)
        cells = np.empty(measurements.weights.shape)
        for experiment in measurements.experiments:
            for position, row in enumerate(experiment.rows.tolist()):
                with measurements.blaming(row, experiment):
                    solution = steady(experiment.case_of(case, position), guess=self._branches[row].solve(p))
                cells[:, row] = solution.vector[measurements.measured.symbols]
        return cells

"""A problem over time, straight through the integrator, which handles events and stiffness on its own."""

from __future__ import annotations

from dataclasses import replace

import casadi
import numpy as np

from eqdsl.base.arrays import Values, partition
from eqdsl.results.simulation import Simulation
from eqdsl.results.statistics import Reduction, Statistic
from eqdsl.solve.settings import Settings
from eqdsl.solve.symbolic.dae import dae
from eqdsl.solve.symbolic.trajectory import trajectory_function
from eqdsl.studies.optimize.constraints import ScalarConstraint
from eqdsl.studies.optimize.nlp.functions import ProgramFunction, PythonFunction
from eqdsl.studies.optimize.problem import DesignProblem, even_fractions
from eqdsl.studies.optimize.transcription.integrations import Integrations
from eqdsl.studies.optimize.transcription.rows import (
    Rows,
    Transcription,
    choice_program,
    output_rows,
    rows_at,
    split_choice,
)
from eqdsl.studies.runs import precise
from eqdsl.studies.searches import has_many_states, inlined


def transcribe(problem: DesignProblem, run: Simulation | None = None) -> Transcription:
    """`run` is a simulation of the problem's own case, if there is one already."""
    fractions = _output_fractions(problem)
    start, end = problem.horizon(problem.case)
    times = start + fractions * (end - start)
    settings = precise(problem.case, Settings(start_time=start, stop_time=times[-1], times=times, rtol=problem.rtol))
    method = "through the integrator"
    if len(problem.controls):
        method += f", with controls on {problem.intervals} intervals"
        run = None  # its controls came from a table

    is_dear = has_many_states(problem.case)
    choice = casadi.MX.sym("choice", len(problem.symbols))
    rows = _rows(problem, choice, fractions, settings, run)
    function = casadi.Function("shooting", [choice], [rows.values])
    integrations = Integrations(function, problem.bounds, settings.rtol, is_dear)
    callback = PythonFunction.with_jacobian(
        integrations.values, integrations.jacobian, choice.numel(), rows.values.numel()
    )
    program = choice_program(problem, ProgramFunction(callback, [callback]), rows, is_exact=False)
    return Transcription(replace(program, is_dear=is_dear), method, np.asarray)


def _rows(
    problem: DesignProblem, choice: casadi.MX, fractions: Values, settings: Settings, run: Simulation | None
) -> Rows:
    case = problem.case
    has_controls = len(problem.controls) > 0
    arguments = np.append(problem.free, problem.point_parameters)
    peaking = [number for number, each in enumerate(problem.constraints) if each.name in problem.event_peaks]
    extremes = [_extreme(problem.constraints[number]) for number in peaking]
    simulation = trajectory_function(
        case,
        arguments,
        problem.outputs,
        settings,
        has_controls,
        statistics=extremes,
        simulation=run,
        search=has_many_states(case),
        is_patient=False,
    )

    free, inputs = split_choice(problem, choice)
    edges = even_fractions(problem.intervals)
    controls = []
    if has_controls:
        interval = np.searchsorted(edges, fractions[:-1], side="right") - 1
        controls.append(inputs[:, interval.tolist()])
    # Only the cost and the constraints can depend on an x(t), so until then any number will do for it.
    outputs = inlined(simulation, casadi.vertcat(free, np.ones(len(problem.point_parameters))), *controls)

    if len(problem.point_parameters):
        point_rows = output_rows(problem, problem.point_variables)
        columns = np.searchsorted(fractions, problem.point_fractions).tolist()
        p = casadi.vertcat(free, *(outputs[row, column] for row, column in zip(point_rows, columns, strict=True)))
        constants = problem.constants_of_points
        if constants is None:
            outputs = inlined(simulation, p, *controls)  # a second run, now that each x(t) is known
        elif constants:
            symbols = np.array(list(constants))
            values = dae(case, arguments, symbols).outputs(t=0, x=1, z=1, p=p, u=1, d=1)["y"]
            outputs[output_rows(problem, symbols), :] = casadi.repmat(values, 1, outputs.size2())

    # An equality can hold only once in each interval, at its end.
    interval_ends = np.searchsorted(fractions, edges[1:])
    everywhere = np.arange(len(fractions))
    path_columns = [interval_ends if constraint.is_equality else everywhere for constraint in problem.constraints]
    rows = rows_at(problem, outputs, len(fractions) - 1, path_columns)
    for row, number in enumerate(peaking, len(problem.outputs)):
        rows = _with_event_peaks(problem, rows, number, outputs[row, 1:], fractions)
    return rows._replace(values=casadi.densify(rows.values))


def _extreme(constraint: ScalarConstraint) -> Statistic:
    return Statistic(Reduction.MAX if constraint.sign > 0 else Reduction.MIN, constraint.left, constraint.right)


def _with_event_peaks(problem: DesignProblem, rows: Rows, number: int, extremes: casadi.MX, fractions: Values) -> Rows:
    """Adds a row for each peak of one constraint at an event. `extremes` has one for each output interval.

    The row is the highest excess in a window that reaches halfway to the next such peak. A row for each interval
    would jump when the event moves into the next, and one for the whole run would have a kink where two peaks bind.
    """
    constraint = problem.constraints[number]
    peaks = np.array(problem.event_peaks[constraint.name])
    window_of_column = np.searchsorted((peaks[1:] + peaks[:-1]) / 2, (fractions[1:] + fractions[:-1]) / 2)
    excess = constraint.sign * (extremes - constraint.limit)
    highest = [casadi.mmax(excess[0, columns.tolist()]) for columns in partition(window_of_column)]
    return Rows(
        casadi.vertcat(rows.values, *highest),
        np.append(rows.is_equality, np.zeros(len(highest), bool)),
        np.append(rows.constraint_of_row, np.full(len(highest), number)),
    )


def _output_fractions(problem: DesignProblem) -> Values:
    """As few as the problem needs."""
    if problem.has_path_constraints or len(problem.controls):
        grid = even_fractions(problem.intervals)
    else:
        grid = even_fractions(1)
    return np.unique([*grid, *problem.point_fractions, *problem.peak_fractions])

"""A problem over time, straight through the integrator, which handles events and stiffness on its own."""

from __future__ import annotations

from collections.abc import Iterable
from functools import partial

import casadi
import numpy as np

from eqdsl.base.arrays import Mask, Values, partition
from eqdsl.results.statistics import Reduction, Statistic
from eqdsl.solve.settings import Settings
from eqdsl.solve.symbolic.dae import dae
from eqdsl.solve.symbolic.trajectory import trajectory_function
from eqdsl.studies.derivatives import evaluate, jacobian
from eqdsl.studies.optimize.constraints import ScalarConstraint
from eqdsl.studies.optimize.nlp.functions import ProgramFunction, PythonFunction
from eqdsl.studies.optimize.problem import DesignProblem, even_fractions
from eqdsl.studies.optimize.transcription.rows import (
    Rows,
    Transcription,
    choice_program,
    output_rows,
    rows_at,
    split_choice,
)
from eqdsl.studies.runs import precise


def transcribe(problem: DesignProblem) -> Transcription:
    case = problem.case
    has_controls = len(problem.controls) > 0
    fractions = _output_fractions(problem)
    start, end = problem.horizon(case)
    times = start + fractions * (end - start)
    settings = precise(case, Settings(start_time=start, stop_time=times[-1], times=times, rtol=problem.rtol))
    arguments = np.append(problem.free, problem.point_parameters)
    peaking = [number for number, each in enumerate(problem.constraints) if each.name in problem.event_peaks]
    extremes = [_extreme(problem.constraints[number]) for number in peaking]
    simulation = trajectory_function(
        case, arguments, problem.outputs, settings, has_controls, statistics=extremes, search=True
    )

    choice = casadi.MX.sym("choice", len(problem.symbols))
    free, inputs = split_choice(problem, choice)
    edges = even_fractions(problem.intervals)
    controls = []
    if has_controls:
        interval = np.searchsorted(edges, fractions[:-1], side="right") - 1
        controls.append(inputs[:, interval.tolist()])
    # Only the cost and the constraints can depend on an x(t), so until then any number will do for it.
    outputs = simulation(casadi.vertcat(free, np.ones(len(problem.point_parameters))), *controls)

    if len(problem.point_parameters):
        rows = output_rows(problem, problem.point_variables)
        columns = np.searchsorted(fractions, problem.point_fractions).tolist()
        p = casadi.vertcat(free, *(outputs[row, column] for row, column in zip(rows, columns, strict=True)))
        at_one_time = dae(case, arguments, problem.outputs).outputs
        uses_points = _depends_on(at_one_time, "p", first_entry=len(problem.free))
        peaking_symbols = [symbol for number in peaking for symbol in problem.constraints[number].symbols]
        varies = _depends_on(at_one_time, "txzud") | np.isin(problem.outputs, peaking_symbols)
        if (uses_points & varies).any():
            outputs = simulation(p, *controls)  # a second run, now that each x(t) is known
        else:
            constant_rows = np.flatnonzero(uses_points).tolist()
            constants = at_one_time(t=0, x=1, z=1, p=p, u=1, d=1)["y"][constant_rows, 0]
            outputs[constant_rows, :] = casadi.repmat(constants, 1, outputs.size2())

    # An equality can hold only once in each interval, at its end.
    interval_ends = np.searchsorted(fractions, edges[1:])
    everywhere = np.arange(len(fractions))
    path_columns = [interval_ends if constraint.is_equality else everywhere for constraint in problem.constraints]
    program_rows = rows_at(problem, outputs, len(fractions) - 1, path_columns)
    for row, number in enumerate(peaking, len(problem.outputs)):
        program_rows = _with_event_peaks(problem, program_rows, number, outputs[row, :], fractions)
    function = casadi.Function("shooting", [choice], [casadi.densify(program_rows.values)])
    # IPOPT asks for the objective and the rows in turn. A Python function answers both from one integration.
    remembered = PythonFunction.with_jacobian(
        partial(evaluate, function), partial(evaluate, jacobian(function)), choice.numel(), function.numel_out(0)
    )
    method = "through the integrator"
    if has_controls:
        method += f", with controls on {problem.intervals} intervals"
    program = choice_program(problem, ProgramFunction(remembered, [remembered]), program_rows, is_exact=False)
    return Transcription(program, method, np.asarray)


def _extreme(constraint: ScalarConstraint) -> Statistic:
    return Statistic(Reduction.MAX if constraint.sign > 0 else Reduction.MIN, constraint.left, constraint.right)


def _with_event_peaks(problem: DesignProblem, rows: Rows, number: int, extremes: casadi.MX, fractions: Values) -> Rows:
    """Adds a row for each peak of one constraint at an event. `extremes` has one for each output interval.

    The row is the highest excess in a window that reaches halfway to the next such peak. A row for each interval
    would jump when the event moves into the next, and one for the whole run would have a kink where two peaks bind.
    """
    constraint = problem.constraints[number]
    peaks = np.array(problem.event_peaks[constraint.name])
    window_of_column = np.searchsorted((peaks[1:] + peaks[:-1]) / 2, np.append(0, (fractions[1:] + fractions[:-1]) / 2))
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


def _depends_on(function: casadi.Function, arguments: Iterable[str], first_entry: int = 0) -> Mask:
    """Whether each result depends on one of these arguments, from the entry `first_entry` on."""
    depends = np.zeros(function.numel_out(0), bool)
    for name in arguments:
        pattern = function.jac_sparsity(0, function.index_in(name))
        rows, columns = (np.array(indices, int) for indices in pattern.get_triplet())
        depends[rows[columns >= first_entry]] = True
    return depends

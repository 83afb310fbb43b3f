"""What all transcriptions share: the choice as CasADi variables, and the cost and constraints as rows."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import casadi
import numpy as np

from eqdsl.base.arrays import Indices, Mask, Values
from eqdsl.studies.optimize.nlp.functions import ProgramFunction
from eqdsl.studies.optimize.nlp.program import Program
from eqdsl.studies.optimize.problem import DesignProblem
from eqdsl.studies.steady_branch import SteadyBranch


class Transcription(NamedTuple):
    """A problem as a program, whose variables begin with the choice."""

    program: Program
    method: str  # completes "Found in 5 iterations ..."
    start_from: Callable[[Values], Values]  # a start for all the variables, from a choice
    branch: SteadyBranch | None = None  # only of a static problem


class Rows(NamedTuple):
    values: casadi.MX  # the cost, then the rows
    is_equality: Mask
    constraint_of_row: Indices


def split_choice(problem: DesignProblem, choice: casadi.MX) -> tuple[casadi.MX, casadi.MX]:
    """The free parameters, and every top-level input with a column for each interval."""
    case = problem.case
    free, steps = casadi.vertsplit(choice, [0, len(problem.free), len(problem.symbols)])
    inputs = casadi.MX(casadi.repmat(casadi.DM(case.values[case.inputs]), 1, problem.intervals))
    if len(problem.controls):
        controlled = np.flatnonzero(np.isin(case.inputs, problem.controls)).tolist()
        inputs[controlled, :] = casadi.reshape(steps, problem.intervals, len(problem.controls)).T
    return free, inputs


def output_rows(problem: DesignProblem, symbols: Any) -> list[int]:
    """The positions of these symbols among the problem's outputs."""
    return np.searchsorted(problem.outputs, symbols).tolist()


def rows_at(problem: DesignProblem, outputs: casadi.MX, last: int, path_columns: Sequence[Indices]) -> Rows:
    """`outputs` has a column for each time, of which `last` is the end.

    `path_columns` says for each constraint at which times it is imposed, if it holds along the path.
    """
    terms = problem.cost_terms
    values = [casadi.dot(outputs[output_rows(problem, list(terms)), last], casadi.DM(list(terms.values())))]
    constraint_of_row = []
    for number, constraint in enumerate(problem.constraints):
        columns = path_columns[number].tolist() if constraint.along_path else [last]
        difference = outputs[output_rows(problem, constraint.left), columns] - constraint.limit
        if constraint.right is not None:
            difference -= outputs[output_rows(problem, constraint.right), columns]
        values.append(constraint.sign * casadi.vec(difference))
        constraint_of_row += [number] * len(columns)
    is_equality = [problem.constraints[number].is_equality for number in constraint_of_row]
    return Rows(casadi.vertcat(*values), np.array(is_equality, bool), np.array(constraint_of_row, int))


def choice_program(problem: DesignProblem, function: ProgramFunction, rows: Rows, is_exact: bool) -> Program:
    """The program whose variables are just the choice."""
    lower, upper = problem.bounds
    nominal = abs(np.nan_to_num(problem.case.attribute("nominal")[problem.symbols]))
    return Program(
        function=function,
        lower=lower,
        upper=upper,
        nominal=np.where(nominal > 0, nominal, 1),
        scale_group=np.unique(problem.symbols, return_inverse=True)[1],
        is_independent=np.ones(len(problem.symbols), bool),
        is_equality=rows.is_equality,
        constraint_of_row=rows.constraint_of_row,
        is_exact=is_exact,
    )

"""A problem at steady state. Every iterate is a steady state, so only the choice is left to the search."""

from __future__ import annotations

import casadi
import numpy as np

from eqdsl.base.arrays import Values
from eqdsl.studies.optimize.nlp.functions import ProgramFunction, PythonFunction
from eqdsl.studies.optimize.problem import DesignProblem
from eqdsl.studies.optimize.transcription.rows import Transcription, choice_program, rows_at
from eqdsl.studies.steady_branch import SteadyBranch, outputs_near

MAX_EXACT = 100  # free parameters whose dense Hessian is worth computing


def transcribe(problem: DesignProblem, steady_state: Values | None = None) -> Transcription:
    """On the branch through `steady_state`, which belongs to the problem's own case."""
    count = len(problem.free)
    branch = SteadyBranch(problem.case, problem.free, steady_state)
    choice = casadi.MX.sym("choice", count)
    carried = PythonFunction(branch.carried_at, count, (len(branch.carried), 1))
    outputs = outputs_near(problem.case, problem.free, problem.outputs)(choice, carried(choice))
    only_column = np.array([0])
    rows = rows_at(problem, outputs, 0, [only_column for _ in problem.constraints])
    function = ProgramFunction(casadi.Function("static", [choice], [rows.values]), [carried])
    program = choice_program(problem, function, rows, is_exact=count <= MAX_EXACT)
    return Transcription(program, "at steady state", np.asarray, branch)

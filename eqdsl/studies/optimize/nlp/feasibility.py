"""Looks for a point that meets the constraints, or else for the constraints that conflict."""

from __future__ import annotations

import casadi
import numpy as np

from eqdsl.base.arrays import Indices, Values
from eqdsl.studies.optimize.nlp.functions import ProgramFunction
from eqdsl.studies.optimize.nlp.ipopt import Ipopt
from eqdsl.studies.optimize.nlp.program import Program, Scales, Solution, Status
from eqdsl.studies.optimize.nlp.scaling import PROBE_STEP
from eqdsl.studies.optimize.nlp.stationary import leave_if_no_minimum

NO_VIOLATION = 1e-7  # as a share of a row's scale


def least_violation(program: Program, failed: Solution) -> Solution:
    """Minimises the worst scaled violation, starting where a search failed.

    The status is SOLVED at a feasible point. It is INFEASIBLE at a minimum with some violation left, and the rows
    and bounds with a multiplier are then those that conflict.
    """
    relaxed, original_rows = _relaxed(program, failed.scales)
    ipopt = Ipopt(relaxed)
    scales = Scales(relaxed.nominal, np.ones(1 + len(original_rows)))

    def search_from(start: Values) -> Solution:
        return ipopt.solve(relaxed, start, scales, np.zeros(len(original_rows), bool))

    worst = np.max(program.violations(failed.values) / failed.scales.rows, initial=0)
    found = search_from(np.append(failed.x, worst + PROBE_STEP))
    if found.objective >= NO_VIOLATION:
        found = leave_if_no_minimum(relaxed, found, search_from)

    if found.objective < NO_VIOLATION:
        status = Status.SOLVED
    elif found.is_solved:
        status = Status.INFEASIBLE
    else:
        status = Status.STALLED
    x = found.x[:-1]
    return Solution(
        status=status,
        x=x,
        values=program.function(x),
        scales=failed.scales,
        row_multipliers=np.bincount(original_rows, abs(found.row_multipliers), len(program.is_equality)).astype(float),
        bound_multipliers=found.bound_multipliers[:-1],
        iterates=failed.iterates,
    )


def _relaxed(program: Program, scales: Scales) -> tuple[Program, Indices]:
    """The program "minimise w, with each scaled row at most w", and the original row behind each of its rows.

    w is the last variable. An equality becomes two rows, one of each sign. The model's own equations are not relaxed.
    """
    is_soft = ~program.is_model_row
    mirrored = np.flatnonzero(is_soft & program.is_equality)
    rows = np.append(np.arange(len(is_soft)), mirrored)
    signs = np.append(np.ones(len(is_soft)), -np.ones(len(mirrored)))

    x = casadi.MX.sym("x", len(program.lower))
    worst = casadi.MX.sym("worst")
    scaled = program.function.symbolic(x)[(1 + rows).tolist()] * (signs / scales.rows[rows])
    excess = scaled - worst * is_soft[rows].astype(float)
    function = casadi.Function("relaxed", [casadi.vertcat(x, worst)], [casadi.vertcat(worst, excess)])
    relaxed = Program(
        function=ProgramFunction(function),
        lower=np.append(program.lower, -PROBE_STEP),
        upper=np.append(program.upper, np.inf),
        nominal=np.append(scales.variables, 1),
        scale_group=np.append(program.scale_group, program.scale_group.max() + 1),
        is_independent=np.append(program.is_independent, False),
        is_equality=~is_soft[rows],
        constraint_of_row=program.constraint_of_row[rows],
        is_exact=program.is_exact,
    )
    return relaxed, rows

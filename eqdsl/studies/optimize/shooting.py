"""A dynamic problem straight through the integrator, which handles events and stiffness on its own."""

from __future__ import annotations

import casadi
import numpy as np

from eqdsl.base.arrays import Array
from eqdsl.solve.symbolic.functions import dae, trajectory_function
from eqdsl.solve.transient.simulate import Settings
from eqdsl.studies.derivatives import Remembered
from eqdsl.studies.optimize.problem import Problem, Transcription
from eqdsl.studies.optimize.replay import grid
from eqdsl.studies.runs import precise


def transcribe(problem: Problem) -> Transcription:
    case, points, steered = problem.case, problem.design.points, len(problem.controls) > 0
    has_path = any(limit.along_path for limit in problem.limits)
    pieces = problem.intervals * problem.refinement if has_path else problem.intervals if steered else 1
    fractions = np.union1d(grid(pieces), problem.fractions)
    start, end = problem.horizon(case)
    times = start + fractions * (end - start)
    settings = precise(case, Settings(start_time=start, stop_time=times[-1], times=times, rtol=problem.rtol))

    choice = casadi.MX.sym("choice", len(problem.symbols))
    free, controls = problem.split(choice)
    interval = np.searchsorted(grid(problem.intervals), fractions[:-1], side="right") - 1
    u = [problem.inputs(controls)[:, interval.tolist()]] if steered else []
    arguments = np.append(problem.free, points[:, 0])
    run = trajectory_function(case, arguments, problem.outputs, settings, controls=steered)
    y = run(casadi.vertcat(free, np.ones(len(points))), *u)
    if len(points):
        cells = zip(
            problem.position(points[:, 1]),
            np.searchsorted(fractions, problem.fractions).tolist(),
            strict=True,
        )
        p = casadi.vertcat(free, *(y[row, column] for row, column in cells))
        outputs = dae(case, arguments, problem.outputs).outputs
        uses_points = _depends(outputs, 3, len(problem.free))
        varies = np.any([_depends(outputs, argument) for argument in (0, 1, 2, 4, 5)], axis=0)
        if (uses_points & varies).any():
            y = run(p, *u)  # a second run, now that each x(t) is known
        else:
            rows = np.flatnonzero(uses_points).tolist()
            y[rows, :] = casadi.repmat(outputs(0, 1, 1, p, 1, 1)[rows, 0], 1, y.size2())
    found = problem.rows(y, np.searchsorted(fractions, grid(problem.intervals)[1:]))
    function = Remembered(casadi.Function("shooting", [choice], [casadi.densify(found.values)]))
    method = "through the integrator" + (f", with controls on {problem.intervals} intervals" if steered else "")
    return Transcription(problem.program(function, found, exact=False), method)


def _depends(function: casadi.Function, argument: int, first: int = 0) -> Array:
    """Whether each result depends on the argument's entries from the `first` on."""
    rows, columns = (np.array(indices, int) for indices in function.jac_sparsity(0, argument).get_triplet())
    return np.isin(np.arange(function.numel_out(0)), rows[columns >= first])

"""Optimal control by Radau collocation: the states at every node are variables, and the equations are rows.

An element has four nodes: its start, which it shares with the element before, and three Radau points. The cubic
through them must have the model's derivative at each Radau point. Algebraic variables are not shared, since they
jump when a control does. L. T. Biegler, "Nonlinear Programming" (SIAM, 2010), chapter 10.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import casadi
import numpy as np

from eqdsl.base.arrays import Indices, Values, join
from eqdsl.base.diagnostics import EqdslError, Interrupted
from eqdsl.solve.symbolic.dae import Dae, Quantity, dae
from eqdsl.solve.transient.simulate import simulate
from eqdsl.studies.derivatives import silenced
from eqdsl.studies.optimize.nlp.functions import ProgramFunction
from eqdsl.studies.optimize.nlp.program import MODEL_ROW, Program
from eqdsl.studies.optimize.problem import FRACTION_DIGITS, DesignProblem
from eqdsl.studies.optimize.transcription.rows import (
    Rows,
    Transcription,
    choice_program,
    output_rows,
    rows_at,
    split_choice,
)
from eqdsl.studies.optimize.trial import settings_at

DEGREE = 3
RADAU_POINTS = casadi.collocation_points(DEGREE, "radau")
NODES = np.array([0, *RADAU_POINTS])  # as shares of an element
# An element's ends are taken this far inside it, so that a jump in time, as of a tariff, counts on its own side.
INSIDE = 1e-9


def transcribe(problem: DesignProblem) -> Transcription:
    design = problem.design
    elements = problem.intervals * problem.pieces
    outputs_and_horizon = np.append(problem.outputs, [design.start_time, design.final_time])
    model = dae(problem.case, np.append(problem.free, problem.point_parameters), outputs_and_horizon)

    choice = casadi.MX.sym("choice", len(problem.symbols))
    discretes = casadi.MX.sym("discretes", len(model.discretes))
    states = casadi.MX.sym("states", len(model.states), DEGREE * elements + 1)
    algebraics = casadi.MX.sym("algebraics", len(model.algebraics), len(NODES) * elements)
    free, inputs = split_choice(problem, choice)
    # Only the cost and the constraints can depend on an x(t), so until then any number will do for it.
    p = casadi.vertcat(free, np.ones(len(problem.point_parameters)))
    start, end = casadi.vertsplit(model.outputs(t=0, x=0, z=0, p=p, u=0, d=0)["y"][-2:])

    numbers = np.arange(elements)
    step = (end - start) / elements
    state_columns = (DEGREE * numbers[:, np.newaxis] + np.arange(len(NODES))).ravel().tolist()
    input_columns = (numbers // problem.pieces).tolist()
    element_starts = start + step * numbers[np.newaxis]
    arguments = [element_starts, step, states[:, state_columns], algebraics, inputs[:, input_columns], discretes]
    residuals_of, outputs_of = (function.map(elements) for function in _element_functions(model))

    at_points = _interpolated(outputs_of(*arguments, p), problem.point_fractions)
    points = [at_points[row, column] for column, row in enumerate(output_rows(problem, problem.point_variables))]
    at_nodes = outputs_of(*arguments, casadi.vertcat(free, *points))
    outputs = casadi.horzcat(at_nodes, _interpolated(at_nodes, problem.peak_fractions))
    own = rows_at(problem, outputs, at_nodes.size2() - 1, _path_columns(problem, model, at_nodes.size2()))

    first_states, _, first_discretes = model.initialize(start, p, inputs[:, 0])
    equations = casadi.veccat(residuals_of(*arguments, p), states[:, 0] - first_states, discretes - first_discretes)
    rows = Rows(
        casadi.vertcat(own.values, equations),
        np.append(own.is_equality, np.ones(equations.numel(), bool)),
        np.append(own.constraint_of_row, np.full(equations.numel(), MODEL_ROW)),
    )
    function = casadi.Function("collocation", [casadi.veccat(choice, discretes, states, algebraics)], [rows.values])
    program = choice_program(problem, ProgramFunction(function), rows, is_exact=True)
    program = _with_variables(program, model.discretes, 1)
    program = _with_variables(program, model.states, states.size2())
    program = _with_variables(program, model.algebraics, algebraics.size2())

    method = f"by collocation on {problem.intervals} intervals"
    if problem.pieces > 1:
        method += f" of {problem.pieces} elements each"
    return Transcription(program, method, partial(_start, problem, model))


def _element_functions(model: Dae) -> tuple[casadi.Function, casadi.Function]:
    """Two functions of one element: its residuals, and the outputs at its nodes."""
    start = casadi.SX.sym("start")
    step = casadi.SX.sym("step")
    x = casadi.SX.sym("x", len(model.states), len(NODES))
    z = casadi.SX.sym("z", len(model.algebraics), len(NODES))
    p, u, d = (casadi.SX.sym(name, model.equations.numel_in(name)) for name in "pud")
    cubic_derivatives = x @ casadi.collocation_coeff(RADAU_POINTS)[0]
    residuals = []
    outputs = []
    for node, share in enumerate(NODES):
        time = start + step * float(np.clip(share, INSIDE, 1 - INSIDE))
        at_node = [time, x[:, node], z[:, node], p, u, d]
        derivatives, algebraic_residuals = model.equations(*at_node)
        residuals.append(algebraic_residuals)
        if node > 0:
            residuals.append(cubic_derivatives[:, node - 1] - step * derivatives)
        outputs.append(model.outputs(*at_node))
    arguments = [start, step, x, z, u, d, p]
    return (
        casadi.Function("residuals", arguments, [casadi.veccat(*residuals)]),
        casadi.Function("outputs", arguments, [casadi.horzcat(*outputs)]),
    )


def _path_columns(problem: DesignProblem, model: Dae, node_count: int) -> list[Indices]:
    """For each constraint, the columns at which to impose it: not twice at one time, unless it can jump there.

    An equality can hold only once in each element, at its end.
    """
    can_jump = np.zeros(model.outputs.numel_out(0), bool)
    for argument in ("z", "u"):
        can_jump[model.outputs.jac_sparsity(0, model.outputs.index_in(argument)).row()] = True
    columns = np.arange(node_count + len(problem.peak_fractions))
    repeated = columns[len(NODES) : node_count : len(NODES)]
    chosen = []
    for constraint in problem.constraints:
        if constraint.is_equality:
            per_interval = len(NODES) * problem.pieces
            chosen.append(columns[per_interval - 1 : node_count : per_interval])
        elif can_jump[output_rows(problem, constraint.symbols)].any():
            chosen.append(columns)
        else:
            chosen.append(np.setdiff1d(columns, repeated))
    return chosen


def _interpolated(at_nodes: casadi.MX, fractions: Sequence[float] | Values) -> casadi.MX:
    """A column for each fraction of the horizon, from the cubic through the nodes of its element."""
    elements = at_nodes.size2() // len(NODES)
    weights = casadi.DM(at_nodes.size2(), len(fractions))
    for column, fraction in enumerate(fractions):
        element = max(int(np.ceil(fraction * elements - 1e-9)) - 1, 0)
        powers = np.vander([fraction * elements - element], len(NODES))
        lagrange = np.round(powers @ np.linalg.inv(np.vander(NODES)), 12)
        weights[len(NODES) * element : len(NODES) * (element + 1), column] = lagrange.T
    return at_nodes @ casadi.sparsify(weights)


def _with_variables(program: Program, quantities: list[Quantity], nodes: int) -> Program:
    """Adds a variable for each quantity at each node. All the nodes of one quantity share a scale."""
    count = len(quantities) * nodes
    groups = program.scale_group.max() + 1 + np.arange(len(quantities))
    return replace(
        program,
        lower=np.append(program.lower, np.full(count, -np.inf)),
        upper=np.append(program.upper, np.full(count, np.inf)),
        nominal=np.append(program.nominal, np.tile([quantity.scale for quantity in quantities], nodes)),
        scale_group=np.append(program.scale_group, np.tile(groups, nodes)),
        is_independent=np.append(program.is_independent, np.zeros(count, bool)),
    )


@silenced()
def _start(problem: DesignProblem, model: Dae, choice: Values) -> Values:
    """A start for every variable, from a simulation of the choice, or else from the initial state."""
    case = problem.case_at(choice)
    elements = problem.intervals * problem.pieces
    node_fractions = np.round((np.arange(elements)[:, np.newaxis] + NODES) / elements, FRACTION_DIGITS)
    fractions = np.unique(node_fractions)
    p = np.append(problem.free_values(choice), np.ones(len(problem.point_parameters)))
    first_states, first_algebraics, discretes = model.initialize(problem.horizon(case)[0], p, case.values[case.inputs])
    states = np.tile(first_states.full(), len(fractions))
    algebraics = np.tile(first_algebraics.full(), len(fractions))
    try:
        run = simulate(case, settings_at(problem, choice, fractions)) if problem.simulates_start else None
    except Interrupted:
        raise
    except EqdslError:
        run = None

    if run is not None and run.terminated is None:
        for values, quantities in ((states, model.states), (algebraics, model.algebraics)):
            symbols = np.array([quantity.symbol for quantity in quantities], int)
            is_declared = symbols >= 0
            if is_declared.any():
                values[is_declared] = run.evaluate(symbols[is_declared])[:, run.on_grid]
            scales = np.array([quantity.scale for quantity in quantities])
            values[abs(values).max(axis=1) < 1e-12 * scales] = 0  # rounding noise is no guide to a scale

    columns = np.searchsorted(fractions, node_fractions)
    state_columns = np.append(0, columns[:, 1:])
    return join([choice, discretes.full(), states[:, state_columns].T, algebraics[:, columns.ravel()].T], float)

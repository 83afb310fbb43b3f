"""Optimal control by Radau collocation: the states at every node are variables, and the equations are rows.

An element has four nodes: its start, which it shares with the element before, and three Radau points.
Algebraic variables are not shared, since they jump when a control does.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace
from functools import partial

import casadi
import numpy as np

from eqdsl.base.arrays import Array, join
from eqdsl.base.diagnostics import EqdslError, Interrupted
from eqdsl.solve.symbolic.functions import Dae, Quantity, dae
from eqdsl.solve.transient.simulate import simulate
from eqdsl.studies.derivatives import silenced
from eqdsl.studies.optimize.problem import Problem, Rows, Transcription
from eqdsl.studies.optimize.program import MODEL, Program
from eqdsl.studies.optimize.replay import settings_at

DEGREE = 3
RADAU = casadi.collocation_points(DEGREE, "radau")
NODES = np.array([0, *RADAU])


def transcribe(problem: Problem) -> Transcription:
    design, elements = problem.design, problem.intervals * problem.refinement
    outputs = np.append(problem.outputs, [design.start_time, design.final_time])
    model = dae(problem.case, np.append(problem.free, design.points[:, 0]), outputs)
    choice, d = casadi.MX.sym("choice", len(problem.symbols)), casadi.MX.sym("d", len(model.discretes))
    x = casadi.MX.sym("x", len(model.states), DEGREE * elements + 1)
    z = casadi.MX.sym("z", len(model.algebraics), len(NODES) * elements)

    free, controls = problem.split(choice)
    # Only the objective and the constraints can depend on an x(t), so until then any number will do for it.
    p, u = casadi.vertcat(free, np.ones(len(design.points))), problem.inputs(controls)
    start, end = casadi.vertsplit(model.outputs(0, 0, 0, p, 0, 0)[-2:])
    step, numbers = (end - start) / elements, np.arange(elements)
    nodes = x[:, (DEGREE * numbers[:, None] + np.arange(len(NODES))).ravel().tolist()]
    each = start + step * numbers[None], step, nodes, z, u[:, (numbers // problem.refinement).tolist()], d
    residuals, results = (function.map(elements) for function in _element(model))
    y = results(*each, casadi.vertcat(free, *_at_points(problem, results(*each, p), elements)))
    own = problem.rows(y, np.arange(DEGREE, y.size2(), len(NODES)), _applies(problem, model, elements))

    x0, _, d0 = model.initialize(start, p, u[:, 0])
    equations = casadi.veccat(residuals(*each, p), x[:, 0] - x0, d - d0)
    rows = Rows(
        casadi.vertcat(own.values, equations),
        np.append(own.equal, np.ones(equations.numel(), bool)),
        np.append(own.owners, np.full(equations.numel(), MODEL)),
    )
    function = casadi.Function("collocation", [casadi.veccat(choice, d, x, z)], [rows.values])
    parts = (model.discretes, 1), (model.states, x.size2()), (model.algebraics, z.size2())
    method = f"by collocation on {problem.intervals} intervals"
    method += f" of {problem.refinement} elements each" if problem.refinement > 1 else ""
    program = _extended(problem.program(function, rows, exact=True), parts)
    return Transcription(program, method, partial(_simulated, problem, model))


def _element(model: Dae) -> list[casadi.Function]:
    """Two functions of one element: its residuals, and the outputs at its nodes."""
    t, step = casadi.SX.sym("t"), casadi.SX.sym("step")
    x, z = (casadi.SX.sym("w", len(part), len(NODES)) for part in (model.states, model.algebraics))
    p, u, d = (casadi.SX.sym("v", model.equations.numel_in(index)) for index in (3, 4, 5))
    slopes = x @ casadi.collocation_coeff(RADAU)[0]
    residuals, outputs = [], []
    for node, share in enumerate(NODES):
        arguments = t + share * step, x[:, node], z[:, node], p, u, d
        ode, alg = model.equations(*arguments)
        residuals += [alg, slopes[:, node - 1] - step * ode] if node else [alg]
        outputs.append(model.outputs(*arguments))
    results = casadi.veccat(*residuals), casadi.horzcat(*outputs)
    return [casadi.Function("element", [t, step, x, z, u, d, p], [result]) for result in results]


def _applies(problem: Problem, model: Dae, elements: int) -> Array:
    """For each limit, the nodes at which to impose it: not twice at one time, unless it can jump there."""
    jumps = np.zeros(model.outputs.numel_out(0), bool)
    for argument in (2, 4):  # z and u
        jumps[model.outputs.jac_sparsity(0, argument).row()] = True
    node = np.arange(len(NODES) * elements)
    distinct = (node % len(NODES) > 0) | (node == 0)
    sides = [[limit.left, limit.left if limit.right is None else limit.right] for limit in problem.limits]
    return np.array([distinct | jumps[problem.position(both)].any() for both in sides])


def _at_points(problem: Problem, y: casadi.MX, elements: int) -> list[casadi.MX]:
    """Each x(t), from the polynomial through the nodes of its element."""
    found = []
    for row, fraction in zip(problem.position(problem.design.points[:, 1]), problem.fractions, strict=True):
        element = max(int(np.ceil(fraction * elements - 1e-9)) - 1, 0)
        powers = np.vander([fraction * elements - element], len(NODES))
        weights = np.round(powers @ np.linalg.inv(np.vander(NODES)), 12)
        nodes = y[row, len(NODES) * element : len(NODES) * (element + 1)]
        found.append(nodes @ casadi.sparsify(casadi.DM(weights.T)))
    return found


def _extended(program: Program, parts: Iterable[tuple[list[Quantity], int]]) -> Program:
    """Adds the variables that follow the choice. All the nodes of one quantity share a scale."""
    groups, nominal = program.groups, program.nominal
    for quantities, count in parts:
        groups = np.append(groups, np.tile(groups.max() + 1 + np.arange(len(quantities)), count))
        nominal = np.append(nominal, np.tile([quantity.scale for quantity in quantities], count))
    none = np.full(len(groups) - len(program.groups), np.inf)
    lower, upper = np.append(program.lower, -none), np.append(program.upper, none)
    return replace(program, lower=lower, upper=upper, groups=groups, nominal=nominal)


def _simulated(problem: Problem, model: Dae, choice: Array) -> Array:
    """A start for every variable, from a simulation of the choice; failing that, the initial state."""
    case, elements = problem.case_at(choice), problem.intervals * problem.refinement
    p = np.append(problem.split(choice)[0], np.ones(len(problem.design.points)))
    nodes = np.round((np.arange(elements)[:, None] + NODES) / elements, 12)
    fractions = np.unique(nodes)
    with silenced():
        x0, z0, d = model.initialize(problem.horizon(case)[0], p, case.values[case.inputs])
        x, z = np.tile(x0.full(), len(fractions)), np.tile(z0.full(), len(fractions))
        try:
            run = simulate(case, settings_at(problem, choice, fractions))
        except Interrupted:
            raise
        except EqdslError:
            run = None
    if run is not None and run.terminated is None:
        for values, quantities in ((x, model.states), (z, model.algebraics)):
            symbols, scales = np.array([[q.symbol, q.scale] for q in quantities]).reshape(-1, 2).T
            if (named := symbols >= 0).any():
                values[named] = run.evaluate(symbols[named].astype(int))[:, run.on_grid]
            values[abs(values).max(axis=1) < 1e-12 * scales] = 0  # rounding noise is no guide to a scale
    columns = np.searchsorted(fractions, nodes)
    return join([choice, d.full(), x[:, np.append(0, columns[:, 1:])].T, z[:, columns.ravel()].T], float)

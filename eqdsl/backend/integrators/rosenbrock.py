"""The polynomial of a step of CasADi's Rosenbrock method, from the points at which the step evaluates the model.

Each of the eight points, the step's end, and the solution anywhere within the step are linear combinations of the
same eight increments. So the solution is a linear combination of the points and the end, with weights that depend
only on the method. CasADi does not publish its coefficients, so the weights are measured on one step of a test problem.
"""

from __future__ import annotations

from functools import cache
from typing import NamedTuple

import casadi as ca
import numpy as np

from eqdsl.backend.integrators.workarounds import GO_ON, Tap
from eqdsl.base.arrays import Values

STAGES = 8
DEGREE = 4  # of a step's polynomial
NODE_SHARES = np.arange(1, DEGREE + 1) / DEGREE
TEST_STATES = 16  # more than there are weights, so that a misfit shows

# From values at equal distances to the size of their polynomial's highest term, s^2*(1 - s)^2 for s from 0 to 1.
HIGHEST_TERM = np.array([1, -4, 6, -4, 1]) * 2 / 3


class Weights(NamedTuple):
    nodes: Values  # from the later points and the end, each less the start, to the nodes less the start
    bend: Values  # from the eight points to the size of the polynomial's highest term


@cache
def weights() -> Weights:
    points = []

    def record(data: memoryview) -> bytes:
        points.append(np.frombuffer(bytes(data)))
        return GO_ON

    tap = Tap(TEST_STATES)
    tap.handler = record
    x = ca.SX.sym("x", TEST_STATES)
    rates = ca.sin(2 * x[[*range(1, TEST_STATES), 0]]) - x
    problem = {"x": x, "ode": rates, "quad": tap(x)}
    start = np.cos(np.arange(TEST_STATES) ** 2)
    one_step = {"step0": 1, "abstol": 1e30}
    step = ca.integrator("step", "rosenbrock", problem, 0, NODE_SHARES.tolist(), one_step)
    nodes = step(x0=start)["xf"].full().T - start
    changes = np.vstack([np.array(points[1:]) - start, nodes[-1]])
    node_weights = np.linalg.lstsq(changes.T, nodes.T, rcond=None)[0].T
    if len(points) != STAGES or not np.allclose(node_weights @ changes, nodes, rtol=0, atol=1e-10):
        raise RuntimeError(f"the method 'rosenbrock' of CasADi {ca.__version__} is not the one that eqdsl knows")
    # The end is not known yet when a step is judged. It differs from the last point only by the error estimate.
    of_changes = HIGHEST_TERM[1:] @ node_weights
    of_changes[-2] += of_changes[-1]
    return Weights(node_weights, np.append(-of_changes[:-1].sum(), of_changes[:-1]))

"""The search on programs that defeat an unscaled or trusting call of IPOPT."""

import casadi
import numpy as np
import pytest

from eqdsl.studies.optimize.nlp.feasibility import least_violation
from eqdsl.studies.optimize.nlp.functions import ProgramFunction
from eqdsl.studies.optimize.nlp.program import Program, Status
from eqdsl.studies.optimize.nlp.search import Search

pytestmark = pytest.mark.parametrize("exact", [True, False], ids=["newton", "quasi-newton"])


def program(values, size, exact, lower=-np.inf, upper=np.inf, equalities=0):
    """`values` gives the objective, then the rows. The first rows are the equalities."""
    x = casadi.SX.sym("x", size)
    function = casadi.Function("f", [x], [casadi.vertcat(*values(*casadi.vertsplit(x)))])
    rows = np.arange(function.numel_out(0) - 1)
    return Program(
        function=ProgramFunction(function),
        lower=np.full(size, lower, float),
        upper=np.full(size, upper, float),
        nominal=np.ones(size),
        scale_group=np.arange(size),
        is_independent=np.ones(size, bool),
        is_equality=rows < equalities,
        constraint_of_row=rows,
        is_exact=exact,
    )


def minimise(problem, start):
    return Search().minimise(problem, np.array(start, float))


@pytest.mark.parametrize(
    ("values", "start", "optimum"),
    [
        pytest.param(lambda x, y: [100 * (y - x * x) ** 2 + (1 - x) ** 2], [-1.2, 1], [1, 1], id="valley"),
        pytest.param(lambda x: [casadi.exp(x) - 2 * x], [50], [np.log(2)], id="steep start"),
        pytest.param(lambda x: [x, 1e-3 - x], [1e4], [1e-3], id="far start"),
        pytest.param(lambda x, y: [(x - 2) ** 2 + (y - 3) ** 2], [1e-9, 1], [2, 3], id="tiny start"),
        pytest.param(lambda x, y: [(x / 1e9 - 2) ** 2 + (y * 1e9 - 3) ** 2], [0, 0], [2e9, 3e-9], id="no scale"),
        pytest.param(lambda x: [x - 2 * casadi.sqrt(x)], [30], [1], id="undefined trial points"),
        pytest.param(lambda x: [1e6 + 1e-3 * (x - 2) ** 2], [1], [2], id="large offset"),
    ],
)
def test_finds_the_minimum(values, start, optimum, exact):
    found = minimise(program(values, len(start), exact), start)
    assert found.status is Status.SOLVED
    assert found.x == pytest.approx(optimum, rel=1e-4)


@pytest.mark.parametrize(
    ("values", "size", "lowest"),
    [
        pytest.param(lambda x, y: [x * y], 2, -1, id="product"),
        pytest.param(lambda x, y: [y * y - x * x], 2, -1, id="saddle"),
        pytest.param(lambda x: [x**3], 1, -1, id="inflection"),
        pytest.param(lambda x: [-(x**4)], 1, -1, id="flat maximum"),
        pytest.param(lambda x, y, z: [x * y * z], 3, -1, id="three factors"),
        pytest.param(lambda x, y: [100 * (x + y) ** 2 - (x - y) ** 2], 2, -4, id="narrow way down"),
        pytest.param(lambda *x: [100 * sum(x) ** 2 + x[0] * x[1] + sum(v * v for v in x[2:])], 6, -1, id="six"),
    ],
)
def test_leaves_a_stationary_start(values, size, lowest, exact):
    found = minimise(program(values, size, exact, -1, 1), np.zeros(size))
    assert found.objective == pytest.approx(lowest, abs=1e-4)


def test_leaves_a_maximum_along_a_constraint(exact):
    found = minimise(program(lambda x, y: [x * y, x + y - 2], 2, exact, 0, 2, equalities=1), [1, 1])
    assert sorted(found.x) == pytest.approx([0, 2], abs=1e-4)


def test_leaves_a_maximum_along_a_curved_constraint(exact):
    """The point of an ellipse that is nearest to its centre, from the one that is furthest."""
    found = minimise(program(lambda x, y: [x * x + y * y, x * x / 4 + y * y - 1], 2, exact, -3, 3, 1), [2, 0])
    assert found.objective == pytest.approx(1, rel=1e-4)


@pytest.mark.parametrize("row", [lambda x, y: 1 - x * y, lambda x, y: 1 + x * y, lambda x, y: 2 - x * x - y * y])
def test_a_constraint_that_is_stationary_at_the_start_is_not_infeasible(row, exact):
    found = minimise(program(lambda x, y: [x * x + y * y, row(x, y)], 2, exact, -5, 5), [0, 0])
    assert found.status is Status.SOLVED
    assert found.objective == pytest.approx(2, rel=1e-4)


@pytest.mark.parametrize("values", [lambda x: [-x], lambda x: [1 / x], lambda x: [casadi.exp(-x)]])
def test_an_objective_that_falls_for_ever_is_unbounded(values, exact):
    assert minimise(program(values, 1, exact, lower=0.1), [1]).status is Status.UNBOUNDED


def test_only_the_conflict_has_multipliers(exact):
    impossible = program(lambda x, y, z: [x + z, 3 - x - y, y - 1, z - 5], 3, exact, [-5, -5, 0], [1, 5, 9])
    found = least_violation(impossible, minimise(impossible, [0, 0, 0]))
    assert found.status is Status.INFEASIBLE
    assert list(found.row_multipliers > 0) == [True, True, False]
    assert list(np.sign(found.bound_multipliers)) == [1, 0, 0]

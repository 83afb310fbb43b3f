"""The search on programs that defeat an unscaled or trusting call of IPOPT."""

import casadi
import numpy as np
import pytest

from eqdsl.studies.derivatives import Remembered
from eqdsl.studies.optimize.program import Program
from eqdsl.studies.optimize.search import Search, least_violation

pytestmark = pytest.mark.parametrize("exact", [True, False], ids=["newton", "quasi-newton"])


def program(values, size, exact, lower=-np.inf, upper=np.inf):
    x = casadi.SX.sym("x", size)
    function = casadi.Function("f", [x], [casadi.vertcat(*values(*casadi.vertsplit(x)))])
    rows = function.numel_out(0) - 1
    bounds = (np.broadcast_to(np.array(bound, float), size) for bound in (lower, upper))
    function = function if exact else Remembered(function)
    return Program(function, *bounds, np.arange(size), np.ones(size), np.zeros(rows, bool), np.arange(rows), exact)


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
    found = Search(program(values, len(start), exact)).run(np.array(start, float))
    assert found.status == "solved"
    assert found.x == pytest.approx(optimum, rel=1e-4)


@pytest.mark.parametrize("values", [lambda x, y: [x * y], lambda x, y: [y * y - x * x]])
def test_leaves_a_saddle(values, exact):
    found = Search(program(values, 2, exact, -1, 1)).run(np.zeros(2))
    assert found.values[0] == pytest.approx(-1, abs=1e-5)


@pytest.mark.parametrize("values", [lambda x: [-x], lambda x: [1 / x], lambda x: [casadi.exp(-x)]])
def test_an_objective_that_falls_for_ever_is_unbounded(values, exact):
    assert Search(program(values, 1, exact, lower=0.1)).run(np.ones(1)).status == "unbounded"


def test_only_the_conflict_has_prices(exact):
    impossible = program(lambda x, y, z: [x + z, 3 - x - y, y - 1, z - 5], 3, exact, [-5, -5, 0], [1, 5, 9])
    found = least_violation(impossible, Search(impossible).run(np.zeros(3)))
    assert found.status == "infeasible"
    assert list(found.row_prices > 0) == [True, True, False]
    assert list(np.sign(found.bound_prices)) == [1, 0, 0]

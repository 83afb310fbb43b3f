import numpy as np
import pytest
from pytest import approx

import eqdsl
from eqdsl.solve.steady.linearisation import linearise
from eqdsl.solve.steady.solver import steady


def at_rest(text, inputs, outputs):
    case = eqdsl.loads(text).compiler.case()
    space = linearise(case, steady(case).unknowns, case.flat.select(inputs)[1], case.flat.select(outputs)[1])
    return case.compiled.symbols.names(space.states), space


def test_loops_aliases_and_dependent_parameters_are_eliminated():
    text = """model M input Real u = 2; parameter Real k = 1, k2 = 2*k; Real x(start = 1), z(start = 1), y;
        equation der(x) = u - k2*z; z^3 + z = x; y = -z; end M;"""
    states, space = at_rest(text, ["u", "k"], ["y", "x", "u", "k2"])
    assert (states, space.A.tolist()) == (["x"], [[approx(-0.5)]])
    assert approx(np.array([[1, -2]])) == space.B
    assert approx(np.array([[-0.25], [1], [0], [0]])) == space.C
    assert approx(np.array([[0, 0], [0, 0], [1, 0], [0, 2]])) == space.D


@pytest.mark.parametrize("start", ["x(start = 0.1, fixed = true), y(start = -1)", "x(start = 1), y(start = -0.01)"])
def test_a_pendulum_has_two_states(start):
    text = f"""model M input Real f = 0; Real {start}, u, v, F; equation
        der(x) = u; der(y) = v; der(u) = f - F*x - u; der(v) = -F*y - 9.81 - v; x^2 + y^2 = 1; end M;"""
    states, space = at_rest(text, ["f"], ["x"])
    assert states == ["x", "u"]
    assert approx(np.array([[0, 1], [-9.81, -1]]), abs=1e-8) == space.A


def test_a_response_to_the_slope_of_an_input_is_refused():
    with pytest.raises(eqdsl.EqdslError, match=r"der\(u\)"):
        at_rest("model M input Real u = 1; Real v, i; equation v = u; i = der(v); end M;", ["u"], ["i"])

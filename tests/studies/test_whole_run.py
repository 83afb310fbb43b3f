"""Derivatives that the states alone do not resolve, and derivatives of the results of a whole run."""

import math

import casadi
import pytest

import eqdsl

pytestmark = pytest.mark.filterwarnings("error::eqdsl.EqdslWarning")


def load(declarations, equations):
    return eqdsl.loads(f"model M\n{declarations}\nequation\n{equations}\nend M;")


def test_the_derivative_of_a_model_at_rest():
    model = load("parameter Real force = 0; Real x(fixed = true), v(fixed = true);", "der(x) = v; der(v) = force - x;")
    function = model.trajectory_function("force", "x", stop_time=100, intervals=1)
    force = casadi.MX.sym("force")
    derivative = casadi.Function("derivative", [force], [casadi.gradient(function(force)[-1], force)])
    assert float(derivative(0)) == pytest.approx(1 - math.cos(100), abs=1e-4)
    assert model.sensitivity("x", stop_time=100)["x"]["force"] == pytest.approx(1 - math.cos(100), abs=1e-6)


def test_a_smooth_peak_and_an_integral():
    """y = t*exp(-k*t) peaks at 1/(k*e)."""
    model = load(
        "parameter Real k = 2; Real x(start = 1, fixed = true), y(fixed = true);", "der(x) = -k*x; der(y) = x - k*y;"
    )
    found = model.sensitivity(["max(y)", "x", "integral(x)", "mean(x)", "min(x)"], stop_time=10)
    assert found.of == ["max(y)", "x", "integral(x)", "mean(x)", "min(x)"]
    assert found.results == pytest.approx([1 / (2 * math.e), 0, 0.5, 0.05, 0], abs=1e-7)
    assert found.matrix[:, 0] == pytest.approx([-1 / (4 * math.e), 0, -0.25, -0.025, 0], abs=1e-6)


@pytest.mark.parametrize(
    "equations",
    [
        "der(x) = a; y = min(x, 4 - 3*time);",
        "der(x) = a; y = if x < 4 - 3*time then x else 4 - 3*time;",
        "der(x) = a; y = if x < 4 - 3*time then x else 0;",
    ],
    ids=["corner", "event", "jump"],
)
def test_a_peak_whose_time_moves(equations):
    """The peak is 4*a/(a + 3)."""
    found = load("parameter Real a = 1; Real x(fixed = true), y;", equations).sensitivity("max(y)", stop_time=1.7)
    assert (found.results[0], found.matrix[0, 0]) == pytest.approx((1, 0.75), rel=1e-5)


def test_a_jump_without_an_event_whose_time_moves():
    model = load("parameter Real off = 0.3; Real x(fixed = true);", "der(x) = noEvent(if time < off then 2 else 0);")
    assert model.sensitivity("x")["x"]["off"] == pytest.approx(2, rel=1e-5)
    with pytest.warns(eqdsl.EqdslWarning, match="this jump makes no event"):
        model.trajectory_function("off", "x")


def test_the_rows_of_a_function_may_be_integrals():
    model = load("parameter Real a = 1; Real y = a*time;", "")
    assert model.trajectory_function("a", ["integral(y)", "y"], stop_time=2, intervals=1)(3).full()[
        :, -1
    ] == pytest.approx([6, 6])
    with pytest.raises(eqdsl.EqdslError, match="use sensitivity"):
        model.trajectory_function("a", "max(y)")

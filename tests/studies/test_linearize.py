"""Linear models against closed forms."""

import math
import warnings
from pathlib import Path

import numpy as np
import pytest
from pytest import approx

import eqdsl

pytestmark = pytest.mark.filterwarnings("error::eqdsl.EqdslWarning")

PENDULUM = """
model Pendulum
  parameter Real L = 2, g = 9.81, friction = 0.1;
  input Real push = 0;
  output Real x(start = 0.3, fixed = true);
  Real y(start = -2), vx(start = 0, fixed = true), vy, F;
equation
  der(x) = vx;
  der(y) = vy;
  der(vx) = -F*x/L - friction*vx + push;
  der(vy) = -F*y/L - friction*vy - g;
  x^2 + y^2 = L^2;
end Pendulum;
"""
TANK = """
model Tank "The outflow is in a loop: q + q^3 = h"
  parameter Real area(unit = "m2") = 3;
  input Real inflow = 2;
  Real h(start = 1, fixed = true);
  output Real q;
  output Real net = inflow - q;
equation
  area*der(h) = net;
  q + q^3 = h;
end Tank;
"""


def test_a_pendulum_has_two_states():
    linear = eqdsl.loads(PENDULUM).linearize()
    assert (linear.states, linear.inputs, linear.outputs) == (["x", "vx"], ["push"], ["x"])
    assert approx(np.array([[0, 1], [-9.81 / 2, -0.1]]), abs=1e-7) == linear.A
    assert linear.B.ravel() == approx([0, 1])
    swing = math.sqrt(9.81 / 2 - 0.05**2)
    assert linear.eigenvalues == approx([complex(-0.05, swing), complex(-0.05, -swing)])
    assert linear.time_constants == approx([20, 20])


def test_a_loop_is_eliminated():
    linear = eqdsl.loads(TANK).linearize()
    slope = 1 / (1 + 3 * 2**2)
    assert linear.values == approx({"h": 10, "inflow": 2, "q": 2, "net": 0}, abs=1e-9)
    assert (linear.A.item(), linear.B.item()) == approx((-slope / 3, 1 / 3))
    assert linear.C.ravel() == approx([slope, -slope])
    assert linear.D.ravel() == approx([0, 1])
    assert approx(linear.C) == linear.to_scipy().C


def test_at_the_end_of_a_run_and_in_a_parameter():
    model = eqdsl.loads(
        """
        model M
          parameter Real k = 1, rate = 2*k;
          Real x(start = 1, fixed = true);
        equation
          der(x) = -rate*x^2;
        end M;"""
    )
    linear = model.linearize("k", "x", stop_time=1.5, rtol=1e-9)
    x = 1 / (1 + 2 * 1.5)
    assert (linear.A.item(), linear.B.item(), linear.C.item()) == approx((-4 * x, -2 * x**2, 1))
    assert model.linearize(stop_time=0).A.item() == approx(-4)


def test_the_bode_plot_of_a_lag():
    gain_ax, phase_ax = eqdsl.loads(TANK).linearize(of="q").plot().axes
    frequency, gain = gain_ax.lines[0].get_data()
    assert gain == approx(1 / np.hypot(1, 39 * frequency))
    assert phase_ax.lines[0].get_ydata() == approx(-np.degrees(np.arctan(39 * frequency)))


@pytest.mark.parametrize(
    ("loss", "warns"),
    [
        ("x + max(0, x)", True),
        ("x + x*abs(x)", False),
        ("x + abs(x - 1)/2 - 0.5", False),
        ("if x > 0 then 2*x else x", True),
        ("if x > 0 then x + x^2 else x", False),
        ("if x > 1 then 2*x else x", False),
    ],
)
def test_a_kink_at_the_operating_point_is_told(loss, warns):
    model = eqdsl.loads(f"model M Real x(start = 0, fixed = true); equation der(x) = -({loss}); end M;")
    with warnings.catch_warnings(record=True, action="always") as caught:
        model.linearize(stop_time=0)
    assert any("kink" in str(warning.message) for warning in caught) == warns


def test_a_model_without_a_steady_state_is_offered_a_time():
    with pytest.raises(eqdsl.EqdslError, match="--stop-time"):
        eqdsl.loads("model M Real x; equation der(x) = 1; end M;").linearize()


def test_the_command(command):
    Path("Tank.eqm").write_text(TANK)
    done = command("linearize", "Tank.eqm", "--set", "inflow=1", "--of", "h", "--json", "-o", "abcd.csv")
    assert (done.json["states"], done.json["inputs"], done.json["outputs"]) == (["h"], ["inflow"], ["h"])
    assert done.json["eigenvalues"] == [[approx(-1 / 12), 0]]
    assert Path("abcd.csv").read_text().splitlines()[::2] == ["derivative of,h,inflow", "h,1.0,0.0"]
    assert "Steady gains" in command("linearize", "Tank.eqm").out


def test_an_infinite_slope_is_told():
    text = "model M Real h(start = 0, fixed = true); equation der(h) = -h - {}; end M;"
    with pytest.warns(eqdsl.EqdslWarning, match="infinite slope"):
        eqdsl.loads(text.format("sqrt(h)")).linearize(stop_time=0)
    with warnings.catch_warnings(action="error"):
        assert eqdsl.loads(text.format("h*sqrt(h)")).linearize(stop_time=0).A.item() == -1

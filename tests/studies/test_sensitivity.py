import math
from pathlib import Path

import casadi
import numpy as np
import pytest

import eqdsl
from eqdsl import EqdslError, EqdslWarning
from eqdsl.base.bundled import models_folder

pytestmark = pytest.mark.filterwarnings("error::eqdsl.EqdslWarning", "ignore:.*correlation is used")
CASES = Path(__file__).parents[1] / "cases" / "language"


@pytest.fixture(scope="module")
def decay():
    return eqdsl.loads("""
    model Decay
      parameter Real tau = 2, k = 1/tau, x0 = 3, feed = 0, gain[2] = {1, 5};
      parameter Integer n = 2;
      final parameter Real half = tau/2;
      Real x(start = x0, fixed = true), y[n] = gain*x;
    equation
      der(x) = feed - k*x;
    end Decay;""")


def central(solve, model, name, step):
    value = model.parameters[name]
    return (solve({name: value * (1 + step)}) - solve({name: value * (1 - step)})) / (2 * step * value)


def test_every_tunable_parameter_by_default(decay):
    found, fall = decay.sensitivity("y[2]", stop_time=1), math.exp(-0.5)
    expected = {
        "tau": 15 * fall / 4,
        "x0": 5 * fall,
        "feed": 10 * (1 - fall),
        "gain[1]": 0,
        "gain[2]": 3 * fall,
    }
    assert found.gradient == {"y[2]": pytest.approx(expected, rel=1e-6)}
    assert [row[0] for row in found.tables()[0].rows][2:] == ["tau", "feed", "gain[1]"]
    assert found.relative[0, 0] == pytest.approx(0.5)
    assert found.to_pandas().shape == (5, 4)


def test_a_parameter_acts_through_those_that_follow_from_it(decay):
    found, fall = decay.sensitivity("x", ["k", "tau"], stop_time=1)["x"], math.exp(-0.5)
    assert found == pytest.approx({"k": -3 * fall, "tau": 3 * fall / 4}, rel=1e-6)


def test_arrays_and_globs(decay, tmp_path):
    found = decay.sensitivity("y", "gain", steady=True, parameters={"feed": 4})
    assert (found.of, found.wrt) == (["y[1]", "y[2]"], ["gain[1]", "gain[2]"])
    assert found.matrix == pytest.approx(8 * np.eye(2))
    assert len(found.plot(tmp_path / "bars.png").axes) == 2
    assert decay.sensitivity("x", "*").wrt == ["tau", "k", "x0", "feed", "gain[1]", "gain[2]"]


def test_a_model_at_rest_still_has_accurate_derivatives():
    model = eqdsl.loads("""
    model Rest
      parameter Real force = 0;
      Real x(start = 0, fixed = true), v(start = 0, fixed = true);
    equation
      der(x) = v; der(v) = force - x;
    end Rest;""")
    assert model.sensitivity("x", stop_time=300)["x"]["force"] == pytest.approx(1 - math.cos(300), rel=1e-5)


@pytest.mark.parametrize(
    ("wrt", "message"),
    [
        ("n", "'n' is structural"),
        ("x", "not a parameter"),
        ("half", "is final"),
        ("y*", "can be varied"),
        ("tua", "tau"),
    ],
)
def test_refusals(decay, wrt, message):
    with pytest.raises(EqdslError, match=message):
        decay.sensitivity("x", wrt)


def test_one_result_in_many_parameters():
    model = eqdsl.loads("""
    model Many
      parameter Real k[200] = {i/100 for i in 1:200};
      Real x[200](each start = 1, each fixed = true), total = sum(x);
    equation
      der(x) = -k .* x;
    end Many;""")
    assert model.sensitivity("total").matrix[0] == pytest.approx(-np.exp(-np.arange(1, 201) / 100), rel=1e-6)


@pytest.mark.parametrize("run", [{"steady": True}, {"stop_time": 0.5}], ids=["steady", "transient"])
def test_humidifier(run):
    model = eqdsl.load(models_folder() / "humidifier" / "FoamHumidifier.eqm")

    def solve(given):
        result = (
            model.steady(parameters=given) if "steady" in run else model.simulate(parameters=given, rtol=1e-11, **run)
        )
        return result.values["m_transfer"]

    found = model.sensitivity("m_transfer", **run)["m_transfer"]
    for name in ("D_tube", "porosity", "T_exhaust", "m_dry"):
        assert found[name] == pytest.approx(central(solve, model, name, 2e-5), rel=1e-5)


def test_wide_pendulum():
    model = eqdsl.load(CASES / "PendulumWide.eqm")
    found = model.sensitivity("x", stop_time=10)["x"]

    def solve(given):
        return model.simulate(stop_time=10, parameters=given, rtol=1e-12)["x"][-1]

    for name in ("L", "g"):
        assert found[name] == pytest.approx(central(solve, model, name, 2e-5), rel=1e-5)
    assert found["m"] == pytest.approx(0, abs=1e-6)


def test_bouncing_ball():
    e, g = casadi.SX.sym("e"), casadi.SX.sym("g")
    speed, first = casadi.sqrt(2 * g), casadi.sqrt(2 / g)
    since = 1.5 - first * (1 + 2 * e)  # the second bounce
    height = e**2 * speed * since - g * since**2 / 2
    expected = casadi.Function("slopes", [e, g], casadi.horzsplit(casadi.jacobian(height, casadi.vertcat(e, g))))(
        0.8, 9.81
    )
    found = eqdsl.load(CASES / "Ball.eqm").sensitivity("h", stop_time=1.5)
    assert found.matrix[0] == pytest.approx([float(slope) for slope in expected], rel=1e-6)


def test_thermostat():
    model = eqdsl.loads("""
    model Room
      parameter Real power = 30, high = 22, low = 18, tau = 1;
      Real T(start = 10, fixed = true);
      Boolean on(start = true, fixed = true);
    equation
      on = T < (if pre(on) then high else low);
      tau*der(T) = (if on then power else 0) - T;
    end Room;""")
    p = casadi.SX.sym("p", 4)
    power, high, low, tau = casadi.vertsplit(p)
    period = tau * casadi.log(high / low * (power - low) / (power - high))
    last_off = tau * casadi.log((power - 10) / (power - high)) + 3 * period
    closed = high * casadi.exp((last_off - 2.85) / tau)
    value, slopes = casadi.Function("T", [p], [closed, casadi.gradient(closed, p)])([30, 22, 18, 1])
    found = model.sensitivity("T", stop_time=2.85)
    assert found.results[0] == pytest.approx(float(value), rel=1e-7)
    assert found.matrix[0] == pytest.approx(slopes.full().ravel(), rel=1e-5)


def test_across_a_kink_that_makes_no_event():
    """x reaches 1 at t = 1/a, and from then on x - 1 + a/k grows like exp(k t)."""
    model = eqdsl.loads("""
    model Bend
      parameter Real a = 1.3, k = 1;
      Real x(start = 0, fixed = true);
    equation
      der(x) = a + k*max(x - 1, 0);
    end Bend;""")
    growth = math.exp(1 - 1 / 1.3)
    assert model.sensitivity("x", "a")["x"]["a"] == pytest.approx(growth - 1 + growth / 1.3, rel=1e-5)
    growth = math.exp(20 * (1 - 1 / 1.3))
    steep = model.sensitivity("x", "a", parameters={"k": 20})
    assert steep["x"]["a"] == pytest.approx((growth - 1) / 20 + growth / 1.3, rel=1e-6)


def test_simultaneous_events_are_reported():
    model = eqdsl.loads("""
    model Twins
      parameter Real a = 1, b = 1;
      Real x(start = 0, fixed = true), y(start = 0, fixed = true);
    equation
      der(x) = if x < 0.5 then a else 2; der(y) = if y < 0.5 then b else 3;
    end Twins;""")
    with pytest.warns(EqdslWarning, match="coincide at 0.5 s"):
        model.sensitivity("x")


def test_the_functions_work_inside_opti(decay):
    """The steady value is feed*tau, and without feed x(1) is 3 exp(-1/tau)."""
    opti = casadi.Opti()
    feed, tau = opti.variable(), opti.variable()
    opti.minimize((decay.steady_function(["feed", "tau"], "x")(casadi.vertcat(feed, tau)) - 8) ** 2)
    opti.subject_to(decay.trajectory_function("tau", "x", stop_time=1, rtol=1e-9)(tau)[-1] == 3 * math.exp(-0.25))
    opti.set_initial(tau, 2)
    opti.solver("ipopt", {"print_time": False}, {"print_level": 0, "sb": "yes"})
    solution = opti.solve()
    assert [solution.value(feed), solution.value(tau)] == pytest.approx([2, 4], rel=1e-6)

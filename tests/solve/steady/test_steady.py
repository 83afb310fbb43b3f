import casadi as ca
import numpy as np
import pytest

import eqdsl


def load(declarations, equations):
    return eqdsl.loads(f"model M\n{declarations}\nequation\n{equations}\nend M;")


def test_pseudo_time_finds_what_newton_misses():
    assert load("Real x;", "der(x) = -2 + 2*x - x^3;").steady()["x"] == pytest.approx(-1.7692923542386314)


def test_a_closed_system_keeps_its_energy():
    model = load("Real a(start = 400); Real b(start = 300);", "der(a) = b - a; 3*der(b) = a - b;")
    with pytest.warns(eqdsl.EqdslWarning, match="not unique"):
        assert model.steady()["a"] == pytest.approx(325)


def test_a_root_outside_the_range_gives_way_to_the_one_reached():
    assert load("Real x(start = 0.1, min = 0);", "der(x) = (x + 0.1)*(2 - x);").steady()["x"] == pytest.approx(2)


def test_a_pendulum_hangs_straight_down():
    state = load(
        "Real x(start = 0.3, fixed = true); Real y(start = -1); Real u(fixed = true); Real v; Real F;",
        "der(x) = u; der(y) = v; der(u) = -F*x; der(v) = -F*y - 9.81; x^2 + y^2 = 1;",
    ).steady()
    assert (state["x"], state["y"], state["F"]) == pytest.approx((0, -1, 9.81), abs=1e-9)


def test_conditions_follow_the_solution():
    assert load("Real x;", "der(x) = if x < 1 then 5 - x else 3 - x;").steady()["x"] == pytest.approx(3)


@pytest.mark.parametrize(
    ("equation", "message"),
    [
        ("der(x) = 1;", "'x' keeps changing"),
        ("der(x) = if x > 1 then -x else 5 - x;", "'x > 1' keeps changing"),
    ],
)
def test_a_model_that_never_rests(equation, message):
    with pytest.raises(eqdsl.EqdslError, match=message):
        load("Real x;", equation).steady()


def test_the_function_follows_its_root_far_from_the_nominal_point():
    f = load("parameter Real a = 1; parameter Real b = a^2; Real x(start = 1);", "der(x) = b - x^4;").steady_function(
        ["a"], ["x"]
    )
    a = ca.MX.sym("a")
    slopes = ca.Function("slopes", [a], [f(a), ca.gradient(f(a), a), ca.hessian(f(a), a)[0]])
    assert np.array(slopes(400.0)).ravel() == pytest.approx([20, 1 / 40, -1 / 32000])


def test_an_unstable_root_gives_way_to_the_one_reached():
    assert load("Real x(start = 0.1);", "der(x) = x*(1 - x);").steady()["x"] == pytest.approx(1)


def test_an_unstable_root_is_given_with_a_warning_if_there_is_no_other():
    with pytest.warns(eqdsl.EqdslWarning, match="unstable"):
        assert load("Real x;", "der(x) = x - 2;").steady()["x"] == pytest.approx(2)


@pytest.mark.parametrize(
    "switch",
    [
        "when x > 8 then on = true; elsewhen x < 2 then on = false; end when;",
        "on = x > 8 or pre(on) and x >= 2;",
    ],
)
def test_a_switch_with_hysteresis_remembers_how_it_got_there(switch):
    model = load(
        "parameter Real k = 4; Real x(start = 5); Boolean on(fixed = true);",
        switch + "der(x) = 20 - (if on then k else 1)*x;",
    )
    assert (model.steady()["x"], model.steady()["on"]) == (pytest.approx(5), 1)
    assert float(model.steady_function(["k"], ["x"])(5)) == pytest.approx(4)
    with pytest.raises(eqdsl.EqdslError, match="on and off for ever"):
        model.steady(parameters={"k": 20})


def test_a_sampled_controller_is_refused():
    with pytest.raises(eqdsl.EqdslError, match="again and again"):
        load(
            "Real x, k(fixed = true);", "der(x) = k - x; when sample(0, 1) then k = pre(k) + 1 - x; end when;"
        ).steady()


def test_a_function_of_a_start_value_says_that_it_keeps_its_branch():
    model = eqdsl.loads("model M parameter Real x0 = 1; Real x(start = x0); equation der(x) = x - x^3; end M;")
    with pytest.warns(eqdsl.EqdslWarning, match="'x0' only sets the start"):
        model.steady_function("x0", "x")
    with pytest.raises(eqdsl.EqdslError, match=r"write x\(start = p\)"):
        model.sweep({"x.start": [1, 2]})


def test_a_condition_without_a_consistent_value_is_named():
    with pytest.raises(eqdsl.EqdslError, match="'m < 1' keeps changing"):
        eqdsl.loads("model M Real m(start = 0.1); equation 1.5 = if m < 1 then m else 2*m^2; end M;").steady()

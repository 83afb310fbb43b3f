"""A run that fails says when, where and with which values, and keeps what it reached."""

import _thread
import signal

import numpy as np
import pytest

import eqdsl
from eqdsl.solve.transient.simulate import Settings, simulate


def load(declarations, equations):
    return eqdsl.loads(f"model M\n{declarations}\nequation\n{equations}\nend M;")


def failure(declarations, equations, **options):
    with pytest.raises(eqdsl.EqdslError) as caught:
        load(declarations, equations).simulate(**{"stop_time": 3} | options)
    return str(caught.value), caught.value.result


LEVEL = "Real h(start = 1, fixed = true); Real y;"


@pytest.mark.parametrize("intervals", [1, 500])
@pytest.mark.parametrize("use", ["y = log(h);", "der(y) = log(h);"])
def test_log_of_a_negative_level(use, intervals):
    message, reached = failure(LEVEL, f"der(h) = -0.8;\n{use}", intervals=intervals)
    assert ":5:" in message.splitlines()[0]
    assert "t = 1.25 s: log of" in message
    assert "h = " in message
    assert reached.time[-1] == pytest.approx(1.25, abs=1e-5)
    assert np.isfinite(reached["y"]).all()


def test_a_division_by_zero_at_the_start():
    message, _ = failure(LEVEL, "der(h) = -1; y = 1/(h - 1);")
    assert "t = 0 s: division by zero" in message


def test_a_solution_that_runs_away():
    message, reached = failure("Real x(start = 1, fixed = true);", "der(x) = x^2;")
    assert "runs away; 'x'" in message
    assert reached.time[-1] == pytest.approx(1, abs=1e-4)


def test_a_loop_that_loses_its_solution():
    message, _ = failure("Real y(start = 1);", "y^2 = 2 - time;")
    assert "t = 2 s: the equations have no solution" in message


@pytest.mark.parametrize("solver", ["rosenbrock", "cvodes"])
def test_an_assert_gives_its_time_and_values(solver):
    message, reached = failure(LEVEL, 'der(h) = -1; y = 2*h; assert(h > 0.123, "y is " + String(y));', solver=solver)
    assert "fails at t = 0.877 s: y is 0.246" in message
    assert reached.time[-1] == pytest.approx(0.877)


def test_an_assert_in_a_when_clause():
    message, _ = failure(LEVEL, 'der(h) = -1; y = 0; when h < 0 then assert(time > 2, "too early"); end when;')
    assert "t = 1 s: too early" in message


@pytest.mark.parametrize(
    ("declaration", "check", "text"),
    [
        ("Real y(min = -0.5);", "", "'y' is .* below its min of -0.5"),
        ("Real y;", 'assert(y > -0.5, "low", AssertionLevel.warning);', "low"),
    ],
)
def test_leaving_a_range_warns_once(declaration, check, text):
    with pytest.warns(eqdsl.EqdslWarning, match=text) as caught:
        load(declaration, "y = sin(time);" + check).simulate(stop_time=6 * np.pi, intervals=1)
    assert len(caught) == 1


@pytest.mark.parametrize("rate", ["-x", "if x > 0 then -1 else 1"])
def test_ctrl_c_keeps_the_results(rate):
    model = load("Real x(start = 1, fixed = true); Real v(fixed = true);", f"der(x) = v; der(v) = {rate};")
    presses = [_thread.interrupt_main]

    def press_once_under_way(share):
        if share and presses:
            presses.pop()()

    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(eqdsl.EqdslError, match="interrupted at") as caught:
            simulate(model.compiler.case(), Settings(stop_time=1e6, intervals=10_000), None, press_once_under_way)
    finally:
        signal.signal(signal.SIGINT, handler)
    assert caught.value.result["x"][0] == 1
    assert 100 <= caught.value.result.time[-1] < 1e6


def test_a_tank_fills_from_empty():
    result = load("Real h(fixed = true);", "der(h) = 1 - sqrt(h);").simulate(stop_time=2 * np.log(2) - 1, rtol=1e-9)
    assert result["h"][-1] == pytest.approx(0.25)


def test_tiny_states_are_integrated_at_their_own_size():
    result = load("Real q(fixed = true); Real i(fixed = true);", "der(q) = i; der(i) = 1e-9 - q;").simulate(
        stop_time=20
    )
    assert result["q"][-1] == pytest.approx(1e-9 * (1 - np.cos(20)), rel=1e-4, abs=0)


def test_an_input_without_a_value_warns():
    with pytest.warns(eqdsl.EqdslWarning, match="'u' has no value"):
        load("input Real u; Real y;", "y = u;").simulate()


def test_a_discrete_variable_cannot_follow_time():
    with pytest.raises(eqdsl.EqdslError, match="'y'|discrete"):
        load("discrete Real y;", "2*y = time;").simulate()


@pytest.mark.filterwarnings("ignore:(?s).*singular")
@pytest.mark.parametrize("delay", [0, 1])
def test_a_quadratic_flow_law_starts_from_rest_and_reverses(delay):
    model = load(
        "Real m; Real x(fixed = true);",
        f"m*abs(m) = max(time - {delay}, 0)*(2 + {delay} - time); der(x) = m*abs(m);",
    )
    result = model.simulate(stop_time=3 + delay)
    assert (result["m"][-1], result["x"][-1]) == pytest.approx((-np.sqrt(3), 0), abs=1e-5)


def test_a_temperature_that_is_implicit_in_its_enthalpy_passes_a_kink():
    model = load("Real h(fixed = true); Real T;", "der(h) = 1; h = T + 70*max(0, min(T - 1, 0.1));")
    result = model.simulate(stop_time=10)
    assert result["T"] == pytest.approx(np.interp(result.time, [0, 1, 8.1, 10], [0, 1, 1.1, 3]), abs=1e-5)


def test_a_tank_that_drains_past_empty():
    assert (
        "t = 2 s: sqrt of a negative"
        in failure("Real h(start = 1, fixed = true);", "der(h) = -sqrt(h);", stop_time=4)[0]
    )


def test_friction_that_switches_without_events():
    message, reached = failure("Real v(start = 1, fixed = true);", "der(v) = -sign(v);")
    assert "steps became too small; 'v'" in message
    assert reached.time[-1] == pytest.approx(1, abs=1e-3)


@pytest.mark.parametrize("root", ["sqrt(h)", "h^0.5"])
def test_a_branch_may_guard_a_root(root):
    model = load(
        LEVEL + "Real z[2];",
        f"der(h) = -1; der(y) = if h > 0 then {root} else 0; z = if h <= 0 then {{0, 0}} else sqrt({{h, 4*h}});",
    )
    assert model.simulate(stop_time=2, rtol=1e-9)["y"][-1] == pytest.approx(2 / 3)
    assert "t = 1 s:" in failure(LEVEL, f"der(h) = -1; y = if h > -5 then {root} else 0;")[0]


def test_warnings_that_are_left_out_are_counted():
    checks = "\n".join(f'assert(time < 0.5, "check {n}", AssertionLevel.warning);' for n in range(13))
    with pytest.warns(eqdsl.EqdslWarning) as caught:
        eqdsl.loads(f"model M Real x = time; equation\n{checks}\nend M;").simulate(1)
    assert "checks fail at 3 more" in str(caught[-1].message)

import numpy as np
import pytest

import eqdsl

pytestmark = pytest.mark.parametrize("intervals", [1, 70])


def run(declarations, equations, intervals, stop_time=10, **options):
    model = eqdsl.loads(f"model M\n{declarations}\nequation\n{equations}\nend M;")
    return model.simulate(stop_time=stop_time, intervals=intervals, **{"rtol": 1e-9} | options)


X = "Real x(start = 0, fixed = true);"
CLOCK = "Real c(start = 0, fixed = true);"
COUNT = "Integer n(start = 0, fixed = true);"


@pytest.mark.parametrize(
    ("condition", "width"),
    [
        ("time > 3.33 and time < 3.33 + 1e-7", 1e-7),
        ("c > 3.33 and c < 3.33 + 1e-4", 1e-4),
        ("abs(time - 3.33) < 5e-5", 1e-4),
        ("(c - 3.33)^2 < 1e-6", 2e-3),
        ("sin(time/4) > 0.999999", 8 * np.arccos(0.999999)),
        ("mod(time, 2.5) > 2.4999", 4e-4),
    ],
)
def test_a_short_pulse_on_a_quiet_state(condition, width, intervals):
    result = run(X + CLOCK, f"der(c) = 1; der(x) = if {condition} then 1 else 0;", intervals, rtol=1e-6)
    assert result["x"][-1] == pytest.approx(width, rel=1e-4)


def test_a_smooth_pulse_in_time(intervals):
    result = run(X, "der(x) = exp(-((time - 7.3)/0.02)^2);", intervals)
    assert result["x"][-1] == pytest.approx(0.02 * np.sqrt(np.pi), rel=1e-7)


def test_simultaneous_events_all_fire(intervals):
    whens = "".join(
        f"when {c} then n[{i + 1}] = pre(n[{i + 1}]) + 1; end when;"
        for i, c in enumerate(["x > 1", "c >= 1", "time >= 1"])
    )
    result = run(X + CLOCK + "Integer n[3](each fixed = true);", "der(x) = 1; der(c) = 1;" + whens, intervals)
    assert result["n"][-1].tolist() == [1, 1, 1]


def test_a_guard_that_starts_on_its_threshold(intervals):
    result = run(X + CLOCK, "der(c) = 1; der(x) = if c > 0 then 2 else 0;", intervals)
    assert result["x"][-1] == pytest.approx(20)


def test_both_sides_of_an_event_are_kept(intervals):
    result = run(X, "der(x) = 1; when x > 4 then reinit(x, 0); end when;", intervals)
    assert result.event_times == pytest.approx([4, 8])
    assert result["x"][result.time == result.event_times[0]] == pytest.approx([4, 0])


def test_a_bounce_is_one_event(intervals):
    declarations = "Real h(start = 1, fixed = true); Real v(fixed = true);"
    result = run(
        declarations,
        "der(h) = v; der(v) = -2; when h < 0 then reinit(v, -0.5*pre(v)); end when;",
        intervals,
        2.6,
    )
    assert result.event_times == pytest.approx([1, 2, 2.5])


def test_a_ball_that_is_given_a_state_of_rest(intervals):
    result = run(
        "Real h(start = 1, fixed = true); Real v(fixed = true); Boolean flying(start = true, fixed = true);"
        "Boolean impact; Real v_new(fixed = true);",
        """impact = h <= 0; der(h) = v; der(v) = if flying then -9.81 else 0;
        when {h <= 0 and v <= 0, impact} then
          v_new = if edge(impact) then -0.7*pre(v) else 0; flying = v_new > 0; reinit(v, v_new);
        end when;""",
        intervals,
    )
    assert result["h"][-1] == pytest.approx(0, abs=1e-8)
    assert result["flying"][-1] == 0


def test_a_sampled_recurrence_with_no_states(intervals):
    result = run("Real y(start = 1, fixed = true);", "when sample(0, 0.1) then y = 0.9*pre(y); end when;", intervals, 1)
    assert result["y"][-1] == pytest.approx(0.9**11, rel=1e-14)
    assert result.event_times == pytest.approx(np.arange(11) / 10)


def test_samples_at_different_rates_coincide(intervals):
    equations = "when sample(0, 0.1) and sample(0, 0.3) then n = pre(n) + 1; end when;"
    assert run(COUNT, equations, intervals, 3.05)["n"][-1] == 11


def test_one_event_sets_off_the_next_at_once(intervals):
    equations = """when time > 1 then a = true; end when; when pre(a) then b = true; end when;
        when b then t = time; elsewhen time > 5 then t = -pre(t); end when;"""
    result = run("Boolean a(fixed = true); Boolean b(fixed = true); Real t(fixed = true);", equations, intervals)
    assert result.event_times.tolist() == [1, 5]
    assert result["t"][-1] == -1


def test_a_condition_reads_what_its_own_clause_sets(intervals):
    equations = "when time >= next then next = 2*pre(next); n = pre(n) + 1; end when;"
    assert run(COUNT + "Real next(start = 1, fixed = true);", equations, intervals)["n"][-1] == 4


def test_a_thermostat_switches_at_the_closed_form_times(intervals):
    result = run(
        "Real T(start = 20, fixed = true); Boolean on(start = true, fixed = true);",
        "der(T) = (if on then 30 else 10) - T; on = T < 19 or pre(on) and T < 21;",
        intervals,
        1,
    )
    assert result.event_times[0] == pytest.approx(np.log(10 / 9))
    switches = result.time[np.flatnonzero(np.diff(result["on"]))]
    assert np.diff(switches) == pytest.approx(np.log(11 / 9))


def test_a_condition_on_a_signal_that_jumps_without_an_event(intervals):
    equations = "y = noEvent(if time < 3.3 then -time else 1); when y > 0.5 then t = time; end when;"
    assert run("Real y; Real t(fixed = true);", equations, intervals)["t"][-1] == pytest.approx(3.3, abs=1e-12)


def test_a_steep_ideal_diode_never_conducts_backwards(intervals):
    equations = "off = s < 0; v = if off then s else 0; i = if off then 0 else s; 10*sin(6*time) = v + 1e-6*i;"
    result = run("Real s; Real v; Real i; Boolean off;", equations, intervals)
    assert result["v"] == pytest.approx(np.minimum(10 * np.sin(6 * result.time), 0), abs=1e-7)


@pytest.mark.parametrize("level", [0, 600])
def test_a_sliding_mode_is_named(level, intervals):
    with pytest.raises(eqdsl.EqdslError, match=f"chatter at t = 1[.0-9]* s: the condition 'x > {level}'"):
        run(
            f"Real x(start = {level + 1}, fixed = true);",
            f"der(x) = if x > {level} then -1 else 1;",
            intervals,
        )


def test_an_event_that_undoes_itself_is_named(intervals):
    with pytest.raises(eqdsl.EqdslError, match="'y > 0'.* keeps changing"):
        run("Real y;", "y = if y > 0 and time > 1 then -1 else 1;", intervals)


@pytest.mark.parametrize(
    "clause", ['when x > 2 then terminate("full"); end when;', 'if x > 2 then terminate("full"); end if;']
)
def test_terminate(clause, intervals):
    result = run(X, "der(x) = 1;" + clause, intervals)
    assert (result.terminated, result.time[-1], result["x"][-1]) == (
        "full",
        pytest.approx(2),
        pytest.approx(2),
    )


def test_initial_and_terminal(intervals):
    equations = "der(x) = 1; when initial() then a = x + 5; end when; when terminal() then b = x; end when;"
    result = run(X + "Real a; Real b(fixed = true);", equations, intervals)
    assert (result["a"][0], result["b"][-1]) == pytest.approx((5, 10))


def test_a_table_drives_an_input_through_ramps_and_steps(intervals):
    table = {"time": [0, 2, 5, 5, 5.001, 5.001, 10], "u": [0, 2, 2, 1000, 1000, 0, 0]}
    result = run("input Real u;" + X + "Real y;", "der(x) = u; y^3 + y = u;", intervals, inputs=table)
    assert result["x"][-1] == pytest.approx(2 + 6 + 1)
    assert result.event_times.tolist() == [5, 5.001]
    assert result["y"] ** 3 + result["y"] == pytest.approx(result["u"], abs=1e-6)


def test_the_derivative_of_an_input_is_its_slope(intervals):
    result = run("input Real u; Real y;", "y = der(u);", intervals, inputs={"time": [0, 4, 10], "u": [0, 8, 5]})
    assert result["y"][result.time == 4].tolist() == [2, -0.5]


@pytest.mark.parametrize("solver", ["cvodes", "idas"])
def test_bdf_takes_events_of_every_kind(solver, intervals):
    equations = "der(x) = u + (if x < 1 then 1 else 2) + (if time > 8 then 5 else 0);"
    table = {"time": [0, 4, 4, 6, 10], "u": [0, 0, 3, 1, 1]}
    result = run("input Real u;" + X, equations, intervals, solver=solver, inputs=table)
    assert result.solver == solver
    assert result.event_times == pytest.approx([1, 4, 8])
    assert result["x"][-1] == pytest.approx(19 + 10 + 8)


@pytest.mark.parametrize("wrap", ["", "noEvent"])
def test_a_trigger_with_positive_feedback_jumps_at_its_thresholds(wrap, intervals):
    equations = f"u = 1e4*(y/2 - sin(time)); y = {wrap}(if u > 1 then 1 elseif u < -1 then -1 else u); der(x) = y;"
    result = run(X + "Real u(start = 5e3); Real y(start = 1);", equations, intervals, 5, rtol=1e-7)
    assert result["x"][-1] == pytest.approx(5 - 2 * np.pi, abs=1e-4)

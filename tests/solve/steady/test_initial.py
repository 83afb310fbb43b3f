"""Runs that start from a steady state, or from an earlier result."""

import json

import numpy as np
import pytest
from pytest import approx

import eqdsl
from eqdsl import EqdslError, EqdslWarning

pytestmark = pytest.mark.filterwarnings("error::eqdsl.EqdslWarning")

ROOM = """
model Room
  parameter Real high = 21, period = 0.5;
  parameter Real T0(fixed = false);
  Real T(start = 20, fixed = true), q(start = 1);
  Boolean on(start = true, fixed = true), late;
  Integer switches(start = 0, fixed = true), ticks(start = 0, fixed = true), starts(start = 0, fixed = true);
  Integer steps(start = 0, fixed = true), whole = integer(3*T);
  discrete Real held(start = 0, fixed = true);
  Real sum(start = 0, fixed = true);
initial equation
  T0 = T + 1;
equation
  q^3 + q = if on then 10 else 0;
  der(T) = 3*q - 0.2*T;
  der(sum) = held + T0 + whole;
  late = time >= 2;
  when T > high then on = false; elsewhen T < 19 then on = true; end when;
  when change(on) then switches = pre(switches) + 1; end when;
  when sample(0, period) then held = T; ticks = pre(ticks) + 1; end when;
  when initial() then starts = pre(starts) + 1; end when;
  when late then steps = pre(steps) + 1; reinit(sum, 0); end when;
end Room;
"""
PENDULUM = """
model Pendulum
  Real x(start = 0.8, fixed = true), y(start = 0.6), u(fixed = true), v, F;
equation
  der(x) = u; der(y) = v; der(u) = -F*x; der(v) = -F*y - 9.81; x^2 + y^2 = 1;
end Pendulum;
"""
BALL = """
model Ball
  Real h(start = 1, fixed = true);
equation
  der(der(h)) = -9.81;
  when h < 0 then reinit(h, 1); end when;
end Ball;
"""
TANK = """
model Tank
  parameter Real k = 1;
  input Real u = 2;
  Real h(start = 0.1, fixed = true), q;
equation
  der(h) = u - q;
  q = k*sqrt(h);
end Tank;
"""


@pytest.fixture(scope="module")
def room():
    return eqdsl.loads(ROOM)


@pytest.mark.parametrize("middle", [0.3, 1.5, 2, 2.2])
def test_a_run_in_two_halves_equals_the_whole(room, middle, tmp_path):
    whole = room.simulate(4, rtol=1e-9)
    first = room.simulate(middle, rtol=1e-9)
    (tmp_path / "first.json").write_text(json.dumps(first.to_json()))
    for initial in (first, tmp_path / "first.json"):
        second = room.simulate(4, rtol=1e-9, initial=initial)
        assert second.time[0] == middle
        assert second.values == approx(whole.values, rel=1e-6)
        assert [*first.event_times, *second.event_times] == approx(whole.event_times.tolist())


@pytest.mark.parametrize("text", [PENDULUM, BALL], ids=["pendulum", "ball"])
def test_so_it_does_with_constraints_and_with_states_that_have_no_name(text):
    model = eqdsl.loads(text)
    second = model.simulate(1.1, rtol=1e-9, initial=model.simulate(0.6, rtol=1e-9))
    assert second.values == approx(model.simulate(1.1, rtol=1e-9).values, rel=1e-5)


def test_a_file_gives_the_derivatives_that_its_variables_determine(tmp_path):
    path = tmp_path / "first.json"
    pendulum = eqdsl.loads(PENDULUM)
    path.write_text(json.dumps(pendulum.simulate(0.6, rtol=1e-9).to_json()))
    end = pendulum.simulate(1.1, rtol=1e-9, initial=path).values
    assert end == approx(pendulum.simulate(1.1, rtol=1e-9).values, rel=1e-5)
    assert (end["u"] ** 2 + end["v"] ** 2) / 2 == approx(9.81 * (0.6 - end["y"]), rel=1e-6)

    path.write_text(json.dumps({"time": 1, "values": {"h": 1}}))
    with pytest.raises(EqdslError, match=r"(?s)lacks der\(h\).*declare one for it"):
        eqdsl.loads(BALL).simulate(2, initial=path)


@pytest.mark.parametrize(
    ("heat", "table", "first"),
    [("u", [1, 3, 3], 1), ("if time > 0 then 3 else u", [1, 1, 1], 1), ("if time < 0 then u else 3", [1, 1, 1], 3)],
)
def test_a_step_at_the_start_time_acts_on_a_steady_start(heat, table, first):
    model = eqdsl.loads(
        f"model M input Real u; Real T, Q; equation Q^3 + Q = ({heat})^3 + ({heat}); der(T) = Q - T; end M;"
    )
    run = model.simulate(initial="steady", inputs={"time": [0, 0, 1], "u": table}, rtol=1e-8)
    assert run["T"] == approx(3 + (first - 3) * np.exp(-run.time), rel=1e-6)


def test_a_condition_that_a_new_parameter_makes_true_fires_at_once(room):
    second = room.simulate(0.3, initial=room.simulate(0.2), parameters={"high": 20})
    assert (second.event_times[0], second["on"][-1]) == (0.2, 0)


def test_a_steady_start_is_at_rest_for_the_first_inputs():
    run = eqdsl.loads(TANK).simulate(initial="steady", inputs={"time": [0, 1, 1, 200], "u": [3, 3, 1, 1]})
    assert run["h"][run.time <= 1] == approx(9) and run["h"][-1] == approx(1, rel=1e-5)
    assert not run.assumed


def test_a_step_response_from_a_steady_state_in_a_file(command, tmp_path):
    (tmp_path / "Tank.eqm").write_text(TANK)
    command("steady", "Tank.eqm", "-o", "rest.json")
    outcome = command("simulate", "Tank.eqm", "--initial", "rest.json", "--set", "u=0", "--stop-time", 2, "--json")
    assert (outcome.json["values"]["h"], outcome.err) == (approx(1, rel=1e-5), "")


def test_each_point_of_a_sweep_starts_from_its_own_steady_state():
    sweep = eqdsl.loads(TANK).sweep({"k": [1, 2]}, initial="steady", select="min(h)")
    assert sweep["min(h)"] == approx(np.array([4, 1]))


def test_a_parameter_that_was_set_only_for_the_first_run_is_named():
    model = eqdsl.loads(TANK)
    with pytest.warns(EqdslWarning, match="'k' is 2 in the steady state, but 1 in this run"):
        model.simulate(initial=model.steady(parameters={"k": 2}))


def test_a_result_of_another_model_says_which_names_differ(room):
    tank = eqdsl.loads(TANK)
    with pytest.raises(EqdslError, match="lacks h, which Tank needs.*it has high, period"):
        tank.simulate(5, initial=room.simulate(1))
    with pytest.warns(EqdslWarning, match="another model: it has flow_out, which Tank does not, and lacks q"):
        tank.simulate(initial=eqdsl.loads(TANK.replace(" q", " flow_out")).steady())


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("time,h\n0,1", "not JSON"),
        ("[1]", 'no "values"'),
        ('{"time": "noon", "values": {"h": 1}}', "not a number"),
        ('{"values": {"h": null}}', "lacks h"),
    ],
)
def test_a_file_that_will_not_do(tmp_path, text, cause):
    (tmp_path / "start.json").write_text(text)
    with pytest.raises(EqdslError, match=cause):
        eqdsl.loads(TANK).simulate(initial=tmp_path / "start.json")

import math

import numpy as np
import pytest

import eqdsl
from eqdsl.base.diagnostics import EqdslError, EqdslWarning, Interrupted
from eqdsl.export.native import simulator_for
from eqdsl.solve.settings import Settings

SUPPLY = """
model Supply "An air supply that lags behind the load"
  parameter Real tau = 2;
  input Real I = 100;
  input Boolean purge = false;
  Real air(start = 200, fixed = true);
  Real ratio = air/I;
  Real charge(start = 0, fixed = true);
  Integer purges(start = 0, fixed = true);
equation
  tau*der(air) = 2*I - air;
  der(charge) = I;
  when edge(purge) then
    purges = pre(purges) + 1;
  end when;
  assert(ratio > 1.2, "oxygen starvation", AssertionLevel.warning);
end Supply;
"""


@pytest.fixture(scope="module")
def supply():
    return eqdsl.loads(SUPPLY)


@pytest.mark.parametrize("name", ["Ball", "Sampled", "Heater"])
def test_the_result_is_that_of_the_default_solver(load, name):
    native, default = (load(name).simulate(2.1, intervals=7, rtol=1e-9, solver=solver) for solver in ("native", None))
    assert native.solver == "native"
    assert native.time == pytest.approx(default.time, abs=1e-7)
    assert [event.spans for event in native.events] == [event.spans for event in default.events]
    for variable in default.names:
        assert native[variable] == pytest.approx(default[variable], rel=1e-6, abs=1e-6), variable


def test_a_spike_between_outputs_reaches_extremes_and_asserts(supply):
    """The load steps to 300 for 2 s, so the ratio is lowest at once, and the air is highest at the end of it."""
    inputs = {"time": [0, 901, 901, 903, 903, 1800], "I": [100, 100, 300, 300, 100, 200], "purge": [0, 1, 1, 0, 0, 0]}
    with pytest.warns(EqdslWarning, match=r"oxygen starvation \(from t = 901 s\)"):
        result = supply.simulate(inputs=inputs, intervals=2, solver="native")
    charge = 901 * 100 + 2 * 300 + 897 * 150
    expected = {"min(ratio)": 2 / 3, "max(air)": 600 - 400 / math.e, "integral(I)": charge, "mean(I)": charge / 1800}
    assert {name: result[name] for name in expected} == pytest.approx(expected, rel=1e-5)
    assert (result["charge"][-1], result["purges"][-1]) == pytest.approx((charge, 1))
    assert list(result.event_times) == [901, 903]


def test_a_sweep_reuses_the_compiled_code(supply, monkeypatch):
    supply.simulate(solver="native")
    monkeypatch.setenv("CC", "no-such-compiler")
    sweep = supply.sweep({"tau": [1, 2, 4]}, stop_time=2, solver="native", parameters={"I": 50}, select=["air"])
    assert sweep["air"] == pytest.approx(100 + 100 * np.exp(-2 / np.array([1, 2, 4])), rel=1e-5)


@pytest.mark.parametrize(
    ("change", "reached", "text"),
    [
        ({"limit": 0.55}, 0.55, "x is too large"),
        ({"slide": 0.55}, 0.55, "events chatter"),
        ({"root": 0.55}, 0.55, "fails at t = 0.55"),
        ({"burst": 1.8}, 1 / 1.8, "runs away"),
    ],
)
def test_a_failure_is_explained_and_keeps_what_was_reached(load, change, reached, text):
    with pytest.raises(EqdslError, match=text) as caught:
        load("Endings").simulate(1, solver="native", parameters=change)
    assert caught.value.result.time[-1] == pytest.approx(reached, abs=1e-4)


def test_terminate_ends_the_run(load):
    result = load("Endings").simulate(1, solver="native", parameters={"stop": 0.55})
    assert (result.terminated, result.time[-1]) == ("far enough", pytest.approx(0.55))


def test_a_loop_whose_branch_ends_jumps_with_a_warning():
    """The lower branch of y^3 - 3y = u ends at u = 2."""
    model = eqdsl.loads("model Fold Real y(start = -2); equation y^3 - 3*y = time - 2; end Fold;")
    with pytest.warns(EqdslWarning, match="'y' ends at t = 4 s"):
        result = model.simulate(20, intervals=10, solver="native")
    assert result["y"][[1, -1]] == pytest.approx([-math.sqrt(3), 3])


SWING = """
model Swing
  Real x(start = 1, fixed = true), v(start = 0, fixed = true);
equation
  der(x) = v;
  der(v) = -x;
end Swing;
"""


@pytest.fixture(scope="module")
def swing():
    return eqdsl.loads(SWING)


def test_ctrl_c_keeps_what_was_reached(swing):
    def interrupt(share):
        raise KeyboardInterrupt

    settings = Settings(stop_time=1e5, solver="native")
    with pytest.raises(Interrupted) as caught:
        simulator_for(settings)(swing._case(None), settings, None, interrupt)
    assert 0 < caught.value.result.history.outputs.time[-1] < 1e5


def test_the_step_limit_is_named(swing, monkeypatch):
    monkeypatch.setenv("EQDSL_MAX_STEPS", "50")
    with pytest.raises(EqdslError, match="EQDSL_MAX_STEPS"):
        swing.simulate(1e5, solver="native")


def test_without_a_compiler_it_says_so(monkeypatch):
    monkeypatch.setenv("CC", "no-such-compiler")
    with pytest.raises(EqdslError, match="the solver native needs a C compiler"):
        eqdsl.loads(SWING).simulate(solver="native")


def test_compiled_code_comes_from_the_cache(tmp_path, monkeypatch, caplog):
    monkeypatch.setenv("EQDSL_CACHE", str(tmp_path))
    caplog.set_level("INFO", "eqdsl")
    for stop_time in (1, 2):
        result = eqdsl.loads(SWING).simulate(stop_time, solver="native")
        assert result["x"][-1] == pytest.approx(math.cos(stop_time), rel=1e-5)
    assert caplog.text.count("compiling C") == 1

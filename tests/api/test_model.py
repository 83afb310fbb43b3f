"""The Python API, on models with closed-form answers."""

import subprocess
import sys

import casadi
import numpy as np
import pytest
from pytest import approx

import eqdsl

TANKS = """
model Tanks
  parameter Integer n = 3;
  parameter Real level(unit = "m", displayUnit = "mm") = 2 "Where all levels end";
  parameter Real k[n](each unit = "1/s") = {i for i in 1:n};
  parameter Boolean open = true;
  Real h[n](each unit = "m", each displayUnit = "mm", each start = 0, each fixed = true) "Level";
  Real first(unit = "m") = h[1];
  Boolean high = h[1] > level/2;
equation
  der(h) = k.*(fill(level, n) - h);
end Tanks;
"""


@pytest.fixture(scope="module")
def tanks():
    return eqdsl.loads(TANKS)


@pytest.fixture(scope="module")
def result(tanks):
    return tanks.simulate(stop_time=1, intervals=4, rtol=1e-9)


def test_import_is_cheap():
    code = "import sys, eqdsl; print(*sys.modules)"
    loaded = set(subprocess.check_output([sys.executable, "-c", code], text=True).split())
    assert not loaded & {"numpy", "casadi", "sympy", "lark", "rich", "matplotlib", "typer"}


def test_arrays_aliases_and_parameters_by_name(result):
    exact = 2 * (1 - np.exp(-np.outer(result.time, [1, 2, 3])))
    assert result["h"] == approx(exact, abs=1e-7)
    assert result["h[2]"] == approx(exact[:, 1], abs=1e-7)
    assert result["first"] == approx(exact[:, 0], abs=1e-7)
    assert result["level"].tolist() == [2] * len(result.time)
    assert "h[3]" in result and "h[4]" not in result


def test_an_event_has_both_sides(result):
    assert result.event_times == approx([np.log(2)], rel=1e-7)
    assert result["high"][result.time == result.event_times[0]].tolist() == [0, 1]
    assert result.time[result.on_grid].tolist() == [0, 0.25, 0.5, 0.75, 1]


def test_values_keep_their_types(result):
    assert [(v, type(v)) for v in map(result.values.get, ("n", "high", "level"))] == [
        (3, int),
        (True, bool),
        (2, float),
    ]


def test_an_unknown_name_gets_a_suggestion(tanks, result):
    with pytest.raises(eqdsl.EqdslError, match="did you mean 'first'"):
        result["frist"]
    with pytest.raises(eqdsl.EqdslError, match="did you mean 'first'"):
        tanks.steady(select="frist")


def test_tables_use_display_units_and_data_uses_si(tanks, result):
    assert ["h[1]", "2000", "mm", "Level"] in [line.split() for line in str(tanks.steady()).splitlines()]
    assert "<table>" in result._repr_html_()
    frame = result.to_pandas()
    assert frame.columns[0] == "time" and frame["h[1]"].iloc[-1] == approx(2 * (1 - np.exp(-1)))


def test_a_large_model_has_a_short_table_and_a_readable_plot(tanks):
    result = tanks.simulate(stop_time=0.01, intervals=2, parameters={"n": 500})
    assert len(str(result).splitlines()) < 20 and "h[500]" in str(result)
    assert all(len(ax.lines) <= 10 for ax in result.plot().axes)


def test_parameters_last_for_one_call(tanks):
    assert tanks.steady(parameters={"level": "50 cm", "n": 2})["h"] == approx([0.5, 0.5])
    assert tanks.steady()["h"] == approx([2, 2, 2])
    assert tanks.parameters["k[3]"] == 3


def test_check_and_explain(tanks):
    assert tanks.check().to_json() == {"equations": 5, "states": 3, "index": tanks.explain().index}
    assert len(tanks.explain().states) == 3


def test_functions_work_inside_opti():
    model = eqdsl.loads("model M parameter Real a = 1, b = 1; Real x(fixed = true); equation der(x) = a - b*x; end M;")
    opti = casadi.Opti()
    b = opti.variable()
    opti.set_initial(b, 1)
    opti.minimize((model.steady_function(["a", "b"], "x")(casadi.vertcat(3, b)) - 2) ** 2)
    opti.solver("ipopt", {"print_time": False}, {"print_level": 0, "sb": "yes"})
    assert opti.solve().value(b) == approx(1.5)
    path = model.trajectory_function("b", "x", stop_time=1, intervals=2, rtol=1e-9)(2).full()
    assert path == approx((1 - np.exp([[0, -1, -2]])) / 2, abs=1e-7)


@pytest.mark.parametrize(
    ("names", "cause"), [("first", "not a parameter"), ("n", "structural"), (["k", "k[1]"], "twice")]
)
def test_functions_refuse_what_cannot_be_an_argument(tanks, names, cause):
    with pytest.raises(eqdsl.EqdslError, match=cause):
        tanks.steady_function(names, "h")


def test_output_size_is_limited(result, monkeypatch, tmp_path):
    monkeypatch.setenv("EQDSL_MAX_OUTPUT_SIZE", "20")
    with pytest.raises(eqdsl.EqdslError, match="EQDSL_MAX_OUTPUT_SIZE"):
        result.write_csv(tmp_path / "all.csv")
    assert not list(tmp_path.iterdir())


def test_examples_keep_edits_and_restore_what_is_missing(tmp_path):
    edited, removed, *_ = eqdsl.examples(tmp_path)
    edited.write_text("mine")
    removed.unlink()
    with pytest.warns(eqdsl.EqdslWarning, match=edited.name):
        assert eqdsl.examples(tmp_path) == [removed]
    assert edited.read_text() == "mine" and removed.exists()

"""Sweeps over the rows of a table and over distributions."""

import shutil

import numpy as np
import pytest
from pytest import approx

import eqdsl
from eqdsl import EqdslError, EqdslWarning

WALL = """
model Wall
  type Side = enumeration(north, south);
  parameter Real G(unit = "W/K") = 2;
  parameter Real T_out(unit = "K", displayUnit = "degC") = 270;
  parameter Boolean insulated = false;
  parameter Side side = Side.north;
  parameter Real tau(unit = "s") = 1;
  parameter Integer n = 1;
  output Real Q(unit = "W") = n*G*(T - T_out)*(if insulated then 0.5 else 1)*(if side == Side.south then 0.1 else 1);
  Real T(unit = "K", start = 300, fixed = true);
equation
  tau*der(T) = 290 - T;
end Wall;
"""
Z95 = 1.644854


@pytest.fixture(scope="module")
def wall():
    return eqdsl.loads(WALL)


def test_a_table_gives_a_point_for_each_row(command, tmp_path):
    (tmp_path / "Wall.eqm").write_text(WALL)
    rows = ["case,Outside [degC],G,insulated,side", "winter,-3.15,2,false,north", "spring,6.85,4,true,south"]
    (tmp_path / "days.csv").write_text("\n".join(rows))
    outcome = command("sweep", "Wall.eqm", "--steady", "--points", "days.csv", "--column", "Outside=T_out", "--json")
    assert [point["values"]["Q"] for point in outcome.json["points"]] == approx([40, 2])
    assert outcome.json["statistics"]["Q"]["mean"] == approx(21) and "'case'" in outcome.err


def test_a_list_of_dicts_crossed_with_a_grid(wall):
    sweep = wall.sweep({"n": [1, 3]}, points=[{"G": 1, "T_out": "6.85 degC"}, {"G": 2, "T_out": 260}], steady=True)
    assert sweep["Q"] == approx(np.array([[10, 60], [30, 180]]))
    assert [each["statistics"]["Q"]["mean"] for each in sweep.to_json()["grid"]] == approx([35, 105])
    assert len(sweep.plot().axes[0].collections) == 1


@pytest.mark.parametrize(
    ("vary", "mean", "std", "p95"),
    [
        ({"T_out": "normal(-3.15 degC, 2 degC)"}, 40, 4, 40 + 4 * Z95),
        ({"G": "uniform(1, 3)"}, 40, 40 / 12**0.5, 58),
        ({"G": "lognormal(2, 1.2)"}, 40 * np.exp(np.log(1.2) ** 2 / 2), 7.477, 40 * 1.2**Z95),
    ],
)
def test_statistics_of_a_stratified_sample(wall, vary, mean, std, p95):
    statistics = wall.sweep(vary, samples=300, steady=True).statistics["Q"]
    assert (statistics["mean"], statistics["p50"]) == approx((mean, 40), rel=2e-3)
    assert (statistics["std"], statistics["p95"]) == approx((std, p95), rel=0.02)


def test_samples_are_independent_and_depend_only_on_the_seed(wall):
    vary = {"G": "uniform(0, 1)", "T_out": "uniform(0, 1)"}
    first, shared, other = (wall.sweep(vary, samples=100, steady=True, **how) for how in ({}, {"jobs": 2}, {"seed": 1}))
    assert first.to_json() == shared.to_json() != other.to_json()
    assert np.sort(np.floor(100 * first["G"])).tolist() == list(range(100))
    assert abs(np.corrcoef(first["G"], first["T_out"])[0, 1]) < 0.3
    assert sum(bar.get_height() for bar in first.plot().axes[0].patches) == 100


def test_results_of_whole_runs(wall):
    sweep = wall.sweep({"G": [1, 2]}, stop_time=2, intervals=1, select=["max(Q)", "integral(Q)", "T"])
    assert sweep["max(Q)"] == approx([30, 60])
    assert sweep["integral(Q)"] == approx(np.array([1, 2]) * (40 + 10 * (1 - np.exp(-2))), rel=1e-5)
    assert "integral(Q) [J]" in str(sweep)


def test_failed_scenarios_are_left_out_and_named():
    model = eqdsl.loads('model M parameter Real a = 1; Real y = a; equation assert(a > 0, "negative"); end M;')
    with pytest.warns(EqdslWarning, match="10 of 20 points failed"):
        sweep = model.sweep({"a": "uniform(-1, 1)"}, samples=20, steady=True)
    assert sweep.statistics["y"]["mean"] == approx(0.5, abs=0.05) and "left out" in str(sweep)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"vary": {"G": "normal(2, 0.1)"}}, "number of samples"),
        ({"vary": {"G": [1]}, "samples": 5}, "nothing to draw"),
        ({"vary": {"G": "normol(2, 1)"}, "samples": 5}, "did you mean 'normal'"),
        ({"vary": {"G": "normal(2, -1)"}, "samples": 5}, "negative"),
        ({"vary": {"G": "lognormal(2, 0.1)"}, "samples": 5}, "1 or more"),
        ({"vary": {"T_out": "normal(20 degC, 2)"}, "samples": 5}, "only one value"),
        ({"vary": {"n": "uniform(1, 5)"}, "samples": 5}, "Integer"),
        ({"points": [{"G": 1}, {"n": 2}]}, "point 1 lacks n"),
        ({"points": {"G": [1, np.nan]}}, "point 2 has no value for 'G'"),
        ({"points": {"G": [1]}, "vary": {"G": [2]}}, "varied twice"),
        ({"vary": {"G": [1]}, "select": "max(Q)"}, "no value at a steady state"),
    ],
)
def test_refusals(wall, arguments, cause):
    with pytest.raises(EqdslError, match=cause):
        wall.sweep(steady=True, **arguments)


@pytest.mark.skipif(not shutil.which("cc"), reason="needs a C compiler")
def test_workers_run_compiled_code(wall):
    sweep = wall.sweep({"tau": [1, 2]}, stop_time=2, solver="native", select=["T", "mean(T)"], jobs=2)
    decay = np.exp([-2, -1])
    assert sweep["T"] == approx(290 + 10 * decay, rel=1e-6)
    assert sweep["mean(T)"] == approx(290 + 5 * np.array([1, 2]) * (1 - decay), rel=1e-6)

"""The plate heat exchanger. Reference values are those of a separate program, not in this repository."""

from pytest import approx
from validation.published import plate_fit, plate_runs
from validation.systems import load, optimize, simulate, steady


def test_the_defaults_are_run_1_with_the_fitted_constants():
    result = steady(load("PlateHeatExchanger"))
    assert {name: result[name] for name in ("K", "n")} == approx(plate_fit().free, rel=1e-3)
    assert 0.7 < result["n"] < 0.9
    assert result["Q"] == approx(371.9e3, rel=2e-3)


def test_predictions_agree_with_the_reference_values():
    assert [result["U"] / run["U"] for run, result in plate_runs()] == approx([1, 1, 0.988, 0.948], abs=3e-3)


def test_the_hot_duty_equals_the_cold_duty():
    for _, result in plate_runs():
        assert -result["hot.Q"] == approx(result["cold.Q"], rel=1e-6)


def test_the_duty_converges_at_second_order():
    coarse, default, fine = (steady(load("PlateHeatExchanger", N=n))["Q"] for n in (5, 10, 20))
    assert (default - coarse) / (fine - default) == approx(4, rel=0.1)
    assert default == approx(fine, rel=1e-3)


def test_the_transient_settles_on_the_steady_state():
    model = load("PlateHeatExchanger")
    assert simulate(model, 5)["Q"][-1] == approx(steady(model)["Q"], rel=1e-5)


def test_the_cheapest_plate_count_relaxed_then_rounded():
    relaxed = optimize(load("CheapestExchanger"))
    assert 15 < relaxed.free["n_plates"] < 17
    rounded = {n: optimize(load("CheapestExchanger", relaxed=False), n_plates=n) for n in (15, 17, 19)}
    assert {n: best.objective for n, best in rounded.items()} == approx({15: 1.259, 17: 1.253, 19: 1.299}, rel=0.02)
    assert relaxed.objective < min(best.objective for best in rounded.values())
    assert 3600 * rounded[17].free["V_cold"] == approx(15.26, rel=0.02)

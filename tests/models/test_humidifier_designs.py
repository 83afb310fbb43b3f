"""The design problems of the humidifier."""

import numpy as np
import pytest
from pytest import approx
from validation.systems import load, optimize, steady


@pytest.mark.parametrize(
    "start",
    [
        {},
        {"D_tube": 0.03, "D_shell": 0.12, "porosity": 0.87},
        {"D_tube": 0.075, "D_shell": 0.095, "porosity": 0.965},
    ],
    ids=str,
)
def test_the_smallest_shell_from_three_starts(start):
    best = optimize(load("SmallestShell"), **start)
    assert best.free == approx({"D_shell": 0.10194, "D_tube": 0.05931, "porosity": 0.9561}, rel=5e-3)
    assert (best["m_transfer"], best["dp_shell"]) == approx((1.35e-3, 1000), rel=1e-5)
    assert best["dp_tube"] == approx(2615, rel=0.02)


def test_one_shell_serves_three_loads():
    best = optimize(load("ThreeLoads"))
    assert best.objective > optimize(load("SmallestShell")).objective
    margins = []
    for i in (1, 2, 3):
        point = {name: best[f"load[{i}].{name}"] for name in ("m_dry", "m_exhaust", "p_dry", "p_exhaust", "T_exhaust")}
        alone = steady(load("FoamHumidifier"), **best.free, **point)
        water = alone["m_transfer"] / best[f"m_required[{i}]"]
        margins.append(min(water - 1, 1 - alone["dp_tube"] / 3000, 1 - alone["dp_shell"] / 1000))
    assert min(margins) > -1e-5
    assert np.count_nonzero(np.abs(margins) < 1e-5) >= 2


def test_the_front_rises_with_diminishing_returns():
    limits = [500, 1000, 2000, 4000]
    optima = [optimize(load("TransferFront"), dp_allowed=limit) for limit in limits]
    slopes = np.diff([-best.objective for best in optima]) / np.diff(limits)
    assert [best["dp_tube"] + best["dp_shell"] for best in optima] == approx(limits, rel=1e-4)
    assert (slopes > 0).all()
    assert (np.diff(slopes) < 0).all()
    assert steady(load("FoamHumidifier"), **optima[0].free)["m_transfer"] == approx(-optima[0].objective, rel=1e-6)


def test_the_smallest_module_meets_its_duty_and_any_shorter_one_does_not():
    best = optimize(load("SmallestModule", N=5), m_required=1e-3)
    model = load("CounterflowHumidifier", N=5, foam_shell=False)
    result = steady(model, **best.free)
    assert result["m_transfer"] == approx(1e-3, rel=1e-5)
    assert result["dp_tube"] < 3000.1
    assert result["dp_shell"] < 1000.1
    assert steady(model, **best.free | {"L": 0.99 * best.free["L"]})["m_transfer"] < 1e-3


def test_foam_needs_a_wider_shell_for_the_same_duty():
    with_foam = optimize(load("SmallestFoamModule", N=5), m_required=1.1e-3)
    rated = steady(load("CounterflowHumidifier", N=5), **with_foam.free)
    assert rated["dp_shell"] == approx(1000, rel=1e-4)
    assert rated["m_transfer"] > 1.1e-3 * (1 - 1e-6)

    narrower = with_foam.free | {"D_shell": 0.8 * with_foam.free["D_shell"]}
    without_foam = steady(load("CounterflowHumidifier", N=5, foam_shell=False), **narrower)
    assert without_foam["dp_shell"] < 1000
    assert without_foam["m_transfer"] > 1.1e-3

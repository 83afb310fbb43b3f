"""The hydride bed. Reference values are those of a separate program on 12 x 6 powder cells, not in this repository."""

import numpy as np
import pytest
from pytest import approx
from validation.published import ATM, at, filling_time, hydride_run, saturation
from validation.systems import load, optimize, simulate


def test_base_case():
    result = hydride_run(nr=12, nz=6)
    assert at(result, "x_mean", [2, 30, 60, 300, 600]) == approx([0.175, 0.207, 0.242, 0.516, 0.801], abs=0.01)
    assert result["T_max"].max() == approx(400.6, abs=2)
    assert result["powder[1,1].pores.p"][0] == approx(6.131 * ATM, rel=1e-3)
    assert filling_time(nr=12, nz=6) == approx(731, rel=0.03)


def test_the_hydrogen_that_enters_is_held():
    result = hydride_run()
    assert result["M_entered"][1:] == approx(result["M_held"][1:] - result["M_held"][0], rel=1e-3)


def test_the_grid_converges():
    coarse = filling_time(nr=2, nz=1)
    middle = filling_time(nr=6, nz=3)
    default = filling_time(nr=12, nz=6)
    assert abs(default - middle) < 0.5 * abs(middle - coarse)
    assert middle == approx(default, rel=2e-3)


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("pitch_ratio", {0.2: 731, 0.5: 873, 1: 1051, 2: 1377}),
        ("v_oil", {1.5: 651, 1.0: 731, 0.5: 912}),
        ("T_oil", {303.15: 731, 313.15: 832, 323.15: 965, 333.15: 1148}),
        ("p_supply", {20 * ATM: 507, 15 * ATM: 589, 10 * ATM: 731, 7 * ATM: 895}),
        ("depth", {0.010: 382, 0.020: 1185}),
    ],
)
def test_what_slows_the_filling(name, expected):
    times = [filling_time(**{name: value}) for value in expected]
    assert times == approx(list(expected.values()), rel=0.03)
    assert (np.diff(times) > 0).all()


@pytest.mark.parametrize(
    ("changes", "x"),
    [
        ({}, 0.9649),
        ({"v_oil": 0.5}, 0.9649),
        ({"p_supply": 20 * ATM}, 0.9719),
        ({"p_supply": 7 * ATM, "T_oil": 333.15}, 0.9200),
    ],
    ids=str,
)
def test_the_end_state_lies_on_the_plateau(changes, x):
    assert saturation(**changes) == approx(x, abs=1e-4)
    assert simulate(load("HydrideBed", nr=6, nz=3), 2e4, 10, **changes)["x_mean"][-1] == approx(x, abs=1e-3)


def test_a_burst_that_depends_on_pressure_precedes_the_slow_uptake():
    def gain_in_two_seconds(atm, start):
        run = hydride_run(p_supply=atm * ATM)
        return at(run, "x_mean", start + 2) - at(run, "x_mean", start)

    burst = gain_in_two_seconds(15, start=0)
    assert burst > 10 * gain_in_two_seconds(15, start=8)
    assert burst > 3 * gain_in_two_seconds(7, start=0)


def test_the_best_fin_pitch():
    best = optimize(load("BestFinPitch", nr=3, nz=2))
    assert 0.18 < best.free["pitch_ratio"] < 0.38
    assert -best.objective == approx(0.554, rel=0.02)

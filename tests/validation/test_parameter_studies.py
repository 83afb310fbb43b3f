"""The trends of Jang (2017). Spot values are those of a separate program, which is not in this repository."""

import numpy as np
import pytest
from pytest import approx
from validation import studies
from validation.studies import at_point, column, study

BOTH = pytest.mark.parametrize("result", ["Q", "m_transfer"])


def curve(name, result, start=-np.inf, stop=np.inf):
    return column([r for value, r in study(name).items() if start <= value <= stop], result)


def rises(values):
    return len(values) > 1 and (np.diff(values) > 0).all()


def falls(values):
    return rises(-values)


def spread(values):
    return np.ptp(values) / values.max()


@pytest.mark.parametrize("name", studies.STUDIES)
def test_every_point_converges_to_a_state_that_conserves_water(name):
    for result in study(name).values():
        gained = result["m_dry"] * (result["tube.W"] - result["tube.W_in"])
        lost = result["m_exhaust"] * (result["shell.W_in"] - result["shell.W"])
        assert gained == approx(result["m_transfer"], rel=1e-6)
        assert lost == approx(result["m_transfer"], rel=1e-6)


@pytest.mark.parametrize(("point", "q", "m"), [("A", 3822, 4.451e-3), ("B", 166.3, 0.508e-3)])
def test_operating_points(point, q, m):
    assert (at_point(point)["Q"], at_point(point)["m_transfer"]) == approx((q, m), rel=5e-3)


@pytest.mark.parametrize(
    ("name", "result", "expected"),
    [
        ("porosity", "Q", {0.8: 4134, 0.96: 3698, 0.98: 2316}),
        ("d_pore", "Q", {1e-5: 1650, 1e-3: 3694, 1: 4228}),
        ("m_dry", "m_transfer", {0.1: 4.45e-3, 0.2: 3.97e-3, 0.5: 4.16e-3}),
        ("T_dry", "m_transfer", {275: 4.16e-3, 300: 4.44e-3, 330: 3.10e-3}),
    ],
)
def test_spot_values(name, result, expected):
    assert {value: study(name)[value][result] for value in expected} == approx(expected, rel=5e-3)


@BOTH
def test_porosity_costs_little_until_096_and_then_much(result):
    low, knee, high = (study("porosity")[porosity][result] for porosity in (0.8, 0.96, 0.98))
    assert falls(curve("porosity", result, start=0.92))
    assert (knee - high) / 0.02 > 10 * abs(low - knee) / 0.16


def test_porosity_lowers_heat_and_pressure_loss_throughout():
    assert all(falls(curve("porosity", result)) for result in ("Q", "dp_tube", "dp_shell"))


@BOTH
def test_larger_pores_help_but_little_past_a_millimetre(result):
    assert rises(curve("d_pore", result))
    assert np.ptp(curve("d_pore", result, start=1e-3)) < 0.5 * np.ptp(curve("d_pore", result, stop=1e-3))


@BOTH
def test_finer_grades_transfer_slightly_less(result):
    coarse, fine = column(studies.grades().values(), result).reshape(2, 2)
    assert 0.9 * coarse.mean() < fine.mean() < coarse.mean()


@BOTH
def test_ranking_of_materials(result):
    mean = {name: column(results, result).mean() for name, results in studies.materials().items()}
    assert mean["NiCrAl"] > mean["ceramic"] > mean["FeCrAlY"]


@pytest.mark.parametrize(("result", "gain"), [("Q", 0.09), ("m_transfer", 0.14)])
def test_exhaust_flow_helps_steeply_and_then_little(result, gain):
    assert rises(curve("m_exhaust", result, stop=0.2))
    assert spread(curve("m_exhaust", result, start=0.2)) < 0.01
    assert spread(curve("m_exhaust", result, stop=0.1)) > 0.5
    assert study("m_exhaust")[0.5][result] / at_point("A")[result] - 1 == approx(gain, abs=0.01)


def test_with_dry_flow_heat_levels_off_and_water_peaks():
    flows = np.array(studies.FLOWS)
    heat = curve("m_dry", "Q")
    slopes = np.diff(heat) / np.diff(flows)
    assert abs(slopes[-1]) < 0.05 * slopes[0]
    assert 0.05 <= flows[curve("m_dry", "m_transfer").argmax()] <= 0.15


@BOTH
def test_hotter_exhaust_helps(result):
    assert rises(curve("T_exhaust", result))


def test_warmer_dry_air_takes_less_heat_and_past_300_kelvin_less_water():
    assert falls(curve("T_dry", "Q"))
    assert spread(curve("T_dry", "m_transfer", stop=300)) < 0.1
    assert falls(curve("T_dry", "m_transfer", start=300))


@BOTH
def test_oxygen_hardly_matters(result):
    assert curve("xO2_exhaust", result) == approx(at_point("A")[result], rel=0.03)


def test_wetter_exhaust_gives_slightly_more_heat_and_much_more_water():
    heat = curve("RH_exhaust", "Q")
    water = curve("RH_exhaust", "m_transfer")
    assert rises(heat)
    assert spread(heat) < 0.1
    assert rises(water)
    assert spread(water) > 0.9


def test_wetter_dry_air_takes_the_same_heat_and_slightly_less_water():
    water = curve("RH_dry", "m_transfer")
    assert spread(curve("RH_dry", "Q")) < 0.03
    assert falls(water)
    assert spread(water) < 0.2


def test_a_thicker_membrane_passes_the_same_heat_and_less_water():
    assert spread(curve("t_membrane", "Q")) < 0.03
    assert falls(curve("t_membrane", "m_transfer"))


def test_a_wider_bundle_passes_more_water_and_barely_more_heat():
    assert rises(curve("D_tube", "m_transfer", start=0.015))
    assert spread(curve("D_tube", "Q", start=0.015)) < 0.1


@BOTH
def test_a_wider_shell_transfers_less_past_200_mm(result):
    assert falls(curve("D_shell", result, start=0.2))
    assert spread(curve("D_shell", result, stop=0.2)) < 0.03


def test_the_command_draws_the_studies(tmp_path):
    assert studies.draw(tmp_path).read_bytes().startswith(b"\x89PNG")

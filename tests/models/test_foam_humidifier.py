"""The model of Jang (2017). Reference values are those of a separate program, which is not in this repository."""

import numpy as np
import pytest
from pytest import approx
from validation.published import at, table_row, thesis_model
from validation.systems import load, path, simulate, steady

import eqdsl

# (published_h, foam): heat in W, water in g/s, RH in %, temperature in K.
REFERENCE = {
    (True, "none"): (331.0, 0.849, 99.04, 330.17),
    (True, "tube"): (373.2, 1.009, 97.89, 333.40),
    (True, "shell"): (389.4, 1.073, 97.41, 334.59),
    (True, "both"): (448.8, 1.309, 94.69, 338.70),
    (False, "none"): (331.0, 0.849, 99.04, 330.17),
    (False, "tube"): (344.3, 0.897, 98.54, 331.22),
    (False, "shell"): (420.8, 1.199, 96.19, 336.81),
    (False, "both"): (442.5, 1.285, 95.07, 338.28),
}


@pytest.fixture
def model():
    return load("FoamHumidifier")


def gained(result, side, quantity):
    """Flow of water (W) or enthalpy (h) that leaves a side, less what enters."""
    leaving = result[f"{side}.m"] * result[f"{side}.{quantity}"]
    return leaving - result[f"{side}.m_in"] * result[f"{side}.{quantity}_in"]


@pytest.mark.parametrize(("published_h", "foam"), REFERENCE)
def test_foam_arrangements(published_h, foam):
    *ours, temperature = table_row(steady(thesis_model(foam, published_h=published_h)))
    assert ours == approx(REFERENCE[published_h, foam][:3], rel=5e-3)
    assert temperature == approx(REFERENCE[published_h, foam][3], abs=0.1)


def test_film_coefficients_and_pressure_losses(model):
    result = steady(model)
    expected = {"h_tube": 490.8, "h_shell": 45.1, "dp_tube": 6004, "dp_shell": 87.3}
    assert {name: result[name] for name in expected} == approx(expected, rel=2e-3)
    assert result["T_exhaust_out"] == approx(301.79, abs=0.1)


def test_transient_from_the_inlet_states(model):
    result = simulate(model, 2, intervals=20)
    assert at(result, "T_exhaust_out", [0.1, 0.5, 2]) == approx([333.17, 323.83, 307.31], abs=0.1)


def test_the_transient_settles_on_the_steady_state(model):
    assert simulate(model, 30)["m_transfer"][-1] == approx(steady(model)["m_transfer"], rel=1e-5)


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"m_dry": 1e-7},
        {"m_exhaust": 1e-7},
        {"m_dry": 1e-7, "m_exhaust": 1e-7},
        {"RH_dry": 1, "RH_exhaust": 0},
        {"T_dry": 345, "RH_dry": 1, "T_exhaust": 300, "RH_exhaust": 0.2},
        {"T_dry": 339.15},
    ],
    ids=str,
)
def test_water_and_energy_close(model, changes):
    result = steady(model, **changes)
    assert gained(result, "tube", "W") == approx(result["m_transfer"], rel=1e-6, abs=0)
    assert gained(result, "shell", "W") == approx(-result["m_transfer"], rel=1e-6, abs=0)
    assert gained(result, "tube", "h") == approx(-gained(result, "shell", "h"), rel=1e-6, abs=0)


def test_water_and_energy_close_during_the_transient():
    text = """
    model Audit
      extends FoamHumidifier;
      Real water(start = 0, fixed = true, nominal = 1e-3, unit = "kg");
      Real energy(start = 0, fixed = true, nominal = 1e3, unit = "J");
    equation
      der(water) = tube.m_in*tube.W_in + shell.m_in*shell.W_in - tube.m*tube.W - shell.m*shell.W;
      der(energy) = tube.m_in*tube.h_in + shell.m_in*shell.h_in - tube.m*tube.h - shell.m*shell.h;
    end Audit;"""
    result = simulate(eqdsl.loads(text, libraries=[path("FoamHumidifier").parent]), 3, rtol=1e-9)
    for entered, name in [("water", "M_vapour"), ("energy", "U")]:
        held = result[f"tube.{name}"] + result[f"shell.{name}"]
        assert held - result[entered] == approx(held[0], rel=1e-6)


def test_a_trickle_of_dry_air_leaves_at_the_exhaust_temperature(model):
    assert steady(model, m_dry=1e-7)["T_dry_out"] == approx(339.15, abs=2e-3)


def test_heat_and_water_cross_the_other_way(model):
    result = steady(model, T_dry=345, RH_dry=1, T_exhaust=300, RH_exhaust=0.2)
    assert result["Q"] < 0
    assert result["m_transfer"] < 0
    assert 300 < result["T_exhaust_out"] < 345


def test_effectiveness_ntu_agrees_with_lmtd_when_no_water_crosses(model):
    dry = {"RH_dry": 0, "RH_exhaust": 0, "m_exhaust": 0.02, "area_factor": 0.1}
    by_ntu = steady(load("FoamHumidifier", method="Exchanger.Method.ntu"), **dry)
    assert by_ntu["Q"] == approx(steady(model, **dry)["Q"], rel=1e-8)


def test_film_coefficients_scale_with_the_chosen_conductivity(model):
    cell = steady(model)
    parallel = steady(load("FoamHumidifier", conductivity="Foam.Conductivity.parallel"))
    measured = steady(load("FoamHumidifier", conductivity="Foam.Conductivity.measured"), k_measured=0.3)
    conductivities = np.array([0.05 * 218 + 0.95 * 0.0262, 0.3])
    expected = cell["h_tube"] * conductivities / cell["tube_film.k"]
    assert [parallel["h_tube"], measured["h_tube"]] == approx(expected, rel=1e-4)


def test_a_correlation_outside_its_range_warns():
    with pytest.warns(Warning, match=r"Re = 25\.68\d*, outside 40 to 1000"):
        eqdsl.load(path("FoamHumidifier")).steady()


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"porosity": 0.99}, "0.9828"),
        ({"D_shell": 0.04}, "wider than"),
        ({"T_exhaust": 390}, "total pressure"),
    ],
)
def test_impossible_input_is_named(model, changes, message):
    with pytest.raises(eqdsl.EqdslError, match=message):
        steady(model, **changes)

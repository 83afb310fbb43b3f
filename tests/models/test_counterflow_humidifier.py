"""The humidifier with cells: its balances, its limiting cases and its base case."""

import numpy as np
import pytest
from pytest import approx
from validation.systems import load, simulate, steady

CASES = [
    {},
    {"T_dry": 275, "T_exhaust": 360},
    {"RH_dry": 1, "RH_exhaust": 0},
    {"T_dry": 345, "RH_dry": 1, "T_exhaust": 300, "RH_exhaust": 0.2},
    {"m_dry": 1e-5},
    {"m_dry": 1e-6},
    {"m_exhaust": 1e-6},
]


def humidifier(N=10, **structure):
    return load("CounterflowHumidifier", N=N, **structure)


def empty(N=10, **structure):
    return humidifier(N, foam_shell=False, **structure)


def cells(result, side, name, n=10):
    return np.array([result[f"module.{side}[{i}].{name}"] for i in range(1, n + 1)])


def gained(result, side, quantity):
    """Flow of water (W) or enthalpy (h) that leaves a side, less what enters."""
    flow = result[f"module.{side}[1].m"]
    return flow * (result[f"module.{side}[10].{quantity}"] - result[f"module.{side}[1].{quantity}_in"])


@pytest.mark.parametrize("changes", CASES, ids=str)
@pytest.mark.parametrize("structure", [{}, {"foam_shell": False, "counterflow": False}], ids=str)
def test_water_and_energy_close_and_no_cell_is_supersaturated(structure, changes):
    result = steady(humidifier(**structure), **changes)
    for quantity, drained in [("W", "m_condensate"), ("h", "module.H_condensate")]:
        supplied = gained(result, "tube", quantity) + result[drained]
        assert supplied == approx(-gained(result, "shell", quantity), rel=1e-6, abs=0)
    assert max(cells(result, side, "RH").max() for side in ("tube", "shell")) < 1.01
    assert min(cells(result, side, "m_condensate").min() for side in ("tube", "shell")) > -1e-14


def test_only_cells_near_the_cold_end_condense():
    condensate = cells(steady(humidifier()), "shell", "m_condensate")
    assert condensate[-1] > 1e-6
    assert condensate.sum() == approx(steady(humidifier())["m_condensate"], rel=1e-6)


def test_water_crosses_the_other_way():
    assert steady(humidifier(), RH_dry=1, RH_exhaust=0)["m_transfer"] < 0


def test_counterflow_beats_parallel_flow():
    counter = steady(empty())
    parallel = steady(empty(counterflow=False))
    assert counter["m_transfer"] > parallel["m_transfer"]
    assert parallel["T_dry_out"] < parallel["T_exhaust_out"]
    assert counter["T_dry_out"] > counter["T_exhaust_out"]


def dry_conductance(m_dry):
    """UA of the empty module at 300 K: Hausen's film inside the fibres, their wall, and the even bundle outside."""
    k_air = 0.0241 * (300 / 273.15) ** 1.5 * 467.15 / 494
    length = 0.381
    bore = 0.96e-3
    outer = bore + 2 * 50e-6
    area_per_diameter = 2500 * np.pi * length

    graetz = 4 * m_dry * 1005 / (2500 * np.pi * k_air * length)
    h_inside = k_air / bore * (3.66 + 0.0668 * graetz / (1 + 0.04 * graetz ** (2 / 3)))

    packing = 2500 * (outer / 0.18288) ** 2
    friction = 32 * (1 - packing) ** 3 / (packing * (-np.log(packing) - 1.5 + 2 * packing - packing**2 / 2))
    h_outside = friction * (0.0858 - 0.0077 * np.log(packing)) * k_air * packing / (outer * (1 - packing))

    wall = np.log(outer / bore) / (2 * 0.21)
    return area_per_diameter / (1 / (h_inside * bore) + wall + 1 / (h_outside * outer))


def exact_effectiveness(ntu, ratio, counterflow):
    if counterflow:
        decay = np.exp(-ntu * (1 - ratio))
        return (1 - decay) / (1 - ratio * decay)
    return (1 - np.exp(-ntu * (1 + ratio))) / (1 + ratio)


@pytest.mark.parametrize(("counterflow", "structure"), [(True, {}), (False, {"counterflow": False})])
def test_without_water_it_converges_to_effectiveness_ntu_at_second_order(counterflow, structure):
    capacity_rate = 0.05 * 1005
    exact = exact_effectiveness(dry_conductance(0.05) / capacity_rate, 0.5, counterflow) * capacity_rate * 0.02
    inlets = {"m_dry": 0.05, "m_exhaust": 0.1, "T_dry": 299.99, "T_exhaust": 300.01, "RH_dry": 0, "RH_exhaust": 0}

    def error(n):
        return abs(steady(empty(n, **structure), **inlets)["Q"] / exact - 1)

    assert error(10) < 8e-3
    assert error(5) / error(10) == approx(4, rel=0.2)


@pytest.mark.parametrize("name", ["Q", "m_transfer", "dp_tube"])
def test_it_converges_with_the_number_of_cells(name):
    coarse, middle, default = [steady(empty(n))[name] for n in (5, 10, 20)]
    assert abs(default - middle) < 0.7 * abs(middle - coarse)


# Water in g/s, from a separate program with 60 cells. The range for foam spans its assumptions.
@pytest.mark.parametrize(
    ("structure", "lowest", "highest"),
    [
        ({"foam_shell": False}, 1.32, 1.32),
        ({"foam_shell": False, "bundle": "Humidifier.Bundle.random"}, 1.19, 1.19),
        ({}, 1.31, 1.35),
    ],
    ids=["even", "random", "foam"],
)
def test_the_base_case(structure, lowest, highest):
    water = 1e3 * steady(humidifier(20, **structure))["m_transfer"]
    assert 0.97 * lowest < water < 1.03 * highest


def test_pressure_falls_as_for_isothermal_laminar_flow_of_an_ideal_gas():
    inlets = {"m_dry": 0.1, "T_dry": 273.15, "T_exhaust": 273.15, "RH_dry": 0, "RH_exhaust": 0}
    result = steady(empty(), **inlets)
    mass_flux = 0.1 / (np.pi / 4 * 0.048**2)
    outlet = np.sqrt(134884**2 - 64 * 1.716e-5 * mass_flux * 288.19 * 273.15 * 0.381 / 0.96e-3**2)
    assert result["dp_tube"] == approx(134884 - outlet, rel=1e-4)


def test_each_port_loses_its_velocity_heads():
    dry = {"T_dry": 300, "T_exhaust": 300, "RH_dry": 0, "RH_exhaust": 0}
    extra = steady(empty(), zeta_shell=1.5, **dry)["dp_shell"] - steady(empty(), **dry)["dp_shell"]
    density = 129913 / (288.19 * 300)
    velocity_head = (0.01 / (np.pi / 4 * 0.025**2)) ** 2 / (2 * density)
    assert extra == approx(2 * 1.5 * velocity_head, rel=2e-3)


def test_the_transient_settles_on_the_steady_state():
    model = empty(5)
    assert simulate(model, 3000, intervals=10)["m_transfer"][-1] == approx(steady(model)["m_transfer"], rel=1e-4)


@pytest.mark.parametrize(
    ("structure", "changes", "message"),
    [
        ({"foam_tube": True}, {}, "wider than the bore"),
        ({}, {"D_shell": 0.08}, "wider than the hydraulic diameter"),
        ({"foam_shell": False}, {"D_shell": 0.0555, "m_exhaust": 1e-4}, "at most 90.7 %"),
    ],
)
def test_geometry_that_cannot_be_built_warns(structure, changes, message):
    with pytest.warns(Warning) as caught:
        humidifier(5, **structure).steady(parameters=changes)
    assert any(message in str(warning.message) for warning in caught)

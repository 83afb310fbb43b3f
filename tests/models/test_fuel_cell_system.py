"""The fuel-cell system: its set points, its balances and its design problem. Two cells keep the tests quick."""

import numpy as np
import pytest
from pytest import approx
from validation.systems import load, optimize, path, steady

import eqdsl

# What crosses the boundary of the whole system, and what it holds.
BALANCES = """
model Balances
  extends FuelCellSystem(N = 2);
  Units.MassFlowRate water_in = compressor.m*intake.port.W + stack.m_water;
  Units.MassFlowRate water_out = valve.m*exhaust.W + m_condensate;
  Units.Power energy_in = compressor.m*intake.port.h + compressor.P_shaft + stack.H_fuel;
  Units.Power energy_out = valve.m*exhaust.h + stack.P + stack.Q + cooler.Q
    + cooler.H_condensate + humidifier.H_condensate + stack.H_condensate;
  Units.Mass water_held = supply.M_dry*supply.W + exhaust.M_dry*exhaust.W + sum(humidifier.membrane.M_water);
  Units.Energy energy_held = supply.U + exhaust.U + sum(humidifier.membrane.U);
end Balances;

model Totals
  extends Balances;
  Units.Mass water_gained(start = 0, fixed = true, nominal = 1e-2);
  Units.Energy energy_gained(start = 0, fixed = true, nominal = 1e4);
equation
  der(water_gained) = water_in - water_out;
  der(energy_gained) = energy_in - energy_out;
end Totals;"""


def with_balances(name):
    return eqdsl.loads(BALANCES, name, libraries=[path("FuelCellSystem").parent])


@pytest.fixture(scope="module")
def system():
    return with_balances("Balances")


@pytest.mark.parametrize(
    "changes",
    [{}, {"I": 0}, {"I": 300}, {"T_ambient": 313, "RH_ambient": 0.9, "T_coolant": 300}, {"RH_ambient": 0}],
    ids=str,
)
def test_water_and_energy_close_at_rest(system, changes):
    result = steady(system, **changes)
    assert result["water_out"] == approx(result["water_in"], rel=1e-6)
    assert result["energy_out"] == approx(result["energy_in"], rel=1e-6)


def test_the_controllers_reach_their_set_points(system):
    result = steady(system)
    assert result["oxygen_ratio"] == approx(2)
    assert result["p_back"] == approx(130e3)
    assert steady(system, I=30)["compressor.m"] == approx(5.5e-3)


def test_the_compressor_runs_on_its_maps(system):
    """At 200 A it lies between the speeds 0.4 and 0.6, and the pressure ratios 1.4 and 1.6."""
    result = steady(system)
    speed = result["compressor.characteristic.speed"]
    ratio = result["compressor.pressure_ratio"]
    assert result["compressor.characteristic.m"] == approx(0.022 * speed - 0.0036 * (ratio - 1) / ratio, rel=2e-3)
    assert 0.68 < result["compressor.characteristic.efficiency"] < 0.73


def test_water_and_energy_close_over_the_start_of_the_drive_cycle():
    cycle = path("FuelCellSystem").with_name("drive_cycle.csv")
    result = with_balances("Totals").simulate(stop_time=130, inputs=cycle, intervals=65, rtol=1e-8)
    assert np.ptp(result["I"]) == approx(150)
    assert result["oxygen_ratio"].min() > 1.8
    for quantity in ("water", "energy"):
        held = result[f"{quantity}_held"]
        assert held - result[f"{quantity}_gained"] == approx(held[0], rel=1e-6)


def test_the_sized_humidifier_just_meets_both_demands(system):
    best = optimize(load("SizeHumidifier", N=2), RH_required=0.7, P_required=8030)
    rated = steady(system, **best.free)
    assert rated["RH_cathode"] == approx(0.7, rel=1e-5)
    assert rated["P_net"] == approx(8030, rel=1e-5)

"""The heat pump and the hydrogen tank against independent calculations."""

import shutil

import pytest
from CoolProp.CoolProp import PropsSI
from fluids import independent
from pytest import approx

import eqdsl
from eqdsl.base.bundled import models_folder

HEAT_PUMP = models_folder() / "heat_pump"
TANK = models_folder() / "hydrogen_tank"
CYCLE_RESULTS = ["COP", "T_condensing", "T_discharge", "m_refrigerant"]

quiet = pytest.mark.filterwarnings("error::eqdsl.EqdslWarning")


def test_the_heat_pump_over_40_kelvin(command):
    names = [argument for name in CYCLE_RESULTS for argument in ("--select", name)]
    outcome = command(
        "sweep", HEAT_PUMP / "HeatPump.eqm", "--steady", "--vary", "T_source=253.15:293.15:21", *names, "--json"
    )
    assert (outcome.status, outcome.err) == (0, "")
    points = outcome.json["points"]
    assert len(points) == 21
    for point in points:
        expected = independent.heat_pump(point["values"]["T_source"])
        for name in CYCLE_RESULTS:
            assert point["values"][name] == approx(expected[name], rel=1e-6)


@quiet
def test_the_best_cop():
    optimum = eqdsl.load(HEAT_PUMP / "BestCop.eqm").optimize()
    best = {name: optimum[name] for name in ("dT_evaporator", "dT_condenser", "superheat", "subcooling")}
    expected = independent.heat_pump(**best)
    assert optimum["COP"] == approx(expected["COP"], rel=1e-6)
    assert (expected["condenser.dT_dew"], expected["condenser.dT_outlet"]) == approx((5, 5), abs=1e-4)
    assert (best["dT_evaporator"], best["superheat"]) == approx((7, 5), abs=1e-4), "3 + 7 - 5 is the pinch"
    # Each way to leave one of the four limits, while the others are kept or eased, is worse.
    steps = [{"dT_evaporator": 0.1}, {"dT_evaporator": 0.1, "superheat": 0.1}]
    steps += [{"subcooling": -0.1}, {"dT_condenser": 0.1, "subcooling": 0.1}]
    for step in steps:
        other = {name: value + step.get(name, 0) for name, value in best.items()}
        assert independent.heat_pump(**other)["COP"] < expected["COP"]


@pytest.fixture(scope="module")
def tank():
    return eqdsl.load(TANK / "HydrogenTank.eqm")


@quiet
def test_the_filling_with_the_least_precooling(tank):
    """At the optimum that `LeastPrecooling` finds, both limits are just reached. Its search is too slow to test."""
    best = {"T_supply": 249.3034, "p_end": 843.109e5}
    result = tank.simulate(intervals=18, parameters=best)
    d, T = independent.tank(result.time, **best)
    assert result["m"] == approx(0.122 * d, rel=1e-5)
    assert result["T"] == approx(T, rel=1e-5)
    assert T.max() == approx(358.15, abs=0.01)
    assert d[-1] / PropsSI("D", "P", 700e5, "T", 288.15, "Hydrogen") == approx(0.97, abs=1e-4)


@pytest.mark.skipif(not shutil.which("cc"), reason="needs a C compiler")
def test_the_tank_as_an_fmu(tank, tmp_path):
    fmpy = pytest.importorskip("fmpy")
    tank.export("fmu", tmp_path / "tank.fmu")
    options = {"fmi_type": "CoSimulation", "output_interval": 10, "start_values": {"T_supply": 233.15}}
    result = fmpy.simulate_fmu(tmp_path / "tank.fmu", **options)
    d, T = independent.tank(result["time"], T_supply=233.15)
    assert result["m"] == approx(0.122 * d, rel=1e-5)
    assert result["T"] == approx(T, rel=1e-5)

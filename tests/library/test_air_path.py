"""The air path, the controller and the stack against closed forms."""

import numpy as np
import pytest
from pytest import approx
from validation.systems import case

R_AIR = 8.314462618 / (0.21 * 31.9988e-3 + 0.79 * 28.0134e-3)
CP_AIR = 1005
FARADAY = 96485.33212


def between_reservoirs(component):
    """A component between dry air at 300 K and a pressure p, and dry air at 400 K and 100 kPa."""
    return case(
        f"""parameter Units.Pressure p = 1.1e5; {component};
        AirPath.Ambient left(p = p, T = 300, RH = 0), right(p = 1e5, T = 400, RH = 0);""",
        "connect(left.port, part.inlet); connect(part.outlet, right.port);",
    )


@pytest.fixture(scope="module")
def orifice():
    return between_reservoirs("AirPath.Orifice part(D = 0.01, Cd = 1)")


@pytest.fixture(scope="module")
def pipe():
    return between_reservoirs("AirPath.Pipe part(L = 10, D = 0.01, roughness = 0)")


def flow(model, pressure):
    return model.steady(parameters={"p": pressure})["part.m"]


def nozzle_flow(upstream, temperature, downstream):
    """Isentropic flow through 10 mm, by Saint-Venant and Wantzel."""
    ratio = max(downstream / upstream, 0.5283)
    flux = upstream * np.sqrt(7 / (R_AIR * temperature) * (ratio ** (2 / 1.4) - ratio ** (2.4 / 1.4)))
    return np.pi / 4 * 0.01**2 * flux


@pytest.mark.parametrize("pressure", [1.01e5, 1.3e5, 1.9e5, 5e5])
def test_an_orifice_follows_an_ideal_nozzle_up_to_choking_and_beyond(orifice, pressure):
    assert flow(orifice, pressure) == approx(nozzle_flow(pressure, 300, 1e5), rel=0.03)


def test_backflow_through_an_orifice_has_the_state_of_the_other_side(orifice):
    assert flow(orifice, 0.99e5) == approx(-nozzle_flow(1e5, 400, 0.99e5), rel=2e-3)


@pytest.mark.parametrize("name", ["orifice", "pipe"])
def test_the_flow_passes_zero_with_one_finite_slope(request, name):
    model = request.getfixturevalue(name)
    assert flow(model, 1e5) == approx(0, abs=1e-15)
    assert flow(model, 1e5 + 1e-3) == approx(-flow(model, 1e5 - 1e-3), rel=1e-3)
    assert flow(model, 1e5 + 2e-3) == approx(2 * flow(model, 1e5 + 1e-3), rel=1e-3)


def test_a_pipe_follows_poiseuille_and_then_blasius(pipe):
    viscosity = 1.846e-5
    area = np.pi / 4 * 0.01**2
    density = 1.0001e5 / (R_AIR * 300)
    assert flow(pipe, 1.0002e5) == approx(density * area * 20 * 0.01**2 / (32 * viscosity * 10), rel=1e-3)

    mass_flux = flow(pipe, 1.1e5) / area
    friction = 0.3164 / (mass_flux * 0.01 / viscosity) ** 0.25
    assert friction * 1000 * mass_flux**2 * R_AIR * 300 / (2 * 1.05e5) == approx(1e4, rel=0.03)


def test_a_tank_fills_through_a_valve_and_warms_as_an_adiabatic_gas():
    model = case(
        """AirPath.Ambient line(p = 3e5, T = 300, RH = 0); AirPath.Valve valve(D = 0.005, opening = 0.5);
        AirPath.Manifold tank(V = 0.01, p_start = 1e5, T_start = 300, W_start = 0);""",
        "connect(line.port, valve.outlet); connect(valve.inlet, tank.inlet);",
    )
    result = model.simulate(stop_time=20, rtol=1e-8)
    gamma = CP_AIR / (CP_AIR - R_AIR)
    assert result["tank.p"][-1] == approx(3e5, rel=1e-6)
    assert result["tank.T"][-1] == approx(300 * 3 * gamma / (2 + gamma), rel=1e-5)


def test_a_manifold_at_rest_keeps_its_gas():
    model = case(
        """AirPath.Ambient room; AirPath.Orifice vent(D = 0.002);
        AirPath.Manifold vessel(V = 1e-3, T_start = 350, W_start = 0.05);""",
        "connect(room.port, vent.inlet); connect(vent.outlet, vessel.inlet);",
    )
    result = model.simulate(stop_time=86400)
    assert (result["vessel.T"][-1], result["vessel.W"][-1]) == approx((350, 0.05))


def test_a_compressor_and_its_cooler():
    model = case(
        """AirPath.Ambient intake(T = 288.15, RH = 0), vent(p = 2*101325); AirPath.Compressor compressor(speed = 0.6);
        AirPath.Intercooler cooler(T_coolant = 300, dp_rated = 0);""",
        """connect(intake.port, compressor.inlet); connect(compressor.outlet, cooler.inlet);
        connect(cooler.outlet, vent.port);""",
    )
    result = model.steady()
    rise = 288.15 * (2 ** (R_AIR / CP_AIR) - 1) / 0.7
    assert result["compressor.m"] == approx(0.01)
    assert result["compressor.P"] == approx(0.01 * CP_AIR * rise / 0.9)
    assert result["cooler.Q"] == approx(0.8 * 0.01 * CP_AIR * (288.15 + rise - 300))


def test_a_compressor_takes_another_characteristic():
    model = case(
        """model Fan extends AirPath.Characteristic;
        parameter Units.MassFlowRate m_free = 0.1;
        equation m = m_free*(speed^2 - pressure_ratio + 1); efficiency = 0.5; end Fan;
        AirPath.Ambient intake(T = 288.15, RH = 0), vent(p = 1.1*101325);
        AirPath.Compressor compressor(speed = 0.5, redeclare Fan characteristic);""",
        "connect(intake.port, compressor.inlet); connect(compressor.outlet, vent.port);",
    )
    assert model.steady()["compressor.m"] == approx(0.015)


def test_a_limited_controller_does_not_wind_up():
    model = case("Control.PI control(k = 2, Ti = 4, error = if time < 100 then 1 else -0.1);")
    result = model.simulate(stop_time=102, intervals=102, rtol=1e-8)
    output = result["control.y"]
    assert output[result.time == 50] == approx(1)
    # The integral rests at the limit, so the output leaves it as soon as the error changes sign.
    assert output[-1] == approx(1 - 2 * 0.1 - 2 * 0.1 * 2 / 4, rel=1e-5)


def test_a_distant_limit_leaves_a_controller_linear():
    model = case("Control.PI control(k = 2, Ti = 4, y_max = 1e9, error = 1);")
    assert model.simulate(stop_time=2)["control.y"][-1] == approx(2 + 2 * 2 / 4)


@pytest.fixture(scope="module")
def stack():
    return case(
        """parameter Units.Ratio RH = 1; parameter Units.Current I = 200;
        MoistAir.Source air(m = 0.01, T = 343.15, RH = RH); MoistAir.Sink vent(p = 1.3e5);
        FuelCell.Stack stack(I = I);""",
        "connect(air.port, stack.inlet); connect(stack.outlet, vent.port);",
    )


def test_a_stack_at_saturation_gives_off_the_higher_heating_value(stack):
    result = stack.steady()
    assert result["stack.m_water"] == approx(70 * 200.8 * 18.01528e-3 / (2 * FARADAY))
    assert result["stack.P"] + result["stack.Q"] == approx(70 * 200.8 * 1.48, rel=0.02)


def test_dry_air_raises_the_resistance_of_a_stack(stack):
    wet = stack.steady()
    dry = stack.steady(parameters={"RH": 0.1})
    conductivity = (0.5139 * 14 - 0.326) * np.exp(1268 * (1 / 303 - 1 / 343.15))
    assert wet["stack.r"] == approx(3e-6 + 50e-6 / conductivity, rel=5e-3)
    assert dry["stack.r"] > 2 * wet["stack.r"]
    assert dry["stack.V_cell"] < wet["stack.V_cell"]


def test_the_polarisation_curve_falls_from_a_finite_open_circuit_voltage(stack):
    voltages = [stack.steady(parameters={"I": current})["stack.V_cell"] for current in (0, 20, 100, 300)]
    assert 0.9 < voltages[0] < 1.1
    assert (np.diff(voltages) < 0).all()

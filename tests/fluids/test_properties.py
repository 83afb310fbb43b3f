"""The fluids of the library against CoolProp, and what they do outside their ranges."""

import casadi
import numpy as np
import pytest
from CoolProp.CoolProp import PropsSI
from fluids.fit_glycols import ATMOSPHERE
from fluids.states import (
    FUNCTIONS,
    INPUTS,
    LIBRARY_FLUIDS,
    casadi_function,
    evaluator,
    log_uniform,
    reference,
    worst_errors,
)
from pytest import approx

import eqdsl

STATES = 240


@pytest.mark.parametrize("name", LIBRARY_FLUIDS)
def test_values_and_first_derivatives(name):
    (value_error, value_place), (slope_error, slope_place) = worst_errors(name, f"Fluids.{name}", STATES)
    assert value_error < 1e-6, value_place
    assert slope_error < 1e-5, slope_place


@pytest.mark.parametrize("name", LIBRARY_FLUIDS)
def test_the_saturation_line(name):
    fluid = reference(name)
    random = np.random.default_rng(18)
    temperatures = [fluid.T_boiling + 1e-6, *(fluid.boiling_temperature(random) for _ in range(60))]
    rows = []
    expected_values = []
    expected_slopes = []
    for T in temperatures:
        liquid, liquid_slopes = fluid.saturated(0, T)
        vapour, vapour_slopes = fluid.saturated(1, T)
        rise = vapour_slopes["p"]
        rows.append([T, vapour["p"]])
        expected_values.append([vapour["p"], T, liquid["h"], vapour["h"]])
        expected_slopes.append([rise, 1 / rise, liquid_slopes["h"] / rise, vapour_slopes["h"] / rise])
    calls = ["saturationPressure(T)", "saturationTemperature(p)", "bubbleEnthalpy_p(p)", "dewEnthalpy_p(p)"]
    values, jacobians = evaluator(f"Fluids.{name}", calls, dict(zip("Tp", rows[1], strict=True)))(rows)
    assert values == approx(np.array(expected_values), rel=1e-6, abs=1e-4)
    assert jacobians.sum(axis=2) == approx(np.array(expected_slopes), rel=1e-5)


@pytest.mark.parametrize("name", ["Hydrogen", "Nitrogen", "Water"])
def test_viscosity_and_conductivity(name):
    """Further than 2 % from the critical temperature, since the viscosity of water has a peak there in CoolProp."""
    fluid = reference(name)
    random = np.random.default_rng(18)
    drawn = (fluid.at(log_uniform(random, 1e3, 1e8), log_uniform(random, fluid.T_boiling, 1000)) for _ in range(200))
    rows = [[state["d"], state["T"]] for state in drawn if state and abs(state["T"] / fluid.T_c - 1) > 0.02]
    calls = ["dynamicViscosity_dT(d, T)", "thermalConductivity_dT(d, T)"]
    values, jacobians = evaluator(f"Fluids.{name}", calls, {"d": 1, "T": 800})(rows)
    d, T = np.transpose(rows)
    assert values == approx(PropsSI(["V", "L"], "D", d, "T", T, name), rel=1e-3)
    assert np.isfinite(jacobians).all()


@pytest.mark.parametrize(("package", "code"), [("EthyleneGlycol", "MEG"), ("PropyleneGlycol", "MPG")])
def test_water_with_glycol(package, code):
    random = np.random.default_rng(18)
    rows = []
    expected = []
    for x in random.uniform(0, 0.6, 40).round(4):
        mixture = f"INCOMP::{code}[{x}]"
        freezing = PropsSI("T_freeze", "T", 300, "P", ATMOSPHERE, mixture)
        T = random.uniform(freezing, 373.15)
        rows.append([T, x])
        expected.append([*(PropsSI(key, "T", T, "P", ATMOSPHERE, mixture) for key in "DCLV"), freezing])
    names = ["density", "specificHeatCapacity", "thermalConductivity", "dynamicViscosity"]
    calls = [*(f"{name}(T, x)" for name in names), "freezingTemperature(x)", "specificEnthalpy(T, x)"]
    values, jacobians = evaluator(f"Fluids.{package}", calls, {"T": 300, "x": 0.3})(rows)
    assert values[:, :-1] == approx(np.array(expected), rel=1e-6)
    assert jacobians[:, -1, 0] == approx(values[:, 1], rel=1e-12), "the slope of the enthalpy is the heat capacity"


def test_reverse_mode_and_second_derivatives_in_every_phase():
    """An optimiser needs both, and a branch that is not taken must not spoil them."""
    fluid = reference("CarbonDioxide")
    states = [fluid.at(p, T) for p, T in [(1e5, 300), (2e6, 300), (5e6, 250), (2e7, 280), (1e7, 350)]]
    states.append(fluid.wet(0.3, 270))
    calls = [f"{function}({function[-2]}, {function[-1]})" for function in FUNCTIONS]
    function = casadi_function("Fluids.CarbonDioxide", calls, {key: states[0][key] for key in INPUTS})
    point = casadi.MX.sym("point", len(INPUTS))
    total = casadi.sum1(function(point))
    hessian, gradient = casadi.hessian(total, point)
    forward = casadi.jtimes(total, point, casadi.DM.eye(len(INPUTS)))
    derivatives = casadi.Function("derivatives", [point], [gradient, forward.T, hessian])
    for state in states:
        at = np.array([state[key] for key in INPUTS]) * [1.001, 1, 1, 1, 1]  # off the saturation line, for (p, T)
        by_reverse, by_forward, second = (value.full() for value in derivatives(at))
        assert by_reverse == approx(by_forward, rel=1e-9)
        step = 1e-6 * at
        change = (derivatives(at + step)[1] - derivatives(at - step)[1]).full().ravel() / 2
        assert second @ step == approx(change, rel=1e-4)


def test_the_critical_point_itself():
    fluid = reference("CarbonDioxide")
    critical = fluid.one_phase(fluid.state.rhomass_critical() * (1 + 1e-9), fluid.T_c)
    calls = ["temperature_ph(p, h)", "density_ph(p, h)"]
    evaluate = evaluator("Fluids.CarbonDioxide", calls, {"p": 5e6, "h": 4.5e5})
    values, jacobians = evaluate([[fluid.p_c * (1 + offset), critical["h"]] for offset in (-1e-7, -1e-10, 0, 1e-10)])
    assert values == approx(np.tile([fluid.T_c, critical["d"]], (4, 1)), rel=1e-4)
    assert np.isfinite(jacobians).all()


@pytest.mark.filterwarnings("ignore:(?s).*units do not match")  # k only keeps the calls from being constants
def test_each_function_warns_outside_its_range_with_the_state_and_the_range():
    calls = {
        "Nitrogen.density_pT(1e5, 2500*k)": "p = 100000 Pa and T = 2500 K is outside its range: 63.151 to 2000 K",
        "Nitrogen.temperature_ps(5e8, 2000*k)": "p = 5e+08 Pa and s = 2000 J/(kg.K), where T is about",
        "Nitrogen.temperature_ph(1e5, -3e5*k)": "p = 100000 Pa and h = -300000 J/kg, where T is about",
        "Nitrogen.saturationPressure(130*k)": "no saturation at T = 130 K, only from 63.151 to 126.192 K",
        "Nitrogen.density_pT(Fluids.Nitrogen.saturationPressure(90*k), 90*k)": "T = 90 K is on its saturation line",
        "Nitrogen.dewEnthalpy_p(4e6*k)": "no saturation at p = 4e+06 Pa",
        "Nitrogen.velocityOfSound_dT(100, 80*k)": "d = 100 kg/m3 and T = 80 K is wet",
        "Nitrogen.dynamicViscosity_dT(1, 1500*k)": "T = 1500 K is outside its range: up to 1000 K",
        "Nitrogen.liquidEnthalpy_pT(1e5, 78*k)": "T = 78 K is not a liquid",
        "EthyleneGlycol.density(250*k, 0.2)": "T = 250 K and x = 0.2 is outside its range: 265.2",
    }
    variables = "".join(f"Real y{index} = Fluids.{call};" for index, call in enumerate(calls))
    model = eqdsl.loads(f"model Outside Real k = 1 + time; {variables} end Outside;")
    with pytest.warns(eqdsl.EqdslWarning) as caught:
        model.steady()
    said = "\n".join(str(warning.message) for warning in caught)
    for words in calls.values():
        assert words in said
    assert all(str(warning.message).startswith("<text>:1:") for warning in caught)


def test_a_negative_density_is_outside_the_range():
    with pytest.warns(eqdsl.EqdslWarning, match="d = -1 kg/m3 and T = 300 K"):
        eqdsl.loads("model Outside Real p = Fluids.Nitrogen.pressure_dT(-1, 300); end Outside;").steady()


@pytest.mark.filterwarnings("error")
def test_a_solver_finds_its_way_back_from_a_guess_outside_the_range():
    """An enthalpy of zero, the default guess, is far below the triple point of R134a."""
    model = eqdsl.loads("model Back Real h; equation Fluids.R134a.temperature_ph(5e5, h) = 260; end Back;")
    assert model.steady()["h"] == approx(PropsSI("H", "P", 5e5, "T", 260, "R134a"), rel=1e-8)

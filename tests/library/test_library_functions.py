"""The functions of the library: their values, and the smoothness that optimisers need."""

import numpy as np
import pytest
from pytest import approx
from scipy.integrate import cumulative_trapezoid, trapezoid
from validation import reference
from validation.properties import PROPERTIES, largest_deviation, tabulate

from eqdsl.syntax import tree

AIR = "0.233"

# Each function along the arguments that an optimiser moves, across every corner that it has.
PATHS = [
    ("Smooth.maximum(x, 0, 0.1)", -1, 1),
    ("Smooth.minimum(x, 0, 0.1)", -1, 1),
    ("Smooth.clamp(x, -0.5, 0.5, 0.1)", -1, 1),
    ("Smooth.step(x, 0.1)", -1, 1),
    ("Tables.curve([0, 0; 1, 1; 2, 5; 4, 6; 5, 2], x, smooth = true)", 0, 5),
    ("Tables.map([0, 0, 1, 3; 0, 1, 2, 2; 1, 2, 5, 6; 2, 1, 7, 9], x, 3 - 1.2*x, smooth = true)", 0, 2),
    ("Water.vapourViscosity(x)", 274, 600),
    ("Water.saturationPressure(x)", 274, 640),
    ("Water.vapourEnthalpy(x)", 274, 373),
    ("Water.liquidEnthalpy(x)", 274, 373),
    ("Water.density(x)", 274, 373),
    ("Water.heatCapacity(x)", 274, 373),
    ("Water.viscosity(x)", 274, 373),
    ("Water.conductivity(x)", 274, 373),
    ("MoistAir.oxygenFraction(x)", 0, 1),
    ("MoistAir.gasConstant(x)", 0, 1),
    (f"MoistAir.density(330, 1e5, x, {AIR})", 0, 1),
    ("MoistAir.heatCapacity(x)", 0, 1),
    ("MoistAir.enthalpy(x, 0.1)", 274, 373),
    (f"MoistAir.relativeHumidity(330, 1e5, x, {AIR})", 0, 1),
    (f"MoistAir.humidityRatio(x, 1e5, 1, {AIR})", 274, 370),
    (f"MoistAir.vapourHeld(330, 1e5, x, {AIR})", 0.11, 0.15),
    (f"MoistAir.vapourHeld(x, 1e5, 0.13, {AIR})", 325, 335),
    ("MoistAir.viscosity(x)", 200, 1000),
    ("MoistAir.mixtureViscosity(340, x)", 0, 1),
    ("MoistAir.temperature(1e5, x)", 0, 0.03),
    (f"MoistAir.vapourPressure(1e5, x, {AIR})", 0, 1),
    ("MoistAir.oxygenPressure(1e5, 0.1, x)", 0, 1),
    ("MoistAir.conductivity(x)", 200, 1000),
    ("MoistAir.diffusivity(x, 1e5)", 280, 450),
    ("Membrane.waterContent(x)", 0, 1.5),
    ("Membrane.waterContent(x)", 2.5, 3.5),
    ("Membrane.diffusivity(x, 330)", 0, 8),
    ("Membrane.uptake(x, 350)", 0, 1.5),
    ("Membrane.fluxPotential(x, 350)", 0, 14),
    ("Membrane.protonConductivity(x, 350)", 0, 14),
    ("Foam.strutConductivity(x, 218)", 0.8, 1),
    ("Foam.permeability(x, 1e-3, 9.5)", 0.8, 0.99),
    ("Foam.cellConductivity(x, 218, 0.0265)", 0.8, 0.98),
    ("Foam.parallelConductivity(x, 218, 0.0265)", 0, 1),
    ("Foam.strutDiameter(x, 1e-3)", 0.8, 0.99),
    ("Foam.surfaceDensity(x, 1e-3)", 0.8, 0.99),
    ("Foam.pressureGradient(x, 1.2, 2e-5, 0.95, 1e-3, 10.9, 1.36)", -5, 5),
    ("Convection.powerLaw(x, 0.7, 1, 0.5, 0.3)", -1e-5, 1e-5),
    ("Convection.cylinder(x, 0.7)", 40, 1000),
    ("Convection.laminarTube(x, 0.7, 100)", 10, 2300),
    ("Convection.turbulentTube(x, 0.7)", 1e4, 1e5),
    ("Convection.packedBed(x, 0.7)", 10, 8500),
    ("Convection.evenBundle(x)", 0.05, 0.6),
    ("Convection.randomBundle(x, 0.7, 0.5)", 10, 1000),
    ("Convection.strut(x, 0.7)", 20, 240),
    ("Friction.bundle(x)", 0.05, 0.6),
    ("Friction.pipe(x, 1e-4)", -6000, 6000),
    ("FuelCell.reversibleVoltage(343, 1e5, x)", 5e3, 5e4),
    ("FuelCell.activationLoss(x, 0.04, 343, 1e5, 2e4)", 10, 400),
    ("Exchanger.logMean(x, 10)", 5, 15),
    ("Exchanger.logMean(x, 10)", -0.01, 0.01),
    ("Exchanger.logMean(x, 2*x)", -0.01, 0.01),
    ("Exchanger.effectiveness(3, x)", 0, 2),
    ("Exchanger.effectiveness(x, 0.5, counterflow = false)", 0, 5),
    ("Exchanger.streamMean(1, 0, x)", 0, 1),
]


def has_corner(values):
    """The largest step in slope shrinks with the sample spacing only if the slope is continuous."""
    fine = np.abs(np.diff(values, 2)).max()
    coarse = np.abs(np.diff(values[::8], 2)).max() / 8
    return fine > 0.3 * coarse + 1e-13 * np.abs(values).max()


@pytest.fixture(scope="module")
def curves():
    return dict(zip(PATHS, tabulate(PATHS, 8000), strict=True))


@pytest.mark.parametrize("path", PATHS, ids=lambda path: f"{path[0]} from {path[1]}")
def test_slopes_are_continuous(curves, path):
    assert np.isfinite(curves[path]).all()
    assert not has_corner(curves[path])


def test_a_slight_corner_or_jump_would_be_noticed():
    flawed = [("x^2 + 0.01*max(x, 0.3)", -1, 1), ("x^2 + noEvent(if x > 0.3 then 1e-5 else 0)", -1, 1)]
    assert all(has_corner(values) for values in tabulate(flawed, 8000))


def test_every_public_function_has_a_path():
    functions = set()
    for package in reference.packages():
        for member in reference.public(package, tree.Class):
            if member.kind == "function":
                functions.add(f"{package.name}.{member.name}")
    assert functions - {"Tables.read"} == {call.split("(")[0] for call, _, _ in PATHS}


@pytest.mark.parametrize("name", PROPERTIES)
def test_properties_agree_with_coolprop(name):
    assert largest_deviation(name) < PROPERTIES[name].percent


def test_known_values():
    decay = np.exp(-2 * 0.5)
    exact = {
        "Exchanger.logMean(40, 10)": 30 / np.log(4),
        "Exchanger.logMean(10.2, 10)": 0.2 / np.log(1.02),
        "Exchanger.logMean(7, 7)": 7,
        "Exchanger.logMean(0, 0)": 0,
        "Exchanger.effectiveness(2, 0.5)": (1 - decay) / (1 - 0.5 * decay),
        "Exchanger.effectiveness(1, 2)": 0.5 * (1 - decay) / (1 - 0.5 * decay),
        "Exchanger.effectiveness(2, 1)": 2 / 3,
        "Exchanger.effectiveness(2, 0)": 1 - np.exp(-2),
        "Exchanger.effectiveness(2, 0.5, false)": (1 - np.exp(-3)) / 1.5,
        "Exchanger.streamMean(1, exp(-3), 3)": (1 - np.exp(-3)) / 3,
        "Smooth.maximum(1, 1, 0.4)": 1.1,
        "Smooth.minimum(1, 2, 0.4)": 1,
        "Smooth.clamp(3, 0, 1, 0.1)": 1,
        "Smooth.step(0, 0.1)": 0.5,
        "MoistAir.temperature(MoistAir.enthalpy(330, 0.1), 0.1)": 330,
        "MoistAir.oxygenPressure(1e5, 0, MoistAir.oxygenFraction(0.21))": 0.21e5,
        "Friction.pipe(0, 0)": 64,
        "FuelCell.reversibleVoltage(298.15, 101325, 101325)": 1.229,
        "Membrane.uptake(0.5, 363.15)": (1 + 0.2325 / 2) * (14.22 / 8 - 18.92 / 4 + 13.41 / 2),
        "Membrane.protonConductivity(14, 303)": 0.5139 * 14 - 0.326,
        "Membrane.waterContent(0.5)": 0.043 + 17.81 / 2 - 39.85 / 4 + 36 / 8,
        "Membrane.waterContent(2)": 14.003 + 1.4,
        "Membrane.waterContent(5)": 14.003 + 2.8,
        "1e10*Membrane.diffusivity(1, 303)": 1,
        "1e10*Membrane.diffusivity(2.5, 303)": 2,
        "1e10*Membrane.diffusivity(3.75, 303)": 2.125,
        "1e10*Membrane.diffusivity(10, 353)": 1.25 * np.exp(2416 * (1 / 303 - 1 / 353)),
        f"MoistAir.relativeHumidity(330, 1e5, MoistAir.humidityRatio(330, 1e5, 0.6, {AIR}), {AIR})": 0.6,
        f"MoistAir.vapourHeld(330, 1e5, 0.05, {AIR})": 0.05,
        f"MoistAir.vapourHeld(330, 1e5, 0.5, {AIR})/MoistAir.humidityRatio(330, 1e5, 1, {AIR})": 1.004,
        f"MoistAir.vapourHeld(400, 1e5, 0.5, {AIR})": 0.5,
        f"MoistAir.vapourHeld(330, 1e5, -0.7, {AIR})": -0.7,  # or a solver's trial there is a second root
    }
    values = tabulate([(call, 0, 0) for call in exact], 1)
    assert {call: y[0] for call, y in zip(exact, values, strict=True)} == approx(exact, rel=1e-10)


def test_reference_values_of_the_foam_cell_model():
    (k,) = tabulate([("Foam.cellConductivity(x, 218, 0.0265)", 0.90, 0.97)], 7)
    assert k[[0, 5, 7]] == approx([6.04, 2.64, 1.12], abs=0.005)


def test_vapour_diffusivity_against_the_crc_handbook():
    (diffusivity,) = tabulate([("MoistAir.diffusivity(x, 101325)", 293.15, 373.15)], 1)
    assert diffusivity == approx([0.242e-4, 0.399e-4], rel=5e-3)


def test_the_flux_potential_is_the_integral_of_the_published_diffusivity():
    (potential,) = tabulate([("Membrane.fluxPotential(x, 350)", 0, 14)], 1400)
    water = np.linspace(0, 14, 1401)
    diffusivity = 5.39e-6 * (1 + 0.0027 * water**2) * (1 + np.tanh((water - 2.6225) / 0.8758)) * np.exp(-3343 / 350)
    integral = cumulative_trapezoid(diffusivity, water, initial=0)
    rise = potential - potential[0]
    assert rise[1:] == approx(integral[1:], rel=0.02)
    assert rise[water > 5] == approx(integral[water > 5], rel=2e-3)


def happel_annulus(packing):
    """f Re and Nu of developed laminar flow round a fibre of unit radius, with no shear or flux at the rim.

    The flux through the wall is uniform, as it nearly is in counterflow.
    """
    rim = 1 / np.sqrt(packing)
    radius = np.linspace(1, rim, 2001)
    diameter = 2 * (1 - packing) / packing
    velocity = rim**2 * np.log(radius) / 2 - (radius**2 - 1) / 4  # for a unit pressure gradient over viscosity
    flow = trapezoid(velocity * radius, radius)
    friction = 2 * diameter**2 * (rim**2 - 1) / 2 / flow

    absorbed = cumulative_trapezoid(velocity * radius, radius, initial=0)
    wall_flux = absorbed[-1]
    temperature = cumulative_trapezoid((wall_flux - absorbed) / radius, radius, initial=0)
    mean_temperature = trapezoid(velocity * temperature * radius, radius) / flow
    return friction, wall_flux * diameter / mean_temperature


def test_the_even_bundle_against_a_numerical_solution_of_its_annulus():
    friction, nusselt = tabulate([("Friction.bundle(x)", 0.05, 0.6), ("Convection.evenBundle(x)", 0.05, 0.6)], 11)
    solved = np.array([happel_annulus(packing) for packing in np.linspace(0.05, 0.6, 12)])
    assert friction == approx(solved[:, 0], rel=1e-5)
    assert nusselt == approx(solved[:, 1], rel=0.02)


def test_turbulent_pipe_friction_satisfies_colebrooks_equation():
    (product,) = tabulate([("Friction.pipe(x, 1e-3)", 1e4, 1e6)], 10)
    reynolds = np.linspace(1e4, 1e6, 11)
    root = np.sqrt(product / reynolds)
    assert 1 / root == approx(-2 * np.log10(1e-3 / 3.7 + 2.51 / (reynolds * root)), rel=0.01)

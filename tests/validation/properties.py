"""The library's property functions against CoolProp."""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np
from CoolProp.CoolProp import HAPropsSI, PropsSI

import eqdsl

INTERVALS = 16
PRESSURE = 130e3
OXYGEN = "MoistAir.oxygenFraction(0.21)"


class Property(NamedTuple):
    """A call in the temperature x, its reference, the difference allowed, and the range of x in kelvin."""

    call: str
    reference: Callable[[float], float]
    percent: float
    start: float = 275
    stop: float = 355


def liquid(name):
    return lambda t: PropsSI(name, "T", t, "P", 2e5, "Water")


def dilute_steam(name):
    return lambda t: PropsSI(name, "T", t, "P", 100, "Water")


def dry_air(name):
    return lambda t: PropsSI(name, "T", t, "P", PRESSURE, "Air")


def moist_air(name):
    return lambda t: HAPropsSI(name, "T", t, "P", PRESSURE, "R", 0.8)


def saturated(name, t, quality):
    return PropsSI(name, "T", t, "Q", quality, "Water")


HUMIDITY = f"MoistAir.humidityRatio(x, {PRESSURE}, 0.8, {OXYGEN})"
PROPERTIES = {
    "Vapour pressure": Property("Water.saturationPressure(x)", lambda t: saturated("P", t, 0), 0.01, stop=640),
    "Latent heat": Property(
        "Water.vapourEnthalpy(x) - Water.liquidEnthalpy(x)",
        lambda t: saturated("H", t, 1) - saturated("H", t, 0),
        0.5,
    ),
    "Liquid density": Property("Water.density(x)", liquid("D"), 0.02),
    "Liquid heat capacity": Property("Water.heatCapacity(x)", liquid("C"), 0.3),
    "Liquid viscosity": Property("Water.viscosity(x)", liquid("V"), 0.1),
    "Liquid conductivity": Property("Water.conductivity(x)", liquid("L"), 0.1),
    "Vapour viscosity": Property("Water.vapourViscosity(x)", dilute_steam("V"), 0.1, stop=600),
    "Dry air viscosity": Property("MoistAir.viscosity(x)", dry_air("V"), 1),
    "Dry air viscosity, whole range": Property("MoistAir.viscosity(x)", dry_air("V"), 2, start=200, stop=600),
    "Dry air conductivity": Property("MoistAir.conductivity(x)", dry_air("L"), 2),
    "Dry air conductivity, whole range": Property("MoistAir.conductivity(x)", dry_air("L"), 2, start=250, stop=600),
    "Humidity ratio at 80 % RH": Property(HUMIDITY, moist_air("W"), 1),
    "Moist air viscosity": Property(f"MoistAir.mixtureViscosity(x, {HUMIDITY})", moist_air("mu"), 3),
    "Moist air enthalpy": Property(f"MoistAir.enthalpy(x, {HUMIDITY})", moist_air("H"), 1),
    "Moist air density": Property(
        f"MoistAir.density(x, {PRESSURE}, {HUMIDITY}, {OXYGEN})", lambda t: 1 / moist_air("Vha")(t), 1
    ),
}


def tabulate(paths, intervals):
    """For each (expression of x, first x, last x), its values at evenly spaced x."""
    parts = [
        f"""model Path{i}
          parameter Real rate(unit = "1/s") = 1;
          function f input Real x; output Real y; algorithm y := {call}; end f;
          Real y = f({start} + ({stop - start})*rate*time);
        end Path{i};
        Path{i} path{i};"""
        for i, (call, start, stop) in enumerate(paths)
    ]
    result = eqdsl.loads("\n".join(["model Table", *parts, "end Table;"])).simulate(stop_time=1, intervals=intervals)
    return [result[f"path{i}.y"] for i in range(len(paths))]


@cache
def ours():
    paths = [(p.call, p.start, p.stop) for p in PROPERTIES.values()]
    return dict(zip(PROPERTIES, tabulate(paths, INTERVALS), strict=True))


def largest_deviation(name):
    """The largest difference between the library and CoolProp, in per cent."""
    entry = PROPERTIES[name]
    temperatures = np.linspace(entry.start, entry.stop, INTERVALS + 1)
    reference = np.array([entry.reference(t) for t in temperatures])
    return 100 * np.abs(ours()[name] / reference - 1).max()

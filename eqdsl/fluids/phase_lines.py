"""Short descriptions of a fluid's saturation and melting lines, made from points that CoolProp calculates."""

from typing import Any

import numpy as np

from eqdsl.base.arrays import Values

SATURATION_POINTS = 400
NEAREST_TO_CRITICAL = 1e-7  # of 1 - T/T_c. The library iterates up to there
GUESS_ERROR = 0.03  # Newton's method needs about three steps from there
MAX_SATURATION_ROWS = 40
MELTING_POINTS = 2000
MELTING_EXPONENTS = np.arange(100, 1000) / 100


def saturation_table(coolprop: Any, state: Any) -> list[list[float]]:
    """Rows (T, p, d_liquid, d_vapour) up to the critical point, enough to interpolate first guesses.

    The table starts with its two ends. The point that it then misses most is added, until none is missed by much.
    """
    points = _saturation_points(coolprop, state)
    chosen = [0, len(points) - 1]
    while len(chosen) < MAX_SATURATION_ROWS:
        errors = _guess_errors(points[chosen], points[:-1])
        if errors.max() < GUESS_ERROR:
            break
        chosen = sorted([*chosen, int(errors.argmax())])
    return points[chosen].tolist()


def _saturation_points(coolprop: Any, state: Any) -> Values:
    """From the lowest temperature to the critical point, and closer together near that."""
    critical = (state.T_critical(), state.p_critical(), state.rhomass_critical(), state.rhomass_critical())
    furthest = 1 - state.Tmin() / state.T_critical()
    distances = np.linspace(furthest**0.25, NEAREST_TO_CRITICAL**0.25, SATURATION_POINTS) ** 4
    points = []
    for temperature in (state.Tmin(), *(state.T_critical() * (1 - distances[1:]))):
        state.update(coolprop.QT_INPUTS, 0, temperature)
        liquid = state.saturated_liquid_keyed_output(coolprop.iDmass)
        vapour = state.saturated_vapor_keyed_output(coolprop.iDmass)
        # At very low pressures, CoolProp's fitted line is right in the densities but not in the pressure.
        state.specify_phase(coolprop.iphase_gas)
        state.update(coolprop.DmassT_INPUTS, vapour, temperature)
        state.unspecify_phase()
        # A few equations are disordered just below their critical point.
        if state.p() < state.p_critical() and vapour < state.rhomass_critical() < liquid:
            points.append((temperature, state.p(), liquid, vapour))
    return np.array([*points, critical])


def _guess_errors(table: Values, points: Values) -> Values:
    """How far the interpolation of `Fluids.Iterations.guessSaturated` misses each point.

    Near the critical point, an error counts in proportion to the distance of the phases.
    """
    table_temperature, table_pressure, table_liquid, table_vapour = table.T
    temperature, pressure, liquid, vapour = points.T
    critical_temperature = table_temperature[-1]
    table_z = -np.sqrt(1 - table_temperature / critical_temperature)
    z = -np.sqrt(1 - temperature / critical_temperature)

    guessed_pressure = np.exp(np.interp(-1 / temperature, -1 / table_temperature, np.log(table_pressure)))
    guessed_liquid = np.interp(z, table_z, table_liquid)
    compressibility = np.interp(z, table_z, table_pressure / (table_vapour * table_temperature))
    guessed_vapour = guessed_pressure / (compressibility * temperature)

    half_gap = (liquid - vapour) / 2
    liquid_error = np.abs(guessed_liquid - liquid) / half_gap
    vapour_error = np.abs(guessed_vapour - vapour) / np.minimum(half_gap, 3 * vapour)
    return np.maximum(liquid_error, vapour_error)


def melting_line(coolprop: Any, state: Any) -> list[float]:
    """(p_0, a, c) of Simon and Glatzel's T = T_min (1 + (p - p_0)/a)^(1/c). Empty if CoolProp has no line.

    Of all such curves that stay below CoolProp's line, it is the nearest. So it leaves out no fluid state.
    """
    if not state.has_melting_line():
        return []
    lowest = max(state.melting_line(coolprop.iP_min, -1, -1), 1.0)
    highest = min(state.melting_line(coolprop.iP_max, -1, -1), state.pmax())
    if highest <= lowest:
        return []
    pressures = np.geomspace(lowest, highest, MELTING_POINTS + 2)[1:-1]
    ratios = np.array([state.melting_line(coolprop.iT, coolprop.iP, p) for p in pressures]) / state.Tmin()
    # The last crossing of T_min counts: the line of water first falls below the triple point.
    start = max(np.flatnonzero(ratios <= 1), default=-1) + 1
    if start >= MELTING_POINTS - 1:
        return []
    excess = pressures[start + 1 :] - pressures[start]
    ratios = ratios[start + 1 :]

    def scale(exponent: float) -> float:
        return float(np.max(excess / (ratios**exponent - 1)))

    def largest_gap(exponent: float) -> float:
        return float(np.max(1 - (1 + excess / scale(exponent)) ** (1 / exponent) / ratios))

    exponent = min(MELTING_EXPONENTS, key=largest_gap)
    return [float(pressures[start]), scale(exponent), float(exponent)]

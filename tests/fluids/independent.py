"""The two examples, calculated with CoolProp and scipy alone. Their numbers are the defaults of the models."""

import CoolProp
import numpy as np
from CoolProp import iDmass, iT, iUmass
from CoolProp.CoolProp import PropsSI
from scipy.integrate import solve_ivp
from scipy.optimize import brentq

T_RETURN = 313.15
T_SUPPLY = 328.15


def heat_pump(T_source=273.15, dT_evaporator=10, dT_condenser=8, superheat=7, subcooling=3):
    T_evaporating = T_source - 3 - dT_evaporator
    low = PropsSI("P", "T", T_evaporating, "Q", 1, "Propane")
    h_suction, s_suction = PropsSI(["H", "S"], "P", low, "T|gas", T_evaporating + superheat, "Propane")

    def cycle(T_condensing):
        high, h_dew = PropsSI(["P", "H"], "T", T_condensing, "Q", 1, "Propane")
        h_discharge = h_suction + (PropsSI("H", "P", high, "S", s_suction, "Propane") - h_suction) / 0.7
        h_liquid = PropsSI("H", "P", high, "T|liquid", T_condensing - subcooling, "Propane")
        water_at_dew = T_RETURN + (T_SUPPLY - T_RETURN) * (h_dew - h_liquid) / (h_discharge - h_liquid)
        return {
            "COP": (h_discharge - h_liquid) / (h_discharge - h_suction),
            "T_condensing": T_condensing,
            "T_discharge": PropsSI("T", "P", high, "H", h_discharge, "Propane"),
            "m_refrigerant": 10e3 / (h_discharge - h_liquid),
            "condenser.dT_dew": T_condensing - water_at_dew,
            "condenser.dT_outlet": T_condensing - subcooling - T_RETURN,
        }

    return cycle(brentq(lambda T: cycle(T)["condenser.dT_dew"] - dT_condenser, 315, 350, xtol=1e-10))


def tank(times, T_supply=243.15, p_end=800e5):
    """The density and temperature of the gas at these times. Unlike the model, it integrates these two directly."""
    gas = CoolProp.AbstractState("HEOS", "Hydrogen")
    supply = CoolProp.AbstractState("HEOS", "Hydrogen")
    volume = 0.122
    diameter = 0.4
    ambient = 298.15
    area = 4 * volume / diameter + np.pi * diameter**2 / 2
    length = area / (np.pi * diameter)
    faces = diameter / 2 + np.append(0.005 * np.arange(6) / 5, 0.005 + 0.03 * (np.arange(1, 6) / 5) ** 2)
    middles = (faces[1:] + faces[:-1]) / 2
    conductivity = np.repeat([0.4, 0.6], 5)
    capacity = np.repeat([950 * 2000, 1500 * 1100], 5) * np.pi * np.diff(faces**2) * length
    # Each half of a cell is a plane wall with the area at its own middle.
    inner_halves = (middles - faces[:-1]) / (conductivity * np.pi * (middles + faces[:-1]) * length)
    outer_halves = (faces[1:] - middles) / (conductivity * np.pi * (middles + faces[1:]) * length)
    outside = 1 / (8 * 2 * np.pi * faces[-1] * length)

    def rates(time, y):
        d, T, *wall = y
        gas.update(CoolProp.DmassT_INPUTS, d, T)
        supply.update(CoolProp.PT_INPUTS, 20e5 + (p_end - 20e5) * time / 180, T_supply)
        drop = supply.p() - gas.p()
        flow = 2e-6 * np.sqrt(2 * supply.rhomass()) * drop / (drop**2 + 1000**2) ** 0.25
        reynolds = 4 * flow / (np.pi * 0.006 * gas.viscosity())
        nusselt = np.cbrt(0.14**3 * reynolds**2 + 100**3)
        inside = diameter / (nusselt * gas.conductivity() * area)
        resistances = np.append(inside, outer_halves) + np.append(inner_halves, outside)
        heat = -np.diff([T, *wall, ambient]) / resistances
        d_rate = flow / volume
        u_rate = (flow * (supply.hmass() - gas.umass()) - heat[0]) / (d * volume)
        T_rate = (u_rate - gas.first_partial_deriv(iUmass, iDmass, iT) * d_rate) / gas.cvmass()
        return [d_rate, T_rate, *(-np.diff(heat) / capacity)]

    start = [PropsSI("D", "P", 20e5, "T", ambient, "Hydrogen"), *[ambient] * 11]
    return solve_ivp(rates, (0, 180), start, "LSODA", times, rtol=1e-9, atol=1e-9).y[:2]

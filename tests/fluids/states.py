"""Seeded states of a fluid with CoolProp's values and derivatives, and the same from a package of ours."""

from functools import cache

import casadi
import CoolProp
import numpy as np
from CoolProp import iDmass, iHmass, iP, iSmass, iT, iUmass

import eqdsl

LIBRARY_FLUIDS = ["Hydrogen", "Water", "CarbonDioxide", "Nitrogen", "Ammonia", "Propane", "R134a"]
KEYS = {"p": iP, "T": iT, "d": iDmass, "h": iHmass, "s": iSmass, "u": iUmass}
INPUTS = ["p", "T", "d", "h", "s"]
# Each function ends in the letters of its two inputs.
FUNCTIONS = {
    "pressure_dT": "p",
    "specificEnthalpy_dT": "h",
    "specificInternalEnergy_dT": "u",
    "specificEntropy_dT": "s",
    "specificHeatCapacityCp_dT": "cp",
    "velocityOfSound_dT": "w",
    "density_pT": "d",
    "specificEnthalpy_pT": "h",
    "specificEntropy_pT": "s",
    "temperature_ph": "T",
    "density_ph": "d",
    "specificEntropy_ph": "s",
    "vapourQuality_ph": "x",
    "specificEnthalpy_ps": "h",
    "temperature_ps": "T",
}
# Below this, CoolProp's fitted saturation line of propane is further from its equation than the tests allow.
LOWEST_SATURATION_PRESSURE = 10


def casadi_function(package, calls, start, **options):
    """From the parameters in `start` to the values of the calls."""
    names = ", ".join(start)
    parameters = ", ".join(f"{name} = {float(value)!r}" for name, value in start.items())
    # Inside one function, the calls share their flashes.
    text = f"""
    model Calls
      function properties
        input Real {names};
        output Real y[:] = {{{", ".join(f"{package}.{call}" for call in calls)}}};
      end properties;
      parameter Real {parameters};
      Real y[:] = properties({names});
    end Calls;"""
    return eqdsl.loads(text, **options).steady_function(list(start), [f"y[{i + 1}]" for i in range(len(calls))])


def evaluator(package, calls, start, **options):
    """A function from rows of the parameters in `start` to the values of the calls, and their Jacobians."""
    function = casadi_function(package, calls, start, **options)
    point = casadi.MX.sym("point", len(start))
    values = function(point)
    jacobian = casadi.jtimes(values, point, casadi.DM.eye(len(start)))
    both = casadi.Function("both", [point], [values, jacobian])

    def evaluate(rows):
        results = [both(row) for row in rows]
        return np.array([y.full().ravel() for y, _ in results]), np.array([slopes.full() for _, slopes in results])

    return evaluate


class Reference:
    """CoolProp's equation of one fluid. A state is a dict of properties, with its slopes under "slopes"."""

    def __init__(self, name):
        self.state = CoolProp.AbstractState("HEOS", name)
        self.T_c = self.state.T_critical()
        self.p_c = self.state.p_critical()
        self.R = self.state.gas_constant() / self.state.molar_mass()
        self.T_boiling = self.state.Tmin()
        self.state.update(CoolProp.QT_INPUTS, 0, self.T_boiling)
        if self.state.p() < LOWEST_SATURATION_PRESSURE:
            self.state.update(CoolProp.PQ_INPUTS, LOWEST_SATURATION_PRESSURE, 0)
            self.T_boiling = self.state.T()

    def one_phase(self, d, T):
        """The slopes are those in (d, T), from which all others follow by the chain rule."""
        state = self.state
        state.specify_phase(CoolProp.iphase_gas)  # only so that CoolProp does not look for two phases
        state.update(CoolProp.DmassT_INPUTS, d, T)
        found = {name: state.keyed_output(key) for name, key in KEYS.items()}
        found.update(cp=state.cpmass(), w=state.speed_sound(), x=float(d < state.rhomass_critical()), is_wet=False)
        keys = KEYS | {"cp": CoolProp.iCpmass, "w": CoolProp.ispeed_sound}
        found["slopes"] = {
            name: np.array([state.first_partial_deriv(key, iDmass, iT), state.first_partial_deriv(key, iT, iDmass)])
            for name, key in keys.items()
        }
        found["slopes"]["x"] = np.zeros(2)
        state.unspecify_phase()
        return found

    def saturated(self, x, T):
        """One saturated phase, with the slope of each property along the saturation line."""
        self.state.update(CoolProp.QT_INPUTS, x, T)
        values = {name: self.state.keyed_output(key) for name, key in KEYS.items()}
        slopes = {name: self.state.first_saturation_deriv(key, iT) for name, key in KEYS.items()}
        return values, slopes

    def wet(self, x, T):
        """By the lever rule. The slopes are those in (x, T)."""
        liquid, liquid_slopes = self.saturated(0, T)
        vapour, vapour_slopes = self.saturated(1, T)
        found = {"x": x, "T": T, "p": vapour["p"], "is_wet": True}
        slopes = {"x": np.array([1, 0]), "T": np.array([0, 1]), "p": np.array([0, vapour_slopes["p"]])}
        for name in "uhs":
            found[name] = (1 - x) * liquid[name] + x * vapour[name]
            along = (1 - x) * liquid_slopes[name] + x * vapour_slopes[name]
            slopes[name] = np.array([vapour[name] - liquid[name], along])
        found["d"] = 1 / ((1 - x) / liquid["d"] + x / vapour["d"])
        along = (1 - x) * liquid_slopes["d"] / liquid["d"] ** 2 + x * vapour_slopes["d"] / vapour["d"] ** 2
        slopes["d"] = found["d"] ** 2 * np.array([1 / liquid["d"] - 1 / vapour["d"], along])
        return found | {"slopes": slopes}

    def at(self, p, T):
        """None where the fluid is frozen."""
        try:
            self.state.update(CoolProp.PT_INPUTS, p, T)
        except ValueError:
            return None
        return self.one_phase(self.state.rhomass(), T)

    def anywhere(self, random):
        T = log_uniform(random, self.state.Tmin(), self.state.Tmax())
        return self.at(log_uniform(random, 1e3, self.state.pmax()), T)

    def near_critical(self, random):
        """From 0.01 % to 10 % away, in both pressure and temperature."""
        p_ratio, T_ratio = 1 + random.choice([-1, 1], 2) * log_uniform(random, 1e-4, 0.1, 2)
        return self.at(self.p_c * p_ratio, self.T_c * T_ratio)

    def boiling_temperature(self, random):
        if random.random() < 0.3:
            return self.T_c * (1 - log_uniform(random, 1e-4, 0.02))
        return random.uniform(self.T_boiling, 0.99 * self.T_c)

    def beside_liquid_line(self, random):
        T = self.boiling_temperature(random)
        return self.one_phase(self.saturated(0, T)[0]["d"] * (1 + log_uniform(random, 1e-7, 1e-4)), T)

    def beside_vapour_line(self, random):
        T = self.boiling_temperature(random)
        return self.one_phase(self.saturated(1, T)[0]["d"] * (1 - log_uniform(random, 1e-6, 1e-2)), T)

    def inside_dome(self, random):
        x = random.choice([1e-6, 1 - 1e-6, random.random(), random.random()])
        return self.wet(x, self.boiling_temperature(random))

    def sample(self, count):
        random = np.random.default_rng(18)
        kinds = [self.anywhere, self.anywhere, self.near_critical]
        kinds += [self.beside_liquid_line, self.beside_vapour_line, self.inside_dome]
        states = []
        while len(states) < count:
            states += filter(None, (kind(random) for kind in kinds))
        return states[:count]

    def size(self, name, state):
        """What an error is measured against. Energies and entropies have an arbitrary zero, so they get a floor."""
        energy = self.R * state["T"]
        floors = {"h": energy, "u": energy, "s": self.R, "x": 1, "p": 1e-4 * state["d"] * energy}
        return max(abs(state[name]), floors.get(name, 0))


@cache
def reference(name):
    return Reference(name)


def log_uniform(random, low, high, size=None):
    return np.exp(random.uniform(np.log(low), np.log(high), size))


def worst_errors(name, package, count, **options):
    """The largest relative errors of a value and of a first derivative, each with its function and state."""
    fluid = reference(name)
    states = fluid.sample(count)
    start = fluid.at(fluid.p_c / 2, fluid.T_c)
    calls = [f"{function}({function[-2]}, {function[-1]})" for function in FUNCTIONS]
    evaluate = evaluator(package, calls, {key: start[key] for key in INPUTS}, **options)
    values, jacobians = evaluate([[state[key] for key in INPUTS] for state in states])
    value_errors = []
    slope_errors = []
    for state, row, jacobian in zip(states, values, jacobians, strict=True):
        for (function, result), value, slopes in zip(FUNCTIONS.items(), row, jacobian, strict=True):
            pair = function[-2:]
            if state["is_wet"] and (pair == "pT" or result not in state):
                continue
            place = f"{function} at p = {state['p']:.9g}, T = {state['T']:.9g}, x = {state['x']:.6g}"
            size = fluid.size(result, state)
            value_errors.append((_or_infinity(abs(value - state[result]) / size), place))
            expected = np.linalg.solve(np.transpose([state["slopes"][key] for key in pair]), state["slopes"][result])
            # A slope that passes through zero is measured against a ten-thousandth of its natural size.
            floor = 1e-4 * size / np.array([fluid.size(key, state) for key in pair])
            error = np.abs(slopes[[INPUTS.index(key) for key in pair]] - expected) / np.maximum(abs(expected), floor)
            slope_errors.append((_or_infinity(error.max()), place))
    return max(value_errors), max(slope_errors)


def _or_infinity(error):
    return error if np.isfinite(error) else np.inf

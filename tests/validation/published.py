"""Each published figure beside ours, with the tolerance that it is held to."""

import csv
from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy.integrate import trapezoid
from validation.systems import CELSIUS, load, path, simulate, solve, steady

# The status of a figure; docs/validation.md explains each.
CALIBRATED = "calibrated"
PREDICTED = "predicted"
REPRODUCED = "reproduced"
MISSED = "not reproduced"

ATM = 1.013e5  # as the hydride source rounds it


@dataclass(frozen=True)
class Figure:
    """A published figure and ours. At most one of percent, absolute and between gives its tolerance."""

    name: str
    unit: str
    published: float
    ours: float
    role: str
    percent: float | None = None
    absolute: float | None = None
    between: tuple[float, float] | None = None

    @property
    def bounds(self):
        """What ours must lie within. A figure that is not reproduced may have none."""
        if self.percent is not None:
            margin = self.published * self.percent / 100
        elif self.absolute is not None:
            margin = self.absolute
        else:
            return self.between
        return self.published - margin, self.published + margin


# Foam on the tube side, on the shell side; then Q in W, transfer in g/s, RH in % and T in K of Table 4.4.
FOAMS = {"none": (False, False), "tube": (True, False), "shell": (False, True), "both": (True, True)}
TABLE_4_4 = {
    "none": (331, 0.87, 97.8, 330.40),
    "tube": (369, 1.02, 96.8, 333.32),
    "shell": (395, 1.12, 96.0, 335.22),
    "both": (447, 1.33, 93.4, 338.85),
}


def thesis_model(foam, published_h=False):
    """FoamHumidifier with foam on the named sides. Defaults are left out, so equal models are compiled once."""
    foam_tube, foam_shell = FOAMS[foam]
    structure = {}
    if not foam_tube:
        structure["foam_tube"] = False
    if not foam_shell:
        structure["foam_shell"] = False
    if published_h:
        structure["published_h"] = True
    return load("FoamHumidifier", **structure)


def table_row(result):
    return result["Q"], 1e3 * result["m_transfer"], 100 * result["RH_dry_out"], result["T_dry_out"]


def humidifier_table(published_h, percent_q, percent_m, kelvin):
    for foam, (q, m, rh, t) in TABLE_4_4.items():
        ours = table_row(steady(thesis_model(foam, published_h=published_h)))
        role = CALIBRATED if foam == "none" else REPRODUCED
        yield Figure(f"Foam {foam}: heat", "W", q, ours[0], role, percent=percent_q)
        yield Figure(f"Foam {foam}: water", "g/s", m, ours[1], REPRODUCED, percent=percent_m)
        yield Figure(f"Foam {foam}: outlet RH", "%", rh, ours[2], REPRODUCED, absolute=2)
        yield Figure(f"Foam {foam}: outlet temperature", "K", t, ours[3], REPRODUCED, absolute=kelvin)


def humidifier_published_h():
    yield from humidifier_table(True, 2, 5, 1)


def humidifier_correlations():
    yield from humidifier_table(False, 8, 13, 2.5)
    for foam, label, tube, shell in [("none", "empty", 10.4, 7.3), ("both", "with foam", 377.7, 76.4)]:
        result = steady(thesis_model(foam, published_h=False))
        yield Figure(f"h, tube side {label}", "W/(m2.K)", tube, result["h_tube"], MISSED)
        yield Figure(f"h, shell side {label}", "W/(m2.K)", shell, result["h_shell"], MISSED)


@cache
def plate_fit():
    data = path("PlateHeatExchanger").with_name("calibration.csv")
    start = {"K": 8000, "n": 0.6}
    return solve(load("PlateHeatExchanger").fit, data=data, free=["K", "n"], steady=True, parameters=start)


def plate_runs():
    """Each measured run, by column name in the file's units, with the fitted model's answer."""
    with path("PlateHeatExchanger").with_name("measurements.csv").open() as file:
        runs = [{key.split()[0]: float(x) for key, x in row.items()} for row in csv.DictReader(file)]
    for run in runs:
        flows = {name: run[name] / 3600 for name in ("V_hot", "V_cold")}
        inlets = {name: run[name] + CELSIUS for name in ("T_hot_in", "T_cold_in")}
        yield run, steady(load("PlateHeatExchanger"), **plate_fit().free, **flows, **inlets)


# For each run: its status, and the tolerances on U in per cent and on the hot outlet in kelvin.
PLATE_RUNS = [(CALIBRATED, 0.5, 0.8), (CALIBRATED, 0.5, 0.8), (PREDICTED, 3, 0.8), (PREDICTED, 7, 2)]


def plate():
    for index, (run, result) in enumerate(plate_runs()):
        role, percent_u, kelvin_hot = PLATE_RUNS[index]
        label = f"Run {index + 1}"
        yield Figure(f"{label}: U", "W/(m2.K)", run["U"], result["U"], role, percent=percent_u)
        yield Figure(f"{label}: duty", "kW", run["Q"], result["Q"] / 1e3, role, percent=2)
        for side, kelvin in [("hot", kelvin_hot), ("cold", 0.8)]:
            name = f"T_{side}_out"
            yield Figure(f"{label}: {side} outlet", "degC", run[name], result[name] - CELSIUS, role, absolute=kelvin)


def hydride_run(stop_time=1500, nr=6, nz=3, **parameters):
    return simulate(load("HydrideBed", nr=nr, nz=nz), stop_time, intervals=750, **parameters)


def at(result, name, time):
    return np.interp(time, result.time, result[name])


def saturation(p_supply=10 * ATM, T_oil=303.15, **_):
    """The closed form of the source's plateau, at the supply pressure and the oil temperature."""
    return 0.5 + np.arctan((np.log(p_supply / ATM) - 12.92 + 4068 / T_oil - 0.049) / 0.305) / np.pi


def filling_time(**case):
    """Seconds to 90 % of the final uptake."""
    result = hydride_run(**case)
    return np.interp(0.14 + 0.9 * (saturation(**case) - 0.14), result["x_mean"], result.time)


def hydride():
    for velocity, h in [(0.5, 285), (1.0, 360), (1.5, 408)]:
        ours = hydride_run(v_oil=velocity)["h_oil"]
        yield Figure(f"Oil-side h at {velocity} m/s", "W/(m2.K)", h, np.ravel(ours)[0], REPRODUCED, percent=1.5)
    low, middle, high = (at(hydride_run(p_supply=p * ATM), "x_mean", 300) for p in (7, 10, 15))
    name = "Gain at 300 s from 10 to 15 atm, over that from 7 to 10"
    yield Figure(name, "", 1, (high - middle) / (middle - low), REPRODUCED, between=(0.7, 1.4))


MELTING = {1: 237.8, 2: 225.0, 5: 212.6, 10: 206.3}  # seconds in gas of 1773 K, by its velocity in m/s


def pcm_run(T_gas=1773, v_gas=5, **structure):
    stop_time = 260 if T_gas < 2000 else 26
    return simulate(load("PcmModule", **structure), stop_time, intervals=130, rtol=1e-5, T_gas=T_gas, v_gas=v_gas)


def pcm():
    for velocity, seconds in MELTING.items():
        if velocity in (1, 5):
            role = CALIBRATED
            percent = 2
        else:
            role = REPRODUCED
            percent = 3
        ours = pcm_run(v_gas=velocity)["t_melted"][-1]
        yield Figure(f"Melted, 1773 K, {velocity} m/s", "s", seconds, ours, role, percent=percent)
    hot = pcm_run(T_gas=3000)
    yield Figure("Onset, 1773 K, 5 m/s", "s", 40, pcm_run()["t_onset"][-1], REPRODUCED, between=(32, 46))
    yield Figure("Onset, 3000 K, 5 m/s", "s", 3, hot["t_onset"][-1], REPRODUCED, between=(2, 4))
    yield Figure("Melted, 3000 K, 5 m/s", "s", 20.2, hot["t_melted"][-1], MISSED, between=(14, 22))


def dryer_run(P_heater=2000, **structure):
    return simulate(load("HydrogenDryer", **structure), 9000, intervals=1800, rtol=1e-5, P_heater=P_heater)


def during(result, name, start, stop):
    """Times and values from start to stop seconds after the heat-up."""
    since = result.time - result["t_heated"][-1]
    inside = (since >= start) & (since <= stop)
    return since[inside], result[name][inside]


def hold_mean(result):
    since, wall = during(result, "T_wall", 0, 1500)
    return trapezoid(wall, since) / np.ptp(since) - CELSIUS


def rise_of_top(result):
    """How far the top of the bed rises once the gas flows, and after how long."""
    since, top = during(result, "T_top", 1500, 3000)
    return top.max() - result["T_top_held"][-1], since[top.argmax()] - 1500


def cooling_time(result):
    return result["t_done"][-1] - result["t_heated"][-1] - 1500


def dryer():
    base = dryer_run()
    slow = dryer_run(1000)
    timed = dryer_run(hold="Hold.timed")
    yield Figure("Heat-up at 2000 W (measured)", "s", 701, base["t_heated"][-1], CALIBRATED, percent=1)
    top = base["T_top_held"][-1] - CELSIUS
    yield Figure("Top as cooling starts (measured)", "degC", 187.1, top, CALIBRATED, absolute=2)
    yield Figure("Cooling time (measured)", "s", 5300, cooling_time(base), CALIBRATED, percent=3)
    yield Figure("Mean wall, thermostat hold (inferred)", "degC", 366, hold_mean(base), CALIBRATED, absolute=2)
    yield Figure("Heat-up at 1000 W (simulated)", "s", 1400, slow["t_heated"][-1], REPRODUCED, percent=10)
    yield Figure("Rise of the top as gas flows (measured)", "K", 16.6, rise_of_top(base)[0], MISSED, between=(3, 20))
    yield Figure("Mean wall, timed hold (simulated)", "degC", 372.1, hold_mean(timed), MISSED)


SYSTEMS = [humidifier_published_h, humidifier_correlations, plate, hydride, pcm, dryer]

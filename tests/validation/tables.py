"""The tables of the physics pages in docs/. Each function returns a header and rows."""

from functools import partial
from typing import NamedTuple

import numpy as np
from validation import membrane, published
from validation.properties import PROPERTIES, largest_deviation
from validation.published import FOAMS, thesis_model
from validation.systems import CELSIUS, load, optimize, simulate, steady


class Column(NamedTuple):
    heading: str
    factor: float  # from SI to the unit of the heading
    format: str


COLUMNS = {
    "Q": Column("Heat, W", 1, ".1f"),
    "m_transfer": Column("Water, g/s", 1e3, ".3f"),
    "T_dry_out": Column("Air out, K", 1, ".1f"),
    "RH_dry_out": Column("Air out, % RH", 100, ".1f"),
    "T_exhaust_out": Column("Exhaust out, K", 1, ".1f"),
    "RH_exhaust_out": Column("Exhaust out, % RH", 100, ".0f"),
    "m_condensate": Column("Drained, g/s", 1e3, "z.3f"),
    "dp_tube": Column("Tube loss, Pa", 1, ".0f"),
    "dp_shell": Column("Shell loss, Pa", 1, ".0f"),
    "D_tube": Column("D_tube, mm", 1e3, ".2f"),
    "D_shell": Column("D_shell, mm", 1e3, ".2f"),
    "L": Column("L, mm", 1e3, ".0f"),
    "porosity": Column("Porosity", 1, ".4f"),
    "I": Column("Current, A", 1, ".0f"),
    "P_net": Column("Net power, W", 1, ".0f"),
    "V_cell": Column("Cell, V", 1, ".3f"),
    "RH_cathode": Column("Cathode inlet, % RH", 100, ".1f"),
    "oxygen_ratio": Column("Oxygen ratio", 1, ".2f"),
    "compressor.P": Column("Compressor, W", 1, ".0f"),
    "humidifier.m_transfer": Column("Water returned, g/s", 1e3, ".3f"),
    "humidifier.V_housing": Column("Housing, l", 1e3, ".2f"),
}
RANDOM = "Humidifier.Bundle.random"


def headings(names):
    return [COLUMNS[name].heading for name in names]


def cells(result, names, prefix=""):
    return [format(COLUMNS[name].factor * result[prefix + name], COLUMNS[name].format) for name in names]


def tolerance_text(figure):
    if figure.between:
        lowest, highest = figure.between
        return f"{lowest:g} to {highest:g}"
    if figure.percent:
        return f"{figure.percent} %"
    if figure.absolute:
        return str(figure.absolute)
    return ""


def comparison_row(figure):
    difference = figure.ours - figure.published
    if figure.unit in ("K", "degC", "%"):
        ours = f"{figure.ours:.2f}"
        off = f"{difference:+z.2f}"
    else:
        ours = f"{figure.ours:.4g}"
        off = f"{100 * difference / figure.published:+z.1f} %"
    return [figure.name, figure.unit, f"{figure.published:g}", ours, off, tolerance_text(figure), figure.role]


def comparison(system):
    header = ["Figure", "Unit", "Published", "Ours", "Difference", "Held to", "Status"]
    return header, [comparison_row(figure) for figure in system()]


def membrane_errors():
    rigs = {
        "`measured`, the default": load("MembraneRig"),
        "`springer`": load("MembraneRig", law="Membrane.Law.springer"),
        "`thesis`": load("MembraneRig", law="Membrane.Law.thesis"),
    }
    rows = []
    for name, rig in rigs.items():
        errors = 100 * membrane.relative_errors(rig, membrane.points())
        extremes = f"{errors.min():+.0f} to {errors.max():+.0f}"
        rows.append([name, f"{errors.mean():+.1f}", f"{membrane.rms(errors):.1f}", extremes])
    return ["`law`", "Mean error, %", "Rms error, %", "Range, %"], rows


def plate_constants():
    fitted = published.plate_fit().free
    return ["K, 1/m", "n"], [[f"{fitted['K']:.0f}", f"{fitted['n']:.3f}"]]


def hydride_trends():
    cases = {
        "Base case": {},
        "Fin pitch equal to the bed depth": {"pitch_ratio": 1},
        "Oil at 0.5 m/s": {"v_oil": 0.5},
        "Oil at 333.15 K": {"T_oil": 333.15},
        "Hydrogen at 20 atm": {"p_supply": 20 * published.ATM},
        "Bed 10 mm deep": {"depth": 0.01},
    }
    rows = [[name, f"{published.filling_time(**case):.0f}"] for name, case in cases.items()]
    return ["Case", "Time to 90 %, s"], rows


def properties():
    rows = []
    for name, entry in PROPERTIES.items():
        rows.append(
            [name, f"{entry.start:g} to {entry.stop:g}", f"{largest_deviation(name):.2g}", f"{entry.percent:g}"]
        )
    return ["Property", "Range, K", "Largest difference, %", "Held to, %"], rows


def grids():
    def humidifier(n):
        return steady(load("CounterflowHumidifier", N=n, foam_shell=False))

    studies = {
        "Humidifier without foam: water, g/s": {n: 1e3 * humidifier(n)["m_transfer"] for n in (10, 20, 40)},
        "Humidifier without foam: heat, W": {n: humidifier(n)["Q"] for n in (10, 20, 40)},
        "Membrane rig: permeance, GPU": {
            n: steady(load("MembraneRig", N=n))["permeance"] / membrane.GPU for n in (2, 5, 10)
        },
        "Fuel-cell system: cathode inlet, % RH": {
            n: 100 * steady(load("FuelCellSystem", N=n))["RH_cathode"] for n in (5, 10, 20)
        },
        "Plate exchanger: duty, kW": {n: steady(load("PlateHeatExchanger", N=n))["Q"] / 1e3 for n in (5, 10, 20)},
        "Hydride bed: time to 90 %, s": {f"{2 * n} x {n}": published.filling_time(nr=2 * n, nz=n) for n in (3, 6, 12)},
        "PCM module: melted, s": {
            f"{3 * n} x {4 * n}": published.pcm_run(nr=3 * n, nz=4 * n, nc=n)["t_melted"][-1] for n in (1, 2, 4)
        },
        "Dryer: cooling, s": {
            8 * n: published.cooling_time(published.dryer_run(n_alumina=7 * n, n_sieve=n)) for n in (4, 8, 16)
        },
    }
    rows = []
    for name, by_size in studies.items():
        rows.append([name, *[f"{value:.5g} ({size})" for size, value in by_size.items()]])
    return ["Result (cells)", "Coarse", "Default", "Fine"], rows


def designs():
    def plates(best, count):
        return f"{count} plates, {3600 * best.free['V_cold']:.2f} m3/h, cost {best.objective:.3f}"

    def rounded(count):
        return plates(optimize(load("CheapestExchanger", relaxed=False), n_plates=count), count)

    relaxed = optimize(load("CheapestExchanger"))
    pitch = optimize(load("BestFinPitch"))
    radius = optimize(load("BestRadius"))
    dryer = optimize(load("LeastEnergy"))
    heater = f"{dryer.free['P_heater']:.0f} W, {dryer.free['T_set'] - CELSIUS:.1f} degC"
    return ["Problem", "Optimum"], [
        ["`CheapestExchanger`, relaxed", plates(relaxed, f"{relaxed.free['n_plates']:.2f}")],
        ["rounded down", rounded(15)],
        ["rounded up", rounded(17)],
        ["`BestFinPitch`", f"pitch {pitch.free['pitch_ratio']:.3f} of the depth, uptake {-pitch.objective:.3f}"],
        ["`BestRadius`", f"{1e3 * radius.free['R']:.2f} mm, {-radius.objective / 1e6:.2f} MW/m3"],
        ["`LeastEnergy`", f"{heater}, {dryer.objective / 1e6:.3f} MJ"],
    ]


def base_case():
    names = ["m_transfer", "Q", "T_dry_out", "RH_dry_out", "m_condensate", "dp_tube", "dp_shell"]
    foam = load("CounterflowHumidifier")
    results = {
        "Empty, random bundle": steady(load("CounterflowHumidifier", foam_shell=False, bundle=RANDOM)),
        "Empty, even bundle": steady(load("CounterflowHumidifier", foam_shell=False)),
        "Foam, even bundle": steady(foam),
        "Foam, no dispersion, poor contact": steady(foam, dispersion=0, h_contact=10),
        "Foam, most dispersion, perfect contact": steady(foam, dispersion=1, h_contact=1e6),
        "Empty, even bundle, parallel flow": steady(load("CounterflowHumidifier", foam_shell=False, counterflow=False)),
    }
    return ["Shell", *headings(names)], [[label, *cells(result, names)] for label, result in results.items()]


def thesis_cases():
    names = ["m_transfer", "Q", "T_dry_out", "RH_dry_out", "T_exhaust_out", "RH_exhaust_out", "dp_tube", "dp_shell"]
    return ["Foam", *headings(names)], [[foam, *cells(steady(thesis_model(foam)), names)] for foam in FOAMS]


def design_table(results):
    """Each design's sizes and duty. `results` maps a label to a result and to whether it has foam."""
    sizes = ["D_tube", "D_shell", "L"]
    duty = ["m_transfer", "dp_tube", "dp_shell"]
    rows = []
    for label, (result, has_foam) in results.items():
        porosity = f"{result['porosity']:.3f}" if has_foam else "no foam"
        litres = 1e3 * np.pi / 4 * result["D_shell"] ** 2 * result["L"]
        rows.append([label, *cells(result, sizes), porosity, *cells(result, duty), f"{litres:.2f}"])
    return ["Design", *headings(sizes), "Porosity", *headings(duty), "Housing, l"], rows


def foam_designs():
    without_foam = load("SmallestFoamModule", foam_shell=False)
    return design_table(
        {
            "With foam": (optimize(load("SmallestFoamModule")), True),
            "With foam, most dispersion": (optimize(load("SmallestFoamModule"), dispersion=1, h_contact=1e6), True),
            "Without foam": (optimize(without_foam), False),
            "Without foam, random bundle": (
                optimize(load("SmallestFoamModule", foam_shell=False, bundle=RANDOM)),
                False,
            ),
        }
    )


def module_designs():
    best = optimize(load("SmallestModule"))
    finer = steady(load("CounterflowHumidifier", foam_shell=False, N=40), **best.free)
    random = steady(load("CounterflowHumidifier", foam_shell=False, bundle=RANDOM), **best.free)
    return design_table(
        {
            "`SmallestModule`": (best, False),
            "The same, rated with 40 cells": (finer, False),
            "The same, rated as a random bundle": (random, False),
        }
    )


def thesis_designs():
    shell = optimize(load("SmallestShell"))
    with_cells = steady(load("CounterflowHumidifier"), **shell.free)
    return design_table(
        {
            "Published": (steady(load("FoamHumidifier")), True),
            "`SmallestShell`": (shell, True),
            "The same, rated with cells and empty fibres": (with_cells, True),
        }
    )


def three_loads():
    best = optimize(load("ThreeLoads"))
    names = ["D_tube", "D_shell", "porosity", "m_transfer", "dp_tube", "dp_shell"]
    rows = []
    for number, label in enumerate(["part", "rated", "peak"], start=1):
        required = 1e3 * best[f"m_required[{number}]"]
        rows.append([label, *cells(best, names, f"load[{number}]."), f"{required:.2f}"])
    return ["Load", *headings(names), "Water required, g/s"], rows


def cathode_loop():
    step = simulate(load("CathodeLoop"), 300, intervals=1200)
    factors = {"I": 1, "m_air": 1e3, "T_cathode_in": 1, "RH_cathode_in": 100, "m_transfer": 1e3, "m_condensate": 1e3}
    header = ["", "Current, A", "Air, g/s", "Inlet, K", "Inlet, % RH", "Returned, g/s", "Drained, g/s"]
    rows = []
    for label, index in [("Before the step", 0), ("250 s after", -1)]:
        rows.append([label, *[f"{factor * step[name][index]:.4g}" for name, factor in factors.items()]])
    return header, rows


def system_loads():
    names = [
        "I",
        "P_net",
        "V_cell",
        "compressor.P",
        "oxygen_ratio",
        "RH_cathode",
        "humidifier.m_transfer",
        "m_condensate",
    ]
    return headings(names), [cells(steady(load("FuelCellSystem"), I=current), names) for current in (30, 120, 200, 280)]


def system_design():
    names = ["D_tube", "D_shell", "L", "humidifier.V_housing", "P_net", "RH_cathode"]
    best = optimize(load("SizeHumidifier"))
    results = {
        "Start values": steady(load("FuelCellSystem")),
        "`SizeHumidifier`": best,
        "The same, rated with 20 cells": steady(load("FuelCellSystem", N=20), **best.free),
    }
    return ["Design", *headings(names)], [[label, *cells(result, names)] for label, result in results.items()]


OWN_TABLES = [
    membrane_errors,
    plate_constants,
    hydride_trends,
    properties,
    grids,
    designs,
    base_case,
    thesis_cases,
    foam_designs,
    module_designs,
    thesis_designs,
    three_loads,
    cathode_loop,
    system_loads,
    system_design,
]
TABLES = {table.__name__: table for table in OWN_TABLES}
TABLES.update({system.__name__: partial(comparison, system) for system in published.SYSTEMS})

"""Repeats the parameter studies of Jang (2017) with FoamHumidifier, and draws them.

Run it as `PYTHONPATH=tests python -m validation.studies [FOLDER]`. Every point is solved from the model's
own start values.
"""

import sys
from pathlib import Path

import numpy as np
from validation.drawing import FIGURES, panels, save
from validation.systems import load, steady

POINTS = {
    "A": {"m_dry": 0.1, "m_exhaust": 0.1, "p_dry": 297809, "p_exhaust": 241969},
    "B": {
        "m_dry": 0.004,
        "T_dry": 298.15,
        "RH_dry": 0.3,
        "p_dry": 131722,
        "m_exhaust": 0.003,
        "T_exhaust": 343.15,
        "xO2_exhaust": 0.01,
        "p_exhaust": 131722,
    },
}
FLOWS = [0.005, 0.01, 0.025, 0.05, 0.075, 0.1, 0.15, 0.2, 0.3, 0.4, 0.5]
FRACTIONS = [i / 10 for i in range(11)]

# Parameter: its operating point, unit and values.
STUDIES = {
    "porosity": ("A", "", [0.8, 0.84, 0.88, 0.9, 0.92, 0.94, 0.95, 0.96, 0.97, 0.975, 0.98]),
    "d_pore": ("A", "m", [1e-5, 3e-5, 1e-4, 3e-4, 1e-3, 3e-3, 1e-2, 0.1, 1]),
    "m_exhaust": ("A", "kg/s", FLOWS),
    "m_dry": ("A", "kg/s", FLOWS),
    "T_exhaust": ("A", "K", list(range(325, 371, 5))),
    "T_dry": ("A", "K", list(range(275, 331, 5))),
    "xO2_exhaust": ("A", "", FRACTIONS),
    "RH_exhaust": ("A", "", FRACTIONS),
    "RH_dry": ("A", "", FRACTIONS),
    "t_membrane": ("A", "m", [i / 1e6 for i in range(10, 101, 10)]),
    "D_tube": ("B", "m", [i / 1e3 for i in range(5, 46, 5)]),
    "D_shell": ("B", "m", [0.06, 0.1, 0.15, 0.2, 0.3, 0.4, 0.6, 0.8, 1]),
}

# Pores per inch: pore diameter in mm, porosity.
GRADES = {5.4: (4.7, 0.927), 5.6: (4.6, 0.911), 11.5: (2.2, 0.938), 12.8: (2.0, 0.937)}

# Coquard, Rochais and Baillis (2009): conductivity in W/(m.K), pore diameter in mm, porosity.
MATERIALS = {
    "NiCrAl": [(0.266, 1.4, 0.937), (0.257, 1.2, 0.941), (0.246, 0.8, 0.931), (0.308, 2.8, 0.922)],
    "FeCrAlY": [(0.098, 0.423, 0.968), (0.096, 0.423, 0.968), (0.076, 0.32, 0.965), (0.093, 0.32, 0.963)],
    "ceramic": [(0.279, 1.2, 0.809), (0.257, 1.2, 0.832)],
}


def at_point(point, **changes):
    return steady(load("FoamHumidifier"), **POINTS[point] | changes)


def study(name):
    """The steady state at each value of one parameter."""
    point, _, values = STUDIES[name]
    return {value: at_point(point, **{name: value}) for value in values}


def grades():
    return {ppi: at_point("A", d_pore=mm / 1e3, porosity=eps) for ppi, (mm, eps) in GRADES.items()}


def materials():
    model = load("FoamHumidifier", conductivity="Foam.Conductivity.measured")
    return {
        name: [steady(model, **POINTS["A"], k_measured=k, d_pore=mm / 1e3, porosity=eps) for k, mm, eps in samples]
        for name, samples in MATERIALS.items()
    }


def column(results, name):
    return np.array([result[name] for result in results])


def draw_curve(axes, x, values, label, headroom, **style):
    """The axis starts from zero, so that a flat curve looks flat."""
    axes.plot(x, values, markersize=3, **style)
    axes.set_ylabel(label, color=style["color"])
    axes.set_ylim(min(0, 1.1 * values.min()), headroom * values.max())


def draw_pair(axes, x, results, label, linestyle="-"):
    """Heat on the left axis and water on the right."""
    right = axes.twinx()
    heat = column(results, "Q")
    water = 1e3 * column(results, "m_transfer")
    draw_curve(axes, x, heat, "Q [W]", headroom=1.1, color="C3", marker="o", linestyle=linestyle)
    draw_curve(right, x, water, "m_transfer [g/s]", headroom=1.4, color="C0", marker="s", linestyle=linestyle)
    right.grid(False)
    axes.set_xlabel(label)


def draw(folder=FIGURES):
    figure, axes = panels(5, 3, height=2.3)
    *study_axes, grade_axes, material_axes, loss_axes = axes
    by_parameter = dict(zip(STUDIES, study_axes, strict=True))
    for name, (point, unit, values) in STUDIES.items():
        label = f"{name} [{unit}]" if unit else name
        draw_pair(by_parameter[name], values, study(name).values(), f"{label}, point {point}")
    by_parameter["d_pore"].set_xscale("log")
    by_parameter["t_membrane"].ticklabel_format(axis="x", scilimits=(-6, -6))

    draw_pair(grade_axes, list(GRADES), grades().values(), "pores per inch, point A", linestyle="")

    names = []
    samples = []
    for name, results in materials().items():
        for result in results:
            names.append(name)
            samples.append(result)
    draw_pair(material_axes, names, samples, "material, point A", linestyle="")

    porosity = study("porosity")
    for name in ("dp_tube", "dp_shell"):
        loss_axes.semilogy(list(porosity), column(porosity.values(), name) / 1e3, marker=".", label=name)
    loss_axes.set(xlabel="porosity, point A", ylabel="pressure loss [kPa]")
    loss_axes.legend()
    return save(figure, "humidifier-studies", folder)


if __name__ == "__main__":
    print(draw(Path(sys.argv[1]) if len(sys.argv) > 1 else FIGURES))

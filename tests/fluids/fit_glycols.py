"""Writes the two water-glycol packages of the library. Run `python tests/fluids/fit_glycols.py`.

CoolProp's data are polynomials themselves, so a fit with the same powers gives them back within rounding.
"""

import CoolProp
import numpy as np
from CoolProp.CoolProp import PropsSI

from eqdsl.base.bundled import library_folder

GLYCOLS = {"EthyleneGlycol": ("MEG", "ethylene"), "PropyleneGlycol": ("MPG", "propylene")}
PROPERTIES = {"densityFit": "D", "heatCapacityFit": "C", "conductivityFit": "L", "logViscosityFit": "V"}
SHAPE = (6, 4)  # powers of the mass fraction, and of the temperature
HIGHEST_DEGREE = 5
FRACTIONS = np.linspace(0, 0.6, 13)
T_MAX = 373.15
ATMOSPHERE = 101_325  # the pressure of the data; CoolProp corrects the heat capacity for any other


def mixture(code, fraction):
    return f"INCOMP::{code}[{fraction:.6f}]"


def freezing_temperature(code, fraction):
    return PropsSI("T_freeze", "T", 300, "P", ATMOSPHERE, mixture(code, fraction))


def fit(code, key):
    powers = [(i, j) for i, j in np.ndindex(SHAPE) if i + j <= HIGHEST_DEGREE]
    rows = []
    values = []
    for fraction in FRACTIONS:
        for temperature in np.linspace(freezing_temperature(code, fraction) + 0.01, T_MAX, 12):
            rows.append([(fraction - 0.3) ** i * ((temperature - 300) / 100) ** j for i, j in powers])
            values.append(PropsSI(key, "T", temperature, "P", ATMOSPHERE, mixture(code, fraction)))
    if key == "V":
        values = np.log(values)
    table = np.zeros(SHAPE)
    table[tuple(np.transpose(powers))] = np.linalg.lstsq(rows, values, rcond=None)[0]
    return table


def numbers(row):
    return ", ".join(f"{value:.9g}" for value in row)


def package_text(package, code, kind):
    lines = [
        "within Fluids;",
        f"// Fitted to INCOMP::{code} of CoolProp {CoolProp.__version__} (MIT licence), which follows A. Melinder,",
        '// "Properties of Secondary Working Fluids for Indirect Systems", IIR 2010.',
        f'package {package} "Water with {kind} glycol"',
        "  extends Glycol(",
        f'    name = "Water with {kind} glycol",',
    ]
    for name, key in PROPERTIES.items():
        rows = ";\n".join(f"      {numbers(row)}" for row in fit(code, key))
        lines.append(f"    {name} = [\n{rows}],")
    freezing = [freezing_temperature(code, fraction) for fraction in FRACTIONS]
    coefficients = np.polynomial.polynomial.polyfit(FRACTIONS - 0.3, freezing, HIGHEST_DEGREE)
    lines += [f"    freezingFit = {{{numbers(coefficients)}}});", f"end {package};", ""]
    return "\n".join(lines)


if __name__ == "__main__":
    for package, (code, kind) in GLYCOLS.items():
        (library_folder() / "Fluids" / f"{package}.eqm").write_text(package_text(package, code, kind))

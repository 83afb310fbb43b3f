"""Distributions of parameters, and stratified samples of them.

Each distribution is cut into as many equally likely parts as there are samples, and each part is drawn from once, in
an order of its own. That is the Latin hypercube of M. D. McKay, R. J. Beckman and W. J. Conover, "A comparison of
three methods for selecting values of input variables in the analysis of output from a computer code",
Technometrics 21 (1979).
"""

from __future__ import annotations

import re
from enum import Enum
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from eqdsl.base import units
from eqdsl.base.arrays import Values
from eqdsl.base.diagnostics import suggest
from eqdsl.ir.model import Variable

CALL = re.compile(r"\s*([A-Za-z_]\w*)\s*\((.*)\)\s*")
SMALLEST_SHARE = 1e-12  # keeps a draw off the ends of a distribution, which may be infinite


class Shape(Enum):
    NORMAL = "normal"  # mean, standard deviation
    UNIFORM = "uniform"  # lowest, highest
    LOGNORMAL = "lognormal"  # median, and the factor that one standard deviation multiplies by


class Distribution(NamedTuple):
    shape: Shape
    first: tuple[float, str]  # a number and its unit
    second: tuple[float, str]


def parse_distribution(text: str) -> Distribution | None:
    """Nothing unless the text is a call. Raises ValueError with the cause."""
    call = CALL.fullmatch(text)
    if call is None:
        return None
    names = [shape.value for shape in Shape]
    if call[1] not in names:
        raise ValueError(f"there is no distribution '{call[1]}'; {suggest(call[1], names)}".rstrip("; "))
    shape = Shape(call[1])
    arguments = call[2].split(",")
    if len(arguments) != 2:
        raise ValueError(f"{shape.value} takes two numbers")
    first = units.parse_quantity(arguments[0].strip())
    second = units.parse_quantity(arguments[1].strip())
    if shape is Shape.LOGNORMAL:
        if second[1] or second[0] < 1:
            raise ValueError("the factor of lognormal is a plain number of 1 or more, such as 1.2 for about 20 %")
    elif bool(first[1]) != bool(second[1]):
        raise ValueError(f"only one value in '{text}' has a unit, and the other could be in that unit or in SI")
    if shape is Shape.NORMAL and second[0] < 0:
        raise ValueError("a standard deviation cannot be negative")
    return Distribution(shape, first, second)


def draw(distribution: Distribution, variable: Variable, count: int, random: np.random.Generator) -> Values:
    """A stratified sample, in the variable's own unit. Raises ValueError with the cause."""
    if variable.type != "Real":
        raise ValueError(f"it is {variable.type}, and only a Real can have a distribution")
    shares = (random.permutation(count) + random.random(count)) / count
    first = float(units.convert(*distribution.first, variable.target_unit))
    if distribution.shape is Shape.UNIFORM:
        last = float(units.convert(*distribution.second, variable.target_unit))
        if last < first:
            raise ValueError("the lowest value of uniform is above the highest")
        return first + shares * (last - first)

    quantile = NormalDist().inv_cdf
    deviations = np.array([quantile(share) for share in np.clip(shares, SMALLEST_SHARE, 1 - SMALLEST_SHARE).tolist()])
    if distribution.shape is Shape.NORMAL:
        return first + deviations * float(units.convert(*distribution.second, units.DIFFERENCE + variable.unit))
    if first <= 0:
        raise ValueError("the median of lognormal must be positive")
    return first * distribution.second[0] ** deviations

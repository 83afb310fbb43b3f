"""What one unit symbol, such as "kPa", stands for.

Importing pint takes 0.7 s and units are checked on every compile, so it is asked only about what is not here.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from fractions import Fraction
from functools import cache
from typing import Any

BASE_SYMBOLS = ("m", "kg", "s", "A", "K", "mol", "cd")


@dataclass(frozen=True)
class Unit:
    """A value x in this unit is x*scale + offset in SI. `dimension` holds the exponents of BASE_SYMBOLS.

    Products and powers drop the offset: in "degC/min" a degree is a difference.
    """

    dimension: tuple[Fraction, ...]
    scale: float = 1.0
    offset: float = 0.0

    def __mul__(self, other: Unit) -> Unit:
        dimension = tuple(a + b for a, b in zip(self.dimension, other.dimension, strict=True))
        return Unit(dimension, self.scale * other.scale)

    def __truediv__(self, other: Unit) -> Unit:
        dimension = tuple(a - b for a, b in zip(self.dimension, other.dimension, strict=True))
        return Unit(dimension, self.scale / other.scale)

    def __pow__(self, exponent: Fraction | int) -> Unit:
        return Unit(tuple(a * exponent for a in self.dimension), self.scale ** float(exponent))


def _unit(scale: float = 1.0, offset: float = 0.0, **exponents: int) -> Unit:
    return Unit(tuple(Fraction(exponents.get(symbol, 0)) for symbol in BASE_SYMBOLS), float(scale), offset)


ONE = _unit()
# The power of ten for each prefix. "da" stands before "d", since they are tried in order.
LARGE_PREFIXES = {
    "da": 1,
    "h": 2,
    "k": 3,
    "M": 6,
    "G": 9,
    "T": 12,
    "P": 15,
    "E": 18,
    "Z": 21,
    "Y": 24,
    "R": 27,
    "Q": 30,
}
SMALL_PREFIXES = {
    "d": -1,
    "c": -2,
    "m": -3,
    "u": -6,
    "n": -9,
    "p": -12,
    "f": -15,
    "a": -18,
    "z": -21,
    "y": -24,
    "r": -27,
    "q": -30,
}
PREFIXES = LARGE_PREFIXES | SMALL_PREFIXES
WITH_PREFIX = {
    "m": _unit(m=1),
    "g": _unit(1e-3, kg=1),
    "s": _unit(s=1),
    "A": _unit(A=1),
    "K": _unit(K=1),
    "mol": _unit(mol=1),
    "cd": _unit(cd=1),
    "rad": ONE,
    "sr": ONE,
    "Hz": _unit(s=-1),
    "N": _unit(kg=1, m=1, s=-2),
    "Pa": _unit(kg=1, m=-1, s=-2),
    "J": _unit(kg=1, m=2, s=-2),
    "W": _unit(kg=1, m=2, s=-3),
    "C": _unit(A=1, s=1),
    "V": _unit(kg=1, m=2, s=-3, A=-1),
    "F": _unit(kg=-1, m=-2, s=4, A=2),
    "Ohm": _unit(kg=1, m=2, s=-3, A=-2),
    "S": _unit(kg=-1, m=-2, s=3, A=2),
    "Wb": _unit(kg=1, m=2, s=-2, A=-1),
    "T": _unit(kg=1, s=-2, A=-1),
    "H": _unit(kg=1, m=2, s=-2, A=-2),
    "lm": _unit(cd=1),
    "lx": _unit(cd=1, m=-2),
    "Bq": _unit(s=-1),
    "Gy": _unit(m=2, s=-2),
    "Sv": _unit(m=2, s=-2),
    "kat": _unit(mol=1, s=-1),
    "l": _unit(1e-3, m=3),
    "L": _unit(1e-3, m=3),
    "bar": _unit(1e5, kg=1, m=-1, s=-2),
    "eV": _unit(1.602176634e-19, kg=1, m=2, s=-2),
    "var": _unit(kg=1, m=2, s=-3),
    # Products that people run together. Splitting any word would read "mmHg" as mm.H.g.
    "VA": _unit(kg=1, m=2, s=-3),
    "Wh": _unit(3600, kg=1, m=2, s=-2),
    "Ws": _unit(kg=1, m=2, s=-2),
    "Ah": _unit(3600, A=1, s=1),
    "Nm": _unit(kg=1, m=2, s=-2),
    "Ns": _unit(kg=1, m=1, s=-1),
    "Pas": _unit(kg=1, m=-1, s=-1),
    "gK": _unit(1e-3, kg=1, K=1),
    "molK": _unit(mol=1, K=1),
}
WITHOUT_PREFIX = {
    "kg": _unit(kg=1),
    "t": _unit(1e3, kg=1),
    "min": _unit(60, s=1),
    "h": _unit(3600, s=1),
    "d": _unit(86400, s=1),
    "degC": _unit(1, 273.15, K=1),
    "degF": _unit(5 / 9, 459.67 * 5 / 9, K=1),
    "degRk": _unit(5 / 9, K=1),
    "deg": _unit(math.pi / 180),
    "rev": _unit(2 * math.pi),
    "rpm": _unit(2 * math.pi / 60, s=-1),
    "%": _unit(1e-2),
    "%RH": _unit(1e-2),
    "ppm": _unit(1e-6),
}


def unit_of_symbol(symbol: str) -> Unit:
    unit = WITHOUT_PREFIX.get(symbol) or WITH_PREFIX.get(symbol)
    if unit:
        return unit
    for prefix, power in PREFIXES.items():
        unit = WITH_PREFIX.get(symbol.removeprefix(prefix))
        if unit:
            # Exact fractions keep "mg" from becoming 1.0000000000000002e-06.
            return Unit(unit.dimension, float(Fraction(str(unit.scale)) * Fraction(10) ** power))
    return _ask_pint(symbol)


def _ask_pint(symbol: str) -> Unit:
    import pint

    registry = _registry()
    try:
        name = registry.get_name(symbol)
        zero, one, two = (registry.Quantity(x, name).to_base_units() for x in (0.0, 1.0, 2.0))
    except (pint.PintError, ValueError):
        raise ValueError(f"'{symbol}' is not a known unit") from None
    scale = one.magnitude - zero.magnitude
    if not math.isclose(two.magnitude - one.magnitude, scale):
        raise ValueError(f"'{symbol}' is a logarithmic unit, which is not supported")
    names = ("length", "mass", "time", "current", "temperature", "substance", "luminosity")
    exponents = dict(one.dimensionality)
    dimension = tuple(Fraction(exponents.pop(f"[{name}]", 0)).limit_denominator(12) for name in names)
    if exponents:
        raise ValueError(f"'{symbol}' has no SI equivalent")
    return Unit(dimension, scale, zero.magnitude)


@cache
def _registry() -> Any:
    import pint

    return pint.UnitRegistry()

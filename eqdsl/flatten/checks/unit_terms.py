"""The unit of a term, and how far it can be trusted."""

from __future__ import annotations

import math
import re
from enum import IntEnum
from fractions import Fraction
from functools import cache, lru_cache
from typing import NamedTuple

from eqdsl.base import units

Vector = tuple[float, ...]  # the seven SI exponents, and the logarithm of the scale


NONE: Vector = (0.0,) * 8


NAMED = ("W", "J", "N", "Pa", "V", "Ohm", "H", "F")


class Trust(IntEnum):
    LITERAL = 0  # a plain number: it takes the unit of what it is added to, and has none as a factor
    EMPIRICAL = 1  # a factor such as 0.023 is in it, which may carry a unit of its own
    TIME = 2  # only from `time`, which a model without units uses freely
    DECLARED = 3


class Found(NamedTuple):
    vector: Vector
    trust: Trust
    inferred: int | None = None  # one symbol whose inferred unit went into it
    text: str = ""  # as it was declared

    def __str__(self) -> str:
        return self.text or shown(self.vector)


PURE, COEFFICIENT = Found(NONE, Trust.LITERAL), Found(NONE, Trust.EMPIRICAL)


@cache
def vector_of(text: str) -> Vector:
    unit = units.parse_unit(text)
    return (*map(float, unit.dimension), math.log10(unit.scale))


def combined(a: Vector, b: Vector, power: float) -> Vector:
    return tuple(x + power * y for x, y in zip(a, b, strict=True))


def differ(a: Vector, b: Vector) -> bool:
    return a != b and any(abs(x - y) > 1e-6 for x, y in zip(a, b, strict=True))


def shown(vector: Vector) -> str:
    """In base units, or round one named unit if that is shorter: W/m rather than kg.m/s3."""
    spellings = [_spelled(vector)]
    for name in NAMED if re.search(r"kg.*s[2-9]|s[2-9].*kg", spellings[0]) else ():
        above, _, below = _spelled(combined(vector, vector_of(name), -1)).partition("/")
        spellings.append(f"{name}.{above}".removesuffix(".1") + f"/{below}" * bool(below))
        above, _, below = _spelled(combined(vector, vector_of(name), 1)).partition("/")
        spellings.append(f"{above}/({name}.{below.strip('()')})" if below else f"{above}/{name}")
    text = min(spellings, key=len)
    return text if abs(vector[7]) < 1e-6 else f"{10 ** vector[7]:.4g} {text}"


def _spelled(vector: Vector) -> str:
    return units.format_dimension([Fraction(exponent).limit_denominator(1000) for exponent in vector[:7]])


@lru_cache(maxsize=256)
def is_pure(number: float) -> bool:
    """Whether a literal looks like mathematics (2, 1/2, 4 pi/3) rather than a measured coefficient."""
    multiples = [abs(number) / math.pi**power * divisor for power in (0, 1, 2, -1) for divisor in (1, 2, 3, 4, 6, 8)]
    return not number or any(0.5 < m < 8.5 and abs(m - round(m)) < 1e-9 for m in multiples)


def is_number(found: Found) -> bool:
    return found.trust <= Trust.EMPIRICAL and found.vector == NONE


def product(a: Found | None, b: Found | None, power: int) -> Found | None:
    if a is None or b is None:
        return None
    trusts = {a.trust, b.trust}
    loose = Trust.EMPIRICAL in trusts or trusts == {Trust.LITERAL, Trust.TIME}
    return Found(
        combined(a.vector, b.vector, power),
        Trust.EMPIRICAL if loose else max(trusts),
        a.inferred or b.inferred,
    )

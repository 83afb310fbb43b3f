"""The unit of a term, and how far it can be trusted."""

from __future__ import annotations

import math
import re
from enum import IntEnum
from fractions import Fraction
from functools import cache
from typing import NamedTuple

from eqdsl.base import units

Vector = tuple[float, ...]  # the seven SI exponents, and the decimal logarithm of the scale

DIMENSIONS = 7
NO_UNIT: Vector = (0.0,) * (DIMENSIONS + 1)
SAME_EXPONENT = 1e-6
SAME_CONVERSION = 1e-3  # in the logarithm, so that a factor may be rounded to three digits
MAX_CONVERSIONS = 64  # kept for one term
NAMED_UNITS = ("W", "J", "N", "Pa", "V", "Ohm", "H", "F")
WORTH_NAMING = re.compile(r"kg.*s[2-9]|s[2-9].*kg")


class Basis(IntEnum):
    """What the unit of a term rests on."""

    NUMBER = 0  # nothing: it takes the unit of what it is added to
    TIME = 1  # only `time`, which a model without units uses freely
    DECLARED = 2


class TermUnit(NamedTuple):
    vector: Vector
    basis: Basis
    doubtful: bool = False  # a bare factor is in it, which may have a unit of its own
    # What is added to the logarithm of the scale if some of its bare factors convert between units, as in d/1000.
    conversions: frozenset[float] = frozenset({0.0})
    inferred: int | None = None  # one symbol whose inferred unit went into it
    text: str = ""  # as it was declared

    def __str__(self) -> str:
        return self.text or spelled(self.vector)

    @property
    def is_number(self) -> bool:
        return self.basis == Basis.NUMBER

    @property
    def zero(self) -> float:
        """In SI units: 273.15 for degC."""
        return units.parse_unit(self.text).offset if self.text else 0.0

    @property
    def has_dimension(self) -> bool:
        return differ(self.vector[:DIMENSIONS], NO_UNIT[:DIMENSIONS])


PLAIN = TermUnit(NO_UNIT, Basis.NUMBER)  # a count, a truth value, or the result of a function such as sin


@cache
def vector_of(text: str) -> Vector:
    unit = units.parse_unit(text)
    return (*map(float, unit.dimension), math.log10(unit.scale))


def seconds() -> TermUnit:
    return TermUnit(vector_of("s"), Basis.TIME)


def bare_number(number: float) -> TermUnit:
    conversions = {0.0}
    if number and math.isfinite(number):
        conversions.add(-math.log10(abs(number)))
    return TermUnit(NO_UNIT, Basis.NUMBER, doubtful=True, conversions=frozenset(conversions))


def product(first: TermUnit, second: TermUnit, exponent: float = 1) -> TermUnit:
    """The unit of `first * second^exponent`."""
    is_slope = {first.basis, second.basis} == {Basis.NUMBER, Basis.TIME}  # as in n*time
    conversions = {round(a + exponent * b, 9) for a in first.conversions for b in second.conversions}
    if len(conversions) > MAX_CONVERSIONS:
        conversions = {0.0, *sorted(conversions, key=abs)[-MAX_CONVERSIONS:]}
    text = ""
    if second.is_number:
        text = first.text
    elif first.is_number and exponent == 1:
        text = second.text
    return TermUnit(
        _combined(first.vector, second.vector, exponent),
        max(first.basis, second.basis),
        doubtful=first.doubtful or second.doubtful or is_slope,
        conversions=frozenset(conversions),
        inferred=first.inferred or second.inferred,
        text=text,
    )


def power(base: TermUnit, exponent: float) -> TermUnit:
    conversions = frozenset(exponent * each for each in base.conversions)
    return base._replace(vector=_combined(NO_UNIT, base.vector, exponent), conversions=conversions, text="")


def agree(first: TermUnit, second: TermUnit) -> bool:
    """Whether the units are the same, or bare factors convert one into the other."""
    if not differ(first.vector, second.vector):
        return True
    if differ(first.vector[:DIMENSIONS], second.vector[:DIMENSIONS]):
        return False
    gap = first.vector[DIMENSIONS] - second.vector[DIMENSIONS]
    return any(abs(gap + a - b) < SAME_CONVERSION for a in first.conversions for b in second.conversions if a or b)


def differ(first: Vector, second: Vector) -> bool:
    return first != second and any(abs(a - b) > SAME_EXPONENT for a, b in zip(first, second, strict=True))


def _combined(first: Vector, second: Vector, exponent: float) -> Vector:
    return tuple(a + exponent * b for a, b in zip(first, second, strict=True))


def spelled(vector: Vector) -> str:
    """In base units, or round one named unit if that is shorter: W/m rather than kg.m/s3."""
    spellings = [_in_base_units(vector)]
    if WORTH_NAMING.search(spellings[0]):
        for name in NAMED_UNITS:
            spellings += [_with_name_above(vector, name), _with_name_below(vector, name)]
    text = min(spellings, key=len)
    if abs(vector[DIMENSIONS]) < SAME_EXPONENT:
        return text
    return f"{10 ** vector[DIMENSIONS]:.4g} {text}"


def _with_name_above(vector: Vector, name: str) -> str:
    above, slash, below = _in_base_units(_combined(vector, vector_of(name), -1)).partition("/")
    return f"{name}.{above}".removesuffix(".1") + slash + below


def _with_name_below(vector: Vector, name: str) -> str:
    above, _, below = _in_base_units(_combined(vector, vector_of(name), 1)).partition("/")
    if not below:
        return f"{above}/{name}"
    return f"{above}/({name}.{below.strip('()')})"


def _in_base_units(vector: Vector) -> str:
    return units.format_dimension([Fraction(exponent).limit_denominator(1000) for exponent in vector[:DIMENSIONS]])

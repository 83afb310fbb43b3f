"""Unit expressions: Modelica's ("W/(m2.K)") and the ones people type ("m³/h")."""

import math
import re
import unicodedata
from collections.abc import Sequence
from fractions import Fraction
from functools import cache, lru_cache
from typing import Any

from eqdsl.base.unit_symbols import BASE_SYMBOLS, ONE, Unit, unit_of_symbol

__all__ = ["DIFFERENCE", "ONE", "Unit", "convert", "format_dimension", "parse_quantity", "parse_unit"]

DIFFERENCE = "Δ"  # before a unit to convert to, it leaves out the offset
LONGEST_UNIT = 100  # characters
# Replacements that turn common usage into Modelica's spelling, in order.
SPELLINGS = (
    (r"[−–]", "-"),
    (r"[⁄∕]|\s+per\s+", "/"),
    (r"\*\*", "^"),
    (r"[·⋅∙×*]", "."),
    (r"(?:°|\bdeg(?:rees?)?)[ _]?([CF])\b", r"deg\1"),
    (r"°\s?K", "K"),
    (r"°R", "degR"),
    (r"°", "deg"),
    (r"μ", "u"),
    (r"Ω|ohms?\b", "Ohm"),
    (r"%\s?(?i:rh)\b", "%RH"),
    (r"\bRPM\b", "rpm"),
    (r"\s*([./^])\s*", r"\1"),
)
SYMBOL = re.compile(r"(?:mm|cm|in|ft)_?H2O|%RH|%|[^\W\d]+")
EXPONENT = re.compile(r"\^?\(([+-]?\d+(?:/[1-9]\d*)?)\)|\^([+-]?\d+(?:\.\d+)?)|([+-]?\d+)")
QUANTITY = re.compile(r"\s*([+-]?(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?)\s*(.*?)\s*", re.DOTALL)
# How messages write a dimension. Of two with the same dimension, the first is taken.
FAMILIAR = (
    "1 m kg s A K mol cd N Pa J W C V F Ohm S Wb T H m/s m/s2 kg/s Pa.s J/K W/K K/W J/kg W/kg J/(kg.K) W/m "
    "W/m2 W/m3 W/(m.K) W/(m2.K) J/(m3.K) J/mol J/(mol.K) N/m N.s N.s/m J.s Pa/s Pa/m Pa/K 1/Pa W/s V/m V/s "
    "V/K Ohm.m S/m"
)


@lru_cache(maxsize=4096)
def parse_unit(text: str) -> Unit:
    """The unit that `text` spells; "" and "-" are 1. Raises ValueError with the cause."""
    if len(text) > LONGEST_UNIT:
        raise ValueError(f"a unit may have at most {LONGEST_UNIT} characters")
    plain = _plain(text)
    if plain in ("", "-"):
        return ONE
    try:
        unit = _Parser(plain).whole()
    except ArithmeticError:
        unit = None
    except ValueError as error:
        raise ValueError(f"cannot read the unit '{text}': {error}") from None
    if unit is None or not 0 < unit.scale < math.inf:
        raise ValueError(f"cannot read the unit '{text}': its exponents are too large")
    return unit


def format_dimension(dimension: Sequence[Fraction | int]) -> str:
    """The shortest familiar way to write a dimension, which `parse_unit` reads back."""
    familiar = _familiar().get(tuple(dimension))
    if familiar:
        return familiar
    exponents = dict(zip(BASE_SYMBOLS, dimension, strict=True))
    order = ("kg", "mol", "A", "cd", "m", "s", "K")
    above = [_power(symbol, exponents[symbol]) for symbol in order if exponents[symbol] > 0]
    below = [_power(symbol, -exponents[symbol]) for symbol in order if exponents[symbol] < 0]
    numerator = ".".join(above) or "1"
    if not below:
        return numerator
    if len(below) == 1:
        return f"{numerator}/{below[0]}"
    return f"{numerator}/({'.'.join(below)})"


def convert(value: Any, from_text: str, to_text: str) -> Any:
    """A number or array in another unit. `to_text` "" means SI; without `from_text` nothing changes."""
    if isinstance(value, list | tuple):
        import numpy as np

        value = np.asarray(value, dtype=float)
    if to_text.startswith(DIFFERENCE):
        return convert(value, from_text, to_text[1:]) - convert(0.0, from_text, to_text[1:])
    if not from_text or from_text == to_text:
        return value
    source = parse_unit(from_text)
    target = parse_unit(to_text) if to_text else Unit(source.dimension)
    cause = _mismatch(from_text, to_text, source, target)
    if cause:
        raise ValueError(f"cannot convert '{from_text}' to '{to_text}': {cause}")
    # 1000 is exact and 0.001 is not, so dividing gives the number a person would write.
    divisor = target.scale / source.scale
    scaled = value / divisor if divisor.is_integer() else value * (source.scale / target.scale)
    return scaled + (source.offset - target.offset) / target.scale


def parse_quantity(text: str) -> tuple[float, str]:
    """Splits "60 mm" into (60.0, "mm"). A bare number has an empty unit."""
    match = QUANTITY.fullmatch(text.replace("−", "-"))
    if not match or not math.isfinite(float(match[1])):
        raise ValueError(f"'{text}' is not a number with an optional unit, such as '60 mm'")
    if match[2].startswith(","):
        raise ValueError(f"'{text}' has a comma: write a decimal point, and no thousands separator")
    if match[2] in ("-", "1") or re.match(r"/\d", match[2]):
        raise ValueError(f"'{text}' is not a number with an optional unit, such as '60 mm'")
    parse_unit(match[2])
    return float(match[1]), match[2]


def _mismatch(from_text: str, to_text: str, source: Unit, target: Unit) -> str:
    if source.dimension != target.dimension:
        if from_text in ("C", "F") and format_dimension(target.dimension) == "K":
            return f"'{from_text}' is an electrical unit, and the temperature is written 'deg{from_text}'"
        return f"one measures {format_dimension(source.dimension)}, the other {format_dimension(target.dimension)}"
    for cycles, angle in ((from_text, to_text), (to_text, from_text)):
        if cycles.endswith("Hz") and re.search("rad|rev|rpm|deg", _plain(angle)):
            return "one counts cycles and the other angle, so a factor of 2 pi is in doubt"
    return ""


def _plain(text: str) -> str:
    # NFKC would turn the ordinal sign, which people type for a degree, into the letter o.
    text = unicodedata.normalize("NFKC", re.sub("[º˚]", "°", text))
    for pattern, replacement in SPELLINGS:
        text = re.sub(pattern, replacement, text)
    return " ".join(text.split())


def _power(symbol: str, exponent: Fraction | int) -> str:
    if exponent == 1:
        return symbol
    if exponent.denominator == 1:
        return f"{symbol}{exponent}"
    return f"{symbol}({exponent})"


@cache
def _familiar() -> dict[tuple[Fraction | int, ...], str]:
    return {parse_unit(text).dimension: text for text in reversed(FAMILIAR.split())}


class _Parser:
    """Recursive descent. Factors with nothing or a space between them bind tighter than "/", as in W/m2K."""

    def __init__(self, text: str) -> None:
        self.rest = text

    def whole(self) -> Unit:
        unit = self.quotient(below=False)
        if self.rest:
            raise ValueError(f"'{self.rest}' is not expected")
        return unit

    def quotient(self, below: bool) -> Unit:
        unit = ONE if self.rest.startswith("/") else self.run(below)
        while self.take("."):
            unit *= self.run(below)
        while self.take("/"):
            unit /= self.run(below=True)
        if self.rest.startswith("."):
            raise ValueError(f"'{self.rest[1:]}' could be above or below the line; use brackets, as in J/(kg.K)")
        return unit

    def run(self, below: bool) -> Unit:
        unit = self.factor(below)
        while self.take(" ") or SYMBOL.match(self.rest):
            if not self.rest.startswith(")"):
                unit *= self.factor(below)
        return unit

    def factor(self, below: bool) -> Unit:
        if self.take("("):
            self.take(" ")
            unit = self.quotient(below)
            if not self.take(")"):
                raise ValueError("a ')' is missing")
        elif not re.match(r"1\w", self.rest) and self.take("1"):
            return ONE
        else:
            unit = self.symbol(below)
        match = EXPONENT.match(self.rest)
        if match:
            self.take(match[0])
            return unit ** Fraction(match[1] or match[2] or match[3])
        return unit

    def symbol(self, below: bool) -> Unit:
        match = SYMBOL.match(self.rest)
        if not match:
            raise ValueError(f"'{self.rest}' is not expected" if self.rest else "it ends too early")
        if below and match[0] == "mK":
            raise ValueError("'mK' could be millikelvin or metre kelvin; for the latter write (m.K)")
        if re.match(r"Nm\^?3", self.rest):
            raise ValueError("a normal cubic metre depends on the gas and the standard; give a mass or moles")
        self.take(match[0])
        return unit_of_symbol(match[0])

    def take(self, text: str) -> bool:
        found = self.rest.startswith(text)
        self.rest = self.rest.removeprefix(text)
        return found

"""Writes a fluid's record as the text of a package."""

from collections.abc import Iterable, Sequence

from eqdsl.fluids.record import FluidRecord
from eqdsl.fluids.terms import COLUMNS

# The library has viscosity and conductivity for these, in packages that extend PureFluid.
BASES = {name: f"Fluids.Transport.{name}" for name in ("Hydrogen", "Nitrogen", "Water")}
PLAIN_BASE = "Fluids.PureFluid"
INDENT = "    "
ALL_DIGITS = 15  # every digit that a paper prints, and none of the noise of converting them
SATURATION_DIGITS = 10  # the last rows differ from the critical point only in the seventh digit
MELTING_DIGITS = 7


def package_text(record: FluidRecord, package: str) -> str:
    header = [f"// {source}" for source in record.sources]
    header.append(
        f"// Written by `eqdsl fluid {record.name}` from the data of CoolProp {record.version} (MIT licence)."
    )
    lines = [
        *header,
        f'package {package} "{record.name}, from its reference equation of state"',
        f"  extends {BASES.get(record.name, PLAIN_BASE)}(",
        ",\n".join(INDENT + modifier for modifier in _modifiers(record, package)) + ");",
        f"end {package};",
    ]
    return "\n".join(lines) + "\n"


def _modifiers(record: FluidRecord, package: str) -> list[str]:
    molar_mass = _number(record.molar_mass)
    terms = record.terms
    modifiers = [
        f'name = "{package}"',
        f"R = {_number(record.molar_gas_constant)}/{molar_mass}",
        f"T_r = {_number(record.reducing_temperature)}, d_r = {_number(record.reducing_molar_density)}*{molar_mass}",
        ", ".join(f"{name} = {_number(value)}" for name, value in record.critical_point.items()),
        ", ".join(f"{name} = {_number(value)}" for name, value in record.limits.items()),
    ]
    if record.melting:
        modifiers.append(f"melting = {{{_row(record.melting, MELTING_DIGITS)}}}")
    modifiers.append(f"ideal = {{{_row([terms.constant, terms.linear, terms.logarithmic])}}}")
    for name, rows in terms.tables.items():
        if rows:
            modifiers.append(_table(name, COLUMNS[name], rows, ALL_DIGITS))
    # The library adds the critical point as the last row.
    modifiers.append(_table("saturation", "T p d_liquid d_vapour", record.saturation[:-1], SATURATION_DIGITS))
    return modifiers


def _table(name: str, columns: str, rows: Sequence[Sequence[float]], digits: int) -> str:
    """A matrix with a row to a line, as in the paper."""
    heading = f"{name} = [  // {', '.join(columns.split())}\n"
    return heading + ";\n".join(f"{INDENT}  {_row(row, digits)}" for row in rows) + "]"


def _row(values: Iterable[float], digits: int = ALL_DIGITS) -> str:
    return ", ".join(_number(value, digits) for value in values)


def _number(value: float, digits: int = ALL_DIGITS) -> str:
    return f"{value:.{digits}g}"

"""All that the library needs to know of one fluid, as read from CoolProp."""

import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from eqdsl.base.diagnostics import EqdslError, suggest
from eqdsl.fluids.citations import citations
from eqdsl.fluids.phase_lines import melting_line, saturation_table
from eqdsl.fluids.terms import Terms, read_terms


@dataclass(frozen=True)
class FluidRecord:
    name: str  # CoolProp's own name for the fluid
    sources: list[str]  # the papers of its equation
    version: str  # of CoolProp
    molar_gas_constant: float  # each equation was fitted with the value of its day
    molar_mass: float
    reducing_temperature: float
    reducing_molar_density: float
    critical_point: dict[str, float]  # by the names of the library's constants
    limits: dict[str, float]  # likewise
    terms: Terms
    saturation: list[list[float]]  # rows (T, p, d_liquid, d_vapour)
    melting: list[float]  # the coefficients of the melting line, if it is known


def read_fluid(name: str) -> FluidRecord:
    """The record of a pure fluid, by any name that CoolProp has for it."""
    coolprop = _import_coolprop()
    name = _own_name(coolprop, name)
    equation = json.loads(coolprop.CoolProp.get_fluid_param_string(name, "JSON"))[0]["EOS"][0]
    if equation["pseudo_pure"]:
        message = f"{name} is a mixture, which boils over a range of temperatures"
        raise EqdslError(message, None, "choose a pure fluid, such as one of its components")
    terms = read_terms(name, equation["alpha0"] + equation["alphar"])
    state = coolprop.AbstractState("HEOS", name)
    saturation = saturation_table(coolprop, state)
    limits = {"T_min": state.Tmin(), "p_triple": saturation[0][1], "T_max": state.Tmax(), "p_max": state.pmax()}
    return FluidRecord(
        name=name,
        sources=citations(Path(coolprop.__file__).parent, equation["BibTeX_EOS"]),
        version=coolprop.__version__,
        molar_gas_constant=equation["gas_constant"],
        molar_mass=equation["molar_mass"],
        reducing_temperature=equation["STATES"]["reducing"]["T"],
        reducing_molar_density=equation["STATES"]["reducing"]["rhomolar"],
        critical_point={"T_c": state.T_critical(), "p_c": state.p_critical(), "d_c": state.rhomass_critical()},
        limits=limits,
        terms=terms,
        saturation=saturation,
        melting=melting_line(coolprop, state),
    )


def _import_coolprop() -> Any:
    try:
        import CoolProp
    except ImportError:
        message = "writing a fluid needs CoolProp, which is not installed"
        raise EqdslError(message, None, "pip install 'eqdsl[fluids]'") from None
    return CoolProp


def _own_name(coolprop: Any, name: str) -> str:
    """Only listed names reach CoolProp, which would read others as mixtures or as requests for other libraries."""
    describe = coolprop.CoolProp.get_fluid_param_string
    fluids = sorted(coolprop.CoolProp.get_global_param_string("FluidsList").split(","))
    by_alias = {}
    for fluid in fluids:
        for alias in (describe(fluid, "CAS"), *coolprop.CoolProp.get_aliases(fluid)):
            by_alias[alias.casefold()] = fluid
    by_alias.update({fluid.casefold(): fluid for fluid in fluids})
    if name.casefold() in by_alias:
        return by_alias[name.casefold()]
    remedy = suggest(name, fluids) or suggest(name, by_alias) or f"its fluids are {', '.join(fluids)}"
    raise EqdslError(f"CoolProp has no pure fluid '{name}'", None, remedy)

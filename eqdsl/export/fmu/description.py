"""An FMU's variables, and its XML files."""

from __future__ import annotations

import math
import re
from collections.abc import Sequence
from importlib.metadata import version
from typing import Any, NamedTuple
from xml.etree.ElementTree import Element, SubElement, indent, tostring

import numpy as np

from eqdsl.base.arrays import Array
from eqdsl.base.diagnostics import EqdslError
from eqdsl.base.unit_symbols import BASE_SYMBOLS
from eqdsl.base.units import convert, parse_unit
from eqdsl.compiler.case import Case
from eqdsl.export.contents import Contents, place
from eqdsl.ir.model import Kind

TYPES = {"Real": "Float64", "Integer": "Int32", "Boolean": "Boolean"}
NOT_XML = re.compile("[^\t\n\r -\ud7ff\ue000-\ufffd\U00010000-\U0010ffff]")
PART = r"(?:[A-Za-z_]\w*|'[\w!#$%&()*+,\-./:;<>=?@\[\]^{}|~ ]+')(?:\[\d+(?:,\d+)*\])?"
STRUCTURED = re.compile(rf"{PART}(?:\.{PART})*|der\({PART}(?:\.{PART})*\)", re.ASCII)
LOG_CATEGORIES = ("logEvents", "logStatusWarning", "logStatusDiscard", "logStatusError")


class Variable(NamedTuple):
    reference: int  # as laid out in runtime/fmu.c
    type: str
    role: str  # the causality, or: derivative, guard
    attributes: dict[str, Any]
    state: bool = False
    literals: tuple[str, ...] = ()


def chosen(case: Case, select: Sequence[str] | None) -> tuple[Array, set[int]]:
    """The symbols that the FMU computes on request, and those with the causality "output"."""
    flat = case.flat
    declared = [v for v in flat.visible if "output" in v.flags and "protected" not in v.flags and len(v.path) == 1]
    offered = {symbol for variable in declared for symbol in variable.symbols.tolist()}
    selected = flat.select(select)[1].tolist()
    computed = sorted(offered.union(selected) - {*case.tunable().tolist(), *case.inputs.tolist()})
    return np.array(computed, int), offered if select is None else offered.union(selected)


def variables(contents: Contents, offered: set[int]) -> list[Variable]:
    case, dae, flat = contents.case, contents.dae, contents.case.flat
    limits = {name: case.attribute(name) for name in ("min", "max", "nominal")}
    time = {"name": "time", "causality": "independent", "variability": "continuous", "unit": "s"}
    listed = [Variable(0, "Float64", "independent", time)]

    def add(role: str, **attributes: Any) -> None:
        listed.append(Variable(len(listed), "Float64", role, attributes))

    def declare(symbol: int, role: str, **more: Any) -> None:
        listed.append(_declared(case, symbol, len(listed), role, limits, more))

    for quantity, value in zip(contents.parameters, contents.p, strict=True):
        declare(quantity.symbol, "parameter", start=value)
    for quantity, value in zip(dae.inputs, contents.u, strict=True):
        declare(quantity.symbol, "input", start=value)
    first_state, named = len(listed), set()
    for i, state in enumerate(dae.states, 1):
        if state.symbol >= 0 and flat.name_of(state.symbol) == state.name:
            named.add(state.symbol)
            declare(state.symbol, "output" if state.symbol in offered else "local")
        else:
            add("local", name=f"_eqdsl.state[{i}]", description=state.name)
        listed[-1].attributes.update(nominal=state.scale, reinit=bool(flat.reinits) or None)
        listed[-1] = listed[-1]._replace(state=True)
    for variable in listed[first_state:]:
        add("derivative", name=f"der({variable.attributes['name']})", derivative=variable.reference)
    for i, span in enumerate(dae.guard_spans, 1):
        add("guard", name=f"_eqdsl.guard[{i}]", description=f"Guard of the condition at {place(span)}")
    first_output = len(listed)
    for quantity in contents.outputs:
        fixed = "parameter" in flat.variable(quantity.symbol).flags
        declare(
            quantity.symbol,
            "calculatedParameter" if fixed else "output" if quantity.symbol in offered else "local",
        )
    computed = zip(listed[first_output:], contents.outputs, strict=True)
    return listed[:first_output] + [variable for variable, quantity in computed if quantity.symbol not in named]


def _declared(
    case: Case, symbol: int, reference: int, role: str, limits: dict[str, Array], more: dict[str, Any]
) -> Variable:
    variable, name = case.flat.variable(symbol), case.flat.name_of(symbol)
    texts = (name, variable.description, variable.unit, variable.display_unit, *variable.literals)
    if found := re.search("[\t\n\r]", name) or NOT_XML.search("".join(texts)):
        message = f"an FMU cannot hold the character {found[0]!r} in the declaration of {name!r}"
        raise EqdslError(message, variable.span, "take it out")
    type = TYPES.get(variable.type, "Enumeration")
    discrete = type != "Float64" or case.flat.kinds[symbol] == Kind.DISCRETE or "discrete" in variable.flags
    variability = "fixed" if "parameter" in variable.flags else "discrete" if discrete else "continuous"
    numbers = {key: values[symbol] for key, values in limits.items() if math.isfinite(values[symbol])}
    attributes: dict[str, Any] = {
        "name": name,
        "description": variable.description,
        "causality": role,
        "variability": variability,
    }
    if type == "Float64":
        attributes |= {
            "unit": variable.unit,
            "displayUnit": _display_unit(variable.unit, variable.display_unit),
        }
        attributes |= numbers | more
    elif type == "Boolean":
        attributes |= {key: bool(value) for key, value in more.items()}
    else:
        whole = {key: numbers[key] for key in ("min", "max") if abs(numbers.get(key, math.inf)) < 2**31} | more
        attributes |= {key: round(value) for key, value in whole.items()}
    if type == "Enumeration":
        attributes["declaredType"] = variable.type
    return Variable(reference, type, role, attributes, literals=variable.literals)


def _display_unit(unit: str, display: str) -> str:
    try:
        convert(0.0, unit, display)
    except ValueError:
        return ""
    return display if unit and display != unit else ""


def model(contents: Contents, listed: list[Variable], name: str, token: str) -> bytes:
    flat, settings = contents.case.flat, contents.settings
    if found := NOT_XML.search(flat.name + flat.description):
        message = f"an FMU cannot hold the character {found[0]!r} in the name or description of the model"
        raise EqdslError(message, flat.span, "take it out")
    structured = all(STRUCTURED.fullmatch(variable.attributes["name"]) for variable in listed)
    root = Element("fmiModelDescription", fmiVersion="3.0", modelName=flat.name, instantiationToken=token)
    root.set("description", flat.description)
    root.set("generationTool", f"eqdsl {version('eqdsl')}")
    root.set("variableNamingConvention", "structured" if structured else "flat")
    common = {"modelIdentifier": name, "canGetAndSetFMUState": True}
    _add(root, "ModelExchange", **common, needsCompletedIntegratorStep=True)
    _add(root, "CoSimulation", **common, canHandleVariableCommunicationStepSize=True)
    _units(_add(root, "UnitDefinitions"), listed)
    _enumerations(root, listed)
    categories = _add(root, "LogCategories")
    for category in LOG_CATEGORIES:
        _add(categories, "Category", name=category)
    start, stop = settings.start_time, settings.stop_time
    step = settings.length / max(1, settings.intervals)
    _add(root, "DefaultExperiment", startTime=start, stopTime=stop, tolerance=settings.rtol, stepSize=step)
    parent = _add(root, "ModelVariables")
    for variable in listed:
        _add(parent, variable.type, **variable.attributes, valueReference=variable.reference)
    _structure(_add(root, "ModelStructure"), contents, listed)
    return _serialised(root)


def _units(parent: Element, listed: list[Variable]) -> None:
    displays: dict[str, set[str]] = {}
    for variable in listed:
        if text := variable.attributes.get("unit"):
            displays.setdefault(text, set()).add(variable.attributes.get("displayUnit", ""))
    for text, shown in displays.items():
        element = _add(parent, "Unit", name=text)
        try:
            unit = parse_unit(text)
        except ValueError:
            continue  # FMI allows a unit that is only a name
        if all(exponent.denominator == 1 for exponent in unit.dimension):
            exponents = {base: int(n) for base, n in zip(BASE_SYMBOLS, unit.dimension, strict=True) if n}
            _add(element, "BaseUnit", **exponents, factor=unit.scale, offset=unit.offset)
        for display in sorted(shown - {""}):
            factor = unit.scale / parse_unit(display).scale
            _add(element, "DisplayUnit", name=display, factor=factor, offset=convert(0.0, text, display))


def _enumerations(root: Element, listed: list[Variable]) -> None:
    """Enumerations from different packages may share a name, so later ones get a number."""
    parent = Element("TypeDefinitions")
    names: dict[tuple[str, tuple[str, ...]], str] = {}
    for variable in (variable for variable in listed if variable.type == "Enumeration"):
        key = (variable.attributes["declaredType"], variable.literals)
        if key not in names:
            names[key] = f"{key[0]}_{len(names)}" if key[0] in names.values() else key[0]
            element = _add(parent, "EnumerationType", name=names[key])
            for value, literal in enumerate(variable.literals, 1):
                _add(element, "Item", name=literal, value=value)
        variable.attributes["declaredType"] = names[key]
    if names:
        root.append(parent)


def _structure(parent: Element, contents: Contents, listed: list[Variable]) -> None:
    def references(*roles: str) -> list[int]:
        return [variable.reference for variable in listed if variable.role in roles]

    states = [variable.reference for variable in listed if variable.state]
    first_output = 1 + len(references("parameter", "input", "derivative", "guard")) + len(states)
    direct = _feedthrough(contents, np.array(references("input"), int), np.array(states, int))
    for reference in references("output"):
        needs = [reference] if reference < first_output else direct(reference - first_output)
        _add(parent, "Output", valueReference=reference).set("dependencies", " ".join(map(str, needs)))
    initial = sorted({*states, *references("output", "calculatedParameter", "derivative")})
    for tag, members in (
        ("ContinuousStateDerivative", references("derivative")),
        ("InitialUnknown", initial),
        ("EventIndicator", references("guard")),
    ):
        for reference in members:
            _add(parent, tag, valueReference=reference)


def _feedthrough(contents: Contents, inputs: Array, states: Array) -> Any:
    """A function that gives the inputs and states that an output may follow at once.

    Without this, an importer takes every feedback loop through the FMU for an algebraic one.
    """
    outputs, equations = contents.dae.outputs, contents.dae.equations
    on_x, on_z, on_u, on_d = (outputs.jac_sparsity(0, i) for i in (1, 2, 4, 5))
    in_loops = {
        *states[equations.jac_sparsity(1, 1).get_col()],
        *inputs[equations.jac_sparsity(1, 4).get_col()],
    }

    def direct(row: int) -> list[int]:
        x, z, u, d = (
            pattern.sub([row], list(range(pattern.size2())))[0].get_col() for pattern in (on_x, on_z, on_u, on_d)
        )
        at_events = {*inputs, *states} if d or (z and contents.dae.discretes) else set()
        return sorted({*states[x], *inputs[u]} | (in_loops if z else set()) | at_events)

    return direct


def build(name: str, files: list[str]) -> bytes:
    root = Element("fmiBuildDescription", fmiVersion="3.0")
    configuration = _add(root, "BuildConfiguration", modelIdentifier=name)
    sources = _add(configuration, "SourceFileSet", language="C99")
    for file in files:
        _add(sources, "SourceFile", name=file)
    shared = {"name": "FMI3_OVERRIDE_FUNCTION_PREFIX", "value": 1, "optional": True}
    _add(sources, "PreprocessorDefinition", **shared, description="Define it to build a shared library")
    return _serialised(root)


def _add(parent: Element, tag: str, /, **attributes: Any) -> Element:
    return SubElement(parent, tag, {key: _text(v) for key, v in attributes.items() if v is not None and v != ""})


def _text(value: Any) -> str:
    if isinstance(value, bool):
        return str(value).lower()
    return repr(float(value)).replace("inf", "INF") if isinstance(value, float) else str(value)


def _serialised(root: Element) -> bytes:
    indent(root)
    return tostring(root, "UTF-8", xml_declaration=True) + b"\n"

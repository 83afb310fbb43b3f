"""The XML files of an FMU."""

from __future__ import annotations

import re
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any
from xml.etree.ElementTree import Element, SubElement, indent, tostring

from eqdsl.base.diagnostics import EqdslError
from eqdsl.base.unit_symbols import BASE_SYMBOLS
from eqdsl.base.units import convert, parse_unit
from eqdsl.base.version import VERSION
from eqdsl.export.fmu.structure import Structure, Unknown
from eqdsl.export.fmu.variables import NOT_XML, Causality, Type, Variable

NAME_PART = r"(?:[A-Za-z_]\w*|'[\w!#$%&()*+,\-./:;<>=?@\[\]^{}|~ ]+')(?:\[\d+(?:,\d+)*\])?"
DOTTED_NAME = rf"{NAME_PART}(?:\.{NAME_PART})*"
STRUCTURED_NAME = re.compile(rf"{DOTTED_NAME}|der\({DOTTED_NAME}\)", re.ASCII)
DIFFERENCE = "_eqdsl.Difference"
LOG_CATEGORIES = ("logEvents", "logStatusWarning", "logStatusDiscard", "logStatusError")


class Description(ABC):
    """What the versions of the standard share."""

    def __init__(self, structure: Structure, token: str, sources: Sequence[str]) -> None:
        self.structure = structure
        self.variables = structure.variables
        self.name = self.variables.library.name
        self.token = token
        self.sources = sources

    def files(self) -> dict[str, bytes]:
        flat = self.variables.case.flat
        found = NOT_XML.search(flat.name + flat.description)
        if found:
            message = f"an FMU cannot hold the character {found[0]!r} in the name or description of the model"
            raise EqdslError(message, flat.span, "take it out")
        is_structured = all(STRUCTURED_NAME.fullmatch(variable.name) for variable in self.variables.listed)
        root = Element("fmiModelDescription")
        self._add_interfaces(root)
        root.set("modelName", flat.name)
        root.set("description", flat.description)
        root.set("generationTool", f"eqdsl {VERSION}")
        root.set("variableNamingConvention", "structured" if is_structured else "flat")
        self._add_units(root)
        self._add_types(root)
        categories = _add(root, "LogCategories")
        for category in LOG_CATEGORIES:
            _add(categories, "Category", name=category)
        self._add_experiment(root)
        parent = _add(root, "ModelVariables")
        for variable in self.variables.listed:
            self._add_variable(parent, variable)
        self._add_structure(_add(root, "ModelStructure"))
        return {"modelDescription.xml": _serialised(root)}

    @abstractmethod
    def _add_interfaces(self, root: Element) -> None: ...

    @abstractmethod
    def _add_type(self, parent: Element, name: str, type: Type) -> Element:
        """Returns the element for its attributes and items."""

    @abstractmethod
    def _add_variable(self, parent: Element, variable: Variable) -> None: ...

    @abstractmethod
    def _add_structure(self, parent: Element) -> None: ...

    def _add_units(self, root: Element) -> None:
        display_units: dict[str, set[str]] = {}
        for variable in self.variables.listed:
            if variable.attributes.get("unit"):
                shown = display_units.setdefault(variable.attributes["unit"], set())
                shown.add(variable.attributes.get("displayUnit", ""))
        parent = _add(root, "UnitDefinitions")
        for text, shown in display_units.items():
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

    def _add_types(self, root: Element) -> None:
        """Enumerations from different packages may share a name, so later ones get a number."""
        parent = Element("TypeDefinitions")
        names: dict[tuple[str, tuple[str, ...]], str] = {}
        for variable in self.variables.listed:
            if variable.type != Type.ENUMERATION:
                continue
            name = variable.attributes["declaredType"]
            key = (name, variable.literals)
            if key not in names:
                names[key] = f"{name}_{len(names)}" if name in names.values() else name
                element = self._add_type(parent, names[key], Type.ENUMERATION)
                for value, literal in enumerate(variable.literals, 1):
                    _add(element, "Item", name=literal, value=value)
            variable.attributes["declaredType"] = names[key]
        # Some importers, FMPy among them, see that a quantity is relative only from its type.
        differences = [variable for variable in self.variables.listed if "relativeQuantity" in variable.attributes]
        for variable in differences:
            variable.attributes["declaredType"] = DIFFERENCE
        if differences:
            self._add_type(parent, DIFFERENCE, Type.REAL).set("relativeQuantity", "true")
        if len(parent):
            root.append(parent)

    def _add_experiment(self, root: Element) -> None:
        settings = self.variables.contents.settings
        times = {"startTime": settings.start_time, "stopTime": settings.stop_time}
        step = settings.length / max(1, settings.intervals)
        _add(root, "DefaultExperiment", **times, tolerance=settings.rtol, stepSize=step)


class Fmi3Description(Description):
    TAGS = {Type.REAL: "Float64", Type.INTEGER: "Int32", Type.BOOLEAN: "Boolean", Type.ENUMERATION: "Enumeration"}

    def files(self) -> dict[str, bytes]:
        root = Element("fmiBuildDescription", fmiVersion="3.0")
        configuration = _add(root, "BuildConfiguration", modelIdentifier=self.name)
        sources = _add(configuration, "SourceFileSet", language="C99")
        for file in self.sources:
            _add(sources, "SourceFile", name=file)
        definition = {"name": "FMI3_OVERRIDE_FUNCTION_PREFIX", "value": 1, "optional": True}
        _add(sources, "PreprocessorDefinition", **definition, description="Define it to build a shared library")
        return super().files() | {"sources/buildDescription.xml": _serialised(root)}

    def _add_interfaces(self, root: Element) -> None:
        root.set("fmiVersion", "3.0")
        root.set("instantiationToken", self.token)
        offers = dict.fromkeys(["canGetAndSetFMUState", "canSerializeFMUState", "providesDirectionalDerivatives"], True)
        _add(root, "ModelExchange", modelIdentifier=self.name, **offers, needsCompletedIntegratorStep=True)
        offers |= dict.fromkeys(["canHandleVariableCommunicationStepSize", "hasEventMode"], True)
        _add(root, "CoSimulation", modelIdentifier=self.name, **offers, mightReturnEarlyFromDoStep=True)

    def _add_type(self, parent: Element, name: str, type: Type) -> Element:
        return _add(parent, f"{self.TAGS[type]}Type", name=name)

    def _add_variable(self, parent: Element, variable: Variable) -> None:
        derivative = variable.derivative_of and variable.derivative_of.reference
        _add(parent, self.TAGS[variable.type], **_common(variable), **variable.attributes, derivative=derivative)

    def _add_structure(self, parent: Element) -> None:
        running = self.structure.while_running
        lists = {
            "Output": running(self.variables.having(Causality.OUTPUT)),
            "ContinuousStateDerivative": running(self.variables.derivatives),
            "InitialUnknown": self.structure.at_start,
            "EventIndicator": running(self.variables.guards),
        }
        for tag, unknowns in lists.items():
            for unknown in unknowns:
                element = _add(parent, tag, valueReference=unknown.variable.reference)
                element.set("dependencies", " ".join(str(known.reference) for known in unknown.dependencies))


class Fmi2Description(Description):
    TAGS = {Type.REAL: "Real", Type.INTEGER: "Integer", Type.BOOLEAN: "Boolean", Type.ENUMERATION: "Enumeration"}

    def __init__(self, structure: Structure, token: str, sources: Sequence[str]) -> None:
        super().__init__(structure, token, sources)
        self.indices = {variable: index for index, variable in enumerate(self.variables.listed, 1)}

    def _add_interfaces(self, root: Element) -> None:
        root.set("fmiVersion", "2.0")
        root.set("guid", self.token)
        root.set("numberOfEventIndicators", str(len(self.variables.guards)))
        offers = dict.fromkeys(["canGetAndSetFMUstate", "canSerializeFMUstate", "providesDirectionalDerivative"], True)
        offers["canNotUseMemoryManagementFunctions"] = True
        interfaces = [
            _add(root, "ModelExchange", modelIdentifier=self.name, **offers),
            _add(
                root, "CoSimulation", modelIdentifier=self.name, **offers, canHandleVariableCommunicationStepSize=True
            ),
        ]
        for interface in interfaces:
            sources = _add(interface, "SourceFiles")
            for file in self.sources:
                _add(sources, "File", name=file)

    def _add_type(self, parent: Element, name: str, type: Type) -> Element:
        return _add(_add(parent, "SimpleType", name=name), self.TAGS[type])

    def _add_variable(self, parent: Element, variable: Variable) -> None:
        element = _add(parent, "ScalarVariable", **_common(variable))
        derivative = variable.derivative_of and self.indices[variable.derivative_of]
        _add(element, self.TAGS[variable.type], **variable.attributes, derivative=derivative)

    def _add_structure(self, parent: Element) -> None:
        running = self.structure.while_running
        lists = {
            "Outputs": running(self.variables.having(Causality.OUTPUT)),
            "Derivatives": running(self.variables.derivatives),
            "InitialUnknowns": self.structure.at_start,
        }
        for tag, unknowns in lists.items():
            if unknowns:
                self._add_unknowns(_add(parent, tag), unknowns)

    def _add_unknowns(self, parent: Element, unknowns: list[Unknown]) -> None:
        for unknown in unknowns:
            element = _add(parent, "Unknown", index=self.indices[unknown.variable])
            element.set("dependencies", " ".join(str(self.indices[known]) for known in unknown.dependencies))


def _common(variable: Variable) -> dict[str, Any]:
    return {
        "name": variable.name,
        "valueReference": variable.reference,
        "description": variable.description,
        "causality": variable.causality,
        "variability": variable.variability,
        "initial": None if variable.start_number is None else "exact",
    }


def _add(parent: Element, tag: str, /, **attributes: Any) -> Element:
    """Attributes that are None or empty are left out."""
    given = {key: _text(value) for key, value in attributes.items() if value is not None and value != ""}
    return SubElement(parent, tag, given)


def _text(value: Any) -> str:
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, float):
        return repr(float(value)).replace("inf", "INF")
    return str(value)


def _serialised(root: Element) -> bytes:
    indent(root)
    return bytes(tostring(root, "UTF-8", xml_declaration=True) + b"\n")

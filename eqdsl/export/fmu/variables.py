"""The variables of an FMU, in terms that both versions of the standard share."""

from __future__ import annotations

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from enum import IntEnum, StrEnum
from typing import Any

import numpy as np

from eqdsl.base.arrays import SymbolIds
from eqdsl.base.diagnostics import EqdslError
from eqdsl.base.units import convert
from eqdsl.compiler.case import Case
from eqdsl.export.c.library import Library
from eqdsl.export.contents import place, quantity
from eqdsl.ir.model import TIME, Flag, Kind
from eqdsl.ir.model import Variable as Declaration

NOT_XML = re.compile("[^\t\n\r -\ud7ff\ue000-\ufffd\U00010000-\U0010ffff]")
LARGEST_INTEGER = 2**31 - 1


class Type(IntEnum):
    """As in runtime/fmi/instance.c."""

    REAL = 1
    INTEGER = 2
    BOOLEAN = 3
    ENUMERATION = 4


class Causality(StrEnum):
    INDEPENDENT = "independent"
    PARAMETER = "parameter"
    CALCULATED_PARAMETER = "calculatedParameter"
    INPUT = "input"
    OUTPUT = "output"
    LOCAL = "local"


TYPES = {"Real": Type.REAL, "Integer": Type.INTEGER, "Boolean": Type.BOOLEAN}


@dataclass(eq=False)
class Variable:
    name: str
    symbol: int  # that holds its value in the runtime
    reference: int  # as laid out in runtime/fmi/instance.c
    causality: Causality = Causality.LOCAL
    variability: str = "continuous"
    description: str = ""
    type: Type = Type.REAL
    attributes: dict[str, Any] = field(default_factory=dict)  # those of its type, such as the unit and the start
    literals: tuple[str, ...] = ()
    start_number: int | None = None  # its position among the start values that can be set
    derivative_of: Variable | None = None


def choose_outputs(case: Case, select: Sequence[str] | None) -> tuple[SymbolIds, set[int]]:
    """The symbols that the FMU computes on request, and those with the causality "output"."""
    flat = case.flat
    offered = set()
    for declaration in flat.visible:
        flags = declaration.flags
        if Flag.OUTPUT in flags and Flag.PROTECTED not in flags and len(declaration.path) == 1:
            offered.update(declaration.symbols.tolist())
    _, selected = flat.select(select)
    computed = np.setdiff1d([*offered, *selected], [*case.tunable(), *case.inputs]).astype(int)
    if select is not None:
        offered.update(selected.tolist())
    return computed, offered


class Variables:
    """All variables of a library, in the order of their value references."""

    def __init__(self, library: Library, offered: set[int]) -> None:
        self.library = library
        self.contents = library.contents
        self.case = library.contents.case
        self.offered = offered
        self.listed: list[Variable] = []
        self.reference_count = 0
        self._limits = {name: self.case.attribute(name) for name in ("min", "max", "nominal")}
        self._start_numbers = {symbol: number for number, symbol in enumerate(library.starts.variables.tolist())}
        plan = library.plan

        self.time = self._add("time", TIME)
        self.time.causality = Causality.INDEPENDENT
        self.time.attributes["unit"] = "s"
        self.parameters = [self._given(symbol, Causality.PARAMETER) for symbol in self.contents.parameters.tolist()]
        self.inputs = [self._given(symbol, Causality.INPUT) for symbol in plan.inputs.tolist()]
        self.states = [self._state(position) for position in range(len(plan.states))]
        self.derivatives = [self._derivative(*pair) for pair in zip(self.states, plan.rates.tolist(), strict=False)]
        self.guards = [self._guard(position) for position in range(len(plan.running.distance))]
        states = set(plan.states.tolist())
        for symbol in self.contents.outputs.tolist():
            if symbol in states:
                self.reference_count += 1
            else:
                self._computed(symbol)

    def having(self, *causalities: Causality) -> list[Variable]:
        return [variable for variable in self.listed if variable.causality in causalities]

    def _add(self, name: str, symbol: int, description: str = "") -> Variable:
        self.listed.append(Variable(name, symbol, self.reference_count, description=description))
        self.reference_count += 1
        return self.listed[-1]

    def _given(self, symbol: int, causality: Causality) -> Variable:
        variable = self._declared(symbol, causality)
        variable.attributes["start"] = _typed(self.contents.values[symbol], variable.type)
        return variable

    def _computed(self, symbol: int) -> Variable:
        causality = Causality.OUTPUT if symbol in self.offered else Causality.LOCAL
        if Flag.PARAMETER in self.case.flat.variable(symbol).flags:
            causality = Causality.CALCULATED_PARAMETER
        variable = self._declared(symbol, causality)
        variable.start_number = self._start_numbers.get(symbol)
        if variable.start_number is not None:
            variable.attributes["start"] = _typed(self.library.starts.values[variable.start_number], variable.type)
        return variable

    def _state(self, position: int) -> Variable:
        symbol = int(self.library.plan.states[position])
        named = quantity(self.contents.symbols, symbol)
        if named.variable:
            variable = self._computed(symbol)
        else:
            variable = self._add(f"_eqdsl.state[{position + 1}]", symbol, named.name)
        variable.attributes["nominal"] = float(self.contents.state_sizes[position])
        if symbol in self.library.plan.reinits.targets:
            variable.attributes["reinit"] = True
        return variable

    def _derivative(self, state: Variable, symbol: int) -> Variable:
        variable = self._add(f"der({state.name})", symbol)
        variable.derivative_of = state
        return variable

    def _guard(self, position: int) -> Variable:
        plan = self.library.plan
        span = self.contents.symbols.span(int(plan.system.running.relation_symbols[position]))
        description = f"Guard of the condition at {place(span)}"
        return self._add(f"_eqdsl.guard[{position + 1}]", int(plan.running.distance[position]), description)

    def _declared(self, symbol: int, causality: Causality) -> Variable:
        flat = self.case.flat
        declaration = flat.variable(symbol)
        variable = self._add(flat.name_of(symbol), symbol, declaration.description)
        _refuse_control_characters(variable.name, declaration)
        variable.causality = causality
        variable.type = TYPES.get(declaration.type, Type.ENUMERATION)
        variable.literals = declaration.literals
        if Flag.PARAMETER in declaration.flags:
            variable.variability = "fixed"
        elif variable.type != Type.REAL or flat.kinds[symbol] == Kind.DISCRETE or Flag.DISCRETE in declaration.flags:
            variable.variability = "discrete"

        limits = {key: float(values[symbol]) for key, values in self._limits.items() if math.isfinite(values[symbol])}
        if variable.type == Type.REAL:
            variable.attributes = {"unit": declaration.unit, "displayUnit": _display_unit(declaration), **limits}
            if Flag.DIFFERENCE in declaration.flags:
                variable.attributes["relativeQuantity"] = True
        elif variable.type != Type.BOOLEAN:
            limits.pop("nominal", None)
            variable.attributes = {key: round(limit) for key, limit in limits.items() if abs(limit) <= LARGEST_INTEGER}
        if variable.type == Type.ENUMERATION:
            variable.attributes["declaredType"] = declaration.type
        return variable


def _typed(value: float, type: Type) -> float:
    if type == Type.REAL:
        return float(value)
    return bool(value) if type == Type.BOOLEAN else round(value)


def _display_unit(declaration: Declaration) -> str:
    if not declaration.unit or declaration.display_unit == declaration.unit:
        return ""
    try:
        convert(0.0, declaration.unit, declaration.display_unit)
    except ValueError:
        return ""
    return declaration.display_unit


def _refuse_control_characters(name: str, declaration: Declaration) -> None:
    texts = (name, declaration.description, declaration.unit, declaration.display_unit, *declaration.literals)
    found = re.search("[\t\n\r]", name) or NOT_XML.search("".join(texts))
    if found:
        message = f"an FMU cannot hold the character {found[0]!r} in the declaration of {name!r}"
        raise EqdslError(message, declaration.span, "take it out")

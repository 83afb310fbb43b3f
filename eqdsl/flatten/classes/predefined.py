"""The classes that every model sees."""

from eqdsl.base.diagnostics import Span
from eqdsl.flatten.classes.members import Resolved
from eqdsl.flatten.refusals import CLOCK_REMEDY, EXTERNAL_REMEDY, Refusal, unsupported
from eqdsl.flatten.values import BOOLEAN, INTEGER, REAL, STRING, Type
from eqdsl.ir.model import STATE_SELECT
from eqdsl.syntax import tree

PREDEFINED_PATH = "<predefined>"
PREDEFINED_TEXT = f"""
type Real end Real; type Integer end Integer; type Boolean end Boolean; type String end String;
type StateSelect = enumeration({", ".join(STATE_SELECT)});
type AssertionLevel = enumeration(warning, error);
class ExternalObject end ExternalObject; class Clock end Clock;
class OptimizationSettings
  parameter Real startTime(unit = "s") = 0 "Start of the horizon";
  parameter Real finalTime(unit = "s") = 1 "End of the horizon";
  constant Boolean static = false;
end OptimizationSettings;
"""
PRIMITIVES = {type.name: type for type in (REAL, INTEGER, BOOLEAN, STRING)}

# What the header of an optimization class may set, beside the members of OptimizationSettings.
OBJECTIVES = ("objective", "maximize", "objectiveIntegrand")

STATE_SELECT_TYPE = Type("StateSelect", STATE_SELECT)

# The attributes of a variable, and their types. None stands for the variable's own type.
ATTRIBUTES = {
    "start": None,
    "fixed": BOOLEAN,
    "nominal": None,
    "min": None,
    "max": None,
    "unit": STRING,
    "displayUnit": STRING,
    "quantity": STRING,
    "stateSelect": STATE_SELECT_TYPE,
    "unbounded": BOOLEAN,
    "free": BOOLEAN,
    "initialGuess": None,
}

REFUSED_BASES = {
    "ExternalObject": Refusal("an external object", EXTERNAL_REMEDY),
    "Clock": Refusal("a clock", CLOCK_REMEDY),
}


def attribute_type(name: str, variable_type: Type) -> Type:
    return ATTRIBUTES[name] or variable_type


def is_predefined(definition: tree.Class) -> bool:
    return definition.span.source.path == PREDEFINED_PATH


def refuse_external(resolved: Resolved, span: Span) -> None:
    """Refuses clocks and external objects."""
    definition = resolved.definition
    if is_predefined(definition) and definition.name in REFUSED_BASES:
        raise unsupported(REFUSED_BASES[definition.name], span)
    for element in definition.elements:
        if isinstance(element, tree.Extends) and str(element.base) == "ExternalObject":
            raise unsupported(f"the external object {definition.name}", span, EXTERNAL_REMEDY)

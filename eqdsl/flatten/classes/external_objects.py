"""The external objects of the Standard Library's tables. Here each is a record of its constructor's inputs."""

from __future__ import annotations

from dataclasses import replace

from eqdsl.flatten.classes import lookup
from eqdsl.flatten.classes.members import Resolved
from eqdsl.syntax import tree

TABLE_OBJECTS = ("ExternalCombiTable1D", "ExternalCombiTable2D", "ExternalCombiTimeTable")
THEIR_PACKAGE = "Modelica.Blocks.Types"


def implemented(resolved: Resolved) -> Resolved:
    """Any other class stays as it is."""
    definition = resolved.definition
    if definition.name not in TABLE_OBJECTS or lookup.full_name(resolved) != f"{THEIR_PACKAGE}.{definition.name}":
        return resolved
    fields: list[tree.Component | tree.Class | tree.Extends] = []
    for function in definition.elements:
        if isinstance(function, tree.Class) and function.name == "constructor":
            components = [element for element in function.elements if isinstance(element, tree.Component)]
            fields += [_field(each) for each in components if "input" in each.prefixes]
    return resolved._replace(definition=replace(definition, kind="record", elements=fields), kind="record")


def _field(component: tree.Component) -> tree.Component:
    """The constructor declares its times in seconds, but the block gives them in the table's own unit."""
    field = replace(component, prefixes=frozenset())
    if component.type_name.parts[-1].name == "Time":
        field.type_name = tree.name_at(component.span, "Real")
    return field

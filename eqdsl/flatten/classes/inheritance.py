"""Fills an instance with the members of its class and of that class's bases (Modelica 3.6, section 7.1).

An instance has one table of members, and one frame for each class that it inherits from. A class declares its own
members before those of its bases, so that the names of the bases can be looked up through them.
"""

from __future__ import annotations

from dataclasses import replace

from eqdsl.base import limits
from eqdsl.base.diagnostics import EqdslError, note, suggest
from eqdsl.flatten.classes import lookup, modifiers
from eqdsl.flatten.classes.members import EMPTY, Element, Frame, Instance, Member, Modifier, Resolved
from eqdsl.flatten.classes.predefined import OBJECTIVES, refuse_external
from eqdsl.syntax import tree

Lineage = tuple[tree.Class, ...]  # the classes being expanded, from the instance's own to the latest base


def expand(instance: Instance, resolved: Resolved, modifier: Modifier, lineage: Lineage = ()) -> Frame:
    """Adds a class's members to an instance, and those of its bases."""
    definition = resolved.definition
    if definition in lineage:
        raise EqdslError(f"'{definition.name}' extends itself", definition.span, "break the circle of extends")
    limits.check("nesting", len(lineage), "the depth of inheritance", definition.span)
    for frame in instance.frames:
        if frame.definition is definition:
            return frame  # inherited along two paths
    outer = resolved.frame
    if definition.neighbours:
        outer = file_frame([definition, *definition.neighbours], outer)
    frame = Frame(instance, definition, outer, outer.resolver, resolved.folder)
    instance.frames.append(frame)
    is_optimization = definition.kind == "optimization"
    if is_optimization:
        modifier = modifiers.merge(modifier, modifiers.read(definition.header, frame))
    _add_elements(frame, resolved, modifier, (*lineage, definition))
    if is_optimization and "finalTime" not in instance.members:
        settings = lookup.predefined("OptimizationSettings", frame).resolved
        frame.names |= expand(instance, settings, modifier, (*lineage, definition)).names
    if not lineage:
        _check_names(modifier, frame)
    return frame


def file_frame(definitions: list[tree.Class], outer: Frame) -> Frame:
    """The classes of one file, which see one another before anything else."""
    holder = tree.Class(definitions[0].span, "", "package", frozenset())
    frame = Frame(Instance(holder, is_package=True), holder, outer, outer.resolver)
    for definition in definitions:
        if definition.neighbours:
            definition = replace(definition, neighbours=[])  # this frame holds them already
        declare(frame, definition, EMPTY)
    return frame


def _add_elements(frame: Frame, resolved: Resolved, modifier: Modifier, lineage: Lineage) -> None:
    definition = resolved.definition
    declared: dict[tree.Node, Member] = {}
    redeclarations = []
    for element in definition.elements:
        if isinstance(element, tree.Extends):
            continue
        if element.prefixes & {"redeclare", "extends"}:
            path = (tree.Part(element.span, element.name),)
            redeclarations.append(tree.Argument(element.span, path, replacement=element))
        else:
            declared[element] = declare(frame, element, modifier)

    # An element that redeclares an inherited one is a modifier on the bases.
    redeclaring = EMPTY
    if redeclarations:
        redeclaring = modifiers.read(tree.Modification(definition.span, tuple(redeclarations)), frame)
    modifier = modifiers.merge(modifier, redeclaring)
    if resolved.replaced:
        _inherit(frame, resolved.replaced, definition.header, modifier, lineage)
    for element in definition.elements:
        member = declared.get(element)
        if isinstance(element, tree.Extends):
            for name in _inherit(frame, _base(element, frame), element.modification, modifier, lineage):
                frame.instance.members[name].protected |= element.protected
        elif member and member.element is element and not member.is_class:
            frame.instance.order.append(member)
    _check_names(redeclaring, frame)


def declare(frame: Frame, element: Element, modifier: Modifier) -> Member:
    """The new member; or the one that the instance has already, if a base declares the same again."""
    name = element.name
    member = Member(element, frame, modifier.child(name), protected="protected" in element.prefixes)
    present = frame.instance.members.setdefault(name, member)
    if name in frame.names:
        raise _declared_twice(element, present.element)
    if present is not member:
        _check_repeated(present, member)
    frame.names.add(name)
    return present


def _check_repeated(present: Member, inherited: Member) -> None:
    """A class and its bases may declare a name more than once, if it ends up the same. The first one counts."""
    first = present.element
    second = inherited.element
    warn = inherited.frame.resolver.warn
    base = inherited.frame.definition.name
    if isinstance(first, tree.Class):
        if not tree.are_alike(first, second):
            message = f"this '{first.name}' takes the place of the one in {base}, also inside that class"
            warn(message, first.span, "rename it, or make the inherited one replaceable and redeclare it")
        return
    if not isinstance(second, tree.Component) or _kind(first) != _kind(second):
        raise _declared_twice(first, second)
    if modifiers.are_alike(present.full_modifier, inherited.full_modifier):
        return
    if _written_modifier(first) != _written_modifier(second):
        raise _declared_twice(first, second)
    message = f"'{first.name}' is declared twice with different modifiers, and those for {base} are dropped"
    warn(message, inherited.modifier.span or first.span, "give both the same modifiers, or declare it once")


def _kind(component: tree.Component) -> tuple[str, frozenset[str]]:
    return component.type_name.parts[-1].name, component.prefixes


def _written_modifier(component: tree.Component) -> str:
    if component.modification is None:
        return ""
    return component.modification.span.text.replace(" ", "")


def _declared_twice(element: Element, other: Element) -> EqdslError:
    notes = [note("the other declaration", other.span)]
    remedy = "rename one, or use a modifier to change it"
    return EqdslError(f"'{element.name}' is declared twice", element.span, remedy, notes)


def _base(clause: tree.Extends, frame: Frame) -> Resolved:
    base = lookup.find_class(clause.base, frame).resolved
    refuse_external(base, clause.span)
    if base.primitive:
        raise EqdslError("only a type can extend a built-in type", clause.span, "declare a variable of it instead")
    return base


def _inherit(
    frame: Frame, base: Resolved, modification: tree.Modification | None, modifier: Modifier, lineage: Lineage
) -> set[str]:
    """Returns the inherited names."""
    own = modifiers.merge(modifiers.read(modification, frame), base.modifier)
    inherited = expand(frame.instance, base, modifiers.merge(modifier, own), lineage)
    _check_names(own, inherited)
    frame.names |= inherited.names
    frame.found.clear()  # the inherited names hide those that were found further out
    return inherited.names


def _check_names(modifier: Modifier, frame: Frame) -> None:
    """Refuses a modifier of something that the class does not have."""
    if modifier.children.keys() <= frame.names:
        return
    allowed = set(frame.names)
    if frame.definition.kind == "optimization":
        allowed.update(OBJECTIVES)
    for name, child in modifier.children.items():
        if name not in allowed:
            remedy = suggest(name, allowed) or "remove the modifier"
            raise EqdslError(f"{frame.definition.name} has no '{name}' to modify", child.span, remedy)

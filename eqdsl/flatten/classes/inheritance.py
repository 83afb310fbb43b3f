"""Fills an instance with the members of its class and of that class's bases."""

from __future__ import annotations

from dataclasses import replace

from eqdsl.base import limits
from eqdsl.base.diagnostics import EqdslError, Span, note, suggest
from eqdsl.flatten.classes import lookup, modifiers
from eqdsl.flatten.classes.members import EMPTY, Frame, Instance, Member, Modifier, Resolved
from eqdsl.flatten.classes.predefined import OBJECTIVES, refuse_external
from eqdsl.syntax import tree


def expand(instance: Instance, resolved: Resolved, modifier: Modifier, chain: tuple[tree.Class, ...] = ()) -> Frame:
    """Adds a class's members to an instance, and those of its bases."""
    definition = resolved.definition
    if definition in chain:
        raise EqdslError(f"'{definition.name}' extends itself", definition.span, "break the circle of extends")
    limits.check("nesting", len(chain), "the depth of inheritance", definition.span)
    outer = resolved.frame
    if definition.neighbours:
        outer = file_frame([definition, *definition.neighbours], outer)
    frame = Frame(instance, definition, outer, outer.resolver, resolved.folder)
    if same := next((other for other in instance.frames if other.definition is definition), None):
        return same  # inherited along two paths
    instance.frames.append(frame)
    if definition.kind == "optimization":
        modifier = modifiers.merge(modifier, modifiers.read(definition.header, frame))
    _add_elements(frame, resolved, modifier, (*chain, definition))
    if definition.kind == "optimization" and "finalTime" not in instance.members:
        settings = lookup.predefined("OptimizationSettings", frame).resolved
        frame.names |= expand(instance, settings, modifier, (*chain, definition)).names
    if not chain:
        _check_names(modifier, frame)
    return frame


def _add_elements(frame: Frame, resolved: Resolved, modifier: Modifier, chain: tuple[tree.Class, ...]) -> None:
    definition = resolved.definition
    own, changes = {}, []
    for element in definition.elements:
        if isinstance(element, tree.Extends):
            continue
        if "redeclare" in element.prefixes or "extends" in element.prefixes:
            changes.append(tree.Argument(element.span, (tree.Part(element.span, element.name),), replacement=element))
        else:
            own[element] = declare(frame, element, modifier)
    # An element that redeclares an inherited one is a modifier on the bases.
    redeclared = modifiers.read(tree.Modification(definition.span, tuple(changes)), frame) if changes else EMPTY
    modifier = modifiers.merge(modifier, redeclared)
    if resolved.replaced:
        _inherit(frame, resolved.replaced, definition.header, modifier, chain)
    for element in definition.elements:
        if isinstance(element, tree.Extends):
            base = lookup.find_class(element.base, frame).resolved
            _check_base(base, element.span)
            for name in _inherit(frame, base, element.modification, modifier, chain):
                frame.instance.members[name].protected |= element.protected
        elif isinstance(element, tree.Component) and element in own and own[element].element is element:
            frame.instance.order.append(own[element])
    _check_names(redeclared, frame)


def declare(frame: Frame, element: tree.Component | tree.Class, modifier: Modifier) -> Member:
    name, protected = element.name, "protected" in element.prefixes
    member = Member(element, frame, modifier.children.get(name, EMPTY), protected=protected)
    first = frame.instance.members.setdefault(name, member)
    if name in frame.names or not (first is member or _may_hide(first.element, element)):
        notes = [note("the other declaration", element.span if name not in frame.names else first.element.span)]
        place = element.span if name in frame.names else first.element.span
        raise EqdslError(f"'{name}' is declared twice", place, "rename one, or use a modifier to change it", notes)
    frame.names.add(name)
    return first


def _may_hide(first: tree.Component | tree.Class, second: tree.Component | tree.Class) -> bool:
    if not isinstance(first, tree.Component):
        return True
    if not isinstance(second, tree.Component):
        return False
    texts = [
        (
            str(e.type_name.parts[-1].name),
            e.modification and e.modification.span.text.replace(" ", ""),
            e.prefixes,
        )
        for e in (first, second)
    ]
    return texts[0] == texts[1]


def _check_base(base: Resolved, span: Span) -> None:
    refuse_external(base, span)
    if base.primitive:
        raise EqdslError("only a type can extend a built-in type", span, "declare a variable of it instead")


def _inherit(
    frame: Frame,
    base: Resolved,
    modification: tree.Modification | None,
    modifier: Modifier,
    chain: tuple[tree.Class, ...],
) -> set[str]:
    own = modifiers.merge(modifiers.read(modification, frame), base.modifier)
    inherited = expand(frame.instance, base, modifiers.merge(modifier, own), chain)
    _check_names(own, inherited)
    frame.names |= inherited.names
    frame.found.clear()
    return inherited.names


def _check_names(modifier: Modifier, frame: Frame) -> None:
    if modifier.children.keys() <= frame.names:
        return
    allowed = frame.names | set(OBJECTIVES if frame.definition.kind == "optimization" else ())
    for name, child in modifier.children.items():
        if name not in allowed:
            remedy = suggest(name, allowed) or "remove the modifier"
            raise EqdslError(f"{frame.definition.name} has no '{name}' to modify", child.span, remedy)


def file_frame(definitions: list[tree.Class], outer: Frame) -> Frame:
    """The classes of one file, which see one another before anything else."""
    holder = tree.Class(definitions[0].span, "", "package", frozenset())
    frame = Frame(Instance(holder, is_package=True), holder, outer, outer.resolver)
    for definition in definitions:
        declare(frame, replace(definition, neighbours=[]) if definition.neighbours else definition, EMPTY)
    return frame

"""Works out which class a member has, once its redeclarations and short definitions are followed."""

from __future__ import annotations

import re
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

from eqdsl.base.diagnostics import EqdslError, Source, Span
from eqdsl.flatten.classes import external_objects, inheritance, lookup, modifiers
from eqdsl.flatten.classes.members import EMPTY, Declaration, Frame, Instance, Member, Modifier, Resolved
from eqdsl.flatten.classes.predefined import PREDEFINED_PATH, PREDEFINED_TEXT, PRIMITIVES, is_predefined
from eqdsl.flatten.refusals import unsupported
from eqdsl.flatten.values import Type
from eqdsl.ir.model import Step
from eqdsl.syntax import tree
from eqdsl.syntax.loader import Loader
from eqdsl.syntax.parse import parse

Warn = Callable[[str, Span | None, str], None]  # takes a message, its place and a remedy

RELATIVE = re.compile(r"absoluteValue\s*=\s*false")
CLASS_PREFIXES = frozenset({"input", "output", "partial", "expandable", "operator"})


def outermost_frame(loader: Loader, file: tree.File | None, warn: Warn | None = None) -> Frame:
    """The names that the classes of a file see."""
    frame = _top_frame(ClassResolver(loader, warn))
    if not file or not file.classes:
        return frame
    if file.within and lookup.lookup(file.within.parts[0].name, frame):
        frame = lookup.find_class(file.within, frame).package.frames[0]
    if Path(file.classes[0].span.source.path).stem == "package":
        return frame  # the package is found with its folder
    return inheritance.file_frame(file.classes, frame)


def _top_frame(resolver: ClassResolver) -> Frame:
    definitions = parse(Source(PREDEFINED_PATH, PREDEFINED_TEXT)).classes
    frame = Frame(Instance(None, is_package=True), definitions[0], None, resolver)
    for definition in definitions:
        inheritance.declare(frame, definition, EMPTY)
    return frame


class ClassResolver:
    """Answers the questions that a `Member` asks about its class."""

    def __init__(self, loader: Loader, warn: Warn | None) -> None:
        self.loader = loader
        self._warn = warn
        self._resolving: set[Member] = set()
        self._packages: dict[Member, Instance] = {}

    def warn(self, message: str, span: Span | None, remedy: str) -> None:
        if self._warn:
            self._warn(message, span, remedy)

    def resolve(self, member: Member) -> Resolved:
        element, frame = member.in_force()
        if isinstance(element, tree.Component):
            return lookup.find_class(element.type_name, frame).resolved
        if member in self._resolving:
            raise EqdslError(f"'{element.name}' is defined through itself", element.span, "break the circle")
        self._resolving.add(member)
        try:
            return _resolve(member, [*member.modifier.replacements, Declaration(member.element, member.frame)])
        finally:
            self._resolving.remove(member)

    def package(self, member: Member) -> Instance:
        """A package is handed out half filled while its own bases are looked up through it."""
        resolved = member.resolved
        if member not in self._packages:
            instance = Instance(resolved.definition, path=(Step(member.name),), is_package=True)
            self._packages[member] = instance
            try:
                inheritance.expand(instance, resolved, resolved.modifier)
            except EqdslError:
                del self._packages[member]
                raise
        return self._packages[member]

    def full_modifier(self, member: Member) -> Modifier:
        own = _defaults(member)
        if "final" in member.element.prefixes:
            own = replace(own, final=True, span=member.element.span)
        merged = modifiers.merge(member.modifier, own, member.name)
        if member.record_part and not own.final:
            return replace(merged, value=member.record_part, outranked=frozenset(merged.children))
        return merged


def _defaults(member: Member) -> Modifier:
    """What the original declaration sets. A redeclaration keeps it, unless `constrainedby` stands in."""
    element = member.element
    constraining = modifiers.read_constraining(element, member.frame)
    replacements = member.modifier.replacements
    if replacements and element.constraining and "extends" not in replacements[-1].element.prefixes:
        return constraining
    return modifiers.merge(modifiers.read(modifiers.own_modification(element), member.frame), constraining)


def _resolve(member: Member, versions: list[Declaration]) -> Resolved:
    """`versions` are the class's declarations, from the one in force back to the original."""
    (definition, frame), *earlier = versions
    assert isinstance(definition, tree.Class)
    if "outer" in definition.prefixes:
        raise unsupported("an outer class", definition.span, "make it replaceable, and redeclare it")
    outer = EMPTY
    if member.modifier.children:
        outer = Modifier(children=member.modifier.children)
    defaults = _defaults(member)
    if renamed := _resolve_renaming(definition, frame, outer, defaults):
        return renamed
    replaced = None
    if "extends" in definition.prefixes and earlier:
        replaced = _resolve(member, earlier)
    resolved = Resolved(
        definition,
        frame,
        member.folder,
        definition.kind,
        _primitive(definition),
        modifier=modifiers.merge(outer, defaults),
        prefixes=_prefixes(definition),
        replaced=replaced,
    )
    return external_objects.implemented(resolved)


def _resolve_renaming(definition: tree.Class, frame: Frame, outer: Modifier, defaults: Modifier) -> Resolved | None:
    """Follows `model A = B(...)`, and `type A extends Real(...); end A`. None for any other class."""
    if len(definition.elements) != 1:
        return None
    (clause,) = definition.elements
    if not isinstance(clause, tree.Extends):
        return None
    if definition.is_short:
        inside = frame
    elif definition.kind in ("type", "connector"):
        inside = Frame(Instance(definition), definition, frame, frame.resolver)
    else:
        return None
    base = lookup.find_class(clause.base, inside).resolved
    if not definition.is_short and not base.primitive:
        return None
    own = defaults  # the modifiers of a short definition are in `outer` or `defaults` already
    if not definition.is_short:
        own = modifiers.merge(modifiers.read(clause.modification, inside), defaults)
    return base._replace(
        kind=definition.kind,
        modifier=modifiers.merge(outer, modifiers.merge(own, base.modifier)),
        dimensions=tuple((size, frame) for size in definition.dimensions) + base.dimensions,
        prefixes=base.prefixes | _prefixes(definition),
    )


def _prefixes(definition: tree.Class) -> frozenset[str]:
    prefixes = definition.prefixes & CLASS_PREFIXES
    if definition.kind == "type" and any(RELATIVE.search(span.text) for span in definition.annotations):
        prefixes |= {"difference"}
    return prefixes


def _primitive(definition: tree.Class) -> Type | None:
    if definition.literals is not None:
        return Type(definition.name, definition.literals)
    if is_predefined(definition):
        return PRIMITIVES.get(definition.name)
    return None

"""Classes with their modifiers and redeclarations applied, their instances and their members."""

from __future__ import annotations

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

from eqdsl.base.diagnostics import EqdslError, Span
from eqdsl.flatten import inheritance, lookup, modifiers
from eqdsl.flatten.modifiers import EMPTY, Binding, Modifier
from eqdsl.flatten.values import BOOLEAN, INTEGER, REAL, STRING, Type
from eqdsl.ir.model import STATE_SELECT, Step
from eqdsl.syntax import tree
from eqdsl.syntax.loader import Loader

PRIMITIVES = {type.name: type for type in (REAL, INTEGER, BOOLEAN, STRING)}


PREDEFINED = f"""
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


PREDEFINED_PATH = "<predefined>"


REFUSED_BASES = {"ExternalObject": "an external object", "Clock": "a clock"}


INTERFACE_KINDS = ("connector", "record")


OBJECTIVES = ("objective", "objectiveIntegrand")


def unsupported(what: str, span: Span | None, remedy: str = "") -> EqdslError:
    return EqdslError(f"{what} is not supported", span, remedy or "rewrite this part of the model without it")


@dataclass(eq=False)
class Instance:
    """A class with its modifiers applied. It stands for all `count` elements of the arrays round it."""

    definition: tree.Class | None
    parent: Instance | None = None
    path: tuple[Step, ...] = ()
    count: int = 1
    prefixes: frozenset[str] = frozenset()  # handed down to its variables
    is_package: bool = False
    span: Span | None = None  # of its declaration
    kind: str = "model"
    members: dict[str, Member] = field(default_factory=dict, repr=False)
    order: list[Member] = field(default_factory=list, repr=False)  # components, as declared
    frames: list[Frame] = field(default_factory=list, repr=False)  # its class first, then the bases

    @property
    def model(self) -> Instance:
        """The model that this is, or that this connector or record belongs to."""
        return self.parent.model if self.kind in INTERFACE_KINDS and self.parent else self

    @property
    def is_batched(self) -> bool:
        return self.count != math.prod(size for step in self.path for size in step.shape)

    def add_context(self, error: EqdslError) -> None:
        """Points from a fault in a library to the component, in the model's own file, that led there."""
        chain = [self]
        while chain[-1].parent:
            chain.append(chain[-1].parent)
        home = chain.pop().definition
        own = [each for each in chain if home and each.span and each.span.source is home.span.source]
        for instance in own[:1] or chain[-1:]:
            if instance.span:
                error.add_context(f"it is needed by '{instance.path[-1].name}'", instance.span)

    def sections(self, keyword: str) -> Iterator[tuple[Frame, tree.Section]]:
        for frame in reversed(self.frames):
            yield from ((frame, s) for s in frame.definition.sections if s.keyword == keyword)


@dataclass(eq=False)
class Frame:
    """The names seen from the text of one class."""

    instance: Instance
    definition: tree.Class
    outer: Frame | None
    loader: Loader
    folder: Path | None = None
    names: set[str] = field(default_factory=set)
    found: dict[str, Member | None] = field(default_factory=dict)


@dataclass(eq=False)
class Member:
    element: tree.Component | tree.Class
    frame: Frame
    modifier: Modifier = EMPTY
    folder: Path | None = None
    protected: bool = False
    part: Binding | None = None  # its share of a value given to the whole record
    built: Any = None  # what the component became
    batch: tuple[Member, int] | None = None  # the member that is built in its place, and its row there
    rows: int = 1  # how many components it is built for

    @property
    def is_class(self) -> bool:
        return isinstance(self.element, tree.Class)

    def redeclared(self) -> tuple[Any, Frame]:
        """The element in force, and where it was written."""
        if not self.modifier.replacements:
            return self.element, self.frame
        element, frame = self.modifier.replacements[0]
        name = element.name
        if "replaceable" not in self.element.prefixes:
            raise EqdslError(f"'{name}' cannot be redeclared", element.span, "declare it as replaceable")
        if type(element) is not type(self.element):
            message = f"'{name}' changes between class and component"
            raise EqdslError(message, element.span, "redeclare like with like")
        return element, frame

    def sizes(self) -> list[tuple[tree.Expression, Frame]]:
        """A component's dimensions, each with the place where it is written."""
        element, frame = self.redeclared()
        if not element.dimensions:
            element, frame = self.element, self.frame
        return [*((size, frame) for size in element.dimensions), *self.resolved.dimensions]

    def defaults(self) -> Modifier:
        """What the original declaration sets. A redeclaration keeps it, unless `constrainedby` stands in."""
        element, replaced = self.element, bool(self.modifier.replacements)
        own = None
        if isinstance(element, tree.Component):
            own = element.modification
        elif replaced and element.is_short and element.elements:
            own = getattr(element.elements[0], "modification", None)
        constraining = modifiers.read(element.constraining, self.frame)
        if replaced and element.constraining:
            return constraining
        return modifiers.merge(modifiers.read(own, self.frame), constraining)

    @cached_property
    def full_modifier(self) -> Modifier:
        element, own = self.element, self.defaults()
        if "final" in element.prefixes:
            own = replace(own, final=True, span=element.span)
        merged = modifiers.merge(self.modifier, own, element.name)
        if self.part and not own.final:
            return replace(merged, value=self.part, outranked=frozenset(merged.children))
        return merged

    @cached_property
    def resolved(self) -> Resolved:
        """The class that this class member is, or that this component has."""
        element, frame = self.redeclared()
        if isinstance(element, tree.Component):
            return lookup.find_class(element.type_name, frame).resolved
        if self.built:
            raise EqdslError(f"'{element.name}' is defined through itself", element.span, "break the circle")
        self.built = True
        try:
            return _resolve(self, [*self.modifier.replacements, (self.element, self.frame)])
        finally:
            self.built = None

    @cached_property
    def package(self) -> Instance:
        """This class as a place to look names up in."""
        resolved = self.resolved
        if not self.built:
            self.built = Instance(resolved.definition, path=(Step(self.element.name),), is_package=True)
            try:
                inheritance.expand(self.built, resolved, resolved.modifier)
            except EqdslError:
                self.built = None
                raise
        instance: Instance = self.built  # returned half-built when its own bases are looked up through it
        return instance


class Resolved(NamedTuple):
    """A class with its chain of short definitions followed to the end."""

    definition: tree.Class
    frame: Frame  # where it is defined
    folder: Path | None
    kind: str
    primitive: Type | None
    modifier: Modifier = EMPTY
    dimensions: tuple[tuple[tree.Expression, Frame], ...] = ()
    prefixes: frozenset[str] = frozenset()
    replaced: Resolved | None = None  # what `redeclare model extends A` builds on


RELATIVE = re.compile(r"absoluteValue\s*=\s*false")


def _resolve(member: Member, versions: list[tuple[Any, Frame]]) -> Resolved:
    """`versions` are the class's redeclarations, from the one in force back to the original."""
    (definition, frame), *earlier = versions
    elements, kind = definition.elements, definition.kind
    if "outer" in definition.prefixes:
        raise unsupported("an outer class", definition.span, "make it replaceable, and redeclare it")
    if "der" in definition.prefixes:
        raise unsupported("a function defined by der(...)", definition.span)
    outer = Modifier(children=member.modifier.children) if member.modifier.children else EMPTY
    defaults = member.defaults()
    prefixes = definition.prefixes & {"input", "output", "partial", "expandable", "operator"}
    if kind == "type" and any(RELATIVE.search(span.text) for span in definition.annotations):
        prefixes |= {"difference"}
    renames = kind in ("type", "connector") and len(elements) == 1 and isinstance(elements[0], tree.Extends)
    if elements and (definition.is_short or renames):
        assert isinstance(elements[0], tree.Extends)
        inside = frame if definition.is_short else Frame(Instance(definition), definition, frame, frame.loader)
        base = lookup.find_class(elements[0].base, inside).resolved
        if definition.is_short or base.primitive:
            own = modifiers.merge(modifiers.read(elements[0].modification, inside), defaults)
            return base._replace(
                kind=kind,
                modifier=modifiers.merge(outer, modifiers.merge(own, base.modifier)),
                dimensions=tuple((size, frame) for size in definition.dimensions) + base.dimensions,
                prefixes=base.prefixes | prefixes,
            )
    primitive = PRIMITIVES.get(definition.name) if _is_predefined(definition) else None
    if definition.literals is not None:
        primitive = Type(definition.name, definition.literals)
    replaced = _resolve(member, earlier) if "extends" in definition.prefixes and earlier else None
    modifier = modifiers.merge(outer, defaults)
    return Resolved(definition, frame, member.folder, kind, primitive, modifier, (), prefixes, replaced)


def _is_predefined(definition: tree.Class) -> bool:
    return definition.span.source.path == PREDEFINED_PATH


def refuse_external(resolved: Resolved, span: Span) -> None:
    definition = resolved.definition
    if _is_predefined(definition) and definition.name in REFUSED_BASES:
        raise unsupported(REFUSED_BASES[definition.name], span)
    if any(isinstance(e, tree.Extends) and str(e.base) == "ExternalObject" for e in definition.elements):
        raise unsupported(f"the external object {definition.name}", span)

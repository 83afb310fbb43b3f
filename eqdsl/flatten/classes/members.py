"""The records that describe classes: instances, their members, and the modifiers that reach those members."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import NamedTuple, Protocol

from eqdsl.base.diagnostics import EqdslError, Span
from eqdsl.flatten.values import Shape, Type
from eqdsl.ir.model import Step, element_count
from eqdsl.syntax import tree
from eqdsl.syntax.loader import Loader

Element = tree.Component | tree.Class

# The kinds of class that only hold variables for the model round them.
INTERFACE_KINDS = ("connector", "record")


class Crossing(NamedTuple):
    """A component that a modifier has entered. Without `each`, its dimensions come first in the value."""

    step: Step
    shape: Shape
    each: bool


class Binding(NamedTuple):
    """The value that a modifier gives."""

    expression: tree.Expression
    frame: Frame  # where it is written
    each: tuple[bool, ...] = ()  # for each component still to be entered, whether `each` stands before it
    crossed: tuple[Crossing, ...] = ()  # the components entered so far
    fields: tuple[str, ...] = ()  # the part of a record value that is meant


class Declaration(NamedTuple):
    """One version of a member: its original declaration, or a redeclaration."""

    element: Element
    frame: Frame  # where it is written


@dataclass(frozen=True)
class Modifier:
    """What is set from outside on one element, and on the elements inside it."""

    span: Span | None = None
    value: Binding | None = None
    children: dict[str, Modifier] = field(default_factory=dict)
    final: bool = False
    replacements: tuple[Declaration, ...] = ()  # the redeclarations, the one in force first
    outranked: frozenset[str] = frozenset()  # children set further in than `value`, which therefore wins
    lasting: Modifier | None = None  # if it holds a redeclaration: the part that a later one does not drop

    def child(self, name: str) -> Modifier:
        return self.children.get(name, EMPTY)


EMPTY = Modifier()


class Resolved(NamedTuple):
    """A class with its chain of short definitions, such as `type A = B[3](...)`, followed to the end."""

    definition: tree.Class
    frame: Frame  # where it is defined
    folder: Path | None  # holds its members, if it is a package stored as a folder
    kind: str
    primitive: Type | None  # the built-in type or enumeration that it stands for
    modifier: Modifier = EMPTY
    dimensions: tuple[tuple[tree.Expression, Frame], ...] = ()
    prefixes: frozenset[str] = frozenset()
    replaced: Resolved | None = None  # what `redeclare model extends A` builds on


class Resolver(Protocol):
    """Works out a member's class. That needs lookup, which needs the classes of other members in turn."""

    loader: Loader

    def resolve(self, member: Member) -> Resolved: ...

    def package(self, member: Member) -> Instance: ...

    def full_modifier(self, member: Member) -> Modifier: ...

    def warn(self, message: str, span: Span | None, remedy: str) -> None: ...


@dataclass(eq=False)
class Instance:
    """A class with its modifiers applied. It stands for all `count` elements of the arrays round it."""

    definition: tree.Class | None
    parent: Instance | None = None
    path: tuple[Step, ...] = ()
    count: int = 1
    prefixes: frozenset[str] = frozenset()  # handed down to its variables
    is_package: bool = False  # a place to look names up in, not a component of the model
    span: Span | None = None  # of its declaration
    kind: str = "model"
    batch_names: tuple[str, ...] = ()  # of the like components that it is built for, if there are several
    members: dict[str, Member] = field(default_factory=dict, repr=False)
    order: list[Member] = field(default_factory=list, repr=False)  # its components, as declared
    frames: list[Frame] = field(default_factory=list, repr=False)  # its class first, then the bases

    @property
    def model(self) -> Instance:
        """The model that this is, or that this connector or record belongs to."""
        if self.kind in INTERFACE_KINDS and self.parent:
            return self.parent.model
        return self

    @property
    def is_batched(self) -> bool:
        """Whether it stands for several separately declared components."""
        return self.count != element_count(self.path)

    def paths(self) -> list[tuple[Step, ...]]:
        """Its path; or one for each component, if it is a batch or lies in one."""
        for outer in self.lineage():
            if outer.batch_names:
                depth = len(outer.path)
                return [(*self.path[: depth - 1], Step(name), *self.path[depth:]) for name in outer.batch_names]
        return [self.path]

    def lineage(self) -> list[Instance]:
        """This instance and those round it, from the inside out."""
        chain = [self]
        while chain[-1].parent:
            chain.append(chain[-1].parent)
        return chain

    def add_context(self, error: EqdslError) -> None:
        """Points from a fault in a library to the component, in the model's own file, that led there."""
        *components, top = self.lineage()
        if not components:
            return
        home = top.definition.span.source if top.definition else None
        declared_at_home = (each for each in components if each.span and each.span.source is home)
        culprit = next(declared_at_home, components[-1])
        if culprit.span:
            error.add_context(f"it is needed by '{culprit.path[-1].name}'", culprit.span)

    def sections(self, keyword: str) -> Iterator[tuple[Frame, tree.Section]]:
        """Its sections of one kind, the inherited ones first."""
        for frame in reversed(self.frames):
            for section in frame.definition.sections:
                if section.keyword == keyword:
                    yield frame, section


@dataclass(eq=False)
class Frame:
    """The names seen from the text of one class."""

    instance: Instance
    definition: tree.Class
    outer: Frame | None  # of the enclosing class; None at the top level
    resolver: Resolver
    folder: Path | None = None  # holds more members, if the class is a package stored as a folder
    names: set[str] = field(default_factory=set)  # declared in this class or inherited by it
    found: dict[str, Member | None] = field(default_factory=dict)  # the lookups made from here

    @property
    def loader(self) -> Loader:
        return self.resolver.loader

    def enclosing(self) -> Iterator[Frame]:
        """This frame and those round it, from the inside out."""
        frame: Frame | None = self
        while frame:
            yield frame
            frame = frame.outer


@dataclass(eq=False)
class Member:
    """A component or a class, as declared in one instance."""

    element: Element
    frame: Frame
    modifier: Modifier = EMPTY  # what is set from outside its declaration
    folder: Path | None = None
    protected: bool = False
    record_part: Binding | None = None  # its share of a value given to the whole record

    @property
    def name(self) -> str:
        return self.element.name

    @property
    def is_class(self) -> bool:
        return isinstance(self.element, tree.Class)

    @property
    def is_conditional(self) -> bool:
        return isinstance(self.element, tree.Component) and self.element.condition is not None

    @cached_property
    def resolved(self) -> Resolved:
        """The class that this class member is, or that this component has."""
        return self.frame.resolver.resolve(self)

    @property
    def package(self) -> Instance:
        """Its class as a place to look names up in."""
        return self.frame.resolver.package(self)

    @cached_property
    def full_modifier(self) -> Modifier:
        """The modifiers from outside, merged with those of its declaration."""
        return self.frame.resolver.full_modifier(self)

    def in_force(self) -> Declaration:
        """The latest redeclaration, or else the original declaration."""
        if not self.modifier.replacements:
            return Declaration(self.element, self.frame)
        latest = self.modifier.replacements[0]
        span = latest.element.span
        if "replaceable" not in self.element.prefixes and not _has_same_class(latest.element, self.element):
            raise EqdslError(f"'{self.name}' cannot be redeclared", span, "declare it as replaceable")
        if type(latest.element) is not type(self.element):
            raise EqdslError(f"'{self.name}' changes between class and component", span, "redeclare like with like")
        return latest

    def component(self) -> tree.Component:
        """The declaration in force of a member that is a component."""
        element = self.in_force().element
        assert isinstance(element, tree.Component)
        return element

    def sizes(self) -> list[tuple[tree.Expression, Frame]]:
        """A component's dimensions, each with the place where it is written."""
        element, frame = self.in_force()
        if not element.dimensions:
            element = self.element
            frame = self.frame
        own = [(size, frame) for size in element.dimensions]
        return [*own, *self.resolved.dimensions]


def _has_same_class(first: Element, second: Element) -> bool:
    """Any component may be redeclared with its own class, to give it sizes (Modelica 3.6, section 7.3.3)."""
    if not isinstance(first, tree.Component) or not isinstance(second, tree.Component):
        return False
    return str(first.type_name) == str(second.type_name)

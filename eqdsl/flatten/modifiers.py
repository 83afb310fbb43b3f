"""Modifiers on their way from where they are written to the variable that they set."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, NamedTuple

from eqdsl.base.diagnostics import EqdslError, Span, note
from eqdsl.ir.model import Step
from eqdsl.syntax import tree

if TYPE_CHECKING:
    from eqdsl.flatten.classes import Frame


class Crossing(NamedTuple):
    """An array that a modifier has entered. Without `each`, its dimensions come first in the value."""

    step: Step
    shape: tuple[int, ...]
    each: bool


class Binding(NamedTuple):
    expression: tree.Expression
    frame: Frame
    each: tuple[bool, ...] = ()  # for each component still to be entered
    crossed: tuple[Crossing, ...] = ()
    fields: tuple[str, ...] = ()  # the part of a record value that is meant


@dataclass(frozen=True)
class Modifier:
    span: Span | None = None
    value: Binding | None = None
    children: dict[str, Modifier] = field(default_factory=dict)
    final: bool = False
    replacements: tuple[tuple[tree.Component | tree.Class, Frame], ...] = ()  # the one in force first
    outranked: frozenset[str] = frozenset()  # children set further in than `value`, which therefore wins

    def entering(self, step: Step, shape: tuple[int, ...]) -> Modifier:
        """As seen from inside the component: every child's value now crosses its dimensions."""
        if not self.children:
            return self
        return replace(self, children={name: child._crossing(step, shape) for name, child in self.children.items()})

    def _crossing(self, step: Step, shape: tuple[int, ...]) -> Modifier:
        value = self.value
        if value:
            crossing = Crossing(step, shape, bool(value.each and value.each[0]))
            value = value._replace(each=value.each[1:], crossed=(*value.crossed, crossing))
        return replace(self.entering(step, shape), value=value)


EMPTY = Modifier()


def read(modification: tree.Modification | None, frame: Frame, each: tuple[bool, ...] = ()) -> Modifier:
    if modification is None:
        return EMPTY
    children: dict[str, Modifier] = {}
    for argument in modification.arguments:
        if not argument.path:
            raise EqdslError("'break' in a modifier is not supported", argument.span, "extend a smaller class")
        name, child = argument.path[0].name, _read_argument(argument, frame, each)
        children[name] = _side_by_side(children[name], child, name) if name in children else child
    value = Binding(modification.value, frame, each) if modification.value else None
    return Modifier(modification.span, value, children)


def _read_argument(argument: tree.Argument, frame: Frame, each: tuple[bool, ...]) -> Modifier:
    each += (argument.each,) * len(argument.path)
    element = argument.replacement
    modification = element.modification if isinstance(element, tree.Component) else argument.modification
    own, replacements = read(modification, frame, each), ((element, frame),) if element else ()
    modifier = Modifier(argument.path[-1].span, own.value, own.children, argument.final, replacements)
    for outer, inner in reversed(list(zip(argument.path, argument.path[1:], strict=False))):
        modifier = Modifier(outer.span, children={inner.name: modifier})
    return modifier


def _side_by_side(first: Modifier, second: Modifier, name: str) -> Modifier:
    if first.value and second.value:
        raise EqdslError(f"'{name}' is modified twice", second.span, "keep one of the two values")
    children = dict(first.children)
    for key, child in second.children.items():
        children[key] = _side_by_side(children[key], child, key) if key in children else child
    replacements = first.replacements + second.replacements
    return Modifier(first.span, first.value or second.value, children, first.final or second.final, replacements)


def merge(outer: Modifier, inner: Modifier, name: str = "") -> Modifier:
    """The outer modifier wins."""
    if outer is EMPTY or inner is EMPTY:
        return inner if outer is EMPTY else outer
    if inner.final and (outer.value or outer.replacements):
        notes = [note("it is made final here", inner.span)]
        raise EqdslError(f"'{name}' is final and cannot be modified", outer.span, "set what it depends on", notes)
    children = dict(inner.children)
    for key, child in outer.children.items():
        children[key] = merge(child, children.get(key, EMPTY), key)
    outranked = frozenset(inner.children if outer.value else inner.outranked).difference(outer.children)
    return Modifier(
        outer.span or inner.span,
        outer.value or inner.value,
        children,
        outer.final or inner.final,
        outer.replacements + inner.replacements,
        outer.outranked | outranked,
    )

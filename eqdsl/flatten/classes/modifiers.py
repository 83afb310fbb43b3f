"""Modifiers on their way from where they are written to the variable that they set."""

from __future__ import annotations

from dataclasses import replace

from eqdsl.base.diagnostics import EqdslError, note
from eqdsl.flatten.classes.members import EMPTY, Binding, Crossing, Declaration, Frame, Modifier
from eqdsl.flatten.values import Shape
from eqdsl.ir.model import Step
from eqdsl.syntax import tree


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
    own, replacements = read(modification, frame, each), (Declaration(element, frame),) if element else ()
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


def entering(modifier: Modifier, step: Step, shape: Shape) -> Modifier:
    """As seen from inside the component: the value of every child has crossed its dimensions."""
    if not modifier.children:
        return modifier
    children = {name: _crossing(child, step, shape) for name, child in modifier.children.items()}
    return replace(modifier, children=children)


def _crossing(modifier: Modifier, step: Step, shape: Shape) -> Modifier:
    value = modifier.value
    if value:
        crossing = Crossing(step, shape, each=bool(value.each and value.each[0]))
        value = value._replace(each=value.each[1:], crossed=(*value.crossed, crossing))
    return replace(entering(modifier, step, shape), value=value)

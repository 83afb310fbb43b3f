"""Reads and merges modifiers (Modelica 3.6, sections 7.2 and 7.3)."""

from __future__ import annotations

import itertools
from dataclasses import replace

from eqdsl.base.diagnostics import EqdslError, note
from eqdsl.flatten.classes.members import EMPTY, Binding, Crossing, Declaration, Element, Frame, Member, Modifier
from eqdsl.flatten.refusals import unsupported
from eqdsl.flatten.values import Shape
from eqdsl.ir.model import Step
from eqdsl.syntax import tree


def read(modification: tree.Modification | None, frame: Frame, each: tuple[bool, ...] = ()) -> Modifier:
    """`each` says, for each level of modifiers round this one, whether it has the prefix `each`."""
    if modification is None:
        return EMPTY
    children: dict[str, Modifier] = {}
    for argument in modification.arguments:
        if not argument.path:
            raise unsupported("'break' in a modifier", argument.span, "extend a smaller class")
        name = argument.path[0].name
        child = _read_argument(argument, frame, each)
        if name in children:
            child = _side_by_side(children[name], child, name)
        children[name] = child
    value = Binding(modification.value, frame, each) if modification.value else None
    return Modifier(modification.span, value, children)


def _read_argument(argument: tree.Argument, frame: Frame, each: tuple[bool, ...]) -> Modifier:
    each = (*each, *(argument.each for _ in argument.path))
    if argument.replacement:
        modifier = _read_redeclaration(argument.replacement, frame, each)
    else:
        modifier = read(argument.modification, frame, each)
    modifier = replace(modifier, span=argument.path[-1].span, final=argument.final)
    for outer, inner in reversed(list(itertools.pairwise(argument.path))):  # a.b = 1 is a(b = 1)
        modifier = Modifier(outer.span, children={inner.name: modifier})
    return modifier


def _read_redeclaration(element: Element, frame: Frame, each: tuple[bool, ...]) -> Modifier:
    """Its own modifiers last until the next redeclaration. Those after its `constrainedby` outlast that."""
    constraining = read_constraining(element, frame, each)
    own = merge(read(own_modification(element), frame, each), constraining)
    return replace(own, replacements=(Declaration(element, frame),), lasting=constraining)


def own_modification(element: Element) -> tree.Modification | None:
    """The modifiers in the declaration of a component, or in a short class definition."""
    if isinstance(element, tree.Component):
        return element.modification
    if element.is_short and element.elements:
        (base,) = element.elements
        assert isinstance(base, tree.Extends)
        return base.modification
    return None


def read_constraining(element: Element, frame: Frame, each: tuple[bool, ...] = ()) -> Modifier:
    if element.constraining is None:
        return EMPTY
    return read(element.constraining.modification, frame, each)


def _side_by_side(first: Modifier, second: Modifier, name: str) -> Modifier:
    """Two arguments of one modifier that start with the same name, as in `a.x = 1, a.y = 2`."""
    if first.value and second.value:
        raise EqdslError(f"'{name}' is modified twice", second.span, "keep one of the two values")
    children = dict(first.children)
    for key, child in second.children.items():
        if key in children:
            child = _side_by_side(children[key], child, key)
        children[key] = child
    return Modifier(
        span=first.span,
        value=first.value or second.value,
        children=children,
        final=first.final or second.final,
        replacements=first.replacements + second.replacements,
        lasting=_lasting_of_both(first, second, name),
    )


def merge(outer: Modifier, inner: Modifier, name: str = "") -> Modifier:
    """The outer modifier wins. `name` is that of the element, for messages."""
    if outer is EMPTY:
        return inner
    if inner is EMPTY:
        return outer
    if inner.final and (outer.value or outer.replacements):
        notes = [note("it is made final here", inner.span)]
        raise EqdslError(f"'{name}' is final and cannot be modified", outer.span, "set what it depends on", notes)
    if inner.lasting and outer.replacements and not _builds_on_replaced(outer):
        inner = replace(inner.lasting, span=inner.span, replacements=inner.replacements)
    children = dict(inner.children)
    for key, child in outer.children.items():
        children[key] = merge(child, inner.child(key), key)
    outranked = frozenset(inner.children) if outer.value else inner.outranked
    return Modifier(
        span=outer.span or inner.span,
        value=outer.value or inner.value,
        children=children,
        final=outer.final or inner.final,
        replacements=outer.replacements + inner.replacements,
        outranked=outer.outranked | outranked.difference(outer.children),
        lasting=_lasting_of_both(outer, inner, name),
    )


def _builds_on_replaced(modifier: Modifier) -> bool:
    """`redeclare model extends A` inherits the class that it replaces, with that class's modifiers."""
    return "extends" in modifier.replacements[-1].element.prefixes


def _lasting_of_both(outer: Modifier, inner: Modifier, name: str) -> Modifier | None:
    if not outer.lasting and not inner.lasting:
        return None
    return merge(outer.lasting or outer, inner.lasting or inner, name)


def are_alike(first: Modifier, second: Modifier) -> bool:
    """Whether two modifiers set the same things to the same expressions."""
    if first.children.keys() != second.children.keys() or bool(first.value) != bool(second.value):
        return False
    if first.value and second.value and not tree.are_alike(first.value.expression, second.value.expression):
        return False
    return all(are_alike(child, second.children[name]) for name, child in first.children.items())


def entering(modifier: Modifier, step: Step, shape: Shape) -> Modifier:
    """As seen from inside the component: the value of every child has crossed its dimensions."""
    if not modifier.children:
        return modifier
    children = {name: _crossing(child, step, shape) for name, child in modifier.children.items()}
    return replace(modifier, children=children)


def _crossing(modifier: Modifier, step: Step, shape: Shape) -> Modifier:
    if modifier is EMPTY:
        return modifier
    value = modifier.value
    if value:
        crossing = Crossing(step, shape, each=bool(value.each and value.each[0]))
        value = value._replace(each=value.each[1:], crossed=(*value.crossed, crossing))
    lasting = modifier.lasting and _crossing(modifier.lasting, step, shape)
    return replace(entering(modifier, step, shape), value=value, lasting=lasting)


def literal_unit(member: Member) -> str:
    """The unit of a variable or a type, if it is written as plain text."""
    binding = member.full_modifier.child("unit").value or member.resolved.modifier.child("unit").value
    if binding and isinstance(binding.expression, tree.Literal):
        return str(binding.expression.value)
    return ""

"""Builds components on demand: their sizes, conditions and symbols."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from eqdsl.base import limits
from eqdsl.base.arrays import Array
from eqdsl.base.diagnostics import EqdslError, LimitError, Span, suggest
from eqdsl.flatten import batches, bindings, classes, expressions, inheritance, modifiers, overrides, static
from eqdsl.flatten.classes import INTERFACE_KINDS, Instance, Member, Resolved
from eqdsl.flatten.modifiers import EMPTY, Binding, Crossing, Modifier
from eqdsl.flatten.scope import Builder, Scope
from eqdsl.flatten.values import REAL, STRING, NotUniform, Shape, Type, Value, check_size, spread, uniform
from eqdsl.ir.arena import Variability
from eqdsl.ir.model import Kind, Step, Variable
from eqdsl.syntax import tree

ATTRIBUTES = [
    "start",
    "fixed",
    "nominal",
    "min",
    "max",
    "unit",
    "displayUnit",
    "quantity",
    "stateSelect",
    "unbounded",
    "free",
    "initialGuess",
]
HANDED_DOWN = frozenset(
    ["parameter", "constant", "discrete", "input", "output", "flow", "stream", "protected", "final", "difference"]
)
UNDER_WAY = object()


class Split(Exception):
    """The elements of these component arrays differ in structure, so each needs an instance of its own."""

    def __init__(self, instance: Instance, keys: Array) -> None:
        self.paths: set[tuple[str, ...]] = set()
        if instance.is_batched:
            return
        for depth, step in enumerate(instance.path):
            before = math.prod(size for outer in instance.path[:depth] for size in outer.shape)
            along = spread(keys, instance.count).reshape(before, math.prod(step.shape), -1)
            if (along != along[:, :1]).any():
                self.paths.add(tuple(outer.name for outer in instance.path[: depth + 1]))


@dataclass(eq=False)
class Leaf:
    """A variable, parameter or constant, in every element of its instance."""

    variable: Variable
    instance: Instance
    type: Type
    shape: Shape
    kind: Kind
    modifier: Modifier
    node: int = -1  # of its first symbol; constants and strings have none
    value: Value | None = None  # its binding, once read
    reading: bool = False

    @property
    def symbols(self) -> Value:
        nodes = self.node + np.arange(self.variable.size)
        return Value(nodes.reshape(self.instance.count, *self.shape), self.type, True)


class Composite(NamedTuple):
    shape: Shape
    instances: list[Instance]  # one for the whole array, or one for each element
    row: int = 0  # of a component that is part of a batch


def build(builder: Builder, member: Member) -> Leaf | Composite | None:
    """What a component becomes; None if its condition is false."""
    if member.built is UNDER_WAY:
        message = f"the size or condition of '{member.element.name}' depends on itself"
        raise EqdslError(message, member.element.span, "give it a size that is known beforehand")
    if member.built is None:
        member.built = UNDER_WAY
        try:
            with builder.keeping():
                member.built = (_build(builder, member),)
        except NotUniform as uneven:
            raise Split(member.frame.instance, uneven.keys) from None
        except EqdslError as error:
            member.frame.instance.add_context(error)
            member.built = error
    if isinstance(member.built, EqdslError):
        raise member.built
    built: Leaf | Composite | None = member.built[0]
    return built


def _build(builder: Builder, member: Member) -> Leaf | Composite | None:
    if member.batch:
        whole = build(builder, member.batch[0])
        assert isinstance(whole, Composite)
        return Composite((), whole.instances, member.batch[1])
    original, parent = member.element, member.frame.instance
    assert isinstance(original, tree.Component)
    if {"inner", "outer"} <= original.prefixes:
        raise classes.unsupported("a component that is both inner and outer", original.span)
    if original.condition:
        scope = Scope.of(builder, member.frame)
        condition = expressions.condition(original.condition, scope)
        if not uniform(static.numbers(condition, scope, original.condition.span, "a component's condition")):
            return None
    element, _ = member.redeclared()
    resolved = member.resolved
    _check_class(resolved, element)
    prefixes = original.prefixes | element.prefixes | resolved.prefixes
    prefixes |= {name for name, on in (("protected", member.protected), ("final", member.full_modifier.final)) if on}
    if not member.full_modifier.value and not resolved.primitive:
        prefixes -= {"final"}
    prefixes = (prefixes & HANDED_DOWN) | parent.prefixes
    if parent.is_package:
        prefixes |= {"constant"}
    if resolved.kind == "connector":
        prefixes |= {"connector", "potential"}
    shape = _shape(builder, member)
    check_size([*(size for step in parent.path for size in step.shape), *shape], element.span)
    if resolved.primitive:
        return _leaf(builder, member, shape, prefixes)
    if resolved.kind not in INTERFACE_KINDS:
        prefixes &= {"protected", "constant"}
    if not math.prod(shape):
        return Composite(shape, [])
    steps = [Step(original.name, shape)]
    if (*(step.name for step in parent.path), original.name) in builder.split:
        limits.check("components", builder.component_count + math.prod(shape), "the number of components", element.span)
        steps = [Step(original.name, (), index) for index in np.ndindex(shape)]
    return Composite(shape, [_instance(builder, member, step, shape, prefixes) for step in steps])


def _check_class(resolved: Resolved, element: tree.Component) -> None:
    span, name = element.type_name.span, element.type_name
    classes.refuse_external(resolved, span)
    if "expandable" in resolved.prefixes:
        raise classes.unsupported("an expandable connector", span, "declare an ordinary connector")
    if "operator" in resolved.prefixes:
        raise classes.unsupported("an operator record", span, "use an ordinary record")
    if any(getattr(inner, "name", "") == "equalityConstraint" for inner in resolved.definition.elements):
        raise classes.unsupported("an overconstrained type", span)
    if resolved.kind in ("package", "function"):
        raise EqdslError(f"'{name}' is a {resolved.kind}", span, "a component needs a model, record or type")
    if "partial" in resolved.prefixes:
        raise EqdslError(f"'{name}' is partial", span, "use a class that extends and completes it")


def _shape(builder: Builder, member: Member) -> Shape:
    shape, sizes = [], member.sizes()
    for axis, (size, frame) in enumerate(sizes):
        if isinstance(size, tree.Colon):
            shape.append(_shape_of_binding(builder, member, len(sizes), size.span)[axis])
            continue
        match size:
            case tree.Call(_, name, (tree.Reference() as array, tree.Literal(_, int(other)))):
                if (str(name), str(array)) == ("size", member.element.name) and 1 <= other <= axis:
                    shape.append(shape[other - 1])  # as in A[:, size(A, 1)]
                    continue
        try:
            shape.append(expressions.dimension(size, Scope.of(builder, frame)))
        except NotUniform as uneven:
            raise Split(frame.instance, uneven.keys) from None
    return tuple(shape)


def _shape_of_binding(builder: Builder, member: Member, rank: int, span: Span) -> Shape:
    path = (*member.frame.instance.path, Step(member.element.name))
    shape = overrides.shape_given(builder, path)
    modifier = member.full_modifier
    if shape is None and (binding := modifier.value or modifier.children.get("start", EMPTY).value):
        shape = bindings.evaluate(builder, binding, False).shape
    if shape is None or len(shape) < rank:
        message = f"the size of '{member.element.name}' is not known"
        raise EqdslError(message, span, "give the size, or an array value to take it from")
    return shape[len(shape) - rank :]


def _instance(builder: Builder, member: Member, step: Step, shape: Shape, prefixes: frozenset[str]) -> Instance:
    parent, resolved, span = member.frame.instance, member.resolved, member.element.span
    builder.component_count += member.rows
    limits.check("components", builder.component_count, "the number of components", span)
    _check_depth(parent, resolved, span)
    count = parent.count * member.rows * math.prod(step.shape)
    instance = Instance(resolved.definition, parent, (*parent.path, step), count, prefixes, span=span)
    instance.kind = resolved.kind
    modifier = modifiers.merge(member.full_modifier.entering(step, shape), resolved.modifier)
    try:
        inheritance.expand(instance, resolved, modifier)
    except EqdslError as error:
        instance.add_context(error)
        raise
    batches.gather(builder, instance)
    if whole := modifier.value:
        if resolved.kind not in INTERFACE_KINDS:
            message = f"'{step.name}' is a {resolved.kind} and cannot be given a value"
            raise EqdslError(message, whole.expression.span, f"set its parameters, as in {step.name}(k = 1)")
        _hand_out(whole._replace(crossed=(*whole.crossed, Crossing(step, shape, False))), modifier, instance)
    return instance


def _hand_out(whole: Binding, modifier: Modifier, instance: Instance) -> None:
    """Gives each field of a record its part of the record's value."""
    for member in instance.order:
        name = member.element.name
        if name in modifier.outranked or not modifier.children.get(name, EMPTY).value:
            member.part = whole._replace(fields=(*whole.fields, name))


def _check_depth(parent: Instance, resolved: Resolved, span: Span) -> None:
    if len(parent.path) >= limits.limit("nesting"):
        ancestor: Instance | None = parent
        while ancestor:
            if ancestor.definition is resolved.definition:
                raise LimitError(f"'{resolved.definition.name}' contains itself", span, "remove this component")
            ancestor = ancestor.parent
        limits.check("nesting", len(parent.path) + 1, "the depth of components", span)


def _leaf(builder: Builder, member: Member, shape: Shape, prefixes: frozenset[str]) -> Leaf:
    parent, resolved = member.frame.instance, member.resolved
    element, _ = member.redeclared()
    type, step = resolved.primitive, Step(element.name, shape)
    assert type
    modifier = modifiers.merge(member.full_modifier.entering(step, shape), resolved.modifier)
    for name, child in modifier.children.items():
        if name not in ATTRIBUTES:
            remedy = suggest(name, ATTRIBUTES) or f"the attributes are {', '.join(ATTRIBUTES[:7])}"
            raise EqdslError(f"a {type.name} has no attribute '{name}'", child.span, remedy)
    if prefixes & {"flow", "stream", "parameter", "constant", "input", "output"}:
        prefixes -= {"potential"}
    variable = Variable((*parent.path, step), 0, parent.count * math.prod(shape), type.name, element.span)
    variable.description, variable.literals, variable.flags = element.description, type.literals, prefixes
    kind, variability = Kind.CONTINUOUS, Variability.CONTINUOUS
    if prefixes & {"parameter", "constant"}:
        kind, variability = Kind.PARAMETER, Variability.PARAMETER if type == REAL else Variability.COUNT
    elif "discrete" in prefixes or type != REAL:
        kind, variability = Kind.DISCRETE, Variability.DISCRETE
    leaf = Leaf(variable, parent, type, shape, kind, modifier)
    variable.unit, variable.display_unit = (
        bindings.text_attribute(builder, modifier, n) for n in ("unit", "displayUnit")
    )
    if "constant" in prefixes or type == STRING:
        return leaf
    if kind == Kind.PARAMETER and (fixed := bindings.flags(builder, leaf, "fixed")) is not None and not fixed.all():
        uniform(spread(fixed, variable.size).reshape(parent.count, -1))
        leaf.kind, variability = Kind.DISCRETE, Variability.DISCRETE  # found by the initialisation, then held
    variable.first, leaf.node = builder.new_symbols(variable.size, variability, element.span)
    builder.leaves.append(leaf)
    return leaf

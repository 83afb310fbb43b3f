"""Builds components on demand: their sizes, conditions and symbols."""

from __future__ import annotations

import math

import numpy as np

from eqdsl.base import limits
from eqdsl.base.diagnostics import EqdslError, LimitError, Span, suggest
from eqdsl.flatten.classes import inheritance, modifiers
from eqdsl.flatten.classes.members import (
    EMPTY,
    INTERFACE_KINDS,
    Binding,
    Crossing,
    Instance,
    Member,
    Modifier,
    Resolved,
)
from eqdsl.flatten.classes.predefined import refuse_external
from eqdsl.flatten.instances import batches, bindings, given, static
from eqdsl.flatten.instances.split import Split
from eqdsl.flatten.refusals import unsupported
from eqdsl.flatten.state.built import Built, Composite, Leaf
from eqdsl.flatten.state.scope import Context, Scope
from eqdsl.flatten.values import REAL, STRING, NotUniform, Shape, check_size, spread, uniform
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


def build(context: Context, member: Member) -> Built | None:
    """What a component becomes; None if its condition is false."""
    if member in context.demands.results:
        built: Built | None = context.demands.results[member]
        return built
    if context.demands.is_unfinished(member):
        message = f"the size or condition of '{member.name}' depends on itself"
        raise EqdslError(message, member.element.span, "give it a size that is known beforehand")

    def work() -> Built | None:
        try:
            return _build(context, member)
        except NotUniform as uneven:
            raise Split(member.frame.instance, uneven.keys) from None
        except EqdslError as error:
            member.frame.instance.add_context(error)
            raise

    return context.once(member, work, member.element.span)


def _build(context: Context, member: Member) -> Leaf | Composite | None:
    if place := context.components.batch_rows.get(member):
        whole = build(context, place.batch)
        assert isinstance(whole, Composite)
        return Composite((), whole.instances, place.row)
    original, parent = member.element, member.frame.instance
    assert isinstance(original, tree.Component)
    if {"inner", "outer"} <= original.prefixes:
        raise unsupported("a component that is both inner and outer", original.span)
    if original.condition:
        scope = Scope.of(context, member.frame)
        condition = scope.condition(original.condition)
        if not uniform(static.numbers(condition, scope, original.condition.span, "a component's condition")):
            return None
    element = member.component()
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
    shape = _shape(context, member)
    check_size([*(size for step in parent.path for size in step.shape), *shape], element.span)
    if resolved.primitive:
        return _leaf(context, member, shape, prefixes)
    if resolved.kind not in INTERFACE_KINDS:
        prefixes &= {"protected", "constant"}
    if not math.prod(shape):
        return Composite(shape, [])
    steps = [Step(original.name, shape)]
    if (*(step.name for step in parent.path), original.name) in context.components.split:
        limits.check(
            "components", context.components.count + math.prod(shape), "the number of components", element.span
        )
        steps = [Step(original.name, (), index) for index in np.ndindex(shape)]
    return Composite(shape, [_instance(context, member, step, shape, prefixes) for step in steps])


def _check_class(resolved: Resolved, element: tree.Component) -> None:
    span, name = element.type_name.span, element.type_name
    refuse_external(resolved, span)
    if "expandable" in resolved.prefixes:
        raise unsupported("an expandable connector", span, "declare an ordinary connector")
    if "operator" in resolved.prefixes:
        raise unsupported("an operator record", span, "use an ordinary record")
    if any(getattr(inner, "name", "") == "equalityConstraint" for inner in resolved.definition.elements):
        raise unsupported("an overconstrained type", span)
    if resolved.kind in ("package", "function"):
        raise EqdslError(f"'{name}' is a {resolved.kind}", span, "a component needs a model, record or type")
    if "partial" in resolved.prefixes:
        raise EqdslError(f"'{name}' is partial", span, "use a class that extends and completes it")


def _shape(context: Context, member: Member) -> Shape:
    shape, sizes = [], member.sizes()
    for axis, (size, frame) in enumerate(sizes):
        if isinstance(size, tree.Colon):
            shape.append(_shape_of_binding(context, member, len(sizes), size.span)[axis])
            continue
        match size:
            case tree.Call(_, name, (tree.Reference() as array, tree.Literal(_, int(other)))):
                if (str(name), str(array)) == ("size", member.element.name) and 1 <= other <= axis:
                    shape.append(shape[other - 1])  # as in A[:, size(A, 1)]
                    continue
        try:
            shape.append(static.dimension(size, Scope.of(context, frame)))
        except NotUniform as uneven:
            raise Split(frame.instance, uneven.keys) from None
    return tuple(shape)


def _shape_of_binding(context: Context, member: Member, rank: int, span: Span) -> Shape:
    path = (*member.frame.instance.path, Step(member.element.name))
    shape = given.shape_given(context, path)
    modifier = member.full_modifier
    if shape is None and (binding := modifier.value or modifier.children.get("start", EMPTY).value):
        shape = bindings.evaluate(context, binding, False).shape
    if shape is None or len(shape) < rank:
        message = f"the size of '{member.element.name}' is not known"
        raise EqdslError(message, span, "give the size, or an array value to take it from")
    return shape[len(shape) - rank :]


def _instance(context: Context, member: Member, step: Step, shape: Shape, prefixes: frozenset[str]) -> Instance:
    parent, resolved, span = member.frame.instance, member.resolved, member.element.span
    rows = context.components.batch_sizes.get(member, 1)
    context.components.count += rows
    limits.check("components", context.components.count, "the number of components", span)
    _check_depth(parent, resolved, span)
    count = parent.count * rows * math.prod(step.shape)
    instance = Instance(resolved.definition, parent, (*parent.path, step), count, prefixes, span=span)
    instance.kind = resolved.kind
    modifier = modifiers.merge(modifiers.entering(member.full_modifier, step, shape), resolved.modifier)
    try:
        inheritance.expand(instance, resolved, modifier)
    except EqdslError as error:
        instance.add_context(error)
        raise
    batches.gather(context, instance)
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
            member.record_part = whole._replace(fields=(*whole.fields, name))


def _check_depth(parent: Instance, resolved: Resolved, span: Span) -> None:
    if len(parent.path) >= limits.limit("nesting"):
        ancestor: Instance | None = parent
        while ancestor:
            if ancestor.definition is resolved.definition:
                raise LimitError(f"'{resolved.definition.name}' contains itself", span, "remove this component")
            ancestor = ancestor.parent
        limits.check("nesting", len(parent.path) + 1, "the depth of components", span)


def _leaf(context: Context, member: Member, shape: Shape, prefixes: frozenset[str]) -> Leaf:
    parent, resolved = member.frame.instance, member.resolved
    element = member.component()
    type, step = resolved.primitive, Step(element.name, shape)
    assert type
    modifier = modifiers.merge(modifiers.entering(member.full_modifier, step, shape), resolved.modifier)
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
        bindings.text_attribute(context, modifier, n) for n in ("unit", "displayUnit")
    )
    if "constant" in prefixes or type == STRING:
        return leaf
    if kind == Kind.PARAMETER and (fixed := bindings.flags(context, leaf, "fixed")) is not None and not fixed.all():
        uniform(spread(fixed, variable.size).reshape(parent.count, -1))
        leaf.kind, variability = Kind.DISCRETE, Variability.DISCRETE  # found by the initialisation, then held
    context.symbols.add_leaf(leaf, variability)
    return leaf

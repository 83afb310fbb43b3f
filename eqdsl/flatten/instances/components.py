"""Builds components on demand: their conditions, sizes, instances and symbols."""

from __future__ import annotations

import math

import numpy as np

from eqdsl.base import limits
from eqdsl.base.diagnostics import EqdslError, LimitError, Span, suggest
from eqdsl.flatten.classes import inheritance, modifiers
from eqdsl.flatten.classes.members import INTERFACE_KINDS, Crossing, Instance, Member, Modifier, Resolved
from eqdsl.flatten.classes.predefined import ATTRIBUTES, refuse_external
from eqdsl.flatten.instances import batches, bindings, given, large_tables, static
from eqdsl.flatten.instances.split import Split
from eqdsl.flatten.refusals import MULTIBODY_REMEDY, unsupported
from eqdsl.flatten.state.built import Built, Composite, Leaf
from eqdsl.flatten.state.scope import Context, Scope
from eqdsl.flatten.state.symbols import VARIABILITY_OF_KIND
from eqdsl.flatten.values import REAL, STRING, NotUniform, Shape, Type, check_size, spread, uniform
from eqdsl.ir.arena import Variability
from eqdsl.ir.model import Flag, Kind, Step, Variable
from eqdsl.syntax import tree

# The prefixes that a record or connector passes on to its variables.
HANDED_DOWN = frozenset(
    {
        Flag.PARAMETER,
        Flag.CONSTANT,
        Flag.DISCRETE,
        Flag.INPUT,
        Flag.OUTPUT,
        Flag.FLOW,
        Flag.STREAM,
        Flag.PROTECTED,
        Flag.FINAL,
        Flag.DIFFERENCE,
    }
)
HANDED_DOWN_BY_MODELS = frozenset({Flag.PROTECTED, Flag.CONSTANT})
NOT_POTENTIAL = frozenset({Flag.FLOW, Flag.STREAM, Flag.PARAMETER, Flag.CONSTANT, Flag.INPUT, Flag.OUTPUT})


def build(context: Context, member: Member) -> Built | None:
    """What a component becomes; None if its condition is false."""
    if member in context.demands.results:
        return already_built(context, member)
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


def already_built(context: Context, member: Member) -> Built | None:
    built: Built | None = context.demands.results.get(member)
    return built


def _build(context: Context, member: Member) -> Built | None:
    if place := context.components.batch_rows.get(member):
        whole = build(context, place.batch)
        assert isinstance(whole, Composite)
        return Composite((), whole.instances, place.row)
    if not _is_switched_on(context, member):
        return None
    element = member.component()
    _check_class(member.resolved, element)
    prefixes = _prefixes(member)
    shape = _shape(context, member)
    parent = member.frame.instance
    check_size([*(size for step in parent.path for size in step.shape), *shape], element.span)
    if member.resolved.primitive:
        return _leaf(context, member, shape, prefixes)
    if member.resolved.kind not in INTERFACE_KINDS:
        prefixes &= HANDED_DOWN_BY_MODELS
    if 0 in shape:
        return Composite(shape, [])
    steps = [Step(member.name, shape)]
    if (*(step.name for step in parent.path), member.name) in context.components.split:
        count = context.components.count + math.prod(shape)
        limits.check("components", count, "the number of components", element.span)
        steps = [Step(member.name, (), index) for index in np.ndindex(shape)]
    return Composite(shape, [_instance(context, member, step, shape, prefixes) for step in steps])


def _is_switched_on(context: Context, member: Member) -> bool:
    assert isinstance(member.element, tree.Component)
    node = member.element.condition
    if node is None:
        return True
    scope = Scope.of(context, member.frame)
    return bool(uniform(static.numbers(scope.condition(node), scope, node.span, "a component's condition")))


def _check_class(resolved: Resolved, element: tree.Component) -> None:
    name = element.type_name
    span = name.span
    refuse_external(resolved, span)
    if "expandable" in resolved.prefixes:
        raise unsupported("an expandable connector", span, "declare an ordinary connector")
    if "operator" in resolved.prefixes:
        raise unsupported("an operator record", span, "use an ordinary record, and functions for its operations")
    if any(getattr(inner, "name", "") == "equalityConstraint" for inner in resolved.definition.elements):
        raise unsupported("an overconstrained type", span, MULTIBODY_REMEDY)
    if resolved.kind in ("package", "function"):
        raise EqdslError(f"'{name}' is a {resolved.kind}", span, "a component needs a model, record or type")
    if "partial" in resolved.prefixes:
        raise EqdslError(f"'{name}' is partial", span, "use a class that extends and completes it")


def _prefixes(member: Member) -> frozenset[str]:
    """The flags that a component gives to its variables."""
    resolved = member.resolved
    modifier = member.full_modifier
    parent = member.frame.instance
    own = {*member.element.prefixes, *member.component().prefixes, *resolved.prefixes}
    if member.protected:
        own.add(Flag.PROTECTED)
    if modifier.final:
        own.add(Flag.FINAL)
    if not modifier.value and not resolved.primitive:
        own.discard(Flag.FINAL)
    prefixes = (own & HANDED_DOWN) | parent.prefixes
    if parent.is_package:
        prefixes.add(Flag.CONSTANT)
    if resolved.kind == "connector":
        prefixes |= {Flag.CONNECTOR, Flag.POTENTIAL}
    return frozenset(prefixes)


def _shape(context: Context, member: Member) -> Shape:
    shape: list[int] = []
    sizes = member.sizes()
    for axis, (size, frame) in enumerate(sizes):
        own_axis = _own_axis(size, member.name)
        if isinstance(size, tree.Colon):
            shape.append(_shape_of_value(context, member, len(sizes), size.span)[axis])
        elif own_axis is not None and 0 <= own_axis < axis:
            shape.append(shape[own_axis])
        else:
            try:
                shape.append(static.dimension(size, Scope.of(context, frame)))
            except NotUniform as uneven:
                raise Split(frame.instance, uneven.keys) from None
    return tuple(shape)


def _own_axis(size: tree.Expression, name: str) -> int | None:
    """The axis that a size repeats, as in `A[:, size(A, 1)]`."""
    match size:
        case tree.Call(_, function, (tree.Reference() as array, tree.Literal(_, int(dimension)))):
            if str(function) == "size" and str(array) == name:
                return dimension - 1
    return None


def _shape_of_value(context: Context, member: Member, rank: int, span: Span) -> Shape:
    """The size that a `[:]` array takes from its value."""
    shape = given.shape_of(context, (*member.frame.instance.path, Step(member.name)), rank)
    binding = member.full_modifier.value or member.full_modifier.child("start").value
    if shape is None and binding:
        shape = bindings.evaluate_term(context, binding).shape
    if shape is None or len(shape) < rank:
        message = f"the size of '{member.name}' is not known"
        raise EqdslError(message, span, "give the size, or an array value to take it from")
    return shape[len(shape) - rank :]


def _modifier_inside(member: Member, step: Step, shape: Shape) -> Modifier:
    return modifiers.merge(modifiers.entering(member.full_modifier, step, shape), member.resolved.modifier)


def _instance(context: Context, member: Member, step: Step, shape: Shape, prefixes: frozenset[str]) -> Instance:
    parent = member.frame.instance
    resolved = member.resolved
    span = member.element.span
    batch_names = context.components.batch_names.get(member, ())
    copies = len(batch_names) or 1
    context.components.count += copies
    limits.check("components", context.components.count, "the number of components", span)
    _check_depth(parent, resolved, span)
    instance = Instance(
        resolved.definition,
        parent,
        path=(*parent.path, step),
        count=parent.count * copies * math.prod(step.shape),
        prefixes=prefixes,
        span=span,
        kind=resolved.kind,
        batch_names=batch_names,
    )
    modifier = _modifier_inside(member, step, shape)
    try:
        inheritance.expand(instance, resolved, modifier)
    except EqdslError as error:
        instance.add_context(error)
        raise
    _warn_of_protected(context, member.full_modifier, instance)
    batches.gather(context, instance)
    if modifier.value:
        _hand_out(modifier, Crossing(step, shape, each=False), instance)
    return instance


def _warn_of_protected(context: Context, modifier: Modifier, instance: Instance) -> None:
    """Only a class that extends another may modify its protected members."""
    for name, child in modifier.children.items():
        member = instance.members.get(name)
        if member and member.protected:
            message = f"'{name}' is protected in {member.frame.definition.name}, but it is modified from outside"
            context.findings.warn(message, child.span, "make it public, or modify it in a class that extends this one")


def _hand_out(modifier: Modifier, crossing: Crossing, instance: Instance) -> None:
    """Gives each field of a record its part of the record's value."""
    whole = modifier.value
    assert whole
    if instance.kind not in INTERFACE_KINDS:
        name = crossing.step.name
        message = f"'{name}' is a {instance.kind} and cannot be given a value"
        raise EqdslError(message, whole.expression.span, f"set its parameters, as in {name}(k = 1)")
    for member in instance.order:
        if member.name in modifier.outranked or not modifier.child(member.name).value:
            crossed = (*whole.crossed, crossing)
            member.record_part = whole._replace(crossed=crossed, fields=(*whole.fields, member.name))


def _check_depth(parent: Instance, resolved: Resolved, span: Span) -> None:
    if len(parent.path) < limits.limit("nesting"):
        return
    if any(ancestor.definition is resolved.definition for ancestor in parent.lineage()):
        raise LimitError(f"'{resolved.definition.name}' contains itself", span, "remove this component")
    limits.check("nesting", len(parent.path) + 1, "the depth of components", span)


def _leaf(context: Context, member: Member, shape: Shape, prefixes: frozenset[str]) -> Leaf:
    parent = member.frame.instance
    element = member.component()
    type = member.resolved.primitive
    assert type
    step = Step(element.name, shape)
    modifier = _modifier_inside(member, step, shape)
    _check_attributes(modifier, type)
    if prefixes & NOT_POTENTIAL:
        prefixes -= {Flag.POTENTIAL}
    variable = Variable(
        path=(*parent.path, step),
        first=0,
        size=parent.count * math.prod(shape),
        type=type.name,
        span=element.span,
        description=element.description,
        literals=type.literals,
        flags=prefixes,
    )
    leaf = Leaf(variable, parent, type, shape, _declared_kind(prefixes, type), modifier)
    variable.unit = _text_attribute(context, leaf, "unit")
    variable.display_unit = _text_attribute(context, leaf, "displayUnit")
    if Flag.CONSTANT in prefixes or type == STRING:
        return leaf
    if leaf.kind == Kind.PARAMETER and _is_found_at_start(context, leaf):
        leaf.kind = Kind.DISCRETE
    if large_tables.is_data(context, leaf):
        context.symbols.data_tables.append(variable)
        return leaf
    context.symbols.add_leaf(leaf, _variability(context, leaf))
    return leaf


def _check_attributes(modifier: Modifier, type: Type) -> None:
    for name, child in modifier.children.items():
        if name not in ATTRIBUTES:
            remedy = suggest(name, ATTRIBUTES) or f"the attributes are {', '.join(ATTRIBUTES)}"
            raise EqdslError(f"a {type.name} has no attribute '{name}'", child.span, remedy)


def _text_attribute(context: Context, leaf: Leaf, name: str) -> str:
    if outside := given.attribute_of(context, leaf, name):
        return str(outside.value.data[outside.covered][0])
    return bindings.text_attribute(context, leaf.modifier, name)


def _declared_kind(prefixes: frozenset[str], type: Type) -> Kind:
    if prefixes & {Flag.PARAMETER, Flag.CONSTANT}:
        return Kind.PARAMETER
    if Flag.DISCRETE in prefixes or type != REAL:
        return Kind.DISCRETE
    return Kind.CONTINUOUS


def _is_found_at_start(context: Context, leaf: Leaf) -> bool:
    """Whether a parameter has `fixed = false`. The initialisation then finds it, and it is held."""
    fixed = bindings.structural_attribute(context, leaf, "fixed")
    if fixed is None or fixed.all():
        return False
    uniform(spread(fixed, leaf.variable.size).reshape(leaf.instance.count, -1))
    return True


def _variability(context: Context, leaf: Leaf) -> Variability:
    """Conditions on parameters that are not Real are settled while compiling, unless an optimiser varies them."""
    if leaf.kind != Kind.PARAMETER or leaf.type == REAL:
        return VARIABILITY_OF_KIND[leaf.kind]
    free = bindings.structural_attribute(context, leaf, "free")
    if free is not None and free.any():
        return Variability.PARAMETER
    return Variability.COUNT

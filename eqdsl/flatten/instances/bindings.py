"""The values that modifiers give to variables and their attributes."""

from __future__ import annotations

import math

import numpy as np

from eqdsl.base.arrays import Values
from eqdsl.base.diagnostics import EqdslError
from eqdsl.flatten.classes.members import Binding, Modifier
from eqdsl.flatten.classes.predefined import attribute_type
from eqdsl.flatten.instances import given, static
from eqdsl.flatten.instances.split import Split
from eqdsl.flatten.state.built import Leaf
from eqdsl.flatten.state.rows import gather_rows
from eqdsl.flatten.state.scope import Context, Scope
from eqdsl.flatten.values import STRING, NotUniform, Record, Shape, Term, Value, check_type, constant, describe, spread
from eqdsl.ir.arena import Variability
from eqdsl.ir.model import STATE_SELECT, Flag
from eqdsl.syntax import tree

NO_VALUE = "has no value"


def text_attribute(context: Context, modifier: Modifier, name: str) -> str:
    """An attribute such as the unit. It is empty unless all elements agree on it."""
    binding = modifier.child(name).value
    if binding is None:
        return ""
    if isinstance(binding.expression, tree.Literal) and isinstance(binding.expression.value, str):
        return binding.expression.value
    value = evaluate(context, binding)
    if value.type != STRING:
        raise EqdslError(f"'{name}' must be text", binding.expression.span, f'write {name} = "..."')
    texts = set(value.data.flat)
    return str(texts.pop()) if len(texts) == 1 else ""


def declared_attribute(context: Context, leaf: Leaf, name: str) -> Value | None:
    """An attribute as the model sets it, with a row for each scalar of the variable, or one for all."""
    binding = leaf.modifier.child(name).value
    if binding is None or not leaf.variable.size:
        return None
    span = binding.expression.span
    value = _distribute(binding, evaluate(context, binding), leaf.variable.size, (), name)
    check_type(value, attribute_type(name, leaf.type), f"'{name}' of '{leaf.name}'", span)
    if context.algebra.variability(value) > Variability.PARAMETER and name != "start":
        raise EqdslError(f"'{name}' must not vary in time", span, "use parameters only")
    return value


def attribute(context: Context, leaf: Leaf, name: str) -> Value | None:
    """As `declared_attribute`, with what is given from outside in its place."""
    declared = declared_attribute(context, leaf, name)
    outside = given.attribute_of(context, leaf, name)
    if outside is None:
        return declared
    return _overlaid(context, leaf, outside, declared or constant(_default(leaf, name), outside.value.type))


def _default(leaf: Leaf, name: str) -> float:
    if name == "fixed":
        return float(Flag.PARAMETER in leaf.variable.flags)
    if name == "stateSelect":
        return STATE_SELECT.index("default") + 1
    return {"min": -math.inf, "max": math.inf, "nominal": 1.0}.get(name, 0.0)


def structural_attribute(context: Context, leaf: Leaf, name: str) -> Values | None:
    """The numbers of an attribute that decides the model's structure, such as `fixed`."""
    value = attribute(context, leaf, name)
    if value is None:
        return None
    scope = Scope.of(context, leaf.instance.frames[0])
    return static.numbers(value, scope, leaf.modifier.child(name).span, f"'{name}'")


def bound_value(context: Context, leaf: Leaf) -> Value | None:
    """A variable's binding, with a row for each element of its instance, or one for all."""
    span = leaf.variable.span
    if context.demands.is_unfinished(leaf):
        raise EqdslError(f"'{leaf.name}' is defined through itself", span, "give it a value of its own")
    return context.once(leaf, lambda: _given_or_declared(context, leaf), span)


def parameter_value(context: Context, leaf: Leaf) -> Value:
    """A parameter's binding. Modelica lets the start value stand in for a missing one."""
    if value := bound_value(context, leaf):
        return value
    variable = leaf.variable
    if not variable.size:
        return Value(np.zeros((1, *leaf.shape), object if leaf.type == STRING else float), leaf.type)
    value = attribute(context, leaf, "initialGuess")
    if value is None:
        value = attribute(context, leaf, "start")
        span = leaf.instance.span or variable.span
        remedy = f"set it, as in {leaf.name} = ..."
        if value is None:
            raise EqdslError(f"'{variable.key}' {NO_VALUE}", span, remedy)
        context.findings.warn(f"'{variable.key}' {NO_VALUE}, so its start value is used", span, remedy)
    value = _by_element(value, leaf)
    context.demands.results[leaf] = value
    return value


def _by_element(scalars: Value, leaf: Leaf) -> Value:
    """From a row for each scalar to a row for each element of the instance."""
    return scalars.map(lambda data: spread(data, leaf.variable.size).reshape(leaf.instance.count, *leaf.shape))


def _given_or_declared(context: Context, leaf: Leaf) -> Value | None:
    outside = given.value_of(context, leaf)
    if outside is None:
        return _declared_value(context, leaf)
    if outside.covered.all():
        return _by_element(outside.value, leaf)
    declared = _declared_value(context, leaf)
    if declared is None:
        raise EqdslError(f"only part of '{leaf.variable.key}' has a value", leaf.variable.span, "set every element")
    scalars = declared.map(lambda data: spread(data, leaf.instance.count).ravel())
    return _by_element(_overlaid(context, leaf, outside, scalars), leaf)


def _overlaid(context: Context, leaf: Leaf, outside: given.Given, declared: Value) -> Value:
    both = [outside.value, declared]
    merged = context.algebra.combine(both, lambda arrays: np.where(outside.covered, *arrays), leaf.variable.span)
    assert isinstance(merged, Value)
    return merged


def _declared_value(context: Context, leaf: Leaf) -> Value | None:
    binding = leaf.modifier.value
    if binding is None:
        return None
    span = binding.expression.span
    flags = leaf.variable.flags
    value = evaluate(context, binding, events=Flag.PARAMETER not in flags)
    value = _distribute(binding, value, leaf.instance.count, leaf.shape, leaf.name)
    check_type(value, leaf.type, f"'{leaf.name}'", span)
    if Flag.CONSTANT in flags and value.symbolic:
        if context.algebra.variability(value) > Variability.COUNT:
            message = f"the constant '{leaf.name}' depends on a parameter or variable"
            raise EqdslError(message, span, "make it a parameter")
        value = Value(static.numbers(value, Scope.of(context, binding.frame), span, "a constant"), value.type)
    return value._replace(type=leaf.type)


def evaluate(context: Context, binding: Binding, events: bool = False) -> Value:
    """As `evaluate_term`, for a variable, which cannot take a whole record."""
    term = evaluate_term(context, binding, events)
    if isinstance(term, Record):
        message = f"this value is a whole {term.type.name}"
        raise EqdslError(message, binding.expression.span, "name one of its variables")
    return term


def evaluate_term(context: Context, binding: Binding, events: bool = False) -> Term:
    """A modifier's value, with a row for each element of the instance in which it is written."""
    expression = binding.expression
    span = expression.span
    key = (expression, binding.frame, events)
    term = context.parameters.shared.get(key)
    if term is None:
        try:
            term = gather_rows(Scope.of(context, binding.frame, events), lambda part: part.evaluate(expression), span)
        except NotUniform as uneven:
            raise Split(binding.frame.instance, uneven.keys) from None
        if any(crossing.step.index for crossing in binding.crossed):
            context.parameters.shared[key] = term
    for name in binding.fields:
        if not isinstance(term, Record) or name not in term.fields:
            raise EqdslError(f"this value is {describe(term)}, which has no '{name}'", span, "give the same record")
        term = term.fields[name]
    return term


def _distribute(binding: Binding, value: Value, count: int, shape: Shape, name: str) -> Value:
    """Deals a modifier's value out to the `count` elements that it reaches. Each gets a piece of this shape."""
    if 0 in value.shape and 0 in shape:
        return Value(np.zeros((1, *shape), value.data.dtype), value.type, value.symbolic)
    dealt = [size for crossing in binding.crossed if not crossing.each for size in crossing.shape]
    expected = (*dealt, *shape)
    rank = len(value.shape)
    missing = len(expected) - rank  # leading dimensions, for which a forgotten `each` is forgiven
    if rank < len(shape) or value.shape != expected[missing:]:
        needed = describe(Value(np.empty((0, *expected)), value.type))
        remedy = "give one value for each element, or use fill(...) or 'each'"
        raise EqdslError(f"wrong size: '{name}' needs {needed}, not {describe(value)}", binding.expression.span, remedy)
    if len(value.data) > count > 0:  # a package has one value, also where it is declared in an array of components
        if (value.data != value.data[:1]).any():
            raise Split(binding.frame.instance, value.data)
        value = value._replace(data=value.data[:1])
    rows = len(value.data)
    if rows == 1 and rank == len(shape):
        return value
    data = np.expand_dims(value.data, tuple(range(1, 1 + missing)))
    data = np.broadcast_to(data, (rows, *expected))

    # Between the writer's rows and the first crossing lie any arrays that a class's own modifier has entered.
    index: list[slice | int | None] = [slice(None), np.newaxis]
    for crossing in binding.crossed:
        if crossing.each:
            index += [np.newaxis for _ in crossing.step.shape]
        elif crossing.step.index:  # one element of an array that is taken apart
            index += crossing.step.index
        else:
            index += [slice(None) for _ in crossing.shape]
    crossed = [size for crossing in binding.crossed for size in crossing.step.shape]
    between = count // max(1, rows * math.prod(crossed))
    data = np.broadcast_to(data[tuple(index)], (rows, between, *crossed, *shape))
    return value._replace(data=data.reshape(count, *shape))

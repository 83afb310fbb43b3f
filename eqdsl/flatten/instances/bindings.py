"""The values that modifiers give to variables and their attributes."""

from __future__ import annotations

import math

import numpy as np

from eqdsl.base.arrays import Array
from eqdsl.base.diagnostics import EqdslError
from eqdsl.flatten.classes.members import EMPTY, Binding, Modifier
from eqdsl.flatten.instances import given, static
from eqdsl.flatten.instances.split import Split
from eqdsl.flatten.state.built import Leaf
from eqdsl.flatten.state.rows import gather_rows
from eqdsl.flatten.state.scope import Context, Scope
from eqdsl.flatten.values import STRING, NotUniform, Record, Shape, Type, Value, check_type, describe, spread
from eqdsl.ir.arena import Variability
from eqdsl.syntax import tree

NO_VALUE = "has no value"


def text_attribute(context: Context, modifier: Modifier, name: str) -> str:
    binding = modifier.children.get(name, EMPTY).value
    if binding is None:
        return ""
    if isinstance(binding.expression, tree.Literal) and isinstance(binding.expression.value, str):
        return binding.expression.value
    value = evaluate(context, binding, False)
    if value.type != STRING:
        raise EqdslError(f"'{name}' must be text", binding.expression.span, f'write {name} = "..."')
    return str(value.data.flat[0]) if len(set(value.data.flat)) == 1 else ""


def attribute(context: Context, leaf: Leaf, name: str, type: Type | None = None) -> Value | None:
    """An attribute's value for every scalar of a variable, as a flat row."""
    binding = leaf.modifier.children.get(name, EMPTY).value
    if binding is None or not leaf.variable.size:
        return None
    value = _distribute(context, binding, leaf.variable.size, (), f"'{name}'", False)
    check_type(value, type or leaf.type, f"'{name}' of '{leaf.variable.path[-1].name}'", binding.expression.span)
    if context.algebra.variability(value) > Variability.PARAMETER and name != "start":
        raise EqdslError(f"'{name}' must not vary in time", binding.expression.span, "use parameters only")
    return value


def flags(context: Context, leaf: Leaf, name: str, type: Type | None = None) -> Array | None:
    """The numbers of an attribute that decides structure."""
    value = attribute(context, leaf, name, type or Type("Boolean"))
    span = leaf.modifier.children.get(name, EMPTY).span
    return value and static.numbers(value, Scope.of(context, leaf.instance.frames[0]), span, f"'{name}'")


def bound_value(context: Context, leaf: Leaf) -> Value | None:
    """A variable's binding, with a row for each element of its instance."""
    span = leaf.variable.span
    if context.demands.is_unfinished(leaf):
        raise EqdslError(f"'{leaf.name}' is defined through itself", span, "give it a value of its own")
    return context.once(leaf, lambda: given.applied(context, leaf, lambda: _read_binding(context, leaf)), span)


def parameter_value(context: Context, leaf: Leaf) -> Value:
    """A parameter's binding. Modelica lets the start value stand in for a missing one."""
    if value := bound_value(context, leaf):
        return value
    variable = leaf.variable
    if not variable.size:
        return Value(np.zeros((1, *leaf.shape), object if leaf.type == STRING else float), leaf.type)
    guess = attribute(context, leaf, "initialGuess")
    value = guess or attribute(context, leaf, "start")
    span, remedy = leaf.instance.span or variable.span, f"set it, as in {variable.path[-1].name} = ..."
    if value is None:
        raise EqdslError(f"'{variable.key}' {NO_VALUE}", span, remedy)
    if not guess:
        context.findings.warn(f"'{variable.key}' {NO_VALUE}, so its start value is used", span, remedy)
    value = value.map(lambda data: spread(data, variable.size).reshape(leaf.instance.count, *leaf.shape))
    context.demands.results[leaf] = value
    return value


def _read_binding(context: Context, leaf: Leaf) -> Value | None:
    binding, name = leaf.modifier.value, leaf.variable.path[-1].name
    if binding is None:
        return None
    span, events = binding.expression.span, "parameter" not in leaf.variable.flags
    value = _distribute(context, binding, leaf.instance.count, leaf.shape, f"'{name}'", events)
    check_type(value, leaf.type, f"'{name}'", span)
    if "constant" in leaf.variable.flags and value.symbolic:
        if context.algebra.variability(value) > Variability.COUNT:
            raise EqdslError(f"the constant '{name}' depends on a parameter or variable", span, "make it a parameter")
        value = Value(static.numbers(value, Scope.of(context, binding.frame), span, "a constant"), value.type)
    return value._replace(type=leaf.type)


def evaluate(context: Context, binding: Binding, events: bool) -> Value:
    span = binding.expression.span
    try:
        key = binding.expression, binding.frame, events
        term = context.parameters.shared.get(key) or gather_rows(
            Scope.of(context, binding.frame, events), lambda part: part.evaluate(binding.expression), span
        )
        if any(crossing.step.index for crossing in binding.crossed):
            context.parameters.shared[key] = term
    except NotUniform as uneven:
        raise Split(binding.frame.instance, uneven.keys) from None
    for name in binding.fields:
        if not isinstance(term, Record) or name not in term.fields:
            raise EqdslError(f"this value is {describe(term)}, which has no '{name}'", span, "give the same record")
        term = term.fields[name]
    if isinstance(term, Record):
        raise EqdslError(f"this value is a whole {term.type.name}", span, "name one of its variables")
    return term


def _distribute(context: Context, binding: Binding, count: int, shape: Shape, what: str, events: bool) -> Value:
    """Deals a modifier's value out to the `count` elements that it reaches."""
    value = evaluate(context, binding, events)
    expected = (
        *(size for crossing in binding.crossed if not crossing.each for size in crossing.shape),
        *shape,
    )
    rank = len(value.shape)
    if 0 in value.shape and 0 in shape:
        return Value(np.zeros((1, *shape), value.data.dtype), value.type, value.symbolic)
    if rank < len(shape) or value.shape != expected[len(expected) - rank :]:
        needed = describe(Value(np.empty((0, *expected)), value.type))
        remedy = "give one value for each element, or use fill(...) or 'each'"
        raise EqdslError(f"wrong size: {what} needs {needed}, not {describe(value)}", binding.expression.span, remedy)
    if len(value.data) == 1 and rank == len(shape):
        return value
    data = value.data.reshape(len(value.data), *(1,) * (len(expected) - rank), *value.shape)
    data = np.broadcast_to(data, (len(data), *expected))
    # Between the writer's rows and the first crossing lie any arrays that a class's own modifier has entered.
    index: list[slice | int | None] = [slice(None), None]
    for step, dimensions, each in binding.crossed:
        index += [None] * len(step.shape) if each else step.index or [slice(None)] * len(dimensions)
    crossed = [size for crossing in binding.crossed for size in crossing.step.shape]
    between = count // max(1, len(data) * math.prod(crossed))
    data = np.broadcast_to(data[tuple(index)], (len(data), between, *crossed, *shape))
    return value._replace(data=data.reshape(count, *shape))

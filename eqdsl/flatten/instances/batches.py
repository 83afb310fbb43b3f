"""Builds the components of a netlist together, as if they were an array.

Components of one class with modifiers of the same form become the rows of one instance. This is only a
short cut: if anything goes wrong or draws a warning, flattening starts again without it.
"""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import replace

from eqdsl.base.diagnostics import EqdslError, Span
from eqdsl.flatten.classes.members import EMPTY, Instance, Member
from eqdsl.flatten.state.built import BatchRow
from eqdsl.flatten.state.scope import Context
from eqdsl.syntax import tree

MIN_BATCH = 6  # components


class Rows(tree.Expression):
    """A modifier's value for each component of a batch."""

    items: tuple[tree.Expression, ...]


def gather(context: Context, instance: Instance) -> None:
    """Finds the batches among the components of an instance."""
    if not context.components.may_batch or instance.count > 1 or len(instance.order) < MIN_BATCH:
        return
    set_from_outside = {part for key in context.parameters.overrides for part in key.split(".")}
    alike: dict[Hashable, list[Member]] = {}
    for member in instance.order:
        if member.modifier is not EMPTY or member.name in set_from_outside:
            continue
        element = member.component()
        if element.dimensions or element.condition or element.prefixes - {"protected"}:
            continue
        class_name = (str(element.type_name), element.type_name.is_global)
        key = (member.frame, class_name, member.protected, _form(element.modification))
        alike.setdefault(key, []).append(member)
    for members in alike.values():
        if len(members) >= MIN_BATCH and _is_model(members[0]):
            _join(context, members)


def _is_model(member: Member) -> bool:
    try:
        return member.resolved.kind in ("model", "block") and not member.resolved.dimensions
    except EqdslError:
        return False  # reported when the component is built


def _form(modification: tree.Modification | None) -> Hashable:
    """Equal for modifiers that differ only in their numbers and formulas."""
    if modification is None:
        return None
    value = modification.value
    choice = None  # a Boolean or a text is likely to decide the structure
    if isinstance(value, tree.Literal) and isinstance(value.value, bool | str):
        choice = value.value
    return tuple(map(_argument_form, modification.arguments)), value is None, choice


def _argument_form(argument: tree.Argument) -> Hashable:
    if argument.replacement or not argument.path:
        return argument  # like no other
    return tuple(part.name for part in argument.path), argument.each, argument.final, _form(argument.modification)


def _join(context: Context, members: list[Member]) -> None:
    first = members[0]
    elements = [member.component() for member in members]
    _note_places(context, [element.span for element in elements])
    modification = _joint(context, [element.modification for element in elements if element.modification])
    batch = Member(replace(elements[0], modification=modification), first.frame, protected=first.protected)
    context.components.batch_names[batch] = tuple(member.name for member in members)
    for row, member in enumerate(members):
        context.components.batch_rows[member] = BatchRow(batch, row)


def _joint(context: Context, modifications: list[tree.Modification]) -> tree.Modification | None:
    """One modifier with the values of all these, which have the same form."""
    if not modifications:
        return None
    arguments = []
    for same in zip(*(modification.arguments for modification in modifications), strict=True):
        _note_places(context, [argument.path[-1].span for argument in same])
        inner = _joint(context, [argument.modification for argument in same if argument.modification])
        arguments.append(replace(same[0], modification=inner))
    values = tuple(modification.value for modification in modifications if modification.value)
    rows = None
    if values:
        _note_places(context, [value.span for value in values])
        rows = Rows(values[0].span, values)
    return tree.Modification(modifications[0].span, tuple(arguments), rows)


def _note_places(context: Context, spans: list[Span]) -> None:
    context.output.batch_spans[spans[0]] = spans

"""Builds the components of a netlist together, as if they were an array.

Components of one class with modifiers of the same form become the rows of one instance. This is only a
short cut: if anything goes wrong or draws a warning, flattening starts again without it.
"""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import replace
from typing import Any

from eqdsl.base.diagnostics import EqdslError
from eqdsl.flatten.classes.members import EMPTY, Instance, Member
from eqdsl.flatten.state.built import BatchRow
from eqdsl.flatten.state.scope import Context
from eqdsl.syntax import tree

MIN_BATCH = 6


class Rows(tree.Expression):
    """A modifier's value for each component of a batch."""

    items: tuple[tree.Expression, ...]


def gather(context: Context, instance: Instance) -> None:
    if not context.components.may_batch or instance.count > 1 or len(instance.order) < MIN_BATCH:
        return
    set_apart = {part for key in context.parameters.overrides for part in key.split(".")}
    alike: dict[Hashable, list[Member]] = {}
    for member in instance.order:
        element: Any = member.element
        special = element.dimensions or element.condition or element.prefixes - {"protected"}
        if not special and member.modifier is EMPTY and element.name not in set_apart:
            key = member.frame, str(element.type_name), element.type_name.is_global, member.protected
            alike.setdefault((*key, _form(element.modification)), []).append(member)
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
    arguments = tuple(
        (
            tuple(part.name for part in each.path) or each,
            each.each,
            each.final,
            each.replacement,
            _form(each.modification),
        )
        for each in modification.arguments
    )
    value = modification.value
    is_choice = isinstance(value, tree.Literal) and isinstance(value.value, bool | str)
    return arguments, value is None, value.value if isinstance(value, tree.Literal) and is_choice else None


def _join(context: Context, members: list[Member]) -> None:
    elements: list[Any] = [member.element for member in members]
    context.output.batch_spans[elements[0].span] = [element.span for element in elements]
    joint = replace(elements[0], modification=_joint(context, [element.modification for element in elements]))
    batch = Member(joint, members[0].frame, protected=members[0].protected)
    context.components.batch_names[batch] = tuple(member.name for member in members)
    for row, member in enumerate(members):
        context.components.batch_rows[member] = BatchRow(batch, row)


def _joint(context: Context, modifications: list[Any]) -> tree.Modification | None:
    first = modifications[0]
    if first is None:
        return None
    arguments = []
    for same in zip(*(modification.arguments for modification in modifications), strict=True):
        context.output.batch_spans[same[0].path[-1].span] = [argument.path[-1].span for argument in same]
        arguments.append(replace(same[0], modification=_joint(context, [each.modification for each in same])))
    value = None
    if first.value:
        value = Rows(first.value.span, tuple(modification.value for modification in modifications))
        context.output.batch_spans[value.span] = [item.span for item in value.items]
    return tree.Modification(first.span, tuple(arguments), value)

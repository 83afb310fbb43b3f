"""Finds the `inner` component that an `outer` one stands for (Modelica 3.6, section 5.4)."""

from __future__ import annotations

from eqdsl.base.diagnostics import EqdslError
from eqdsl.flatten.classes.members import Member


def is_only_outer(member: Member) -> bool:
    """Such a member is not built. One that is `inner outer` is built, for the components inside its model."""
    return "outer" in member.element.prefixes and "inner" not in member.element.prefixes


def inner_of(member: Member) -> Member:
    """The member that a name means: itself, unless it is `outer`."""
    if "outer" not in member.element.prefixes:
        return member
    for ancestor in member.frame.instance.lineage()[1:]:
        candidate = ancestor.members.get(member.name)
        if candidate and "inner" in candidate.element.prefixes:
            return candidate
    if "inner" in member.element.prefixes:
        return member
    message = f"there is no 'inner' {member.name} for this 'outer'"
    remedy = f"declare 'inner {member.component().type_name} {member.name};' in the model"
    raise EqdslError(message, member.element.span, remedy)

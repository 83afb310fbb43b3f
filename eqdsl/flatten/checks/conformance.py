"""Warnings for declarations that Modelica forbids. They compile here, but they can hide a mistake."""

from __future__ import annotations

from contextlib import suppress

import numpy as np

from eqdsl.base.diagnostics import EqdslError, counted, note
from eqdsl.base.units import parse_unit
from eqdsl.flatten.checks.unit_terms import differ, vector_of
from eqdsl.flatten.classes import lookup, modifiers
from eqdsl.flatten.classes.members import Declaration, Instance, Member
from eqdsl.flatten.functions.bodies import Function
from eqdsl.flatten.instances import components, inner_outer, static
from eqdsl.flatten.state.scope import Context, Scope
from eqdsl.syntax import tree

VARIABILITY_PREFIXES = ("constant", "parameter")  # the stricter one first
DESCRIPTIVE = frozenset({"unit", "displayUnit", "quantity"})  # attributes that only say what is expected
CONNECTION_PREFIXES = frozenset({"flow", "stream"})


def check_declarations(context: Context, instances: list[Instance]) -> None:
    compared: set[tuple[tree.Node, tree.Node]] = set()
    for instance in instances:
        for member in list(instance.members.values()):
            with suppress(EqdslError):  # a fault is reported where the member is used
                if member.modifier.replacements:
                    _check_redeclaration(context, member, compared)
                if "outer" in member.element.prefixes and not member.is_class:
                    _check_outer(context, member)


def _check_redeclaration(context: Context, member: Member, compared: set[tuple[tree.Node, tree.Node]]) -> None:
    """The new class must have all that its constraining class has (Modelica 3.6, section 7.3.2)."""
    latest, *earlier = member.modifier.replacements
    if (latest.element, member.element) in compared:
        return
    compared.add((latest.element, member.element))
    if "final" in member.element.prefixes:
        context.findings.warn(f"'{member.name}' is final, but it is redeclared", latest.element.span, "remove 'final'")
    constraint = _constraint([*earlier, Declaration(member.element, member.frame)])
    if constraint is None:
        return
    if fault := _misfit(member, constraint):
        message = f"this redeclaration of '{member.name}' does not fit {constraint.name}: {fault}"
        remedy = f"use a class that extends {constraint.name}, or name a smaller class after 'constrainedby'"
        notes = [note("it is declared here", member.element.span)]
        context.findings.warn(message, latest.element.span, remedy, notes)


def _constraint(declarations: list[Declaration]) -> Member | None:
    """The class of the latest `constrainedby`, or else that of the original declaration."""
    for element, frame in declarations:
        if element.constraining:
            return lookup.find_class(element.constraining.type_name, frame)
    element, frame = declarations[-1]
    if isinstance(element, tree.Component):
        return lookup.find_class(element.type_name, frame)
    if element.is_short and not element.elements:
        return None  # an enumeration, which may be left open
    return Member(element, frame)


def _check_outer(context: Context, outer: Member) -> None:
    """The inner component must have all that the outer declaration promises (section 5.4)."""
    inner = inner_outer.inner_of(outer)
    span = outer.element.span
    notes = [note("the inner declaration", inner.element.span)]
    fault = _misfit(inner, outer) or _prefix_misfit(inner, outer) or _size_misfit(context, inner, outer)
    if fault:
        message = f"the inner '{outer.name}' does not fit this outer declaration: {fault}"
        context.findings.warn(message, span, "declare both with the same class", notes)
    modifier = outer.full_modifier
    if "inner" not in outer.element.prefixes and (modifier.value or modifier.children.keys() - DESCRIPTIVE):
        message = f"the modifier of the outer '{outer.name}' has no effect"
        context.findings.warn(message, modifier.span, "move it to the inner declaration", notes)


def _misfit(actual: Member, promised: Member) -> str:
    """Why the class of one member cannot stand for that of another. Empty if it can."""
    if fault := _type_misfit(actual, promised):
        return f"it {fault}"
    if actual.resolved.primitive or actual.resolved.definition is promised.resolved.definition:
        return ""
    for wanted in promised.package.members.values():
        if wanted.protected:
            continue
        present = lookup.member_of(actual.package, wanted.name)
        if present is None or present.protected:
            return f"it has no public '{wanted.name}'"
        if present.element is wanted.element or present.is_class or wanted.is_class:
            continue
        if fault := _type_misfit(present, wanted):
            return f"its '{wanted.name}' {fault}"
        if (present.element.prefixes ^ wanted.element.prefixes) & CONNECTION_PREFIXES:
            return f"its '{wanted.name}' differs in 'flow' or 'stream'"
        if len(present.sizes()) != len(wanted.sizes()):
            return f"its '{wanted.name}' has {counted(len(present.sizes()), 'dimension')}, not {len(wanted.sizes())}"
    if actual.resolved.kind == "function":
        return Function(actual).order_misfit(Function(promised))
    return ""


def _type_misfit(actual: Member, promised: Member) -> str:
    """Compares built-in types, and their units where both have one."""
    first = actual.resolved
    second = promised.resolved
    if first.primitive != second.primitive:
        names = [(resolved.primitive or resolved.definition).name for resolved in (first, second)]
        return f"is {names[0]}, not {names[1]}"
    units = [modifiers.literal_unit(member) for member in (actual, promised)]
    if first.primitive and all(units) and _differ(*units):
        return f"is in {units[0]}, not {units[1]}"
    return ""


def _differ(first_unit: str, second_unit: str) -> bool:
    try:
        has_other_zero = parse_unit(first_unit).offset != parse_unit(second_unit).offset
        return has_other_zero or differ(vector_of(first_unit), vector_of(second_unit))
    except ValueError:
        return False  # the unit check reports a unit that it cannot read


def _prefix_misfit(inner: Member, outer: Member) -> str:
    for prefix in VARIABILITY_PREFIXES:
        if prefix in inner.element.prefixes:
            break
        if prefix in outer.element.prefixes:
            return f"it is not a {prefix}"
    return ""


def _size_misfit(context: Context, inner: Member, outer: Member) -> str:
    built = components.already_built(context, inner)
    if built is None:
        return ""
    fault = f"it has size {list(built.shape)}" if built.shape else "it is not an array"
    if len(outer.sizes()) != len(built.shape):
        return fault
    for (size, frame), length in zip(outer.sizes(), built.shape, strict=True):
        if not isinstance(size, tree.Colon):
            promised = static.peek(context, Scope.of(context, frame).take(np.zeros(1, int)).value(size))
            if promised.ndim == 1 and promised.item(0) != length:
                return fault
    return ""

"""Finds the class at fault when a model has too few or too many equations (Modelica 3.6, section 4.7)."""

from __future__ import annotations

from collections import Counter

import numpy as np

from eqdsl.base.arrays import join
from eqdsl.base.diagnostics import Diagnostic, counted, note
from eqdsl.flatten.classes.members import Instance
from eqdsl.flatten.state.built import Leaf
from eqdsl.flatten.state.output import Category, Emitted
from eqdsl.flatten.state.scope import Context
from eqdsl.ir.model import Flag, Kind, OriginRole, element_name
from eqdsl.syntax import tree

MAX_NOTES = 4
COUNTED = (Category.EQUATIONS, Category.DISCRETE_EQUATIONS)


def unbalanced(context: Context, emitted: list[Emitted]) -> list[Diagnostic]:
    """One error for each class that is off. Nothing if the model as a whole is balanced."""
    leaves = [leaf for leaf in context.symbols.leaves if _is_unknown(leaf)]
    emitted = [item for item in emitted if item.category in COUNTED]
    unknowns: Counter[Instance | None] = Counter()  # None stands for the world round the model
    equations: Counter[Instance | None] = Counter()
    for leaf in leaves:
        unknowns[_responsible(leaf)] += leaf.variable.size
    for item in emitted:
        if item.owner:
            equations[item.owner.model] += len(item.nodes)
        elif item.origin.role == OriginRole.UNCONNECTED:
            equations[None] += len(item.nodes)
    if unknowns.total() == equations.total():
        return []
    by_class: dict[tree.Class | None, Diagnostic] = {}
    for instance in {**unknowns, **equations}:
        if not instance or unknowns[instance] == equations[instance] or instance.definition in by_class:
            continue
        notes = []
        if unknowns[instance] > equations[instance]:
            notes = _unused(context, instance, leaves, emitted)
        by_class[instance.definition] = _fault(instance, equations[instance], unknowns[instance], notes)
    return list(by_class.values())


def _is_unknown(leaf: Leaf) -> bool:
    return leaf.kind in (Kind.CONTINUOUS, Kind.DISCRETE) and Flag.PARAMETER not in leaf.variable.flags


def _responsible(leaf: Leaf) -> Instance | None:
    """By Modelica's rule, a class leaves only its connectors' flows and its public inputs to the model round it."""
    flags = leaf.variable.flags
    model = leaf.instance.model
    if Flag.INPUT in flags and leaf.modifier.value is None:
        is_left_open = not leaf.instance.members[leaf.name].protected
    else:
        is_left_open = {Flag.FLOW, Flag.CONNECTOR} <= flags
    return model.parent if is_left_open else model


def _unused(context: Context, instance: Instance, leaves: list[Leaf], emitted: list[Emitted]) -> list[Diagnostic]:
    """Notes on the unknowns that none of the class's equations mentions."""
    roots = join(item.nodes for item in emitted if item.owner and item.owner.model is instance)
    symbols = context.arena.symbol_of(join(nodes for _, _, nodes in context.arena.templates(roots)))
    is_used = np.zeros(context.symbols.count, bool)
    is_used[symbols[symbols >= 0]] = True
    notes = []
    for leaf in leaves:
        variable = leaf.variable
        if Flag.POTENTIAL in variable.flags or _responsible(leaf) is not instance:
            continue
        unused = np.flatnonzero(~is_used[variable.symbols])
        if not len(unused):
            continue
        name = element_name(variable.path, unused.item(0))
        if leaf.instance.model is instance:
            notes.append(note(f"'{name}' is in none of its equations", variable.span))
        else:
            notes.append(note(f"the input '{name}' is not connected", leaf.instance.model.span))
    return notes[:MAX_NOTES]


def _fault(instance: Instance, equations: int, unknowns: int, notes: list[Diagnostic]) -> Diagnostic:
    """The counts are for all elements of the instance together."""
    assert instance.definition
    class_name = instance.definition.name
    gap = abs(unknowns - equations) // instance.count
    amount = counted(gap, "equation") if gap > 1 else "one equation"
    if equations > unknowns:
        verdict = f"has {amount} too many"
        remedy = "remove an equation or a binding, or make a parameter a variable"
    else:
        verdict = f"is {amount} short"
        remedy = "add an equation, connect an input, or make a variable a parameter"
    tally = f"{counted(equations // instance.count, 'equation')} for {counted(unknowns // instance.count, 'unknown')}"
    if instance.parent:
        name = ".".join(step.name for step in instance.path)
        notes = [*notes, note(f"{class_name} is used here as '{name}'", instance.span)]
    message = f"unbalanced model: {class_name} {verdict} ({tally})"
    return Diagnostic(message, instance.definition.span, remedy, tuple(notes))

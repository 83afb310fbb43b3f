"""Finds the class at fault when a model has too few or too many equations."""

from __future__ import annotations

from collections import Counter

import numpy as np

from eqdsl.base.arrays import join
from eqdsl.base.diagnostics import Diagnostic, counted, note
from eqdsl.flatten.classes.members import Instance
from eqdsl.flatten.state.built import Leaf
from eqdsl.flatten.state.output import Emitted
from eqdsl.flatten.state.scope import Context
from eqdsl.ir.model import Kind, element_name

MAX_NOTES = 4


def unbalanced(context: Context, emitted: list[Emitted]) -> list[Diagnostic]:
    unknowns: Counter[Instance | None] = Counter()
    equations: Counter[Instance | None] = Counter()
    kinds = (Kind.CONTINUOUS, Kind.DISCRETE)
    leaves = [leaf for leaf in context.symbols.leaves if leaf.kind in kinds and "parameter" not in leaf.variable.flags]
    for leaf in leaves:
        unknowns[_responsible(leaf)] += leaf.variable.size
    emitted = [item for item in emitted if item.category in ("equations", "discrete_equations")]
    for item in emitted:
        if item.owner or item.origin.role == "unconnected":
            equations[item.owner and item.owner.model] += len(item.nodes)
    if unknowns.total() == equations.total():
        return []
    by_class: dict[object, Diagnostic] = {}
    for instance in {**unknowns, **equations}:
        if instance and unknowns[instance] != equations[instance] and instance.definition not in by_class:
            notes = _unused(context, instance, leaves, emitted) if unknowns[instance] > equations[instance] else []
            by_class[instance.definition] = _fault(instance, equations[instance], unknowns[instance], notes)
    return list(by_class.values())


def _responsible(leaf: Leaf) -> Instance | None:
    """By Modelica's rule, a class leaves only its connectors' flows and its inputs to the model round it."""
    flags, model = leaf.variable.flags, leaf.instance.model
    if "input" in flags and leaf.modifier.value is None:
        protected = leaf.instance.members[leaf.variable.path[-1].name].protected
        return model if protected else model.parent
    return model.parent if "flow" in flags and "connector" in flags else model


def _unused(context: Context, instance: Instance, leaves: list[Leaf], emitted: list[Emitted]) -> list[Diagnostic]:
    """The unknowns that none of the class's equations mentions."""
    roots = join(item.nodes for item in emitted if item.owner and item.owner.model is instance)
    used = np.zeros(context.symbols.count + 1, bool)
    used[context.arena.symbol_of(join(nodes for _, _, nodes in context.arena.templates(roots)))] = True
    notes = []
    for leaf in leaves:
        variable = leaf.variable
        if "potential" not in variable.flags and _responsible(leaf) is instance:
            for offset in np.flatnonzero(~used[variable.symbols])[:1].tolist():
                name = element_name(variable.path, offset)
                if leaf.instance.model is instance:
                    notes.append(note(f"'{name}' is in none of its equations", variable.span))
                else:
                    notes.append(note(f"the input '{name}' is not connected", leaf.instance.model.span))
    return notes[:MAX_NOTES]


def _fault(instance: Instance, equations: int, unknowns: int, notes: list[Diagnostic]) -> Diagnostic:
    assert instance.definition
    count = instance.count
    each = abs(unknowns - equations) // count or 1
    amount = "one equation" if each == 1 else counted(each, "equation")
    verdict, remedy = (
        f"is {amount} short",
        "add an equation, connect an input, or make a variable a parameter",
    )
    if equations > unknowns:
        verdict = f"has {amount} too many"
        remedy = "remove an equation or a binding, or make a parameter a variable"
    tally = f"{counted(equations // count, 'equation')} for {counted(unknowns // count, 'unknown')}"
    if instance.parent:
        name = ".".join(step.name for step in instance.path)
        notes = [*notes, note(f"{instance.definition.name} is used here as '{name}'", instance.span)]
    message = f"unbalanced model: {instance.definition.name} {verdict} ({tally})"
    return Diagnostic(message, instance.definition.span, remedy, tuple(notes))

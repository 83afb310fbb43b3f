"""Packs what flattening emitted into the flat model."""

from __future__ import annotations

import copy
from collections.abc import Iterator
from typing import Any

import numpy as np

from eqdsl.base.arrays import Array, join
from eqdsl.flatten.classes.members import Instance, Member
from eqdsl.flatten.equations import variables
from eqdsl.flatten.state.built import Composite
from eqdsl.flatten.state.output import Emitted
from eqdsl.flatten.state.scope import Context
from eqdsl.ir.arena import NUMBER
from eqdsl.ir.families import Family, merge
from eqdsl.ir.model import BUILT_IN, STATE_SELECT, Design, FlatModel, Kind, Part, Step, Variable


class Packer:
    """Turns arena nodes into groups. Numbers that differ between the rows of a template become symbols."""

    def __init__(self, context: Context, emitted: list[Emitted]) -> None:
        self.context, self.emitted = context, emitted
        self.literal_symbols: list[Array] = []
        self.literal_numbers: list[Array] = []

    def category(self, name: str) -> list[Family]:
        chosen = [(index, item.nodes) for index, item in enumerate(self.emitted) if item.category == name]
        origins = np.repeat([index for index, _ in chosen], [len(nodes) for _, nodes in chosen]).astype(int)
        return self.groups(join(nodes for _, nodes in chosen), origins)

    def groups(self, roots: Array, origins: Array) -> list[Family]:
        arena, groups = self.context.arena, []
        for positions, expr, leaves in arena.templates(roots):
            symbols = arena.operands[leaves, 0].astype(int)
            for column in np.flatnonzero(arena.op[leaves[0]] == NUMBER):
                numbers, which = np.unique(arena.number[leaves[:, column]], return_inverse=True)
                symbols[:, column] = self.context.symbols.count + which
                self.literal_symbols.append(self.context.symbols.count + np.arange(len(numbers)))
                self.literal_numbers.append(numbers)
                self.context.symbols.count += len(numbers)
            groups.append(Family(expr, symbols, origins[positions]).with_expr(expr))
        return merge(groups)

    def decisions(self) -> list[Family]:
        arena, made = self.context.arena, self.context.parameters.decisions
        nodes, first = np.unique(join(nodes for nodes, _ in made), return_index=True)
        numbers = join((numbers for _, numbers in made), float)[first]
        roots = arena.apply("eq", nodes, arena.numbers(numbers)) if len(nodes) else nodes
        return self.groups(roots, np.zeros(len(roots), int))


def pack(
    context: Context,
    emitted: list[Emitted],
    choices: dict[Variable, variables.Choices],
    member: Member,
    top: Instance,
    experiment: dict[str, float],
    problem: Design | None,
) -> FlatModel:
    packer = Packer(context, emitted)
    categories = (
        "equations",
        "discrete_equations",
        "initial_equations",
        "relations",
        "reinits",
        "checks",
        "bindings",
    )
    groups: dict[str, Any] = {name: packer.category(name) for name in categories}
    attributes = {name.value: packer.category(name) for name in variables.NUMERIC_ATTRIBUTES}
    decisions = packer.decisions()
    kinds = np.full(context.symbols.count, Kind.PARAMETER, np.int8)
    fixed, state_select = (
        np.zeros(len(kinds), bool),
        np.full(len(kinds), STATE_SELECT.index("default"), np.int8),
    )
    built_in = [Variable((Step(name),), i, 1, flags=frozenset({"hidden"})) for i, name in enumerate(BUILT_IN)]
    hidden = [*context.symbols.hidden, *((variable, Kind.BUILT_IN) for variable in built_in)]
    for variable, kind in [*((leaf.variable, leaf.kind) for leaf in context.symbols.leaves), *hidden]:
        kinds[variable.first : variable.first + variable.size] = kind
    kinds[join(context.symbols.assigned_in_when)] = Kind.DISCRETE
    for variable, chosen in choices.items():
        for column, numbers in zip((fixed, state_select), chosen, strict=True):
            if numbers is not None:
                column[variable.first : variable.first + variable.size] = numbers
    return FlatModel(
        name=member.element.name,
        span=member.element.span,
        description=member.element.description,
        kinds=kinds,
        variables=[*_declared(context, top), *(variable for variable, _ in hidden)],
        origins=[item.origin for item in emitted],
        attributes=attributes,
        literals=(join(packer.literal_symbols), join(packer.literal_numbers, float)),
        decisions=decisions,
        fixed=fixed,
        state_select=state_select,
        experiment=experiment,
        design=problem,
        parts=list(_parts(context, top)),
        wires=list(context.output.wires.values()),
        **groups,
    )


def _declared(
    context: Context, instance: Instance, batch: tuple[int, Step, int, int] | None = None
) -> Iterator[Variable]:
    """The variables in order of declaration. `batch` is the depth, name, row and rows of one above."""
    for member in instance.order:
        built = context.demands.results.get(member)
        if isinstance(built, Composite):
            inner = batch
            if place := context.components.batch_rows.get(member):
                inner = (
                    len(instance.path),
                    Step(member.element.name),
                    built.row,
                    len(context.components.batch_names[place.batch]),
                )
            for child in built.instances:
                yield from _declared(context, child, inner)
        elif built and built.node >= 0:
            variable = built.variable
            if batch:
                depth, step, row, rows = batch
                variable = copy.copy(variable)
                variable.path = (*variable.path[:depth], step, *variable.path[depth + 1 :])
                variable.size //= rows
                variable.first += row * variable.size
            yield variable


def _parts(context: Context, top: Instance) -> Iterator[Part]:
    for member in top.order:
        built = context.demands.results.get(member)
        if built and 0 not in built.shape and member.resolved.kind not in ("type", "record"):
            yield Part(member.element.name, member.component().type_name.parts[-1].name, built.shape)

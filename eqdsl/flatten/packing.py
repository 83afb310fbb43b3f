"""Packs what flattening emitted into the flat model."""

from __future__ import annotations

import copy
from collections.abc import Iterator
from typing import Any

import numpy as np

from eqdsl.base.arrays import Array, join
from eqdsl.flatten import design, variables
from eqdsl.flatten.classes import Instance, Member
from eqdsl.flatten.components import Composite
from eqdsl.flatten.scope import Builder, Emitted
from eqdsl.ir.arena import NUMBER
from eqdsl.ir.families import Family, merge
from eqdsl.ir.model import BUILT_IN, STATE_SELECT, FlatModel, Kind, Part, Step, Variable


class Packer:
    """Turns arena nodes into groups. Numbers that differ between the rows of a template become symbols."""

    def __init__(self, builder: Builder, emitted: list[Emitted]) -> None:
        self.builder, self.emitted = builder, emitted
        self.literal_symbols: list[Array] = []
        self.literal_numbers: list[Array] = []

    def category(self, name: str) -> list[Family]:
        chosen = [(index, item.nodes) for index, item in enumerate(self.emitted) if item.category == name]
        origins = np.repeat([index for index, _ in chosen], [len(nodes) for _, nodes in chosen]).astype(int)
        return self.groups(join(nodes for _, nodes in chosen), origins)

    def groups(self, roots: Array, origins: Array) -> list[Family]:
        arena, groups = self.builder.arena, []
        for positions, expr, leaves in arena.templates(roots):
            symbols = arena.operands[leaves, 0].astype(int)
            for column in np.flatnonzero(arena.op[leaves[0]] == NUMBER):
                numbers, which = np.unique(arena.number[leaves[:, column]], return_inverse=True)
                symbols[:, column] = self.builder.symbol_count + which
                self.literal_symbols.append(self.builder.symbol_count + np.arange(len(numbers)))
                self.literal_numbers.append(numbers)
                self.builder.symbol_count += len(numbers)
            groups.append(Family(expr, symbols, origins[positions]).with_expr(expr))
        return merge(groups)

    def decisions(self) -> list[Family]:
        arena, made = self.builder.arena, self.builder.decisions
        nodes, first = np.unique(join(nodes for nodes, _ in made), return_index=True)
        numbers = join((numbers for _, numbers in made), float)[first]
        roots = arena.apply("eq", nodes, arena.numbers(numbers)) if len(nodes) else nodes
        return self.groups(roots, np.zeros(len(roots), int))


def pack(
    builder: Builder,
    emitted: list[Emitted],
    choices: dict[Variable, variables.Choices],
    member: Member,
    top: Instance,
    experiment: dict[str, float],
    problem: design.Design | None,
) -> FlatModel:
    packer = Packer(builder, emitted)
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
    attributes = {name: packer.category(name) for name in variables.NUMERIC_ATTRIBUTES}
    decisions = packer.decisions()
    kinds = np.full(builder.symbol_count, Kind.PARAMETER, np.int8)
    fixed, state_select = (
        np.zeros(len(kinds), bool),
        np.full(len(kinds), STATE_SELECT.index("default"), np.int8),
    )
    built_in = [Variable((Step(name),), i, 1, flags=frozenset({"hidden"})) for i, name in enumerate(BUILT_IN)]
    hidden = [*builder.hidden, *((variable, Kind.BUILT_IN) for variable in built_in)]
    for variable, kind in [*((leaf.variable, leaf.kind) for leaf in builder.leaves), *hidden]:
        kinds[variable.first : variable.first + variable.size] = kind
    kinds[join(builder.assigned_in_when)] = Kind.DISCRETE
    for variable, chosen in choices.items():
        for column, numbers in zip((fixed, state_select), chosen, strict=True):
            if numbers is not None:
                column[variable.first : variable.first + variable.size] = numbers
    return FlatModel(
        name=member.element.name,
        span=member.element.span,
        description=member.element.description,
        kinds=kinds,
        variables=[*_declared(top), *(variable for variable, _ in hidden)],
        origins=[item.origin for item in emitted],
        attributes=attributes,
        literals=(join(packer.literal_symbols), join(packer.literal_numbers, float)),
        decisions=decisions,
        fixed=fixed,
        state_select=state_select,
        experiment=experiment,
        design=problem,
        parts=list(_parts(top)),
        wires=list(builder.wires.values()),
        **groups,
    )


def _declared(instance: Instance, batch: tuple[int, Step, int, int] | None = None) -> Iterator[Variable]:
    """The variables in order of declaration. `batch` is the depth, name, row and rows of one above."""
    for member in instance.order:
        built = member.built and member.built[0]
        if isinstance(built, Composite):
            inner = batch
            if member.batch:
                inner = len(instance.path), Step(member.element.name), built.row, member.batch[0].rows
            for child in built.instances:
                yield from _declared(child, inner)
        elif built and built.node >= 0:
            variable = built.variable
            if batch:
                depth, step, row, rows = batch
                variable = copy.copy(variable)
                variable.path = (*variable.path[:depth], step, *variable.path[depth + 1 :])
                variable.size //= rows
                variable.first += row * variable.size
            yield variable


def _parts(top: Instance) -> Iterator[Part]:
    for member in top.order:
        built = member.built and member.built[0]
        if built and 0 not in built.shape and member.resolved.kind not in ("type", "record"):
            yield Part(member.element.name, member.redeclared()[0].type_name.parts[-1].name, built.shape)

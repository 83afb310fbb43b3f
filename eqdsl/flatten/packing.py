"""Packs what flattening emitted into the flat model."""

from __future__ import annotations

import copy
from collections.abc import Iterator

import numpy as np

from eqdsl.base.arrays import Array, Indices, Mask, SymbolIds, Values, join
from eqdsl.flatten.classes.members import Instance, Member
from eqdsl.flatten.equations import variables
from eqdsl.flatten.instances import components
from eqdsl.flatten.state.built import Composite, Leaf
from eqdsl.flatten.state.output import ONLY_CHECKED, Category
from eqdsl.flatten.state.scope import Context
from eqdsl.ir.arena import NUMBER, Nodes
from eqdsl.ir.families import Family, merge
from eqdsl.ir.model import BUILT_IN, STATE_SELECT, Design, Flag, FlatModel, Kind, Part, Step, Variable


class Packer:
    """Turns nodes of the arena into families. Numbers that differ between the rows of a template become symbols."""

    def __init__(self, context: Context) -> None:
        self.context = context
        self.emitted = context.output.everything()  # the position of an item is the number of its origin
        self.symbol_count = context.symbols.count
        self.literal_numbers: list[Values] = []

    def category(self, category: Category) -> list[Family]:
        origins = [origin for origin, item in enumerate(self.emitted) if item.category == category]
        nodes = [self.emitted[origin].nodes for origin in origins]
        return self._families(join(nodes), np.repeat(np.array(origins, int), [len(each) for each in nodes]))

    def decisions(self) -> list[Family]:
        """That each node still has the number on which the structure was built."""
        arena = self.context.arena
        made = self.context.parameters.decisions
        nodes, first_use = np.unique(join(nodes for nodes, _ in made), return_index=True)
        if not len(nodes):
            return []
        numbers = join((numbers for _, numbers in made), float)[first_use]
        return self._families(arena.apply("eq", nodes, arena.numbers(numbers)), np.zeros(len(nodes), int))

    def literals(self) -> tuple[SymbolIds, Values]:
        return np.arange(self.context.symbols.count, self.symbol_count), join(self.literal_numbers, float)

    def _families(self, roots: Nodes, origins: Indices) -> list[Family]:
        arena = self.context.arena
        families = []
        for positions, expr, leaves in arena.templates(roots):
            symbols = arena.operands[leaves, 0].astype(int)
            for column in np.flatnonzero(arena.op[leaves[0]] == NUMBER):
                numbers, which = np.unique(arena.number[leaves[:, column]], return_inverse=True)
                symbols[:, column] = self.symbol_count + which
                self.literal_numbers.append(numbers)
                self.symbol_count += len(numbers)
            families.append(Family(expr, symbols, origins[positions]).with_expr(expr))
        return merge(families)


def pack(
    context: Context,
    member: Member,
    top: Instance,
    choices: dict[Variable, variables.Choices],
    experiment: dict[str, float],
    design: Design | None,
) -> FlatModel:
    packer = Packer(context)
    families = {category: packer.category(category) for category in Category if category not in ONLY_CHECKED}
    decisions = packer.decisions()
    hidden = list(context.symbols.hidden)
    for symbol, name in enumerate(BUILT_IN):
        hidden.append((Variable((Step(name),), symbol, 1, flags=frozenset({Flag.HIDDEN})), Kind.BUILT_IN))
    fixed, state_select = _chosen(choices, packer.symbol_count)
    return FlatModel(
        name=member.name,
        span=member.element.span,
        description=member.element.description,
        kinds=_kinds(context, hidden, packer.symbol_count),
        variables=[*_declared(context, top), *(variable for variable, _ in hidden)],
        origins=[item.origin for item in packer.emitted],
        equations=families[Category.EQUATIONS],
        discrete_equations=families[Category.DISCRETE_EQUATIONS],
        initial_equations=families[Category.INITIAL_EQUATIONS],
        relations=families[Category.RELATIONS],
        reinits=families[Category.REINITS],
        checks=families[Category.CHECKS],
        bindings=families[Category.BINDINGS],
        attributes={category.value: families[category] for category in variables.NUMERIC_ATTRIBUTES},
        literals=packer.literals(),
        decisions=decisions,
        fixed=fixed,
        state_select=state_select,
        experiment=experiment,
        design=design,
        parts=list(_parts(context, top)),
        data_tables=[variable.key for variable in context.symbols.data_tables],
        wires=list(context.output.wires.values()),
    )


def _stretch(variable: Variable) -> slice:
    return slice(variable.first, variable.first + variable.size)


def _kinds(context: Context, hidden: list[tuple[Variable, Kind]], count: int) -> Array:
    kinds = np.full(count, Kind.PARAMETER, np.int8)
    for leaf in context.symbols.leaves:
        kinds[_stretch(leaf.variable)] = leaf.kind
    for variable, kind in hidden:
        kinds[_stretch(variable)] = kind
    kinds[join(context.symbols.assigned_in_when)] = Kind.DISCRETE
    return kinds


def _chosen(choices: dict[Variable, variables.Choices], count: int) -> tuple[Mask, Array]:
    """`fixed` and `stateSelect` for each symbol."""
    fixed = np.zeros(count, bool)
    state_select = np.full(count, STATE_SELECT.index("default"), np.int8)
    for variable, choice in choices.items():
        if choice.fixed is not None:
            fixed[_stretch(variable)] = choice.fixed
        if choice.state_select is not None:
            state_select[_stretch(variable)] = choice.state_select
    return fixed, state_select


def _declared(context: Context, instance: Instance) -> Iterator[Variable]:
    """The variables in order of declaration."""
    for member in instance.order:
        built = components.already_built(context, member)
        if isinstance(built, Leaf) and built.has_symbols:
            yield built.variable
        if not isinstance(built, Composite):
            continue
        for child in built.instances:
            if child.batch_names:
                yield from (_share(variable, child, built.row) for variable in _declared(context, child))
            else:
                yield from _declared(context, child)


def _share(variable: Variable, batch: Instance, row: int) -> Variable:
    """The part of a batch's variable that belongs to one of its components."""
    depth = len(batch.path)
    share = copy.copy(variable)
    share.path = (*variable.path[: depth - 1], Step(batch.batch_names[row]), *variable.path[depth:])
    share.size = variable.size // len(batch.batch_names)
    share.first = variable.first + row * share.size
    return share


def _parts(context: Context, top: Instance) -> Iterator[Part]:
    for member in top.order:
        built = components.already_built(context, member)
        if built and 0 not in built.shape and member.resolved.kind not in ("type", "record"):
            yield Part(member.name, member.component().type_name.parts[-1].name, built.shape)

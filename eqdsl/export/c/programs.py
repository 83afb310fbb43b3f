"""Assignments in the form that the C runtime evaluates: runs of rows, marked with the programs that need them."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from enum import IntFlag, auto
from functools import reduce

import numpy as np

from eqdsl.base.arrays import Indices, Mask, SymbolIds, join
from eqdsl.ir.expressions import Expr, pair, slot
from eqdsl.ir.families import Family
from eqdsl.structure.sorting.blt import downstream, upstream

# The first two partial derivatives are set by the runtime: of a row in its own target, and in its own state.
PARTIAL_OF_TARGET = 0
PARTIAL_OF_STATE = 1
RESERVED_SLOTS = 2


class Program(IntFlag):
    """A set of assignments that the runtime evaluates together. One assignment may be in several."""

    PARAMETERS = auto()  # those that follow from the tunable ones
    HELD = auto()  # what changes only at events
    MOVING = auto()  # everything else; the next six are parts of it
    BEFORE_LOOPS = auto()
    INSIDE_LOOPS = auto()
    RATES = auto()  # the states' derivatives and the loops' residuals
    SWITCHING = auto()
    CHECKS = auto()
    DIFFERENTIATED = auto()  # for the caller: the rates, the guards and the outputs
    DISCRETE = auto()  # the discrete variables, from the relations
    RESETS = auto()  # the conditions and values of reinit
    START = auto()  # the initial equations; the next two are parts of them
    START_BEFORE_LOOPS = auto()
    START_INSIDE_LOOPS = auto()


@dataclass(frozen=True, eq=False)
class Run:
    """Consecutive assignments with one template, whose target is slot 0.

    A definition that is a `pair` has several results, which go to the target and the symbols after it.
    """

    template: Expr
    symbols: SymbolIds  # a row for each assignment
    programs: Program
    first_slot: int  # in the table that holds the symbols of all runs

    @property
    def targets(self) -> SymbolIds:
        return self.symbols[:, 0]

    @property
    def slots(self) -> Indices:
        """The position of each of the symbols in that table, and of its partial derivative."""
        return self.first_slot + np.arange(self.symbols.size).reshape(self.symbols.shape)


class Schedule:
    """The runs of a model, in the order in which they are computed, and the symbols that are added for them."""

    def __init__(self, size: int) -> None:
        self.size = size  # the number of symbols
        self.runs: list[Run] = []
        self.slot_count = RESERVED_SLOTS
        self._first_slots: dict[tuple[Expr, bytes], int] = {}

    def new_symbols(self, count: int) -> SymbolIds:
        self.size += count
        return np.arange(self.size - count, self.size)

    def name_results(self, families: Iterable[Family], assignments: list[Family]) -> SymbolIds:
        """Gives each row's value a new symbol, and appends the assignments that compute those."""
        named = []
        for family in families:
            named.append(self.new_symbols(len(family)))
            assignments.append(assigned_to(named[-1], family))
        return join(named)

    def name_results_together(self, families: Sequence[Family], assignments: list[Family]) -> list[SymbolIds]:
        """As `name_results`, for values that are neither differentiated nor read by other assignments.

        Families over the same symbols get one template, so that what they have in common is computed once.
        """
        groups: dict[frozenset[bytes], list[int]] = {}
        for position, family in enumerate(families):
            columns = frozenset(column.tobytes() for column in family.symbols.T)
            groups.setdefault(columns, []).append(position)
        named: dict[int, SymbolIds] = {}
        for positions in groups.values():
            first = families[positions[0]]
            exprs = [_over_slots_of(first, families[position]) for position in positions]
            results = self.new_symbols(len(first) * len(exprs)).reshape(len(first), len(exprs))
            definition = reduce(lambda rest, expr: pair(expr, rest), reversed(exprs))
            assignments.append(assigned_to(results[:, 0], Family(definition, first.symbols, first.origins)))
            named.update(zip(positions, results.T, strict=True))
        return [named[position] for position in range(len(families))]

    def mask(self, *symbols: SymbolIds) -> Mask:
        marked = np.zeros(self.size, bool)
        marked[join(symbols)] = True
        return marked

    def needed_for(self, assignments: Sequence[Family], *wanted: SymbolIds) -> Mask:
        """Marks the targets of the assignments that these symbols need."""
        needed, _ = upstream(assignments, wanted, self.size)
        return self.mask(*(family.targets for family in needed))

    def changed_by(self, assignments: Sequence[Family], *changed: SymbolIds) -> Mask:
        """Marks these symbols, and all that the assignments compute from them."""
        marked = self.mask(*changed)
        downstream(assignments, marked, self.mask())
        return marked

    def add(self, assignments: Iterable[Family], members: dict[Program, Mask]) -> None:
        """Appends the assignments whose targets are members of some program."""
        programs = np.zeros(self.size, int)
        for program, is_member in members.items():
            programs[: len(is_member)] |= is_member * program.value
        parts = [
            (Program(int(flags)), part)
            for family in assignments
            for flags, part in family.with_expr(family.expr).split(programs[family.targets])
            if flags
        ]
        for flags, template, symbols in _joined(parts):
            self._append(template, symbols, flags)

    def add_all(self, assignments: Sequence[Family], program: Program) -> None:
        self.add(assignments, {program: np.ones(self.size, bool)})

    def _append(self, template: Expr, symbols: SymbolIds, programs: Program) -> None:
        """The initial equations repeat many rows of the others, and those are stored once."""
        key = (template, symbols.tobytes())
        if key not in self._first_slots:
            self._first_slots[key] = self.slot_count
            self.slot_count += symbols.size
        self.runs.append(Run(template, symbols, programs, self._first_slots[key]))

    def runs_of(self, programs: Program) -> list[Run]:
        return [run for run in self.runs if run.programs & programs]

    def slots(self) -> SymbolIds:
        table = np.zeros(self.slot_count, int)
        for run in self.runs:
            table[run.slots] = run.symbols
        return table


def assigned_to(targets: SymbolIds, family: Family) -> Family:
    """The assignments of each row's value to its target."""
    return family.with_expr(pair(slot(family.symbols.shape[1]), family.expr), targets)


def unpaired(expr: Expr) -> list[Expr]:
    """The items of `pair(a, pair(b, c))`."""
    items = []
    while expr.op == "pair":
        items.append(expr.args[0])
        expr = expr.args[1]
    return [*items, expr]


def _over_slots_of(model: Family, family: Family) -> Expr:
    """The family's template, for another family that has the same columns in some order."""
    slots = {column.tobytes(): slot(index) for index, column in enumerate(model.symbols.T)}
    return family.expr.replace({slot(index): slots[column.tobytes()] for index, column in enumerate(family.symbols.T)})


def _joined(parts: list[tuple[Program, Family]]) -> Iterator[tuple[Program, Expr, SymbolIds]]:
    """C computes the rows of a run one after another, so a chain of like assignments can be a single run."""
    start = 0
    while start < len(parts):
        programs, first = parts[start]
        end = start + 1
        while end < len(parts) and parts[end][0] == programs and parts[end][1].expr is first.expr:
            end += 1
        yield programs, first.expr, np.concatenate([family.symbols for _, family in parts[start:end]])
        start = end

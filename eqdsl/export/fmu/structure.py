"""What each unknown of an FMU depends on.

Importers use this for sparse Jacobians. Without it, they also take every feedback loop through the FMU for an
algebraic one.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from eqdsl.base.arrays import SymbolIds, join
from eqdsl.export.c.dependencies import Edges, dependencies, edges_of
from eqdsl.export.c.programs import Program
from eqdsl.export.fmu.variables import Causality, Variable, Variables


class Unknown(NamedTuple):
    variable: Variable
    dependencies: list[Variable]


class Structure:
    def __init__(self, variables: Variables) -> None:
        self.variables = variables
        self.plan = variables.library.plan
        self.matrices = variables.library.core.matrices
        knowns = [variables.time, *variables.inputs, *variables.states]
        unknowns = [*variables.having(Causality.OUTPUT), *variables.derivatives, *variables.guards]
        self._running = dict(self._find(self._running_edges, knowns, _symbols(knowns), unknowns))

    def while_running(self, unknowns: Sequence[Variable]) -> list[Unknown]:
        return [Unknown(variable, self._running[variable]) for variable in unknowns]

    @cached_property
    def at_start(self) -> list[Unknown]:
        """The outputs, calculated parameters, states and derivatives whose start values are not given."""
        variables = self.variables
        listed = {*variables.having(Causality.OUTPUT, Causality.CALCULATED_PARAMETER)}
        listed.update(variables.states, variables.derivatives)
        unknowns = [variable for variable in variables.listed if variable in listed and variable.start_number is None]

        given = {variables.time, *variables.parameters, *variables.inputs}
        knowns = [variable for variable in variables.listed if variable in given or variable.start_number is not None]
        symbols = _symbols(knowns)
        for position, variable in enumerate(knowns):
            if variable.start_number is not None:
                symbols[position] = self.plan.start_symbols[variable.start_number]
        runs = self.plan.schedule.runs_of(Program.PARAMETERS | Program.START)
        assert self.plan.starting
        relations = Edges(self.plan.starting.truth, self.plan.starting.problem.relation_symbols)
        edges = [edges_of(runs, self.matrices["starting"]), relations, *self._running_edges]
        return self._find(edges, knowns, symbols, unknowns)

    @cached_property
    def moves_start(self) -> set[Variable]:
        """The knowns on which the start value of some state depends."""
        states = set(self.variables.states)
        return {known for unknown in self.at_start if unknown.variable in states for known in unknown.dependencies}

    @cached_property
    def _running_edges(self) -> list[Edges]:
        """An event is iterated to its end at once, so its discrete values follow what they are computed from."""
        problem = self.plan.system.running
        runs = self.plan.schedule.runs_of(Program.HELD | Program.MOVING | Program.DISCRETE)
        return [
            edges_of(runs, self.matrices["running"]),
            Edges(self.plan.running.truth, problem.relation_symbols),
            Edges(problem.remembered, problem.symbols.pre[problem.remembered]),
        ]

    def _find(
        self, edges: list[Edges], knowns: list[Variable], known_symbols: SymbolIds, unknowns: list[Variable]
    ) -> list[Unknown]:
        found = dependencies(edges, known_symbols, _symbols(unknowns), self.plan.schedule.size)
        return [
            Unknown(variable, [knowns[position] for position in positions])
            for variable, positions in zip(unknowns, found, strict=True)
        ]


def _symbols(variables: Sequence[Variable]) -> SymbolIds:
    return join([np.array([variable.symbol for variable in variables], int)])

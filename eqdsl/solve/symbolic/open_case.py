"""A case with some of its parameters left open, from which differentiable functions are built."""

from __future__ import annotations

from collections.abc import Iterable
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np

from eqdsl.backend.graph import GraphEventIteration, Layout, touched
from eqdsl.backend.instant import Kernels
from eqdsl.backend.lowering import Environment, column
from eqdsl.base.arrays import SymbolIds, Values, join
from eqdsl.compiler.case import Case
from eqdsl.ir.model import INITIAL
from eqdsl.solve.steady.start import find_start


class Symbolic:
    def __init__(self, case: Case, parameters: SymbolIds, blank: Values, needed: Iterable[Any]) -> None:
        """`blank` holds the case's own values, and `needed` the symbols that will be read or written."""
        self.case = case
        self.blank = blank
        self.parameters = np.asarray(parameters, int).ravel()
        self.layout = Layout(join([*needed, [INITIAL]]))

    @cached_property
    def _following(self) -> tuple[SymbolIds, ca.Function]:
        """The symbols that change with the parameters, and a function for their values."""
        case = self.case
        parameters = self.parameters
        assignments = case.compiled_model.following(parameters, np.union1d(case.held, parameters))
        changed = np.intersect1d(join([parameters, *(step.targets for step in assignments)]), self.layout.symbols)
        env = Environment(case.compiled.symbols, assignments, [changed])
        p = ca.SX.sym("p", len(parameters))
        env[env.reads] = column(self.blank[env.reads])
        env[parameters] = p
        env.run(env.assignments)
        return changed, ca.Function("parameters", [p], [env[changed]])

    @property
    def changing(self) -> SymbolIds:
        """The parameters left open, and those that follow from them."""
        return self._following[0]

    def vector(self, p: Any) -> Any:
        """The layout's vector for these parameters, as MX or SX like them."""
        changed, function = self._following
        return self.layout.put(type(p)(column(self.blank[self.layout.symbols])), changed, function(p))

    def instant(self, kernels: Kernels) -> GraphEventIteration:
        nominal = np.nan_to_num(kernels.symbols.nominals(self.blank, kernels.tears), nan=1.0)
        return GraphEventIteration(kernels, self.layout, nominal)

    def initialise(self, vector: ca.MX) -> ca.MX:
        """Solves the initial problem, by continuation from the case's own start."""
        solved = self.blank.copy()
        find_start(self.case, solved)
        solved[INITIAL] = 1
        vector = self.instant(self.case.compiled.starting).reach(self.layout.put(vector, INITIAL, 1), solved)
        return self.layout.put(vector, INITIAL, 0)


def for_a_run(case: Case) -> list[SymbolIds]:
    """The symbols that the start and the events need."""
    return [touched(case.compiled.starting), touched(case.compiled.running)]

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
from eqdsl.base.arrays import Array, join
from eqdsl.base.diagnostics import EqdslError
from eqdsl.compiler.case import Case
from eqdsl.ir.model import INITIAL, Kind
from eqdsl.solve.nonlinear.steady import initialise_patiently


def refuse_fixed(case: Case, parameters: Array) -> None:
    kinds = case.compiled.symbols.kind[parameters]
    is_open = np.isin(kinds, (Kind.PARAMETER, Kind.INPUT)) & ~case.flat.flagged("constant")[parameters]
    for symbol in parameters[~is_open | case.is_structural(parameters)][:1].tolist():
        what = "decides the model's structure" if is_open[parameters == symbol][0] else "is not a parameter"
        message = f"'{case.flat.name_of(symbol)}' {what}, so it cannot be varied continuously"
        raise EqdslError(message, case.flat.variable(symbol).span, "choose a Real parameter; sweep the others")
    if len(np.unique(parameters)) < len(parameters):
        raise EqdslError("a parameter is named twice", None, "name each once")


class Symbolic:
    def __init__(self, case: Case, parameters: Array, blank: Array, needed: Iterable[Any]) -> None:
        """`blank` holds the case's own values, and `needed` the symbols that will be read or written."""
        self.case, self.blank, self.parameters = case, blank, np.asarray(parameters, int).ravel()
        refuse_fixed(case, self.parameters)
        self.layout = Layout(join([*needed, [INITIAL]]))

    @cached_property
    def _following(self) -> tuple[Array, ca.Function]:
        case, parameters = self.case, self.parameters
        assignments = case.compiled_model.following(parameters, np.union1d(case.held, parameters))
        changed = np.intersect1d(join([parameters, *(step.targets for step in assignments)]), self.layout.symbols)
        env, p = Environment(case.compiled.symbols, assignments, [changed]), ca.SX.sym("p", len(parameters))
        env[env.reads] = column(self.blank[env.reads])
        env[parameters] = p
        env.run(env.assignments)
        return changed, ca.Function("parameters", [p], [env[changed]])

    @property
    def changing(self) -> Array:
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
        """As `start.initialise` does, by continuation from the case's own start."""
        solved = self.blank.copy()
        initialise_patiently(self.case, solved)
        solved[INITIAL] = 1
        vector = self.instant(self.case.compiled.starting).reach(self.layout.put(vector, INITIAL, 1), solved)
        return self.layout.put(vector, INITIAL, 0)


def for_a_run(case: Case) -> list[Array]:
    """The symbols that the start and the events need."""
    return [touched(case.compiled.starting), touched(case.compiled.running)]

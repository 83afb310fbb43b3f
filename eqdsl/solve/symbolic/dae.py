"""The model as a DAE of index one with events, in physical units, for optimal control and for export."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from eqdsl.backend import zero_crossings
from eqdsl.backend.event_policy import NEVER
from eqdsl.backend.kernel import Kernel, quiet
from eqdsl.backend.lowering import Environment, stack
from eqdsl.base.arrays import SymbolIds, Values
from eqdsl.base.diagnostics import EqdslError, Span
from eqdsl.compiler.case import Case
from eqdsl.ir.families import Family
from eqdsl.ir.model import HORIZON, TERMINAL, TIME, Flag, Kind, Origin
from eqdsl.solve.nonlinear import initialization
from eqdsl.solve.settings import Settings
from eqdsl.solve.steady.start import find_start
from eqdsl.solve.symbolic.open_case import Symbolic, for_a_run
from eqdsl.solve.transient.tolerances.scales import SMALLEST
from eqdsl.structure.sorting.discrete import conditions_of
from eqdsl.structure.symbols import Role, Symbols

ARGUMENTS = ["t", "x", "z", "p", "u", "d"]


class Quantity(NamedTuple):
    name: str
    unit: str
    description: str
    scale: float
    symbol: int  # -1 if the compiler made it


@dataclass(frozen=True)
class Dae:
    """z holds the tears of the algebraic loops, and d what changes only at events or is set at the start."""

    states: list[Quantity]
    algebraics: list[Quantity]
    inputs: list[Quantity]
    discretes: list[Quantity]
    equations: ca.Function  # (t, x, z, p, u, d) -> ode, alg
    outputs: ca.Function  # -> y
    guards: ca.Function  # -> g, positive until an event is due
    guard_spans: list[Span]
    next_time: ca.Function  # -> the time of the next event on time alone
    checks: ca.Function  # -> 1 or 0 for each assert and terminate
    check_origins: list[Origin]
    initialize: ca.Function  # (t, p, u) -> x, z, d
    solve: ca.Function  # (t, x, z, p, u, d) -> z
    event: ca.Function  # (t, x, z, p, u, d) -> x, z, d


def dae(case: Case, parameters: SymbolIds, outputs: SymbolIds) -> Dae:
    """With these parameters as p, and these outputs as y."""
    compiled = case.compiled
    system = compiled.system
    symbols = compiled.symbols
    builder = _Builder(case, parameters, np.asarray(outputs, int).ravel())
    start = builder.symbolic.blank.copy()
    find_start(case, start)

    def quantities(part: str) -> list[Quantity]:
        return [_quantity(symbols, symbol, start) for symbol in builder.parts[part].tolist()]

    with quiet():
        return Dae(
            states=quantities("x"),
            algebraics=quantities("z"),
            inputs=quantities("u"),
            discretes=quantities("d"),
            equations=builder.explicit("equations", ["ode", "alg"]),
            outputs=builder.explicit("outputs", ["y"]),
            guards=builder.explicit("guards", ["g"]),
            guard_spans=[symbols.span(s) for family in system.running.relations for s in family.targets.tolist()],
            next_time=builder.explicit("next_time", ["next_time"]),
            checks=builder.explicit("checks", ["holds"]),
            check_origins=[symbols.origin(i) for family in system.checks for i in family.origins.tolist()],
            initialize=builder.function("initialize", ca.MX, ["t", "p", "u"], ["x", "z", "d"], builder.at_start),
            solve=builder.function("solve", ca.MX, ARGUMENTS, ["z_solved"], builder.solved_tears),
            event=builder.function("event", ca.MX, ARGUMENTS, ["x_after", "z_after", "d_after"], builder.after_event),
        )


class _Builder:
    """Makes functions of the DAE's vectors out of functions of one vector that holds all symbols."""

    def __init__(self, case: Case, parameters: SymbolIds, outputs: SymbolIds) -> None:
        compiled = case.compiled
        system = compiled.system
        self.parts = {
            "t": np.array([TIME]),
            "x": system.selection.states,
            "z": system.running.blt.tears,
            "u": case.inputs,
            "d": np.append(system.running.discretes, system.initial_parameters),
        }
        self.kernels = _kernels(case, outputs)
        needed = [*for_a_run(case), *(kernel.reads for kernel in self.kernels.values()), *self.parts.values()]
        settings = Settings(intervals=1).resolved(case.flat)
        blank = initialization.blank(case, compiled.symbols, settings.start_time, settings.length)
        self.symbolic = Symbolic(case, parameters, blank, needed)
        self.parts["p"] = self.symbolic.parameters
        self.layout = self.symbolic.layout
        self.iteration = self.symbolic.instant(compiled.running)
        _refuse_unrepresented(self.layout.symbols, compiled.symbols)

    def function(
        self, name: str, kind: Any, arguments: list[str], results: list[str], body: Callable[[Any], list[Any]]
    ) -> ca.Function:
        """`kind` is SX or MX."""
        given = {part: kind.sym(part, len(self.parts[part])) for part in arguments}
        vector = self.symbolic.vector(given["p"])
        for part in arguments:
            if part != "p":
                vector = self.layout.put(vector, self.parts[part], given[part])
        return ca.Function(name, list(given.values()), body(vector), arguments, results)

    def explicit(self, name: str, results: list[str]) -> ca.Function:
        """The kernel of this name."""
        return self.function(name, ca.SX, ARGUMENTS, results, partial(self.layout.call, self.kernels[name]))

    def after_event(self, vector: ca.MX) -> list[ca.MX]:
        vector = self.iteration.settle(self.iteration.recall(vector))
        return [self.layout.get(vector, self.parts[part]) for part in ("x", "z", "d")]

    def at_start(self, vector: ca.MX) -> list[ca.MX]:
        return self.after_event(self.symbolic.initialise(vector))

    def solved_tears(self, vector: ca.MX) -> list[ca.MX]:
        return [self.layout.get(self.iteration.solve(self.iteration.recall(vector)), self.parts["z"])]


def _kernels(case: Case, outputs: SymbolIds) -> dict[str, Kernel]:
    compiled = case.compiled
    problem = compiled.system.running
    rates = compiled.symbols.der[compiled.system.selection.states]
    residuals = problem.blt.residuals
    conditions = conditions_of(compiled.system.checks)

    def kernel(families: list[Family], body: Callable[[Environment], list[ca.SX]], *more: SymbolIds) -> Kernel:
        env = Environment(compiled.symbols, compiled.assignments, [*more, *(family.symbols for family in families)])
        return Kernel("kernel", env.reads, env.open(), body(env))

    def next_time(env: Environment) -> list[ca.SX]:
        time = zero_crossings.next_time(problem, env)
        return [ca.if_else(time < NEVER, time, np.inf)]

    return {
        "equations": kernel(residuals, lambda env: [env[rates], env.values(residuals)], rates),
        "outputs": compiled.outputs(outputs),
        "guards": kernel(problem.relations, lambda env: [stack([zero_crossings.crossings(problem, env).guards])]),
        "next_time": kernel(problem.timed_relations, next_time, np.array([HORIZON, problem.next_knot])),
        "checks": kernel(conditions, lambda env: [env.values(conditions)]),
    }


def _refuse_unrepresented(used: SymbolIds, symbols: Symbols) -> None:
    slopes = used[(symbols.kind[used] == Kind.INPUT) & (symbols.role[used] == Role.DER)]
    if len(slopes):
        message = f"the model needs {symbols.name(slopes[0])}, the derivative of an input"
        raise EqdslError(message, symbols.span(slopes[0]), "make its rate the input, and integrate that in the model")
    if TERMINAL in used:
        raise EqdslError("terminal() has no meaning outside a simulation", symbols.flat.span, "remove it")


def _quantity(symbols: Symbols, symbol: int, start: Values) -> Quantity:
    variable = symbols.variable(symbol)
    role = symbols.role[symbol]
    name = symbols.name(symbol)
    scale = _scale(symbols, symbol, start)
    if Flag.HIDDEN not in variable.flags:
        if role == Role.DECLARED:
            return Quantity(name, variable.unit, variable.description, scale, symbol)
        if role == Role.FREE:
            return Quantity(name, variable.unit, "", scale, -1)
        if role == Role.DER:
            return Quantity(name, "", "", scale, -1)
    return Quantity(f"_internal{symbol}", "", "" if role == Role.HELPER else name, scale, -1)


def _scale(symbols: Symbols, symbol: int, start: Values) -> float:
    """Its nominal value; else, for a state that starts small, its start value; else 1."""
    nominal = symbols.nominals(start, np.array([symbol]))[0]
    if nominal > 0:
        return float(nominal)
    if symbols.der[symbol] >= 0 and SMALLEST < abs(start[symbol]) < 1:
        return float(abs(start[symbol]))
    return 1.0

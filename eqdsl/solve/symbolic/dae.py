"""The model as a DAE of index one with events, in physical units, for optimal control and for export."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from eqdsl.backend import zero_crossings
from eqdsl.backend.kernel import Kernel, quiet
from eqdsl.backend.lowering import Environment, stack
from eqdsl.base.arrays import Array
from eqdsl.base.diagnostics import EqdslError, Span
from eqdsl.compiler.case import Case
from eqdsl.ir.families import Family
from eqdsl.ir.model import HORIZON, TERMINAL, TIME, Kind, Origin
from eqdsl.solve.nonlinear import initialization
from eqdsl.solve.settings import Settings
from eqdsl.solve.steady.start import find_start
from eqdsl.solve.symbolic.open_case import Symbolic, for_a_run
from eqdsl.structure.sorting.discrete import conditions_of
from eqdsl.structure.symbols import Role, Symbols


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


def dae(case: Case, parameters: Array, outputs: Array) -> Dae:
    compiled, settings = case.compiled, Settings(intervals=1).resolved(case.flat)
    system, symbols, problem = compiled.system, compiled.symbols, compiled.system.running
    x, z, u, d = (
        system.selection.states,
        problem.blt.tears,
        case.inputs,
        np.append(problem.discretes, system.initial_parameters),
    )
    kernels = _kernels(case, np.asarray(outputs, int).ravel())
    needed = [*for_a_run(case), *(kernel.reads for kernel in kernels.values()), x, z, u, d, [TIME]]
    symbolic = Symbolic(
        case, parameters, initialization.blank(case, symbols, settings.start_time, settings.length), needed
    )
    layout, instant = symbolic.layout, symbolic.instant(compiled.running)
    _refuse_unrepresented(layout.symbols, symbols)
    parts = {"t": np.array([TIME]), "x": x, "z": z, "p": symbolic.parameters, "u": u, "d": d}

    def function(name: str, kind: Any, takes: str, gives: list[str], body: Callable[[Any], list[Any]]) -> ca.Function:
        given = {key: kind.sym(key, len(parts[key])) for key in takes}
        vector = symbolic.vector(given["p"])
        for key in takes.replace("p", ""):
            vector = layout.put(vector, parts[key], given[key])
        return ca.Function(name, list(given.values()), body(vector), list(takes), gives)

    def explicit(name: str, *gives: str) -> ca.Function:
        return function(name, ca.SX, "txzpud", list(gives), lambda vector: layout.call(kernels[name], vector))

    def after_event(vector: ca.MX) -> list[ca.MX]:
        vector = instant.settle(instant.recall(vector))
        return [layout.get(vector, some) for some in (x, z, d)]

    values = symbolic.blank.copy()
    find_start(case, values)
    named = {key: [_quantity(symbols, symbol, values) for symbol in parts[key].tolist()] for key in "xzud"}
    with quiet():
        return Dae(
            states=named["x"],
            algebraics=named["z"],
            inputs=named["u"],
            discretes=named["d"],
            equations=explicit("equations", "ode", "alg"),
            outputs=explicit("outputs", "y"),
            guards=explicit("guards", "g"),
            guard_spans=[symbols.span(s) for family in problem.relations for s in family.targets.tolist()],
            next_time=explicit("next_time", "next_time"),
            checks=explicit("checks", "holds"),
            check_origins=[symbols.origin(i) for family in system.checks for i in family.origins.tolist()],
            initialize=function(
                "initialize", ca.MX, "tpu", ["x", "z", "d"], lambda v: after_event(symbolic.initialise(v))
            ),
            solve=function(
                "solve",
                ca.MX,
                "txzpud",
                ["z_solved"],
                lambda v: [layout.get(instant.solve(instant.recall(v)), z)],
            ),
            event=function("event", ca.MX, "txzpud", ["x_after", "z_after", "d_after"], after_event),
        )


def _kernels(case: Case, outputs: Array) -> dict[str, Kernel]:
    compiled = case.compiled
    system, problem = compiled.system, compiled.system.running
    rates, residuals = compiled.symbols.der[system.selection.states], problem.blt.residuals

    def kernel(families: list[Family], more: Array, body: Callable[[Environment], list[ca.SX]]) -> Kernel:
        env = Environment(compiled.symbols, compiled.assignments, [more, *(family.symbols for family in families)])
        return Kernel("kernel", env.reads, env.open(), body(env))

    def next_time(env: Environment) -> list[ca.SX]:
        time = zero_crossings.next_time(problem, env)
        return [ca.if_else(time < zero_crossings.NEVER, time, np.inf)]

    conditions, none = conditions_of(system.checks), rates[:0]
    return {
        "equations": kernel(residuals, rates, lambda env: [env[rates], env.values(residuals)]),
        "outputs": compiled.outputs(outputs),
        "guards": kernel(problem.relations, none, lambda env: [stack([zero_crossings.crossings(problem, env).guards])]),
        "next_time": kernel(problem.timed_relations, np.array([HORIZON, problem.next_knot]), next_time),
        "checks": kernel(conditions, none, lambda env: [env.values(conditions)]),
    }


def _refuse_unrepresented(used: Array, symbols: Symbols) -> None:
    for symbol in used[(symbols.kind[used] == Kind.INPUT) & (symbols.role[used] == Role.DER)][:1].tolist():
        remedy = "make its rate the input, and integrate that in the model"
        raise EqdslError(
            f"the model needs {symbols.name(symbol)}, the derivative of an input",
            symbols.span(symbol),
            remedy,
        )
    if TERMINAL in used:
        raise EqdslError("terminal() has no meaning outside a simulation", symbols.flat.span, "remove it")


def _quantity(symbols: Symbols, symbol: int, values: Array) -> Quantity:
    variable, role = symbols.variable(symbol), symbols.role[symbol]
    nominal, first = symbols.nominals(values, np.array([symbol]))[0], abs(values[symbol])
    scale = float(nominal if nominal > 0 else first if 1e-9 < first < 1 and symbols.der[symbol] >= 0 else 1)
    if role == Role.DECLARED and "hidden" not in variable.flags:
        return Quantity(symbols.name(symbol), variable.unit, variable.description, scale, symbol)
    if role in (Role.DER, Role.FREE) and "hidden" not in variable.flags:
        return Quantity(symbols.name(symbol), variable.unit * int(role == Role.FREE), "", scale, -1)
    return Quantity(f"_internal{symbol}", "", symbols.name(symbol) if role != Role.HELPER else "", scale, -1)

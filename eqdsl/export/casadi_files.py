"""The casadi format: serialised functions, and a manifest that says what their vectors hold."""

from __future__ import annotations

import json
import math
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import casadi as ca
import numpy as np

from eqdsl.backend.kernel import quiet
from eqdsl.base.arrays import SymbolIds, Values, join
from eqdsl.base.diagnostics import EqdslError, warn
from eqdsl.compiler.case import Case
from eqdsl.export.contents import Contents, place, quantity
from eqdsl.io.files import atomic_folder
from eqdsl.solve.settings import Settings
from eqdsl.solve.symbolic.dae import Dae, dae
from eqdsl.solve.symbolic.steady import steady_function
from eqdsl.solve.symbolic.trajectory import trajectory_function

FORMAT = 1
MANIFEST = "manifest.json"
OPTIONAL = ("guards", "event", "checks", "control", "steady")

Functions = dict[str, ca.Function]


def write(case: Case, folder: Path, settings: Settings, select: Sequence[str] | None, steady: bool) -> list[Path]:
    _, outputs = case.flat.select(select)
    contents = Contents.of(case, outputs, settings)
    system = dae(case, contents.parameters, outputs)
    functions = _dae_functions(system) | _solutions(contents, steady)
    manifest = Manifest(contents, system, functions).as_json()
    _warn_if_undefined(contents, functions["simulate"])
    stale = _earlier_functions(folder) - set(functions)
    with atomic_folder(folder) as staging:
        for name, function in functions.items():
            function.save(str(staging / f"{name}.casadi"))
        (staging / MANIFEST).write_text(json.dumps(manifest, indent=1, allow_nan=False) + "\n")
    for name in stale:
        with suppress(OSError):
            (folder / f"{name}.casadi").unlink()
    _warn_of_events(case, system)
    return [folder / f"{name}.casadi" for name in functions] + [folder / MANIFEST]


class Arguments:
    """Symbols for the exported arguments. The DAE has none for discrete values, so those follow the states in x."""

    def __init__(self, system: Dae, kind: type) -> None:
        states = len(system.states)
        sizes = {
            "t": 1,
            "x": states + len(system.discretes),
            "z": len(system.algebraics),
            "p": system.equations.numel_in(3),
            "u": len(system.inputs),
        }
        self.named = {name: kind.sym(name, size) for name, size in sizes.items()}  # type: ignore[attr-defined]
        t, x, z, p, u = self.named.values()
        continuous, discrete = ca.vertsplit(x, [0, states, sizes["x"]])
        self.of_dae = [t, continuous, z, p, u, discrete]
        self.of_start = [t, p, u]

    def function(self, name: str, takes: str = "txzpu", **results: Any) -> ca.Function:
        columns = [ca.densify(ca.vec(result)) for result in results.values()]
        return ca.Function(name, [self.named[key] for key in takes], columns, list(takes), list(results))


def _dae_functions(system: Dae) -> Functions:
    scalar = Arguments(system, ca.SX)
    ode, alg = system.equations(*scalar.of_dae)
    ode = ca.vertcat(ode, ca.SX(len(system.discretes), 1))
    made = [scalar.function("dae", ode=ode, alg=alg, y=system.outputs(*scalar.of_dae))]
    if system.check_origins:
        made.append(scalar.function("checks", holds=system.checks(*scalar.of_dae)))
    if system.discretes:
        next_time = system.next_time(*scalar.of_dae)
        made.append(scalar.function("guards", g=system.guards(*scalar.of_dae), next_time=next_time))

    graph = Arguments(system, ca.MX)
    x, z, d = system.initialize(*graph.of_start)
    made.append(graph.function("initialize", "tpu", x0=ca.vertcat(x, d), z0=z))
    if system.discretes:
        x, z, d = system.event(*graph.of_dae)
        made.append(graph.function("event", x0=ca.vertcat(x, d), z0=z))
    return {function.name(): function for function in made}


def _solutions(contents: Contents, steady: bool) -> Functions:
    arguments = (contents.case, contents.parameters, contents.outputs)
    made = {"simulate": trajectory_function(*arguments, contents.settings)}
    if len(contents.case.inputs) and contents.settings.signals is None:
        made["control"] = trajectory_function(*arguments, contents.settings, controls=True)
    if steady:
        made["steady"] = steady_function(*arguments)
    return made


def _warn_if_undefined(contents: Contents, simulate: ca.Function) -> None:
    with suppress(RuntimeError), quiet():
        if simulate(contents.values[contents.parameters]).is_regular():
            return
    remedy = "run 'eqdsl simulate' to see why, or export with an earlier stop time"
    warn("simulate.casadi fails for the exported parameter values", contents.case.flat.span, remedy)


def _warn_of_events(case: Case, system: Dae) -> None:
    has_relations = len(case.compiled.system.running.relation_symbols) > 0
    if has_relations or (case.flat.has_events and len(case.inputs)):
        message = f"{case.flat.name} has events, so dae.casadi holds only from one to the next"
        remedy = "simulate.casadi includes them; with a solver of your own, use guards.casadi and event.casadi"
        warn(message, next(iter(system.guard_spans), None), remedy)


class Manifest:
    def __init__(self, contents: Contents, system: Dae, functions: Functions) -> None:
        self.contents = contents
        self.system = system
        self.functions = functions
        self.case = contents.case
        self._limits = {name: self.case.attribute(name) for name in ("min", "max")}

    def as_json(self) -> dict[str, Any]:
        contents = self.contents
        case = self.case
        states, algebraics = self._unknowns()
        checks = self.system.check_origins
        return {
            "format": FORMAT,
            "model": case.flat.name,
            "description": case.flat.description,
            "casadi": ca.__version__,
            "functions": {
                name: {"file": f"{name}.casadi", "inputs": function.name_in(), "outputs": function.name_out()}
                for name, function in self.functions.items()
            },
            "parameters": self._entries(contents.parameters, value=contents.values[contents.parameters]),
            "inputs": self._entries(case.inputs, value=contents.values[case.inputs]),
            "states": states,
            "algebraics": algebraics,
            "outputs": self._entries(contents.outputs),
            "guards": [{"place": place(span), "condition": span.text} for span in self.system.guard_spans],
            "checks": [{"place": place(at.span), "level": str(at.role), "message": at.filled([])} for at in checks],
            "time": np.asarray(contents.settings.times, float).tolist(),
        }

    def _unknowns(self) -> tuple[list[dict[str, Any]], list[dict[str, Any]]]:
        contents = self.contents
        flat = self.case.flat
        given = contents.values[contents.parameters], contents.values[self.case.inputs]
        x, z = (start.full().ravel() for start in self.functions["initialize"](contents.settings.start_time, *given))
        if not np.isfinite([*x, *z]).all():
            remedy = "run 'eqdsl simulate' to see which equations fail"
            raise EqdslError(f"the initial equations of {flat.name} have no solution", flat.span, remedy)
        analysed = self.case.compiled.system
        count = len(analysed.selection.states)
        held = join([analysed.running.discretes, analysed.initial_parameters])
        sizes = np.append(contents.state_sizes, contents.nominals(held))
        states = self._entries(join([analysed.selection.states, held]), value=x, nominal=sizes)
        for position, state in enumerate(states):
            state["discrete"] = position >= count
        tears = analysed.running.blt.tears
        return states, self._entries(tears, value=z, nominal=contents.nominals(tears))

    def _entries(self, symbols: SymbolIds, **columns: Values) -> list[dict[str, Any]]:
        entries = []
        for position, symbol in enumerate(symbols.tolist()):
            named = quantity(self.contents.symbols, symbol)
            entry: dict[str, Any] = {"name": named.name, "unit": named.unit, "description": named.description}
            for key, column in columns.items():
                # JSON has no infinity, so the largest float stands for it.
                entry[key] = float(np.nan_to_num(column[position], nan=math.nan))
            for key, limits in self._limits.items():
                if named.variable and math.isfinite(limits[symbol]):
                    entry[key] = float(limits[symbol])
            entries.append(entry)
        return entries


def _earlier_functions(folder: Path) -> set[str]:
    """Optional functions of an earlier export here. Left behind, they would not fit the new manifest."""
    try:
        return set(json.loads((folder / MANIFEST).read_text())["functions"]) & set(OPTIONAL)
    except (OSError, ValueError, KeyError, TypeError):
        return set()

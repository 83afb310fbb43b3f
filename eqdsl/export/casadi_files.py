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
from eqdsl.base.arrays import Array
from eqdsl.base.diagnostics import EqdslError, warn
from eqdsl.compiler.case import Case
from eqdsl.export.contents import Contents, message, place
from eqdsl.io.files import atomic_folder
from eqdsl.solve.symbolic.functions import Dae, Quantity, steady_function, trajectory_function
from eqdsl.solve.transient.simulate import Settings

FORMAT = 1
MANIFEST = "manifest.json"
ARGUMENTS = ["t", "x", "z", "p", "u"]
OPTIONAL = ("guards", "event", "checks", "control", "steady")


def write(case: Case, folder: Path, settings: Settings, select: Sequence[str] | None, steady: bool) -> list[Path]:
    outputs = case.flat.select(select)[1]
    contents = Contents.of(case, outputs, settings)
    functions = _dae_functions(contents.dae) | _solutions(contents, outputs, settings, steady)
    manifest = _manifest(contents, functions, settings)
    _warn_if_undefined(contents, functions["simulate"])
    stale = _earlier_functions(folder) - set(functions)
    with atomic_folder(folder) as staging:
        for name, function in functions.items():
            function.save(str(staging / f"{name}.casadi"))
        (staging / MANIFEST).write_text(json.dumps(manifest, indent=1, allow_nan=False) + "\n")
    for name in stale:
        with suppress(OSError):
            (folder / f"{name}.casadi").unlink()
    if len(case.compiled.system.running.relation_symbols) or (case.flat.has_events and len(contents.u)):
        warn(
            f"{case.flat.name} has events, so dae.casadi holds only from one to the next",
            next(iter(contents.dae.guard_spans), None),
            "simulate.casadi includes them; with a solver of your own, use guards.casadi and event.casadi",
        )
    return [folder / f"{name}.casadi" for name in functions] + [folder / MANIFEST]


def _dae_functions(dae: Dae) -> dict[str, ca.Function]:
    """The DAE has no argument for discrete values, so they follow the states, with zero derivative."""
    states, discretes = len(dae.states), len(dae.discretes)

    def symbols(kind: Any) -> tuple[list[Any], list[Any]]:
        sizes = (1, states + discretes, len(dae.algebraics), dae.equations.numel_in(3), len(dae.inputs))
        t, x, z, p, u = outer = [kind.sym(name, size) for name, size in zip(ARGUMENTS, sizes, strict=True)]
        continuous, discrete = ca.vertsplit(x, [0, states, states + discretes])
        return outer, [t, continuous, z, p, u, discrete]

    def function(name: str, inputs: list[Any], **outputs: Any) -> ca.Function:
        results = [ca.densify(ca.vec(output)) for output in outputs.values()]
        names = ARGUMENTS if len(inputs) == len(ARGUMENTS) else ["t", "p", "u"]
        return ca.Function(name, inputs, results, names, list(outputs))

    outer, inner = symbols(ca.SX)
    ode, alg = dae.equations(*inner)
    made = [function("dae", outer, ode=ca.vertcat(ode, ca.SX(discretes, 1)), alg=alg, y=dae.outputs(*inner))]
    if dae.check_origins:
        made.append(function("checks", outer, holds=dae.checks(*inner)))
    if discretes:
        made.append(function("guards", outer, g=dae.guards(*inner), next_time=dae.next_time(*inner)))
    outer, inner = symbols(ca.MX)
    start = [outer[0], *outer[3:]]
    x, z, d = dae.initialize(*start)
    made.append(function("initialize", start, x0=ca.vertcat(x, d), z0=z))
    if discretes:
        x, z, d = dae.event(*inner)
        made.append(function("event", outer, x0=ca.vertcat(x, d), z0=z))
    return {f.name(): f for f in made}


def _solutions(contents: Contents, outputs: Array, settings: Settings, steady: bool) -> dict[str, ca.Function]:
    case, tunable = contents.case, contents.case.tunable()
    made = {"simulate": trajectory_function(case, tunable, outputs, settings)}
    if len(contents.u) and settings.signals is None:
        made["control"] = trajectory_function(case, tunable, outputs, settings, controls=True)
    if steady:
        made["steady"] = steady_function(case, tunable, outputs)
    return made


def _warn_if_undefined(contents: Contents, simulate: ca.Function) -> None:
    with suppress(RuntimeError), quiet():
        if simulate(contents.p).is_regular():
            return
    warn(
        "simulate.casadi fails for the exported parameter values",
        contents.case.flat.span,
        "run 'eqdsl simulate' to see why, or export with an earlier stop time",
    )


def _manifest(contents: Contents, functions: dict[str, ca.Function], settings: Settings) -> dict[str, Any]:
    case, dae = contents.case, contents.dae
    x, z = (v.full().ravel() for v in functions["initialize"](settings.start_time, contents.p, contents.u))
    if not np.isfinite([*x, *z]).all():
        remedy = "run 'eqdsl simulate' to see which equations fail"
        raise EqdslError(f"the initial equations of {case.flat.name} have no solution", case.flat.span, remedy)
    limits = {name: case.attribute(name) for name in ("min", "max")}

    def entry(quantity: Quantity, **numbers: float) -> dict[str, Any]:
        if quantity.symbol >= 0:
            numbers |= {k: v[quantity.symbol] for k, v in limits.items() if math.isfinite(v[quantity.symbol])}
        text = {"name": quantity.name, "unit": quantity.unit, "description": quantity.description}
        return text | {key: _number(number) for key, number in numbers.items()}

    def unknowns(quantities: list[Quantity], values: Array) -> list[dict[str, Any]]:
        return [entry(q, value=value, nominal=q.scale) for q, value in zip(quantities, values, strict=True)]

    states = unknowns(dae.states + dae.discretes, x)
    return {
        "format": FORMAT,
        "model": case.flat.name,
        "description": case.flat.description,
        "casadi": ca.__version__,
        "functions": {
            name: {"file": f"{name}.casadi", "inputs": f.name_in(), "outputs": f.name_out()}
            for name, f in functions.items()
        },
        "parameters": [entry(q, value=value) for q, value in zip(contents.parameters, contents.p, strict=True)],
        "inputs": [entry(q, value=value) for q, value in zip(dae.inputs, contents.u, strict=True)],
        "states": [state | {"discrete": i >= len(dae.states)} for i, state in enumerate(states)],
        "algebraics": unknowns(dae.algebraics, z),
        "outputs": [entry(quantity) for quantity in contents.outputs],
        "guards": [{"place": place(span), "condition": span.text if span else ""} for span in dae.guard_spans],
        "checks": [{"place": place(o.span), "level": o.role, "message": message(o)} for o in dae.check_origins],
        "time": np.asarray(settings.times, float).tolist(),
    }


def _number(value: float) -> float:
    """JSON has no infinity, so the largest float stands for it."""
    return float(np.nan_to_num(value, nan=math.nan))


def _earlier_functions(folder: Path) -> set[str]:
    """Optional functions of an earlier export here. Left behind, they would not fit the new manifest."""
    try:
        return set(json.loads((folder / MANIFEST).read_text())["functions"]) & set(OPTIONAL)
    except (OSError, ValueError, KeyError, TypeError):
        return set()

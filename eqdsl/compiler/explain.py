"""What the compiler made of a model."""

from __future__ import annotations

import warnings
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from eqdsl.base.arrays import partition
from eqdsl.base.diagnostics import EqdslError, EqdslWarning, Span
from eqdsl.compiler.case import Case
from eqdsl.solve.nonlinear import initialization
from eqdsl.solve.settings import Settings
from eqdsl.structure.singular import plainest_first, spans
from eqdsl.structure.symbols import Role
from eqdsl.structure.system import System


class Differentiated(NamedTuple):
    span: Span | None
    times: int
    reason: str
    count: int  # type: ignore[assignment]  # of scalar equations


class Loop(NamedTuple):
    variables: list[str]
    iterated: list[str]
    spans: list[Span]
    linear: bool


@dataclass(frozen=True)
class Explanation:
    equations: int
    index: int
    states: list[str]  # one for each degree of freedom
    dynamic_states: list[str]  # all of these are integrated, and kept on their constraints
    differentiated: list[Differentiated]
    loops: list[Loop]
    assumed: list[tuple[str, float]]
    events: list[Span]


def explain(case: Case) -> Explanation:
    """Raises if the conditions at the start contradict each other."""
    system, settings = case.compiled.system, Settings(intervals=1).resolved(case.flat)
    symbols, selection = system.symbols, system.selection
    values = initialization.blank(case, symbols, settings.start_time, settings.length)
    if system.initial.surplus:
        try:
            initialization.initialise(case, values)
        except initialization.Conflict:
            raise
        except EqdslError as error:  # the model may still be fine with its real inputs
            warnings.warn(EqdslWarning(replace(error.diagnostics[0], severity="warning")), stacklevel=2)
    return Explanation(
        equations=case.flat.equation_count,
        index=system.reduction.index,
        states=symbols.names(selection.independent),
        dynamic_states=symbols.names(selection.projected),
        differentiated=_differentiated(system),
        loops=_loops(system),
        assumed=initialization.assumed_starts(case, values),
        events=list(dict.fromkeys(map(symbols.span, system.running.relation_symbols.tolist()))),
    )


def _differentiated(system: System) -> list[Differentiated]:
    symbols, reduction = system.symbols, system.reduction
    numbers, found = np.flatnonzero(reduction.times), []
    for rows in partition(np.column_stack([reduction.origins[numbers], reduction.times[numbers]])):
        origin, times = reduction.origins[numbers[rows[0]]], int(reduction.times[numbers[rows[0]]])
        tied = next(step.tied for step in reduction.rounds if origin in step.origins)
        own = [g.symbols[reduction.origins[g.origins] == origin].ravel() for g in reduction.versions[0]]
        direct = np.intersect1d(np.concatenate(own), tied)
        names = symbols.listing(plainest_first(symbols, direct if len(direct) else tied), 5)
        reason = f"it constrains {names}, which cannot all be free states"
        if len(direct) == 1 or len(tied) == 1:
            reason = f"it constrains {names}, whose derivative is needed"
        if not len(direct):
            reason = f"it is part of a constraint on {names}"
        found.append(Differentiated(symbols.origin(origin).span, times, reason, len(rows)))
    return found


def _loops(system: System) -> list[Loop]:
    symbols, blt, loops = system.symbols, system.running.blt, []
    is_tear = symbols.mask(blt.tears)
    for rows in partition(blt.loops[:, 0]):
        number, unknowns, origins = blt.loops[rows].T
        unknowns = np.sort(unknowns[symbols.role[unknowns] != Role.HELPER])
        names = [symbols.names(some) for some in (unknowns, unknowns[is_tear[unknowns]])]
        loops.append(Loop(names[0], names[1], spans(symbols, origins), number[0] not in blt.nonlinear))
    return loops

"""What every study that differentiates a simulation needs."""

from __future__ import annotations

from dataclasses import replace

from eqdsl.base.arrays import SymbolIds
from eqdsl.base.diagnostics import warn
from eqdsl.base.quantities import number
from eqdsl.compiler.case import Case
from eqdsl.ir.model import FlatModel
from eqdsl.results.simulation import Simulation
from eqdsl.solve.settings import Settings
from eqdsl.solve.symbolic.evidence import MAKE_EVENT, MOVING_JUMP, moving_jump

RTOL = 1e-8  # a search needs smooth values


def precise(case: Case, settings: Settings) -> Settings:
    """The settings, filled in, for CasADi and with a tight tolerance unless one was asked for."""
    if settings.rtol is None:
        settings = replace(settings, rtol=min(RTOL, case.flat.experiment.get("Tolerance", RTOL)))
    if settings.solver == "native":
        settings = replace(settings, solver=None)
    return settings.resolved(case.flat)


def warn_if_simultaneous(flat: FlatModel, simulation: Simulation) -> None:
    if not simulation.simultaneous:
        return
    time = simulation.simultaneous[0]
    spans = [span for event in simulation.events if event.time == time for span in event.spans]
    warn(
        f"two events coincide at {number(time)} s, so derivatives after that time may be wrong",
        spans[0] if spans else flat.span,
        "move one of them a little, or check the result by changing the parameter",
    )


def warn_if_jump_moves(simulation: Simulation, parameters: SymbolIds) -> None:
    span = moving_jump(simulation.run, parameters)
    if span:
        warn(MOVING_JUMP, span, MAKE_EVENT)

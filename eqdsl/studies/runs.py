"""What every study that differentiates a simulation needs."""

from __future__ import annotations

from dataclasses import replace

from eqdsl.base.diagnostics import warn
from eqdsl.base.quantities import number
from eqdsl.compiler.case import Case
from eqdsl.ir.model import FlatModel
from eqdsl.results.simulation import Result
from eqdsl.solve.transient.simulate import Settings

RTOL = 1e-8  # a derivative is less accurate than its value, and a search needs smooth values


def precise(case: Case, settings: Settings) -> Settings:
    """The settings, filled in, with a tight tolerance unless one was asked for."""
    if settings.rtol is None:
        settings = replace(settings, rtol=min(RTOL, case.flat.experiment.get("Tolerance", RTOL)))
    return settings.resolved(case.flat)


def warn_if_simultaneous(flat: FlatModel, run: Result) -> None:
    for time in run.simultaneous[:1]:
        spans = [span for event in run.events if event.time == time for span in event.spans]
        warn(
            f"two events coincide at {number(time)} s, so derivatives after that time may be wrong",
            spans[0] if spans else flat.span,
            "move one of them a little, or check the result by changing the parameter",
        )

"""What an integration hands back, whether CasADi or compiled C did it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from enum import Enum, auto
from typing import NamedTuple

from eqdsl.backend.event_policy import CROWD
from eqdsl.base.arrays import SymbolIds, Values
from eqdsl.base.diagnostics import EqdslError
from eqdsl.results.dense import DenseTrajectory
from eqdsl.results.trajectory import Trajectory
from eqdsl.structure.symbols import Symbols

Consume = Callable[[DenseTrajectory], bool | None]  # takes the next piece, and says whether a check has failed
Progress = Callable[[float], None]  # takes the share of the run that is done

ACCUMULATE = "give the model a state of rest, such as a mode in which it sticks, or stop before this time"
CHATTER = "add hysteresis, or replace the switch by a smooth function such as tanh"


class EventRecord(NamedTuple):
    time: float
    before: Values  # of the stored symbols
    after: Values
    causes: SymbolIds  # the relations that changed
    is_coincidence: bool = False  # unrelated conditions came true together


class Ending(Enum):
    COMPLETE = auto()
    CHECK = auto()  # an assert failed, or terminate() was called
    STUCK = auto()  # the steps became too short
    STEP_LIMIT = auto()
    ERROR = auto()  # the outcome holds it
    INTERRUPTED = auto()


@dataclass(eq=False)
class Outcome:
    ending: Ending
    events: list[EventRecord] = field(default_factory=list)
    error: EqdslError | None = None
    # The output times that were reached, and then the last instant if the run ended early. Without the events.
    # It is needed only if nobody asked for the pieces of the solution.
    outputs: Trajectory | None = None


class PileUp(EqdslError):
    """Infinitely many events would follow. The solution is worth nothing after `time`."""

    time: float


def accumulation_error(symbols: Symbols, relation: int, time: float) -> PileUp:
    return _pile_up(symbols, relation, time, "accumulate", "comes true ever sooner", ACCUMULATE)


def chatter_error(symbols: Symbols, relation: int, time: float) -> PileUp:
    return _pile_up(symbols, relation, time, "chatter", "switches back as soon as it has switched", CHATTER)


def crowd_error(symbols: Symbols, relation: int, time: float, duration: float) -> PileUp:
    fault = f"has switched {CROWD} times in {duration:.3g} s"
    return _pile_up(symbols, relation, time, "accumulate or chatter", fault, CHATTER)


def _pile_up(symbols: Symbols, relation: int, time: float, verb: str, fault: str, remedy: str) -> PileUp:
    span = symbols.span(relation)
    error = PileUp(f"events {verb} at t = {time:.6g} s: the condition '{span.text}' {fault}", span, remedy)
    error.time = time
    return error

"""What every format is written from: the DAE, and the names and values of its vectors."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace
from pathlib import Path

from eqdsl.base.arrays import Array
from eqdsl.base.diagnostics import Span
from eqdsl.compiler.case import Case
from eqdsl.ir.model import FlatModel, Origin
from eqdsl.solve.nonlinear.initialization import warn_of_open_inputs
from eqdsl.solve.symbolic.functions import Dae, Quantity, dae
from eqdsl.solve.transient.run import integrate
from eqdsl.solve.transient.simulate import Settings


@dataclass(frozen=True)
class Contents:
    case: Case
    dae: Dae
    settings: Settings
    parameters: list[Quantity]
    outputs: list[Quantity]
    p: Array
    u: Array

    @classmethod
    def of(cls, case: Case, outputs: Array, settings: Settings) -> Contents:
        """Simulates once, so that a state without a nominal value is scaled as in eqdsl's own run."""
        flat, tunable = case.flat, case.tunable()
        system = dae(case, tunable, outputs)
        run, segment = integrate(case, settings)
        if isinstance(segment.stop, KeyboardInterrupt):
            raise segment.stop
        warn_of_open_inputs(case, run.values, settings.signals.symbols if settings.signals else case.inputs[:0])
        states = [
            state._replace(scale=float(size)) for state, size in zip(system.states, run.scales.states, strict=False)
        ]
        names = quantities(flat, tunable), quantities(flat, outputs)
        values = case.values[tunable], run.values[case.inputs]
        return cls(case, replace(system, states=states), settings, *names, *values)


def quantities(flat: FlatModel, symbols: Iterable[int]) -> list[Quantity]:
    declared = ((int(symbol), flat.variable(symbol)) for symbol in symbols)
    return [Quantity(flat.name_of(s), v.unit, v.description, 1.0, s) for s, v in declared]


def place(span: Span | None) -> str:
    """FILE:LINE:COLUMN without the folder, which means nothing where the export runs."""
    return f"{Path(span.source.path).name}:{span.line}:{span.column}" if span else ""


def message(origin: Origin) -> str:
    """The text of an assert or terminate, with dots where it would show a value."""
    return origin.message.replace("\0", "...")

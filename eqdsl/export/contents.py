"""What every format is written from: a case, its solved start, and the names and sizes of its quantities."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from eqdsl.base.arrays import SymbolIds, Values
from eqdsl.base.diagnostics import Span
from eqdsl.compiler.case import Case
from eqdsl.ir.model import Flag, Variable
from eqdsl.solve.nonlinear.initialization import blank, warn_of_open_inputs
from eqdsl.solve.settings import Settings
from eqdsl.solve.steady.start import find_start
from eqdsl.solve.transient.run import Run
from eqdsl.solve.transient.simulate import pilot
from eqdsl.structure.symbols import Role, Symbols

# What a symbol that the compiler made is, by its role. docs/export.md lists these names.
MEANINGS = {
    Role.DER: "The derivative of {}",
    Role.FREE: "{} as it is integrated, before it is put back on its constraints",
    Role.CONSERVED: "The conserved quantity that is integrated in place of {}",
    Role.HELD: "The value of {} at the last event",
}


class Quantity(NamedTuple):
    name: str
    unit: str
    description: str
    variable: Variable | None  # None if the compiler made it


@dataclass(frozen=True, eq=False)
class Contents:
    case: Case
    settings: Settings
    parameters: SymbolIds  # the tunable ones
    outputs: SymbolIds
    values: Values  # by symbol: the solution of the initial equations
    state_sizes: Values

    @classmethod
    def of(cls, case: Case, outputs: SymbolIds, settings: Settings) -> Contents:
        """Where they are in doubt, a simulation finds the states' sizes and the tolerance, as in eqdsl's own run."""
        run = Run(case, settings)
        if run.scales.may_shrink(np.abs(run.values[run.dae.states])) or run.steep_capacities:
            run = pilot(case, settings)
        values = blank(case, case.compiled.symbols, settings.start_time, settings.length)
        values[case.inputs] = run.values[case.inputs]
        find_start(case, values)
        driven = settings.signals.symbols if settings.signals else np.empty(0, int)
        warn_of_open_inputs(case, values, driven)
        return cls(case, run.settings, case.tunable(), outputs, values, run.state_sizes)

    @property
    def symbols(self) -> Symbols:
        return self.case.compiled.symbols

    def nominals(self, symbols: SymbolIds) -> Values:
        """1 where none is given."""
        return np.nan_to_num(self.symbols.nominals(self.values, symbols), nan=1)

    def quantities(self, symbols: Iterable[int]) -> list[Quantity]:
        return [quantity(self.symbols, int(symbol)) for symbol in symbols]


def quantity(symbols: Symbols, symbol: int) -> Quantity:
    role = Role(symbols.role[symbol])
    variable = symbols.variable(symbol)
    is_visible = Flag.HIDDEN not in variable.flags
    if role == Role.DECLARED and is_visible:
        return Quantity(symbols.flat.name_of(symbol), variable.unit, variable.description, variable)
    if role in MEANINGS and is_visible:
        meaning = MEANINGS[role].format(symbols.name(symbols.source[symbol]))
        return Quantity(symbols.name(symbol), variable.unit if role == Role.FREE else "", meaning, None)
    return Quantity(f"_internal{symbol}", "", "" if role == Role.HELPER else symbols.name(symbol), None)


def place(span: Span | None) -> str:
    """FILE:LINE:COLUMN without the folder, which means nothing where the export runs."""
    if span is None:
        return ""
    return f"{Path(span.source.path).name}:{span.line}:{span.column}"

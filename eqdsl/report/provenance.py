"""How a result came about, which its report tells."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

from eqdsl.base.diagnostics import Diagnostic

if TYPE_CHECKING:
    from eqdsl.base.arrays import Values
    from eqdsl.ir.model import FlatModel


class Provenance(NamedTuple):
    flat: FlatModel
    values: Values  # of the parameters, by symbol
    command: str  # the command line, or the call in Python
    diagnostics: Sequence[Diagnostic]

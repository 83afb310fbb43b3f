"""More conditions at the start than freedoms are fine, as long as they agree. This explains those that do not."""

from __future__ import annotations

import numpy as np

from eqdsl.base.arrays import Values
from eqdsl.base.diagnostics import EqdslError, note
from eqdsl.ir.families import Family
from eqdsl.structure.singular import equation_notes, singular_error
from eqdsl.structure.sorting.blt import compute, upstream
from eqdsl.structure.system import System

RELATIVE_AGREEMENT = 1e-8  # beside the largest value in the condition
ABSOLUTE_AGREEMENT = 1e-12


class Conflict(EqdslError):
    """The conditions at the start contradict each other."""


def refuse_conflicts(system: System, values: Values) -> None:
    """Tests the conditions that were left out of the initial problem. It computes their variables into `values`."""
    redundant = system.initial.redundant
    needed, _ = upstream(system.initial.blt.assignments, (family.symbols for family in redundant), len(values))
    compute(needed, values)
    first_position = 0
    for family in redundant:
        sizes = np.abs(values[family.symbols]).max(axis=1, initial=0)
        agrees = np.abs(family.evaluate(values)) <= RELATIVE_AGREEMENT * sizes + ABSOLUTE_AGREEMENT
        broken = np.flatnonzero(~agrees)
        if len(broken):
            raise _conflict(system, family.take(broken[:1]), first_position + int(broken[0]), values)
        first_position += len(family)


def _conflict(system: System, condition: Family, position: int, values: Values) -> Conflict:
    """`position` is that of the condition among the redundant. A negative origin is that of a fixed start value."""
    symbols = system.symbols
    origin = int(condition.origins[0])
    span = symbols.origin(origin).span
    miss = condition.evaluate(values)[0]
    message = f"this condition at the start contradicts the others, by {abs(miss):.6g}"
    if origin < 0:
        holders = condition.symbols[0, 1:]
        wanted = values[holders[0]] if len(holders) else 0
        message = f"'{symbols.name(~origin)}' is fixed to start at {wanted:.9g}, but must be {wanted + miss:.9g}"

    rivals = system.initial.competing_origins(position)
    fixed_rivals = np.unique(~rivals[rivals < 0])
    rounds = system.reduction.rounds
    if len(fixed_rivals):
        message = f"conflicting start values: {message} given the fixed start of {symbols.listing(fixed_rivals)}"
    elif origin < 0 and rounds and np.isin(rounds[0].origins, rivals).all():
        # No freedom is left to the variable at all, which is more likely a slip in the equations.
        (found,) = singular_error(
            symbols, rounds[0].origins, rounds[0].overdetermined, rounds[0].underdetermined
        ).diagnostics
        return Conflict(found.message, found.span, found.remedy, [*found.notes, note(f"as written, {message}", span)])
    remedy = "drop fixed = true from one of them, or remove an initial equation"
    return Conflict(message, span, remedy, equation_notes(symbols, rivals, "this takes part"))

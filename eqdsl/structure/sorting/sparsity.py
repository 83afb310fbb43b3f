"""Chooses the intermediate variables that a Jacobian should keep as unknowns, so that it stays sparse.

Substituting an assignment into its users is one step of Gaussian elimination. If the variable depends on `p`
unknowns, and `q` rows depend on it, that step fills `p*q` entries of the Jacobian. Keeping the variable as an
unknown with a row of its own costs only `p + q`. This is the count of H. M. Markowitz, "The elimination form of
the inverse and its application to linear programming", Management Science 3 (1957).

The mean of N states, used by all of them, would fill N^2 entries, so it is kept. Along a pipe, each cell's outlet
depends on all the cells upstream, and an outlet is kept whenever enough of them have come together.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from eqdsl.base.arrays import Mask, SymbolIds, Values, join
from eqdsl.ir.families import Family, merge

# One more unknown also has to be scaled, controlled and stored, so it must save several times its own entries.
MIN_SAVING = 8
# Beyond this many rows their number does not change the choice.
MAX_COUNTED_ROWS = MIN_SAVING * (MIN_SAVING + 1) + 1


class Lifted(NamedTuple):
    """A BLT form whose intermediates are unknowns. Their values can still be computed from the form itself."""

    assignments: list[Family]  # all but those of the intermediates
    residuals: list[Family]  # those of the tears, then `intermediate - definition`
    unknowns: SymbolIds  # the tears, then the intermediates: one for each residual


def lift(assignments: Sequence[Family], residuals: list[Family], tears: SymbolIds, intermediates: SymbolIds) -> Lifted:
    if not len(intermediates):
        return Lifted(list(assignments), residuals, tears)
    remaining = []
    removed = []
    for assignment in assignments:
        is_kept = np.isin(assignment.targets, intermediates)
        if not is_kept.all():
            remaining.append(assignment.take(~is_kept))
        removed.append(assignment.take(is_kept))
    removed = merge(removed)
    definitions = [family.with_expr(family.expr.args[0] - family.definition) for family in removed]
    return Lifted(remaining, residuals + definitions, join([tears, *(family.targets for family in removed)]))


def choose_intermediates(
    assignments: Sequence[Family],
    residuals: Sequence[Family],
    unknowns: SymbolIds,
    rates: SymbolIds,
    partial_sums: Iterable[int] = (),
) -> SymbolIds:
    """The Jacobian has a column for each of `unknowns`, and a row for each residual and each of `rates`."""
    parts = set(map(int, partial_sums))
    size = 1 + int(join([unknowns, rates, *(family.symbols for family in [*assignments, *residuals])]).max(initial=0))
    paths_in = _paths_from_unknowns(assignments, unknowns, size)
    paths_out = _paths_to_rows(assignments, residuals, rates, size)
    # Paths are quick to count, and are never fewer than the unknowns and rows. Most models end here.
    if not parts and not _is_worth_keeping(paths_in, paths_out).any():
        return np.empty(0, int)

    inputs = _inputs_that_matter(assignments, (paths_in > 0) & (paths_out > 0))
    row_count, use_count = _count_rows(inputs, residuals, rates)
    columns = {unknown: frozenset([unknown]) for unknown in unknowns.tolist()}
    kept = []
    for target, sources in inputs.items():
        own = _union([columns[source] for source in sources])
        # With a single use, keeping the user instead saves at least as much.
        saves_entries = use_count[target] > 1 and _is_worth_keeping(len(own), row_count[target])
        shortens_a_row = target in parts and len(own) > MIN_SAVING
        if saves_entries or shortens_a_row:
            kept.append(target)
            own = frozenset([target])
        columns[target] = own
    return np.array(kept, int)


def _is_worth_keeping(columns: Values | int, rows: Values | int) -> Mask:
    return np.greater(columns * rows, MIN_SAVING * (columns + rows))


def _paths_from_unknowns(assignments: Sequence[Family], unknowns: SymbolIds, size: int) -> Values:
    paths = np.zeros(size)
    paths[unknowns] = 1
    for assignment in assignments:
        paths[assignment.targets] = np.minimum(paths[assignment.inputs].sum(axis=1), size)
    return paths


def _paths_to_rows(assignments: Sequence[Family], residuals: Sequence[Family], rates: SymbolIds, size: int) -> Values:
    read_by_rows = join([rates, *(family.symbols for family in residuals)])
    paths = np.bincount(read_by_rows, minlength=size).astype(float)
    for assignment in reversed(assignments):
        from_targets = np.minimum(paths[assignment.targets], size)
        np.add.at(paths, assignment.inputs.ravel(), np.repeat(from_targets, assignment.inputs.shape[1]))
    return paths


def _inputs_that_matter(assignments: Sequence[Family], matters: Mask) -> dict[int, list[int]]:
    """For each assigned symbol between the unknowns and the rows, in order: its inputs that lie there too."""
    matters_list = matters.tolist()
    inputs = {}
    for assignment in assignments:
        for target, sources in zip(assignment.targets.tolist(), assignment.inputs.tolist(), strict=True):
            if matters_list[target]:
                inputs[target] = [source for source in sources if matters_list[source]]
    return inputs


def _count_rows(
    inputs: dict[int, list[int]], residuals: Sequence[Family], rates: SymbolIds
) -> tuple[dict[int, int], dict[int, int]]:
    """For each assigned symbol: the number of rows that depend on it, and the number of its direct uses."""
    rows = [[rate] for rate in rates.tolist()]
    for family in residuals:
        rows += family.symbols.tolist()
    rows_by_use: dict[int, list[frozenset[int]]] = {target: [] for target in inputs}
    for number, sources in enumerate(rows):
        for source in sources:
            if source in rows_by_use:
                rows_by_use[source].append(frozenset([number]))

    row_count = {}
    use_count = {}
    for target in reversed(inputs):
        uses = rows_by_use.pop(target)
        reached = max(uses, key=len)
        if len(reached) < MAX_COUNTED_ROWS:
            reached = _union(uses)
        row_count[target] = len(reached)
        use_count[target] = len(uses)
        for source in inputs[target]:
            if source in rows_by_use:
                rows_by_use[source].append(reached)
    return row_count, use_count


def _union(sets: list[frozenset[int]]) -> frozenset[int]:
    if len(sets) == 1:
        return sets[0]
    return frozenset().union(*sets)

"""The functions with which Newton's method solves algebraic loops."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from functools import cached_property
from weakref import WeakKeyDictionary

import casadi as ca
import numpy as np

from eqdsl.backend.kernel import Buffered, Kernel
from eqdsl.backend.lowering import Environment, pick, stack
from eqdsl.base.arrays import Indices, SymbolIds, Values, join
from eqdsl.base.graphs import without
from eqdsl.ir.families import Family, count
from eqdsl.ir.model import FlatModel
from eqdsl.structure.sorting.blt import compute, downstream, upstream
from eqdsl.structure.sorting.sparsity import choose_intermediates
from eqdsl.structure.symbols import Role, Symbols

CALLS_BEFORE_COMPILING = 4
WIDE_FAMILY = 100  # numpy evaluates families of this many rows as fast as CasADi does
MIN_TEARS_TO_LIFT = 40  # a smaller Jacobian may as well be full


class Evaluator:
    """Computes some symbols from the others. Compiling pays only for repeated calls, so the first ones use numpy."""

    def __init__(self, symbols: Symbols, assignments: Sequence[Family], wanted: SymbolIds) -> None:
        self.symbols = symbols
        self.wanted = wanted
        self._assignments = assignments
        self._calls = 0
        self._is_wide = count(assignments) >= WIDE_FAMILY * len(assignments)

    def __call__(self, values: Values) -> Values:
        """The values of `wanted`. The next call may overwrite them."""
        if not self._assignments:
            return values[self.wanted]
        self._calls += 1
        if self._calls > CALLS_BEFORE_COMPILING and not self._is_wide:
            return self._kernel(values)[0]
        computed = values.copy()
        compute(self._assignments, computed)
        return computed[self.wanted]

    @cached_property
    def _kernel(self) -> Kernel:
        env = Environment(self.symbols, self._assignments, [self.wanted])
        inputs = env.open()
        return Kernel("evaluate", env.reads, inputs, [env[self.wanted]])


class LoopFunction:
    """The residuals of some loops and their Jacobian, from the tears and from the values that the loops are given.

    The Jacobian has a row and a column for each tear, and then for each intermediate: an assigned variable that is
    not substituted, since that would fill the matrix. An intermediate is always computed from its assignment, so
    its own residual is zero, and the tears' part of a Newton step is the same as without it.
    """

    tears: SymbolIds
    given: SymbolIds  # all that the loops read and that does not depend on the tears
    intermediates: SymbolIds
    rows: Indices  # of the Jacobian's entries, which are sorted by column
    columns: Indices

    def __init__(
        self, symbols: Symbols, assignments: Sequence[Family], residuals: Sequence[Family], tears: SymbolIds
    ) -> None:
        needed, _ = upstream(assignments, (family.symbols for family in residuals), len(symbols))
        inside = downstream(needed, symbols.mask(tears), symbols.mask())
        key, own_symbols = _shape(symbols.flat, inside, residuals, tears)
        shapes = _compiled_shapes.setdefault(symbols.flat, {})
        if key not in shapes:
            shapes[key] = _CompiledLoops(symbols, inside, residuals, tears, own_symbols)
        compiled = shapes[key]

        self.tears = tears
        self.given = own_symbols[compiled.given]
        self.intermediates = own_symbols[compiled.intermediates]
        self.rows = compiled.rows
        self.columns = compiled.columns
        self._compiled = compiled
        self._buffered = compiled.buffered
        before, _ = upstream(needed, [self.given], len(symbols))
        self._compute_given = Evaluator(symbols, before, self.given)

    def load(self, values: Values) -> None:
        """Takes what the loops are given. Loops of the same shape share a buffer, so each solve loads it again."""
        self._buffered.inputs[1][:] = self._compute_given(values)

    def __call__(self, point: Values) -> list[Values]:
        """The residuals, the Jacobian's entries and the intermediates. The next call overwrites them."""
        self._buffered.inputs[0][:] = point
        self._buffered.run()
        return self._buffered.outputs

    def residuals(self, point: Values) -> Values:
        """Alone, they cost a third. The next call overwrites them."""
        buffered = self._compiled.residuals_alone
        buffered.inputs[0][:] = point
        buffered.run()
        return buffered.outputs[0]


class _CompiledLoops:
    """One CasADi function for all loops of one shape. It names symbols by their position in the shape."""

    def __init__(
        self,
        symbols: Symbols,
        assignments: Sequence[Family],
        residuals: Sequence[Family],
        tears: SymbolIds,
        own_symbols: SymbolIds,
    ) -> None:
        env = Environment(symbols, assignments, [tears, *(family.symbols for family in residuals)])
        given = without(env.reads, tears)
        point = ca.SX.sym("w", len(tears))
        given_values = ca.SX.sym("q", len(given))
        env[tears] = point
        env[given] = given_values

        is_kept = symbols.mask()
        if len(tears) >= MIN_TEARS_TO_LIFT:
            partial_sums = np.flatnonzero(symbols.role == Role.PARTIAL_SUM)
            is_kept[choose_intermediates(assignments, residuals, tears, np.empty(0, int), partial_sums)] = True
        kept: list[SymbolIds] = []
        definitions = []
        for assignment in env.assignments:
            env.run([assignment])
            targets = assignment.targets[is_kept[assignment.targets]]
            if len(targets):
                kept.append(targets)
                definitions.append(env[targets])
                env[targets] = ca.SX.sym("u", len(targets))
        intermediates = join(kept)

        unknowns = env[intermediates]
        computed = stack(definitions)
        residual_values = env.values(residuals)
        jacobian = ca.jacobian(stack([residual_values, unknowns - computed]), stack([point, unknowns]))
        rows, columns = jacobian.sparsity().get_triplet()
        entries = pick(jacobian, np.arange(jacobian.nnz()))
        if len(intermediates):
            # CasADi's substitute_inplace would do this in one pass, but it crashes on a graph that holds a call.
            env.run(env.assignments)
            computed = env[intermediates]
            residual_values, entries = ca.substitute([residual_values, entries], [unknowns], [computed])

        position = np.empty(len(symbols), int)
        position[own_symbols] = np.arange(len(own_symbols))
        self.given = position[given]
        self.intermediates = position[intermediates]
        self.rows = np.array(rows, int)
        self.columns = np.array(columns, int)
        self.buffered = Buffered(ca.Function("loops", [point, given_values], [residual_values, entries, computed]))
        self._inputs = [point, given_values]
        self._residuals = residual_values

    @cached_property
    def residuals_alone(self) -> Buffered:
        """It reads the given values from the buffer of the whole function."""
        buffered = Buffered(ca.Function("residuals", self._inputs, [self._residuals]))
        buffered.buffer.set_arg(1, self.buffered.inputs[1].data)
        return buffered


_compiled_shapes: WeakKeyDictionary[FlatModel, dict[Hashable, _CompiledLoops]] = WeakKeyDictionary()


def _shape(
    flat: FlatModel, assignments: Sequence[Family], residuals: Sequence[Family], tears: SymbolIds
) -> tuple[Hashable, SymbolIds]:
    """A key that is equal for loops that differ only in their symbols, and those symbols in order of first use.

    The cells of a pipe have one shape. So have the loops at the start of a run and those during it.
    """
    families = [*assignments, *residuals]
    uses = join([tears, *(family.symbols for family in families), *(family.block_symbols for family in families)])
    distinct, first_use, position = np.unique(uses, return_index=True, return_inverse=True)
    own_symbols = distinct[np.argsort(first_use)]
    literals, numbers = flat.literals
    _, literal_positions, used = np.intersect1d(own_symbols, literals, assume_unique=True, return_indices=True)
    key = (
        tuple((family.expr, len(family)) for family in families),
        len(tears),
        first_use[position].tobytes(),
        literal_positions.tobytes(),
        numbers[used].tobytes(),
    )
    return key, own_symbols

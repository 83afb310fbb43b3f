"""The linear model at a steady state or at the end of a run, with its modes and its frequency response."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from eqdsl.base import limits
from eqdsl.base.arrays import SymbolIds, Values, join
from eqdsl.base.diagnostics import EqdslError
from eqdsl.compiler.case import Case
from eqdsl.export.native import simulator_for
from eqdsl.ir.model import Flag, Variable
from eqdsl.solve.settings import Settings
from eqdsl.solve.steady.linearisation import linearise
from eqdsl.solve.steady.solver import steady
from eqdsl.structure.sorting.blt import compute
from eqdsl.studies.kinks import warn_of_kinks

Complex = NDArray[np.complex128]

ROUNDING = 1e-13  # an eigenvalue this small against the largest is zero
MATRICES_AT_ONCE = 10  # of the size of A, while the eigenvalues are found


class Signal(NamedTuple):
    """A state, an input or an output."""

    name: str
    variable: Variable  # its declaration, for the unit
    value: float  # at the operating point


@dataclass(frozen=True, eq=False)
class LinearModel:
    """der(x) = A x + B u and y = C x + D u, for deviations from the operating point, in the declared units."""

    name: str
    time: float | None  # nothing at a steady state
    state_signals: list[Signal]
    input_signals: list[Signal]
    output_signals: list[Signal]
    A: Values
    B: Values
    C: Values
    D: Values


class Modes(NamedTuple):
    eigenvalues: Complex  # per second, the slowest first
    leading_states: list[int]  # the state that takes the largest part in each


def linearize(case: Case, inputs: SymbolIds | None, outputs: SymbolIds | None, run: Settings | None) -> LinearModel:
    """At the end of the run, or else at the steady state. The defaults are the model's own inputs and outputs."""
    flat = case.flat
    symbols = case.compiled.symbols
    if inputs is None:
        inputs = case.inputs[flat.flagged("Real")[case.inputs]]
    if outputs is None:
        outputs = join(variable.symbols for variable in flat.visible if _is_own_real_output(variable))
    _refuse_discrete(case, outputs)
    state_count = len(case.compiled.system.selection.independent)
    limits.check("output_size", MATRICES_AT_ONCE * state_count**2, "the room needed for the matrix A", flat.span)

    if run is None:
        time = None
        point = _steady_point(case)
    else:
        simulation = simulator_for(run)(case, run, None, None)
        time = float(simulation.time[-1])
        point = simulation.history.outputs.at(-1)
        compute(case.compiled.assignments, point)
    matrices = linearise(case, point, inputs, outputs)
    warn_of_kinks(case, point, inputs)

    def signals(chosen: SymbolIds) -> list[Signal]:
        return [Signal(symbols.name(each), symbols.variable(each), float(point[each])) for each in chosen.tolist()]

    states, *abcd = matrices
    return LinearModel(flat.name, time, signals(states), signals(inputs), signals(outputs), *abcd)


def _is_own_real_output(variable: Variable) -> bool:
    return Flag.OUTPUT in variable.flags and len(variable.path) == 1 and variable.type == "Real"


def _refuse_discrete(case: Case, outputs: SymbolIds) -> None:
    whole = outputs[~case.flat.flagged("Real")[outputs]]
    if whole.size:
        variable = case.flat.variable(whole[0])
        message = f"'{case.flat.name_of(whole[0])}' is {variable.type}, so it has no derivative"
        raise EqdslError(message, variable.span, "choose a Real variable")


def _steady_point(case: Case) -> Values:
    try:
        return steady(case).unknowns
    except EqdslError as error:
        error.add_remedy("to linearise at the start or at a later time instead, give --stop-time")
        raise


def modes(A: Values) -> Modes:
    """The leading state has the largest participation factor, which does not depend on the states' units.

    See Pérez-Arriaga, Verghese and Schweppe, "Selective modal analysis", 1982.
    """
    from scipy.linalg import eig

    if not len(A):
        return Modes(np.empty(0, complex), [])
    eigenvalues, left, right = eig(A, left=True)
    eigenvalues[np.abs(eigenvalues) < ROUNDING * np.abs(eigenvalues).max()] = 0
    eigenvalues.real[np.abs(eigenvalues.real) < ROUNDING * np.abs(eigenvalues)] = 0
    order = np.lexsort((-eigenvalues.imag, np.abs(eigenvalues)))
    participation = np.abs(left * right)
    # For a repeated eigenvalue the factors can all vanish. Then the state that moves most is taken.
    leading = np.where(participation.any(axis=0), participation.argmax(axis=0), np.abs(right).argmax(axis=0))
    return Modes(eigenvalues[order] + 0.0, leading[order].tolist())


def frequency_response(model: LinearModel, angular_frequencies: Sequence[float] | Values) -> Complex:
    """C (jw - A)^-1 B + D, with an axis each for outputs, inputs and frequencies.

    A sparse solve at each frequency keeps the relative accuracy of a response that has decayed far, as along a pipe.
    """
    from scipy.sparse import csc_array, identity
    from scipy.sparse.linalg import splu

    response = np.repeat(model.D[..., np.newaxis], len(angular_frequencies), axis=2).astype(complex)
    if not len(model.A):
        return response
    A = csc_array(model.A)
    for index, frequency in enumerate(angular_frequencies):
        try:
            factors = splu(csc_array(1j * frequency * identity(len(model.A)) - A))
        except RuntimeError:  # exactly on an undamped resonance
            response[..., index] = np.nan
        else:
            response[..., index] += model.C @ factors.solve(model.B.astype(complex))
    return response

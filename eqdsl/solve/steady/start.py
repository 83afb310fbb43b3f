"""The start of a run: from the model's own conditions, from its steady state, or from an earlier result."""

from __future__ import annotations

import numpy as np

from eqdsl.base.arrays import Values
from eqdsl.base.diagnostics import EqdslError, Interrupted
from eqdsl.base.log import logger
from eqdsl.compiler.case import Case
from eqdsl.solve.nonlinear.conflicts import Conflict
from eqdsl.solve.nonlinear.initialization import initialise
from eqdsl.solve.steady.branch import BranchPoint
from eqdsl.solve.steady.restart import InitialState, resume
from eqdsl.solve.steady.search import find
from eqdsl.solve.steady.solver import warn_of_root
from eqdsl.solve.steady.system import SteadySystem, steady_system
from eqdsl.structure.sorting.blt import compute


def find_start(case: Case, values: Values, initial: InitialState | None = None) -> None:
    """Fills in the states, the discrete variables and the tears. `values` has the parameters, inputs and time."""
    if initial is None:
        _from_conditions(case, values)
    elif initial.values is None:
        _from_steady_state(case, values)
    else:
        resume(case, values, initial)


def _from_conditions(case: Case, values: Values) -> None:
    """Initial equations often ask for rest. If they cannot be solved directly, the steady state is the guess."""
    blank = values.copy()
    try:
        initialise(case, values)
    except (Conflict, Interrupted):
        raise
    except EqdslError as error:
        if not case.flat.initial_equations:
            raise
        logger.info("the initial equations failed; trying again from the steady state")
        try:
            system = steady_system(case)
            guess, _ = find(case, system, _held(case, system, blank), can_start=False)
            system.complete(guess)
            values[:] = blank
            initialise(case, values, guess)
        except Interrupted:
            raise
        except EqdslError:
            raise error from None


def _from_steady_state(case: Case, values: Values) -> None:
    system = steady_system(case)
    rest, doubt = find(case, system, _held(case, system, values))
    warn_of_root(BranchPoint(case, system, rest), doubt)
    system.complete(rest)
    slopes = system.symbols.der[case.inputs]
    rest[slopes] = values[slopes]
    values[:] = rest[: len(values)]
    compute(case.compiled.system.selection.starts(), values)


def _held(case: Case, system: SteadySystem, blank: Values) -> Values:
    """The steady-state problem's vector for the time and the inputs at which the run starts, with the inputs held."""
    values = np.zeros(len(system.symbols))
    values[: len(blank)] = blank
    values[system.symbols.der[case.inputs]] = 0
    return values

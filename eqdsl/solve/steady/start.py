"""The start of a run: from the model's own conditions, from its steady state, or from an earlier result."""

from __future__ import annotations

import numpy as np

from eqdsl.backend.event_policy import instant
from eqdsl.base.arrays import Values, join
from eqdsl.base.diagnostics import EqdslError, Interrupted
from eqdsl.base.log import logger
from eqdsl.compiler.case import Case
from eqdsl.ir.model import HORIZON, TIME
from eqdsl.results.signals import Signals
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
        _from_steady_state(case, values, initial.signals)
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


def _from_steady_state(case: Case, values: Values, signals: Signals | None) -> None:
    system = steady_system(case)
    before = _held(case, system, values)
    _undo_first_steps(case, system, before, signals)
    rest, doubt = find(case, system, before)
    warn_of_root(BranchPoint(case, system, rest), doubt)
    system.complete(rest)
    driving = join([[TIME], case.inputs, system.symbols.der[case.inputs]])
    rest[driving] = values[driving]
    values[:] = rest[: len(values)]
    compute(case.compiled.system.selection.starts(), values)


def _undo_first_steps(case: Case, system: SteadySystem, values: Values, signals: Signals | None) -> None:
    """A step at the start time belongs to the run, or there would be no response to see.

    That is a repeated first time in the table of inputs, or a condition such as `time > 0`. The steady-state problem
    takes a condition on time as it is just after the given time, so that time is moved back.
    """
    start = values[TIME]
    margin = 2 * instant(start, values[HORIZON])
    if signals:
        table = signals.table(case.inputs, values[case.inputs])
        values[case.inputs] = table.inputs(table.interval(start - margin), start)
    later = values.copy()
    later[TIME] += margin
    for family in system.problem.timed_relations:
        if (family.evaluate(values, family.definition) != family.evaluate(later, family.definition)).any():
            values[TIME] = start - margin
            return


def _held(case: Case, system: SteadySystem, blank: Values) -> Values:
    """The steady-state problem's vector for the time and the inputs at which the run starts, with the inputs held."""
    values = np.zeros(len(system.symbols))
    values[: len(blank)] = blank
    values[system.symbols.der[case.inputs]] = 0
    return values

"""What an ordinary run tells about the derivatives of a model: whether they need a probe, and whether they exist."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from eqdsl.backend.graph_dae import Probe
from eqdsl.backend.switching import find_switching, jumps_in
from eqdsl.base.arrays import Mask, SymbolIds, Values, join
from eqdsl.base.diagnostics import EqdslError, Span, held_warnings
from eqdsl.ir.families import Family, count
from eqdsl.ir.model import Kind
from eqdsl.results.dense import DenseTrajectory
from eqdsl.results.sampling import Functions, resolve
from eqdsl.solve.transient.run import Run
from eqdsl.solve.transient.simulate import pilot
from eqdsl.structure.sorting.blt import downstream

NUDGE = 1e-3  # of each parameter
STILL = 1e-6  # a state that moves by less than this share of itself is at rest
MIN_SWING = 1e6  # of a switching function, in multiples of its noise
JUMP = 1e-4  # of a rate's size
MOVING_JUMP = "this jump makes no event, so the derivatives leave out that its time depends on the parameters"
MAKE_EVENT = "write the condition in an equation, outside functions and noEvent, or smooth the jump"


def _by_declaration(run: Run, values: Values) -> Values:
    """For each state, the largest of the values in its array."""
    largest = np.zeros(len(values))
    np.maximum.at(largest, run.dae.declarations, values)
    return largest[run.dae.declarations]


def _still_states(run: Run) -> Mask:
    series = run.outputs.table[:, : len(run.dae.states)]
    return _by_declaration(run, np.ptp(series, axis=0)) <= STILL * _by_declaration(run, np.abs(series).max(axis=0))


def _steps(run: Run, symbols: SymbolIds) -> Values:
    """A change of about its own size for each symbol, in no particular pattern."""
    nominal = np.nan_to_num(run.symbols.nominals(run.values, symbols), nan=1)
    sizes = np.where(run.values[symbols] == 0, nominal, np.abs(run.values[symbols]))
    return np.asarray(sizes * (0.75 + 0.25 * np.cos(np.arange(len(symbols)) ** 2)))


def find_probe(run: Run, varied: SymbolIds, is_cheap: bool) -> Probe | None:
    """A direction in the `varied` parameters and inputs, taken from a second run that is nudged that way.

    A probe about triples the cost. Unless that `is_cheap`, there is one only if the nudge moves states that rest,
    since states that move already make the steps suit the modes of the model.
    """
    states = run.dae.states
    is_still = _still_states(run)
    if not len(states) or not len(varied) or not (is_cheap or is_still.any()):
        return None
    steps = _steps(run, varied)
    direction = np.zeros(len(run.values))
    start = np.zeros(len(states))
    reached = np.zeros(len(states))
    try:
        with held_warnings():
            nudged = pilot(run.case.with_values(varied, run.values[varied] + NUDGE * steps), run.settings)
    except EqdslError:
        nudged = None
    if nudged is not None and nudged.compiled is run.compiled:
        if not is_cheap and not (is_still & ~_still_states(nudged)).any():
            return None
        direction = np.nan_to_num(nudged.values - run.values) / NUDGE
        start = direction[states]
        rows = min(len(run.outputs), len(nudged.outputs))
        changes = nudged.outputs.table[:rows, : len(states)] - run.outputs.table[:rows, : len(states)]
        reached = _by_declaration(run, np.abs(changes).max(axis=0)) / NUDGE
    direction[run.symbols.kind == Kind.BUILT_IN] = 0
    direction[varied] = steps
    # A parameter may act only later, through a discrete variable.
    discretes = run.dae.problem.discretes
    direction[discretes] = _steps(run, discretes)
    noise = run.settings.rtol * np.abs(run.outputs.table[:, : len(states)]).max(axis=0)
    sizes = np.where(reached > 0, np.maximum(reached, noise), run.scales.states)
    return Probe(direction, start, sizes)


def moving_jump(run: Run, parameters: SymbolIds, integrands: Sequence[Family] = ()) -> Span | None:
    """The place of a jump in the rates that makes no event, and whose time can depend on the parameters.

    The derivative of the integrator's steps leaves out that the jump moves.
    """
    dae = run.dae
    case = run.case
    symbols = run.symbols
    assignments = run.compiled.assignments
    jumps = jumps_in(symbols, assignments, [*dae.problem.blt.residuals, *integrands], [dae.rates])
    if not jumps or not len(parameters):
        return None
    following = case.compiled_model.following(parameters, np.union1d(case.held, parameters))
    discrete = np.setdiff1d(dae.held, dae.slopes)
    changes = symbols.mask(parameters, dae.states, dae.tears, discrete, *(step.targets for step in following))
    downstream(assignments, changes, symbols.mask())
    jumps = [family.take(np.flatnonzero(changes[family.symbols].any(axis=1))) for family in jumps]
    if not count(jumps):
        return None
    switching = find_switching(symbols, assignments, jumps)
    watched = run.start.formula(families=jumps + switching.levels + switching.phases)
    functions = Functions(lambda rows: watched(rows).T, 0, count(jumps + switching.levels), count(switching.phases))
    rates = run.start.formula(dae.rates, integrands)
    found: list[int] = []

    def consume(piece: DenseTrajectory) -> None:
        for samples in resolve(piece, functions, run.scales.noise) if not found else ():
            low, high, crossing = samples.zeros(slice(count(jumps)))
            if not len(low):
                continue
            sizes = np.abs(rates(piece.nodes)).max(axis=1, keepdims=True)
            sides = piece.at(np.append(low - 10 * samples.shortest, high + 10 * samples.shortest))
            run.solve_loops(sides)
            before, after = np.hsplit(rates(sides), 2)
            # At rest on the jump, both the crossings and the rates are noise.
            is_real = np.abs(samples.values[:, crossing]).max(axis=0) > MIN_SWING * samples.floor[crossing]
            is_real &= (np.abs(after - before) > JUMP * sizes).any(axis=0)
            found.extend(crossing[is_real].tolist())

    run.history.visit(dae.stored, consume)
    if not found:
        return None
    return symbols.origin(join(family.origins for family in jumps)[found[0]]).span or case.flat.span

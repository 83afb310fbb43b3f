"""What an ordinary run tells about the derivatives of a model: whether they need a probe, and whether they exist."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from eqdsl.backend.integrators.corners import Brackets, round_corners
from eqdsl.backend.integrators.graph_dae import Probe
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
from eqdsl.structure.sorting.sparsity import Lifted

MAX_ROUNDS = 10  # of following an influence from state to state; after that it is taken to reach all
BRACKET = 0.5  # of a tear's size: how far its bracket reaches at least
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
            nudged = pilot(run.case.with_values(varied, run.values[varied] + NUDGE * steps), run.asked)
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


def has_corners(run: Run) -> bool:
    """Whether a nonlinear loop may have a kink."""
    return len(run.dae.problem.blt.nonlinear) > 0 and bool(run.dae.watched_switching.kinks)


def find_brackets(run: Run) -> Brackets | None:
    """For the loops with one tear and a kink in their own equations: well beyond the values that the run reached."""
    loops = run.dae.problem.blt.loops
    kinked = loops[np.isin(loops[:, 2], join(family.origins for family in run.dae.watched_switching.kinks)), 0]
    single = join(loop for loop in run.compiled.running.nonlinear_loops if len(loop) == 1)
    positions = single[np.isin(run.dae.tears[single], loops[np.isin(loops[:, 0], kinked), 1])]
    if not len(positions):
        return None
    series = run.outputs.table[:, run.dae.tear_columns][:, positions]
    reach = np.maximum(np.ptp(series, axis=0), BRACKET * np.abs(series).max(axis=0))
    reach = np.where(reach > 0, reach, run.scales.tears[positions])
    return Brackets(positions, series.min(axis=0) - reach, series.max(axis=0) + reach)


def rounded_equations(run: Run, corner: float) -> Lifted:
    """With the corners in the loops rounded over so many tolerances of the tears."""
    problem = run.dae.problem
    lifted = problem.lifted
    if not corner or not has_corners(run):
        return lifted
    on_tears = run.symbols.mask(run.dae.tears)
    downstream(problem.between_events, on_tears, run.symbols.mask())
    in_loops = run.symbols.mask(problem.blt.loops[:, 1])

    rows = run.outputs
    number = len(run.dae.tears)
    shifted = rows.with_rows(rows.time, rows.table.copy())
    tears = shifted.table[:, run.dae.tear_columns]
    tolerances = (
        run.settings.rtol * np.abs(tears)
        + run.settings.absolute_tolerance * run.scales.sizes(may_be_loose=False).unknowns[:number]
    )
    tears += corner * tolerances * np.sign(np.cos(np.arange(number) ** 2))

    def widths(argument: Family) -> Values:
        return np.asarray(np.nan_to_num(np.abs(shifted.residuals([argument]) - rows.residuals([argument]))).max(axis=1))

    def rounded(family: Family) -> Family:
        return round_corners(family, on_tears, widths)

    assignments = [rounded(step) if in_loops[step.targets].any() else step for step in lifted.assignments]
    return Lifted(assignments, [rounded(family) for family in lifted.residuals], lifted.unknowns)


def _influenced(run: Run, parameters: SymbolIds) -> Mask:
    """By symbol: whether the parameters can change it at any time of the run."""
    case = run.case
    dae = run.dae
    system = dae.system
    following = case.compiled_model.following(parameters, np.union1d(case.held, parameters))
    changes = run.symbols.mask(parameters, *(step.targets for step in following))
    at_events = dae.problem.relations + dae.problem.timed_relations + dae.problem.discrete_assignments
    for _ in range(MAX_ROUNDS):
        known = changes.sum()
        for problem in (system.starting, system.running):
            downstream(problem.blt.assignments, changes, run.symbols.mask())
            changes[problem.blt.tears] |= any(changes[family.symbols].any() for family in problem.blt.residuals)
        downstream(run.compiled.assignments + at_events + dae.problem.reinits, changes, run.symbols.mask())
        changes[dae.states] |= changes[dae.rates]
        if changes.sum() == known:
            return changes
    changes[dae.stored] = True
    downstream(run.compiled.assignments, changes, run.symbols.mask())
    return changes


def moving_jump(run: Run, parameters: SymbolIds, integrands: Sequence[Family] = ()) -> Span | None:
    """The place of a jump in the rates that makes no event, and whose time can depend on the parameters.

    The derivative of the integrator's steps leaves out that the jump moves.
    """
    dae = run.dae
    symbols = run.symbols
    assignments = run.compiled.assignments
    jumps = jumps_in(symbols, assignments, [*dae.problem.blt.residuals, *integrands], [dae.rates])
    if not jumps or not len(parameters):
        return None
    changes = _influenced(run, parameters)
    jumps = [family.take(np.flatnonzero(changes[family.symbols].any(axis=1))) for family in jumps]
    if not count(jumps):
        return None
    switching = find_switching(symbols, assignments, jumps)
    watched = run.start.formula(families=jumps + switching.levels + switching.phases)
    functions = Functions(lambda rows: watched(rows).T, 0, count(jumps + switching.levels), count(switching.phases))
    rates = run.start.formula(dae.rates, integrands)
    found: list[int] = []
    least_rates = np.append(run.scales.states / run.settings.length, np.zeros(count(integrands)))

    def changes_across(piece: DenseTrajectory, low: Values, high: Values, offset: float) -> Values:
        sides = piece.at(np.append(low - offset, high + offset))
        run.solve_loops(sides)
        before, after = np.hsplit(rates(sides), 2)
        return np.asarray(np.abs(after - before))

    def consume(piece: DenseTrajectory) -> None:
        if found:
            return
        for samples in resolve(piece, functions, run.scales.noise):
            low, high, crossing = samples.zeros(slice(count(jumps)))
            if not len(low):
                continue
            near = changes_across(piece, low, high, 10 * samples.shortest)
            far = changes_across(piece, low, high, 1e4 * samples.shortest)
            least = JUMP * np.maximum(np.abs(rates(piece.nodes)).max(axis=1), least_rates)[:, np.newaxis]
            # A steep rate changes less between nearer times. At rest on a jump, the crossings are noise.
            is_real = ((near > least) & (near > 0.9 * far)).any(axis=0)
            is_real &= np.abs(samples.values[:, crossing]).max(axis=0) > MIN_SWING * samples.floor[crossing]
            found.extend(crossing[is_real].tolist())

    run.history.visit(dae.stored, consume)
    if not found:
        return None
    return symbols.origin(join(family.origins for family in jumps)[found[0]]).span or run.case.flat.span

"""Runs the structural analysis, from a flat model to schedules that can be computed."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from eqdsl.base.arrays import Array, join
from eqdsl.base.diagnostics import EqdslError
from eqdsl.base.graphs import without
from eqdsl.ir.expressions import pair, slot
from eqdsl.ir.families import Family, count, distinct_slots, merge
from eqdsl.ir.model import INITIAL, Kind
from eqdsl.structure import aliases, singular
from eqdsl.structure.incidence import Matching, entries
from eqdsl.structure.index import dependent
from eqdsl.structure.index.dummy_derivatives import Selection, select_states
from eqdsl.structure.index.expansion import expand
from eqdsl.structure.index.pantelides import Reduction
from eqdsl.structure.initial import Initial, at_start, initial_problem
from eqdsl.structure.parameters import Parameters
from eqdsl.structure.problem import Problem
from eqdsl.structure.sorting import discrete
from eqdsl.structure.sorting.blt import causalize, compute
from eqdsl.structure.symbols import ALWAYS, PREFER, Role, Symbols

CATEGORIES = ("equations", "discrete_equations", "initial_equations", "relations", "reinits", "checks")


@dataclass(frozen=True, eq=False)
class System:
    symbols: Symbols
    equations: list[Family]  # before differentiation
    variables: Array  # their unknowns, without derivatives
    late: Array  # parameters that the initial problem sets
    aliases: list[Family]  # steps for the variables that were eliminated
    reduction: Reduction
    selection: Selection
    running: Problem
    starting: Problem
    initial: Initial
    checks: list[Family]  # pair(condition that must hold, values for its message)
    conditions: list[Family]  # on parameters; other values need another analysis

    def __repr__(self) -> str:
        states, tears = len(self.selection.independent), len(self.running.blt.tears)
        return f"System({self.symbols.flat.name}: index {self.reduction.index}, {states} states, {tears} tears)"


def analyse(parameters: Parameters, values: Array) -> System:
    symbols = parameters.symbols.copy()
    flat, symbols.value = symbols.flat, values.copy()
    families = {name: expand(getattr(flat, name), symbols) for name in CATEGORIES}
    discrete.refuse_stale_values(families["equations"] + families["relations"], symbols)
    held, late = _discrete_symbols(symbols, families["relations"])
    written, more = discrete.separate(families.pop("equations"), symbols, held)
    families["discrete_equations"] += more
    families["initial_equations"] += _fixed_starts(symbols, parameters) + parameters.late
    reset = join(family.targets for family in families["reinits"])
    natural, declared = np.flatnonzero(symbols.der >= 0), np.flatnonzero(flat.kinds == Kind.CONTINUOUS)
    declared = declared[symbols.kind[declared] == Kind.CONTINUOUS]
    symbols.select[reset] = ALWAYS
    pinned = symbols.mask(natural, reset) | (symbols.pre >= 0)
    equations, merged = aliases.eliminate(written, symbols, pinned)
    varying = symbols.kind >= Kind.BUILT_IN
    families = {name: distinct_slots(merged.rename(some), varying) for name, some in families.items()}
    equations, variables = distinct_slots(equations, varying), without(declared, merged.removed)
    assignments, relations = discrete.sort_discrete(
        families["discrete_equations"], families["relations"], symbols, held
    )
    if not _is_regular(equations, symbols, variables):
        _is_regular(written, symbols, declared, explain=True)  # the names and lines are the modeller's own here
        _is_regular(equations, symbols, variables, explain=True)
    reduction, conditions = _reduce(equations, symbols, variables, families)
    selection = select_states(reduction, natural)
    reduced = reduction.with_origins([family for version in reduction.versions for family in version])
    unknown = symbols.mask(reduction.variables, selection.unknowns)
    unknown[selection.states] = False
    everything = distinct_slots(reduced + selection.equations, unknown)
    blt = causalize(everything, symbols, unknown)
    blt = replace(blt, states=selection.states, rates=symbols.der[selection.states])
    timed, others = discrete.on_time_alone(relations, symbols)
    checks, latches = discrete.latched(families["checks"], symbols)
    reinits = _onto_states(families["reinits"], selection, symbols) + latches
    remembered = np.flatnonzero(symbols.pre >= 0)
    free = join([selection.independent, symbols.pre[remembered], late])
    is_plain = not (len(held) or len(remembered) or len(late) or len(selection.projected))
    initial = initial_problem(
        reduced + families["discrete_equations"] + _unchanged(remembered, symbols),
        families["initial_equations"],
        symbols,
        join([reduction.variables, held, free]),
        free,
        blt if is_plain and not any(INITIAL in family.symbols for family in reduced) else None,
    )
    symbols.derivatives(np.flatnonzero(flat.kinds == Kind.INPUT))
    running = Problem(symbols, blt, others, timed, assignments, reinits, remembered, symbols.helper(), symbols.helper())
    own_tears = blt.tears[symbols.mask(reduction.variables)[blt.tears]]
    handed_over = join([selection.states, own_tears, held, late])
    starting = replace(
        running,
        blt=replace(initial.blt, assignments=initial.blt.assignments + selection.starts()),
        relations=families["relations"],
        timed_relations=[],
        discrete_assignments=[],
        remembered=remembered[:0],
        results=handed_over,
    )
    return System(
        symbols=symbols,
        equations=reduction.with_origins(reduction.versions[0]),
        variables=variables,
        late=late,
        aliases=merged.definitions(),
        reduction=reduction,
        selection=selection,
        running=running,
        starting=starting,
        initial=initial,
        checks=checks,
        conditions=[family for family in conditions if not _always_holds(family, parameters, values)],
    )


def _discrete_symbols(symbols: Symbols, relations: list[Family]) -> tuple[Array, Array]:
    """Those that discrete equations set, and the parameters that only the initial problem sets."""
    flat = symbols.flat
    is_discrete = (symbols.kind == Kind.DISCRETE) & (symbols.role != Role.PRE)
    is_variable = symbols.mask(np.flatnonzero((flat.kinds == Kind.DISCRETE) & ~flat.flagged("parameter")))
    is_relation = symbols.mask(*(family.targets for family in relations))
    return np.flatnonzero(is_variable & ~is_relation), np.flatnonzero(is_discrete & ~is_variable)


def _fixed_starts(symbols: Symbols, parameters: Parameters) -> list[Family]:
    """For a discrete variable, it is the value before the start that is fixed."""
    flat = symbols.flat
    fixed = np.flatnonzero(flat.fixed & np.isin(flat.kinds, (Kind.DISCRETE, Kind.CONTINUOUS)))
    targets = np.where(flat.kinds[fixed] == Kind.DISCRETE, symbols.pre[fixed], fixed)
    fixed, targets = fixed[targets >= 0], targets[targets >= 0]
    return at_start(targets, parameters.attributes["start"][fixed], np.ones(len(fixed), int), ~fixed)


def _unchanged(remembered: Array, symbols: Symbols) -> list[Family]:
    """At the start, a continuous variable has no earlier value but its own."""
    moving = remembered[symbols.kind[remembered] != Kind.DISCRETE]
    return merge([Family(slot(0) - slot(1), np.column_stack([symbols.pre[moving], moving]), ~moving)])


def _is_regular(equations: list[Family], symbols: Symbols, variables: Array, explain: bool = False) -> bool:
    """Whether each variable has an equation, in itself or a derivative. Only then does index reduction end."""
    found = entries(equations, symbols, symbols.kind == Kind.CONTINUOUS)
    found = found.where(found.smooth)
    match = Matching(replace(found, symbol=symbols.declared(found.symbol)), (count(equations), len(symbols)))
    is_regular = bool((match.symbol_of >= 0).all()) and count(equations) == len(variables)
    if explain and not is_regular:
        raise singular.unsolvable(equations, match, symbols, symbols.mask(variables))
    return is_regular


def _reduce(
    equations: list[Family], symbols: Symbols, variables: Array, others: dict[str, list[Family]]
) -> tuple[Reduction, list[Family]]:
    conditions: list[Family] = []
    while True:
        reduction = Reduction(equations, symbols, variables)
        if not (combined := dependent.combine(reduction)):
            break
        equations, conditions = combined[0], conditions + combined[1]
        _is_regular(equations, symbols, variables, explain=True)
    reduction.require(join(family.symbols for families in others.values() for family in families))
    reduction.require(symbols.derivatives(variables[symbols.select[variables] >= PREFER]))
    return reduction, conditions


def _always_holds(condition: Family, parameters: Parameters, values: Array) -> bool:
    """Coefficients such as C and -C cancel whatever C is. Trying other values tells those from a coincidence."""
    random, values = np.random.default_rng(0), values.copy()
    named = parameters.symbols.mask(np.flatnonzero(parameters.symbols.flat.flagged("parameter")))
    for step in parameters.assignments:
        compute([step], values)
        if not step.definition.slots or not named[step.inputs].any():
            values[step.targets] += (
                named[step.targets]
                * random.uniform(0.1, 0.2, len(step))
                * (np.abs(values[step.targets]) + (values[step.targets] == 0))
            )
    return bool(condition.evaluate(values).all())


def _onto_states(reinits: list[Family], selection: Selection, symbols: Symbols) -> list[Family]:
    state_of = np.full(len(symbols), -1)
    state_of[selection.independent], state_of[selection.projected] = selection.independent, selection.free
    for family in reinits:
        for row in np.flatnonzero(state_of[family.targets] < 0)[:1]:
            message = f"'{symbols.name(family.targets[row])}' is not a state, so it cannot be reinitialised"
            span = symbols.flat.origins[family.origins[row]].span
            raise EqdslError(message, span, "use reinit on the states that determine it")
    return [
        family.with_expr(pair(slot(family.symbols.shape[1]), family.definition), state_of[family.targets])
        for family in reinits
    ]

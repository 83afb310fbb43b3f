"""Runs the structural analysis, from a flat model to sorted equations that can be computed.

1. `der` and `pre` become symbols, and the discrete equations are set apart.
2. Aliases are eliminated.
3. Constraints on states are differentiated, and the states are chosen (`index/`).
4. The equations of the run, and those of its start, are sorted (`sorting/`).
"""

from __future__ import annotations

from dataclasses import dataclass, fields, replace

import numpy as np

from eqdsl.base.arrays import SymbolIds, Values, join
from eqdsl.base.diagnostics import EqdslError
from eqdsl.base.graphs import without
from eqdsl.ir.expressions import pair, slot
from eqdsl.ir.families import Family, count, distinct_slots, merge
from eqdsl.ir.model import INITIAL, Flag, Kind
from eqdsl.structure import aliases
from eqdsl.structure.incidence import incidence_of
from eqdsl.structure.index import dependent
from eqdsl.structure.index.dummy_derivatives import Selection, select_states
from eqdsl.structure.index.expansion import expand
from eqdsl.structure.index.pantelides import Reduction
from eqdsl.structure.index.projection import weigh
from eqdsl.structure.initial import Initial, initial_problem, start_equations
from eqdsl.structure.matching import Matching
from eqdsl.structure.parameters import Parameters
from eqdsl.structure.problem import Problem
from eqdsl.structure.singular import unmatched_error
from eqdsl.structure.sorting import discrete
from eqdsl.structure.sorting.blt import BltForm, causalize, compute
from eqdsl.structure.symbols import NO_SYMBOL, Role, StateSelect, Symbols

PERTURBATIONS = (0.1, 0.2)  # of a parameter, as a share of its value


@dataclass(frozen=True, eq=False)
class System:
    symbols: Symbols
    equations: list[Family]  # without aliases, and before differentiation
    variables: SymbolIds  # their unknowns, without derivatives
    initial_parameters: SymbolIds  # parameters that the initial problem sets
    aliases: list[Family]  # assignments of the variables that were eliminated
    reduction: Reduction
    selection: Selection
    running: Problem
    starting: Problem
    initial: Initial
    checks: list[Family]  # pair(condition that must hold, values for its message)
    conditions: list[Family]  # on parameters; other values need another analysis

    def __repr__(self) -> str:
        states = len(self.selection.independent)
        tears = len(self.running.blt.tears)
        return f"System({self.symbols.flat.name}: index {self.reduction.index}, {states} states, {tears} tears)"

    @property
    def constraints(self) -> list[Family]:
        """The residuals of the equations that were differentiated, in their original form. They are solved too."""
        reduction = self.reduction
        return reduction.with_origins(
            [family.take(reduction.times[family.origins] > 0) for family in reduction.versions[0]]
        )

    @property
    def balances(self) -> SymbolIds:
        """The variables whose change a run should compare with the integral of their derivative.

        They are computed from a steep constraint, and a state is right only if no step misses its slope.
        """
        return self.selection.balances


@dataclass
class _Sections:
    """What a flat model has beside its equations, under the same names."""

    discrete_equations: list[Family]
    initial_equations: list[Family]
    relations: list[Family]
    reinits: list[Family]
    checks: list[Family]

    def by_name(self) -> dict[str, list[Family]]:
        return {field.name: getattr(self, field.name) for field in fields(self)}


def analyse(parameters: Parameters, values: Values) -> System:
    """The result holds for all parameter values that meet its conditions, and make none of its divisors zero."""
    symbols = parameters.symbols.copy()
    symbols.value = values.copy()
    flat = symbols.flat
    written = expand(flat.equations, symbols)
    sections = _Sections(**{field.name: expand(getattr(flat, field.name), symbols) for field in fields(_Sections)})
    differentiated = np.flatnonzero(symbols.der != NO_SYMBOL)
    declared = np.flatnonzero(symbols.kind[: flat.size] == Kind.CONTINUOUS)

    held, initial_parameters = _discrete_symbols(symbols, sections.relations)
    input_copies, input_equations = discrete.hold_inputs(symbols)
    held = np.append(held, input_copies)
    discrete.refuse_stale_values(written + sections.relations, symbols)
    written, between_discretes = discrete.separate(written, symbols, held)
    sections.discrete_equations += between_discretes + input_equations
    sections.initial_equations += _fixed_starts(symbols) + parameters.initial_equations

    equations, sections, eliminated = _eliminate_aliases(written, sections, symbols, differentiated)
    variables = without(declared, eliminated.removed)
    discrete_assignments, relations = discrete.sort_discrete(
        sections.discrete_equations, sections.relations, symbols, held
    )
    if _singularity(equations, symbols, variables):
        # With the aliases, the names and lines in the message are the modeller's own.
        _refuse_singular(written, symbols, declared)
        _refuse_singular(equations, symbols, variables)

    reduction, conditions = _reduce_index(equations, symbols, variables, sections)
    selection = select_states(reduction, differentiated)
    conditions += selection.conservation.conditions
    reduced = reduction.with_origins([family for version in reduction.versions for family in version])
    blt = _sort_running(reduced, reduction, selection)

    timed_relations, relations = discrete.split_timed(relations, symbols)
    checks, latches = discrete.latch_checks(sections.checks, symbols)
    reinits = _onto_states(sections.reinits, selection, symbols) + latches
    remembered = np.flatnonzero(symbols.pre != NO_SYMBOL)
    set_at_start = join([held, initial_parameters])
    initial = _sort_initial(reduced, sections, reduction, selection, blt, held, initial_parameters)
    _weigh_projections(selection, initial, symbols)
    symbols.derivatives(np.flatnonzero(flat.kinds == Kind.INPUT))
    running = Problem(
        symbols=symbols,
        blt=blt,
        relations=relations,
        timed_relations=timed_relations,
        discrete_assignments=discrete_assignments,
        reinits=reinits,
        remembered=remembered,
        pass_counter=symbols.helper(),
        next_knot=symbols.helper(),
    )
    own_tears = blt.tears[symbols.mask(reduction.variables)[blt.tears]]
    starting = replace(
        running,
        blt=replace(initial.blt, assignments=initial.blt.assignments + selection.starts()),
        relations=sections.relations,
        timed_relations=[],
        discrete_assignments=[],
        remembered=np.empty(0, int),
        results=join([selection.states, own_tears, set_at_start]),
    )
    return System(
        symbols=symbols,
        equations=reduction.with_origins(reduction.versions[0]),
        variables=variables,
        initial_parameters=initial_parameters,
        aliases=eliminated.definitions(),
        reduction=reduction,
        selection=selection,
        running=running,
        starting=starting,
        initial=initial,
        checks=checks,
        conditions=[family for family in conditions if not _always_holds(family, parameters, values)],
    )


def _discrete_symbols(symbols: Symbols, relations: list[Family]) -> tuple[SymbolIds, SymbolIds]:
    """Those that discrete equations set, and the parameters that only the initial problem sets."""
    flat = symbols.flat
    is_discrete = (symbols.kind == Kind.DISCRETE) & (symbols.role != Role.PRE)
    is_variable = symbols.mask(np.flatnonzero((flat.kinds == Kind.DISCRETE) & ~flat.flagged(Flag.PARAMETER)))
    is_relation = symbols.mask(*(family.targets for family in relations))
    return np.flatnonzero(is_variable & ~is_relation), np.flatnonzero(is_discrete & ~is_variable)


def _fixed_starts(symbols: Symbols) -> list[Family]:
    """For a discrete variable, it is the value before the start that is fixed."""
    flat = symbols.flat
    fixed = np.flatnonzero(flat.fixed & np.isin(flat.kinds, (Kind.DISCRETE, Kind.CONTINUOUS)))
    targets = np.where(flat.kinds[fixed] == Kind.DISCRETE, symbols.pre[fixed], fixed)
    exists = targets != NO_SYMBOL
    return start_equations(targets[exists], fixed[exists], symbols)


def _eliminate_aliases(
    equations: list[Family], sections: _Sections, symbols: Symbols, differentiated: SymbolIds
) -> tuple[list[Family], _Sections, aliases.Aliases]:
    reset = join(family.targets for family in sections.reinits)
    symbols.state_select[reset] = StateSelect.ALWAYS
    pinned = symbols.mask(differentiated, reset) | (symbols.pre != NO_SYMBOL)
    equations, eliminated = aliases.eliminate(equations, symbols, pinned)
    varying = symbols.kind >= Kind.BUILT_IN
    renamed = {name: distinct_slots(eliminated.rename(some), varying) for name, some in sections.by_name().items()}
    return distinct_slots(equations, varying), _Sections(**renamed), eliminated


def _singularity(equations: list[Family], symbols: Symbols, variables: SymbolIds) -> Matching | None:
    """A matching that shows why not each variable has an equation, in itself or a derivative; None if each has.

    Only then does Pantelides' algorithm end.
    """
    entries = incidence_of(equations, symbols, symbols.kind == Kind.CONTINUOUS)
    entries = entries.where(entries.smooth)
    match = Matching(replace(entries, symbol=symbols.declared(entries.symbol)), (count(equations), len(symbols)))
    if match.covers_rows and count(equations) == len(variables):
        return None
    return match


def _refuse_singular(equations: list[Family], symbols: Symbols, variables: SymbolIds) -> None:
    match = _singularity(equations, symbols, variables)
    if match:
        raise unmatched_error(equations, match, symbols, symbols.mask(variables))


def _reduce_index(
    equations: list[Family], symbols: Symbols, variables: SymbolIds, sections: _Sections
) -> tuple[Reduction, list[Family]]:
    """The reduction, and the conditions on parameters that it relies on."""
    conditions: list[Family] = []
    while True:
        reduction = Reduction(equations, symbols, variables)
        combined = dependent.combine(reduction)
        if combined is None:
            break
        equations = combined.equations
        conditions += combined.conditions
        _refuse_singular(equations, symbols, variables)
    reduction.require(join(family.symbols for families in sections.by_name().values() for family in families))
    reduction.require(symbols.derivatives(variables[symbols.state_select[variables] >= StateSelect.PREFER]))
    return reduction, conditions


def _sort_running(reduced: list[Family], reduction: Reduction, selection: Selection) -> BltForm:
    symbols = reduction.symbols
    rates = symbols.der[selection.states]
    unknown = symbols.mask(reduction.variables, rates, *(projection.unknowns for projection in selection.projections))
    unknown[selection.states] = False
    blt = causalize(distinct_slots(reduced + selection.equations, unknown), symbols, unknown)
    return replace(blt, states=selection.states, rates=rates, divisors=blt.divisors + selection.conservation.divisors)


def _sort_initial(
    reduced: list[Family],
    sections: _Sections,
    reduction: Reduction,
    selection: Selection,
    running: BltForm,
    held: SymbolIds,
    initial_parameters: SymbolIds,
) -> Initial:
    symbols = reduction.symbols
    remembered = np.flatnonzero(symbols.pre != NO_SYMBOL)
    # At the start, a continuous variable or an input has no earlier value but its own.
    without_past = remembered[(symbols.kind[remembered] != Kind.DISCRETE) | (symbols.role[remembered] == Role.HELD)]
    rows = np.column_stack([symbols.pre[without_past], without_past])
    unchanged = merge([Family(slot(0) - slot(1), rows, ~without_past)])

    free = join([selection.open_at_start, symbols.pre[remembered], initial_parameters])
    has_same_equations = not len(held) and not any(INITIAL in family.symbols for family in reduced)
    return initial_problem(
        model=reduced + sections.discrete_equations + unchanged,
        conditions=sections.initial_equations,
        symbols=symbols,
        unknowns=join([reduction.variables, held, free]),
        free=free,
        running=running if has_same_equations and np.array_equal(free, selection.states) else None,
    )


def _weigh_projections(selection: Selection, initial: Initial, symbols: Symbols) -> None:
    """A variable such as an energy often has no start value of its own, but follows from those that do."""
    if not selection.projections:
        return
    starts = symbols.starts(symbols.value, np.arange(len(symbols)))
    estimates = np.where(symbols.kind == Kind.PARAMETER, symbols.value, starts)
    compute(initial.blt.assignments, estimates)
    for projection in selection.projections:
        weigh(projection, estimates, symbols)


def _always_holds(condition: Family, parameters: Parameters, values: Values) -> bool:
    """Coefficients such as C and -C cancel whatever C is. Trying other values tells those from a coincidence."""
    random = np.random.default_rng(0)
    values = values.copy()
    is_declared = parameters.symbols.mask(np.flatnonzero(parameters.symbols.flat.flagged(Flag.PARAMETER)))
    for family in parameters.assignments:
        compute([family], values)
        if not is_declared[family.inputs].any():  # it does not follow from other parameters
            targets = family.targets[is_declared[family.targets]]
            size = np.where(values[targets] == 0, 1, np.abs(values[targets]))
            values[targets] += random.uniform(*PERTURBATIONS, len(targets)) * size
    return bool(condition.evaluate(values).all())


def _onto_states(reinits: list[Family], selection: Selection, symbols: Symbols) -> list[Family]:
    """A projected variable is reinitialised through its free state."""
    state_of = np.full(len(symbols), NO_SYMBOL)
    state_of[selection.states] = selection.states
    state_of[selection.projected] = selection.free
    result = []
    for family in reinits:
        states = state_of[family.targets]
        if (states == NO_SYMBOL).any():
            row = np.argmax(states == NO_SYMBOL)
            message = f"'{symbols.name(family.targets[row])}' is not a state, so it cannot be reinitialised"
            raise EqdslError(
                message, symbols.origin(family.origins[row]).span, "use reinit on the states that determine it"
            )
        result.append(family.with_expr(pair(slot(family.symbols.shape[1]), family.definition), states))
    return result

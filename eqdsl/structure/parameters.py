"""Sorts the parameters' definitions, and gives every attribute a parameter that holds its value."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from eqdsl.base.arrays import Indices, Mask, SymbolIds, Values, join
from eqdsl.base.diagnostics import EqdslError
from eqdsl.ir.expressions import ONE, ZERO, apply, pair, slot
from eqdsl.ir.families import Family, merge
from eqdsl.ir.model import FlatModel, Kind, OriginRole
from eqdsl.structure.sorting.blt import compute, dependencies, downstream, in_order, upstream
from eqdsl.structure.symbols import NO_SYMBOL, NOT_MODIFIED, Role, StartQuality, Symbols

MAX_NAMES_IN_CYCLE = 12


@dataclass(frozen=True, eq=False)
class Parameters:
    symbols: Symbols
    assignments: list[Family]  # pair(parameter, definition), in order
    initial_equations: list[Family]  # residuals for those that depend on a parameter with fixed = false
    attributes: dict[str, SymbolIds]  # for each symbol of the flat model, the parameter that holds it, or NO_SYMBOL

    def evaluate(self) -> Values:
        """The default value of every parameter, by symbol."""
        values = np.full(len(self.symbols), np.nan)
        literals, numbers = self.symbols.flat.literals
        values[literals] = numbers
        compute(self.assignments, values)
        return values

    def behind(self, conditions: list[Family]) -> Mask:
        """Marks every parameter that the conditions depend on."""
        read = [join([family.symbols, family.block_symbols]) for family in conditions]
        assignments, roots = upstream(self.assignments, read, len(self.symbols))
        return self.symbols.mask(roots, join(family.targets for family in assignments))


def sort_parameters(flat: FlatModel) -> Parameters:
    symbols = Symbols(flat)
    bindings = list(flat.bindings)
    attributes = {}
    for name, families in flat.attributes.items():
        attributes[name], definitions = _holders(families, symbols)
        bindings += definitions
    default_starts, definitions = _holders(_default_starts(flat, attributes), symbols)
    bindings = merge(bindings + definitions)
    _enter_attributes(symbols, attributes, default_starts)

    assignments, cycle = in_order(bindings, len(symbols))
    if len(cycle):
        raise _cycle_error(bindings, cycle, symbols)

    # A parameter with fixed = false is found at the start, like a discrete variable. So is all that depends on it.
    is_initial = symbols.kind == Kind.DISCRETE
    initial = downstream(assignments, is_initial, symbols.mask())
    symbols.kind[is_initial] = Kind.DISCRETE
    if initial:
        assignments = [family.take(~is_initial[family.targets]) for family in assignments]
        assignments = [family for family in assignments if len(family)]
    residuals = [family.with_expr(family.expr.args[0] - family.definition) for family in initial]
    return Parameters(symbols, assignments, merge(residuals), attributes)


def _holders(attribute: list[Family], symbols: Symbols) -> tuple[SymbolIds, list[Family]]:
    """For each symbol of the flat model, the parameter that holds the attribute; and the new parameters' bindings."""
    holder = np.full(symbols.flat.size, NO_SYMBOL)
    computed = []  # each family that needs new parameters, with the rows that get one
    for family in attribute:
        if family.definition.op == "slot":
            holder[family.targets] = family.inputs[:, 0]
        elif family.definition.slots:
            computed.append((family, family))
        else:
            computed.append((family, family.take([0])))  # all rows share one number

    unused = symbols.new(join(rows.targets for _, rows in computed), Kind.PARAMETER, Role.HELPER)
    bindings = []
    for family, rows in computed:
        own, unused = np.split(unused, [len(rows)])
        holder[family.targets] = own
        bindings.append(rows.with_expr(pair(slot(rows.symbols.shape[1]), rows.definition), own))
    return holder, bindings


def _default_starts(flat: FlatModel, attributes: dict[str, SymbolIds]) -> list[Family]:
    """The first literal of an enumeration, or the value nearest zero within min and max (specification 3.6, 4.8)."""
    is_enumeration = np.zeros(flat.size, bool)
    for variable in flat.variables:
        if variable.literals:
            is_enumeration[variable.symbols] = True
    has_min = attributes["min"] != NO_SYMBOL
    has_max = attributes["max"] != NO_SYMBOL
    lacks_start = (attributes["start"] == NO_SYMBOL) & (flat.kinds > Kind.BUILT_IN)
    targets = np.flatnonzero(lacks_start & (is_enumeration | has_min | has_max))
    rows = Family(slot(0), np.column_stack([targets, attributes["min"][targets], attributes["max"][targets]]), ~targets)

    defaults = []
    for (counts_from_one, with_min, with_max), part in rows.split(
        np.column_stack([is_enumeration[targets], has_min[targets], has_max[targets]])
    ):
        start = ONE if counts_from_one else ZERO
        if with_min:
            start = apply("max", start, slot(1))
        if with_max:
            start = apply("min", start, slot(2))
        defaults.append(part.with_expr(pair(slot(0), start)))
    return defaults


def _enter_attributes(symbols: Symbols, attributes: dict[str, SymbolIds], default_starts: SymbolIds) -> None:
    flat = symbols.flat
    declared = slice(flat.size)
    symbols.start[declared] = np.where(attributes["start"] == NO_SYMBOL, default_starts, attributes["start"])
    symbols.nominal[declared] = attributes["nominal"]
    symbols.minimum[declared] = attributes["min"]
    symbols.maximum[declared] = attributes["max"]

    depth = _modifier_depths(flat)
    for family in flat.attributes["nominal"]:
        symbols.nominal_depth[family.targets] = depth[family.origins]
    for family in flat.attributes["start"]:
        symbols.start_depth[family.targets] = depth[family.origins]
        is_of_type = depth[family.origins] == NOT_MODIFIED
        symbols.start_quality[family.targets] = np.where(is_of_type, StartQuality.OF_TYPE, StartQuality.GIVEN)
    symbols.start_quality[np.flatnonzero(flat.fixed)] = StartQuality.FIXED


def _modifier_depths(flat: FlatModel) -> Indices:
    """For each origin."""
    return np.array([NOT_MODIFIED if origin.role == OriginRole.TYPE else origin.depth for origin in flat.origins], int)


def _cycle_error(bindings: list[Family], members: SymbolIds, symbols: Symbols) -> EqdslError:
    sources, targets = dependencies(bindings, len(symbols))
    is_inside = np.isin(sources, members)
    reads = dict(zip(targets[is_inside].tolist(), sources[is_inside].tolist(), strict=True))
    position: dict[int, int] = {}
    symbol = int(members[0])
    while symbol not in position:
        position[symbol] = len(position)
        symbol = reads[symbol]
    cycle = [*list(position)[position[symbol] :], symbol]

    origin = next(family.origins[family.targets == symbol][0] for family in bindings if symbol in family.targets)
    message = f"parameter cycle: {' -> '.join(symbols.names(np.array(cycle[:MAX_NAMES_IN_CYCLE])))}"
    return EqdslError(message, symbols.origin(origin).span, "give one of them a value of its own")

"""Sorts the parameters' definitions, and gives every attribute a parameter that holds its value."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from eqdsl.base.arrays import Array, join
from eqdsl.base.diagnostics import EqdslError
from eqdsl.ir.expressions import pair, slot
from eqdsl.ir.families import Family, merge
from eqdsl.ir.model import FlatModel, Kind
from eqdsl.structure.sorting.blt import compute, dependencies, downstream, in_order, upstream
from eqdsl.structure.symbols import Role, Start, Symbols


@dataclass(frozen=True, eq=False)
class Parameters:
    symbols: Symbols
    assignments: list[Family]
    late: list[Family]  # residuals for those that depend on a parameter with fixed = false
    attributes: dict[str, Array]  # for each symbol of the flat model, the parameter that holds it, or -1

    def evaluate(self) -> Array:
        values = np.full(len(self.symbols), np.nan)
        values[self.symbols.flat.literals[0]] = self.symbols.flat.literals[1]
        compute(self.assignments, values)
        return values

    def behind(self, conditions: list[Family]) -> Array:
        """Marks every parameter that the conditions depend on."""
        assignments, roots = upstream(self.assignments, (family.symbols for family in conditions), len(self.symbols))
        return self.symbols.mask(roots, join(step.targets for step in assignments))


def sort_parameters(flat: FlatModel) -> Parameters:
    symbols = Symbols(flat)
    bindings, attributes = list(flat.bindings), {}
    for name, families in flat.attributes.items():
        attributes[name], more = _holders(families, symbols)
        bindings += more
    symbols.start[: flat.size], symbols.nominal[: flat.size] = attributes["start"], attributes["nominal"]
    of_type = np.array([origin.role == "type" for origin in flat.origins], bool)
    for family in flat.attributes["start"]:
        symbols.confidence[family.targets] = np.where(of_type[family.origins], Start.OF_TYPE, Start.GIVEN)
    symbols.confidence[np.flatnonzero(flat.fixed)] = Start.FIXED
    bindings = merge(bindings)
    assignments, cycle = in_order(bindings, len(symbols))
    if len(cycle):
        raise _cycle_error(bindings, cycle, symbols)
    is_late = symbols.kind == Kind.DISCRETE
    late = downstream(assignments, is_late, symbols.mask())
    symbols.kind[is_late] = Kind.DISCRETE
    early = [step.take(~is_late[step.targets]) for step in assignments] if late else assignments
    residuals = [step.with_expr(step.expr.args[0] - step.definition) for step in late]
    return Parameters(symbols, [step for step in early if len(step)], merge(residuals), attributes)


def _holders(families: list[Family], symbols: Symbols) -> tuple[Array, list[Family]]:
    holder, bindings, computed = np.full(symbols.flat.size, -1), [], []
    for family in families:
        if family.definition.op == "slot":
            holder[family.targets] = family.inputs[:, 0]
        else:
            computed.append((family, family if family.definition.slots else family.take([0])))
    new = symbols.new(join(rows.targets for _, rows in computed), Kind.PARAMETER, Role.HELPER)
    for family, rows in computed:
        holder[family.targets], own, new = new[: len(rows)], new[: len(rows)], new[len(rows) :]
        definition = pair(slot(rows.symbols.shape[1]), rows.definition)
        bindings.append(rows.with_expr(definition, own))
    return holder, bindings


def _cycle_error(bindings: list[Family], members: Array, symbols: Symbols) -> EqdslError:
    sources, targets = dependencies(bindings, len(symbols))
    inside = np.isin(sources, members)
    uses = dict(zip(targets[inside].tolist(), sources[inside].tolist(), strict=True))
    seen, symbol = dict[int, None](), int(members[0])
    while symbol not in seen:
        seen[symbol], symbol = None, uses[symbol]
    path = [*list(seen)[list(seen).index(symbol) :], symbol]
    origin = next(family.origins[family.targets == symbol][0] for family in bindings if symbol in family.targets)
    message = f"parameter cycle: {' -> '.join(symbols.names(np.array(path[:12])))}"
    return EqdslError(message, symbols.flat.origins[origin].span, "give one of them a value of its own")

"""Explains a model whose equations cannot determine its variables."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from eqdsl.base.arrays import Array
from eqdsl.base.diagnostics import Diagnostic, EqdslError, Span, counted, note
from eqdsl.ir.families import Family
from eqdsl.structure.incidence import Matching, origins
from eqdsl.structure.symbols import Role, Symbols

MAX_NOTES = 6
GENERATED = {
    "start": "this start value is fixed",
    "flow sum": "the flows here sum to zero",
    "unconnected": "an unconnected port here has no flow",
}


def spans(symbols: Symbols, origins: Array) -> list[Span]:
    """Each place once, written equations before generated ones."""
    found = sorted(map(symbols.origin, np.unique(origins).tolist()), key=lambda o: o.role != "equation")
    return list(dict.fromkeys(origin.span for origin in found if origin.span))


def equation_notes(symbols: Symbols, origins: Array, text: str) -> list[Diagnostic]:
    roles = {origin.span: origin.role for origin in map(symbols.origin, np.unique(origins).tolist())}
    places = spans(symbols, origins)
    notes = [note(GENERATED.get(roles[span], text), span) for span in places[:MAX_NOTES]]
    return notes + [note(f"and {len(places) - MAX_NOTES} more")] * (len(places) > MAX_NOTES)


def plainest_first(symbols: Symbols, some: Array) -> Array:
    """Declared variables if there are any, and those in connectors last."""
    declared = some[symbols.role[some] == Role.DECLARED]
    some = declared if len(declared) else some
    return some[np.argsort(symbols.flat.flagged("connector")[symbols.declared(some)], kind="stable")]


def unsolvable(equations: Sequence[Family], match: Matching, symbols: Symbols, unknown: Array) -> EqdslError:
    """From the Dulmage-Mendelsohn parts of a matching that is not full."""
    surplus = match.surplus()
    crowded = match.symbol_of[surplus]
    return singular(symbols, origins(equations)[surplus], crowded[crowded >= 0], match.undetermined(unknown))


def singular(symbols: Symbols, surplus: Array, crowded: Array, loose: Array, aside: str = "") -> EqdslError:
    """`surplus` holds the origins of equations that are too many for the symbols in `crowded`."""
    flat, faults = symbols.flat, []
    crowded, loose = plainest_first(symbols, crowded), plainest_first(symbols, loose)
    if len(surplus) and len(crowded):
        faults.append(f"{counted(len(surplus), 'equation')} compete to set {symbols.listing(crowded)}")
    elif len(surplus):
        faults.append("an equation has no variable left to set")
    if len(loose):
        faults.append(f"nothing determines {symbols.listing(loose)}")
    notes = equation_notes(symbols, surplus, "one of the surplus equations")
    notes += [note(f"'{symbols.name(symbol)}' is undetermined", symbols.span(symbol)) for symbol in loose[:2]]
    remedy = "replace one of the surplus equations by one that contains an undetermined variable"
    if any(symbols.origin(index).role == "unconnected" for index in np.unique(surplus).tolist()):
        faults.insert(0, "a port is not connected")
        remedy = "connect it; left open, its flow is zero"
    elif reference := _missing_reference(symbols, crowded, loose):
        faults.insert(0, f"it has no {reference}")
        remedy = f"only differences are determined, so connect a {reference} to fix the level"
    span = next((note.span for note in notes if note.span), flat.span)
    notes = [item for item in notes if item.span != span] + [note(aside)] * bool(aside)
    return EqdslError(f"the model is singular: {'; '.join(faults)}", span, remedy, notes)


def _missing_reference(symbols: Symbols, crowded: Array, loose: Array) -> str:
    """In a network without one, the potentials float, and the balances of flow repeat each other."""
    flat = symbols.flat
    potentials = loose[flat.flagged("potential")[symbols.declared(loose)]]
    if not len(potentials) or not flat.flagged("flow")[symbols.declared(crowded)].any():
        return ""
    variable = symbols.variable(potentials[0])
    by_unit = {"V": "ground", "Pa": "pressure reference", "K": "fixed temperature"}
    by_name = {"v": "ground", "p": "pressure reference"}
    either = "ground or pressure reference"
    return by_unit.get(variable.unit) or by_name.get(variable.path[-1].name) or either

"""Explains a model whose equations cannot determine its variables."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from eqdsl.base.arrays import Indices, Mask, SymbolIds
from eqdsl.base.diagnostics import Diagnostic, EqdslError, Span, counted, note
from eqdsl.ir.families import Family
from eqdsl.ir.model import Flag, Origin, OriginRole
from eqdsl.structure.incidence import origins
from eqdsl.structure.matching import Matching
from eqdsl.structure.symbols import Role, Symbols

MAX_NOTES = 6
MAX_NOTES_ON_VARIABLES = 2
NOTES_ON_GENERATED_EQUATIONS = {
    "start": "this start value is fixed",
    OriginRole.FLOW_SUM: "the flows here sum to zero",
    OriginRole.UNCONNECTED: "an unconnected port here has no flow",
}
REFERENCE_BY_UNIT = {"V": "ground", "Pa": "pressure reference", "K": "fixed temperature"}
REFERENCE_BY_NAME = {"v": "ground", "p": "pressure reference"}


def _distinct_origins(symbols: Symbols, origins: Indices) -> list[Origin]:
    return [symbols.origin(index) for index in np.unique(origins).tolist()]


def spans(symbols: Symbols, origins: Indices) -> list[Span]:
    """Each place once, written equations before generated ones."""
    ordered = sorted(_distinct_origins(symbols, origins), key=lambda origin: origin.role != OriginRole.EQUATION)
    return list(dict.fromkeys(origin.span for origin in ordered if origin.span))


def equation_notes(symbols: Symbols, origins: Indices, text: str) -> list[Diagnostic]:
    """A note with this text at each equation. A generated equation says what it is instead."""
    roles = {origin.span: origin.role for origin in _distinct_origins(symbols, origins)}
    places = spans(symbols, origins)
    notes = [note(NOTES_ON_GENERATED_EQUATIONS.get(roles[span], text), span) for span in places[:MAX_NOTES]]
    if len(places) > MAX_NOTES:
        notes.append(note(f"and {len(places) - MAX_NOTES} more"))
    return notes


def plainest_first(symbols: Symbols, some: SymbolIds) -> SymbolIds:
    """Declared variables if there are any, and those in connectors last."""
    declared = some[symbols.role[some] == Role.DECLARED]
    if len(declared):
        some = declared
    in_connector = symbols.flat.flagged(Flag.CONNECTOR)[symbols.declared(some)]
    return some[np.argsort(in_connector, kind="stable")]


def unmatched_error(equations: Sequence[Family], match: Matching, symbols: Symbols, unknown: Mask) -> EqdslError:
    """For a matching that leaves out equations or unknowns."""
    rows = match.overdetermined()
    return singular_error(symbols, origins(equations)[rows], match.symbols_of(rows), match.underdetermined(unknown))


def singular_error(
    symbols: Symbols, surplus: Indices, overdetermined: SymbolIds, underdetermined: SymbolIds, remark: str = ""
) -> EqdslError:
    """`surplus` holds the origins of the equations that are too many for the overdetermined symbols."""
    overdetermined = plainest_first(symbols, overdetermined)
    underdetermined = plainest_first(symbols, underdetermined)
    faults = []
    remedy = "replace one of the surplus equations by one that contains an undetermined variable"
    reference = _missing_reference(symbols, overdetermined, underdetermined)
    if any(origin.role == OriginRole.UNCONNECTED for origin in _distinct_origins(symbols, surplus)):
        faults.append("a port is not connected")
        remedy = "connect it; left open, its flow is zero"
    elif reference:
        faults.append(f"it has no {reference}")
        remedy = f"only differences are determined, so connect a {reference} to fix the level"
    if len(surplus) and len(overdetermined):
        faults.append(f"{counted(len(surplus), 'equation')} compete to set {symbols.listing(overdetermined)}")
    elif len(surplus):
        faults.append("an equation has no variable left to set")
    if len(underdetermined):
        faults.append(f"nothing determines {symbols.listing(underdetermined)}")

    notes = equation_notes(symbols, surplus, "one of the surplus equations")
    for symbol in underdetermined[:MAX_NOTES_ON_VARIABLES].tolist():
        notes.append(note(f"'{symbols.name(symbol)}' is undetermined", symbols.span(symbol)))
    span = next((item.span for item in notes if item.span), symbols.flat.span)
    notes = [item for item in notes if item.span != span]
    if remark:
        notes.append(note(remark))
    return EqdslError(f"the model is singular: {'; '.join(faults)}", span, remedy, notes)


singular = singular_error


def _missing_reference(symbols: Symbols, overdetermined: SymbolIds, underdetermined: SymbolIds) -> str:
    """In a network without one, the potentials float, and the balances of flow repeat each other."""
    flat = symbols.flat
    potentials = underdetermined[flat.flagged(Flag.POTENTIAL)[symbols.declared(underdetermined)]]
    if not len(potentials) or not flat.flagged(Flag.FLOW)[symbols.declared(overdetermined)].any():
        return ""
    variable = symbols.variable(potentials[0])
    by_name = REFERENCE_BY_NAME.get(variable.path[-1].name, "ground or pressure reference")
    return REFERENCE_BY_UNIT.get(variable.unit, by_name)

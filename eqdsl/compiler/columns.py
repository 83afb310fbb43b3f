"""The columns of data tables, as names of a model."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from functools import partial

from eqdsl.io.tables import Matches, Table, match_tables
from eqdsl.io.tables.matching import TIME
from eqdsl.ir.model import FlatModel


def declared_unit(flat: FlatModel, name: str) -> str | None:
    """The unit to which a column of this name is converted; nothing unless the name is a scalar, or the time."""
    symbols = flat.find(name)
    if symbols is not None and symbols.ndim == 0:
        return flat.variable(int(symbols)).target_unit
    if name == TIME:
        return "s"
    return None


def match_model(
    flat: FlatModel,
    tables: Sequence[Table],
    *,
    among: Collection[str] | None = None,
    renames: Mapping[str, str] | None = None,
    labels: Collection[str] = (),
) -> list[Matches]:
    """Matches the columns to the time and the model's scalars, or only to those `among` the given names."""
    if among is None:
        unit_of = partial(declared_unit, flat)
        return match_tables(tables, unit_of, lambda: [TIME, *flat.select()[0]], renames=renames, labels=labels)
    units = {name: declared_unit(flat, name) for name in [TIME, *among]}
    return match_tables(tables, units.get, lambda: units, renames=renames, labels=labels)

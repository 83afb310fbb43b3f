"""What every solution of a model has: values by name."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import cached_property

from eqdsl.ir.model import FlatModel
from eqdsl.results.selection import Selection


class Solution:
    """Values by name. Every name can be asked for; `select` narrows only what is listed and written."""

    def __init__(self, flat: FlatModel, select: Sequence[str] | None) -> None:
        self.flat = flat
        self.select = select

    @cached_property
    def selection(self) -> Selection:
        return Selection(self.flat, self.select)

    @property
    def names(self) -> list[str]:
        """The selected names."""
        return self.selection.names

    def __contains__(self, name: str) -> bool:
        return self.flat.find(name) is not None

    def __iter__(self) -> Iterator[str]:
        return iter(self.names)

    def keys(self) -> list[str]:
        """The selected names, so that `dict(solution)` works."""
        return self.names

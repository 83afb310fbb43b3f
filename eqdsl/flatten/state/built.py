"""What a component becomes when it is built: a leaf with symbols, or instances of its class."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from eqdsl.flatten.classes.members import Instance, Member, Modifier
from eqdsl.flatten.values import Shape, Type, Value
from eqdsl.ir.model import Kind, Variable

NO_NODE = -1


@dataclass(eq=False)
class Leaf:
    """A variable, parameter or constant, in every element of its instance."""

    variable: Variable
    instance: Instance
    type: Type
    shape: Shape  # within one element of the instance
    kind: Kind
    modifier: Modifier
    node: int = NO_NODE  # the arena's node for its first symbol

    @property
    def name(self) -> str:
        return self.variable.path[-1].name

    @property
    def has_symbols(self) -> bool:
        """Constants, strings and large tables have none: their values stand in their place."""
        return self.node != NO_NODE

    @property
    def symbols(self) -> Value:
        nodes = self.node + np.arange(self.variable.size)
        return Value(nodes.reshape(self.instance.count, *self.shape), self.type, True)


class Composite(NamedTuple):
    """A model, connector or record, or an array of them."""

    shape: Shape
    instances: list[Instance]  # one for the whole array, or one for each element
    row: int = 0  # of a component that is part of a batch


Built = Leaf | Composite


class BatchRow(NamedTuple):
    """The place of a component in a batch of like components."""

    batch: Member  # which is built for them all
    row: int


@dataclass
class Components:
    """How the components are grouped into instances."""

    split: set[tuple[str, ...]]  # the arrays whose elements each need an instance of their own
    may_batch: bool  # whether like components may be built together
    batch_rows: dict[Member, BatchRow] = field(default_factory=dict)
    batch_names: dict[Member, tuple[str, ...]] = field(default_factory=dict)  # for each batch, of its components
    count: int = 0

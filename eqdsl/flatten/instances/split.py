"""The request to flatten again with arrays of components taken apart."""

from __future__ import annotations

import math

import numpy as np

from eqdsl.base.arrays import Array
from eqdsl.flatten.classes.members import Instance
from eqdsl.flatten.values import spread
from eqdsl.ir.model import element_count


class Split(Exception):
    """The elements of an instance differ in structure, so each needs an instance of its own.

    `keys` has a row for each element. `paths` names the arrays along which those rows differ. It is empty for a batch,
    which is taken apart by not making batches.
    """

    def __init__(self, instance: Instance, keys: Array) -> None:
        self.paths: set[tuple[str, ...]] = set()
        if instance.is_batched:
            return
        keys = spread(keys, instance.count)
        for depth, step in enumerate(instance.path):
            along_step = keys.reshape(element_count(instance.path[:depth]), math.prod(step.shape), -1)
            if (along_step != along_step[:, :1]).any():
                self.paths.add(tuple(outer.name for outer in instance.path[: depth + 1]))

    @classmethod
    def wholly(cls, instance: Instance) -> Split:
        """For elements that all differ."""
        return cls(instance, np.arange(instance.count))

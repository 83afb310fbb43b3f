"""The request to flatten again with an array of components taken apart."""

from __future__ import annotations

import math

from eqdsl.base.arrays import Array
from eqdsl.flatten.classes.members import Instance
from eqdsl.flatten.values import spread


class Split(Exception):
    """The elements of these component arrays differ in structure, so each needs an instance of its own."""

    def __init__(self, instance: Instance, keys: Array) -> None:
        self.paths: set[tuple[str, ...]] = set()
        if instance.is_batched:
            return
        for depth, step in enumerate(instance.path):
            before = math.prod(size for outer in instance.path[:depth] for size in outer.shape)
            along = spread(keys, instance.count).reshape(before, math.prod(step.shape), -1)
            if (along != along[:, :1]).any():
                self.paths.add(tuple(outer.name for outer in instance.path[: depth + 1]))

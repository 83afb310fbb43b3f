"""Names for the kinds of array that pass between the stages, and two routines on them."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import NDArray

SymbolIds = NDArray[np.intp]  # numbers of symbols
Indices = NDArray[np.intp]  # positions in another array, or numbers of rows
Mask = NDArray[np.bool_]
Values = NDArray[np.float64]
Array = NDArray[Any]  # only for code that works on any of these


def partition(keys: Array) -> list[Array]:
    """The positions that share each distinct key, or each distinct row of keys."""
    if len(keys) <= 1 or (keys == keys[0]).all():
        return [np.arange(len(keys))] if len(keys) else []
    keys = keys.reshape(len(keys), -1)
    order = np.lexsort(keys.T[::-1])
    ordered = keys[order]
    return np.split(order, np.flatnonzero((ordered[1:] != ordered[:-1]).any(axis=1)) + 1)


def join(arrays: Iterable[Any], dtype: type = int) -> Array:
    """Concatenates and flattens, even nothing."""
    return np.concatenate([np.empty(0, dtype), *(np.ravel(array) for array in arrays)])

"""The kinds of array that every package passes around, and a search in sorted ones."""

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Bools = NDArray[np.bool_]
Records = NDArray[np.void]  # a structured array; its dtype names the fields


def look_up(sorted_keys: Ints, keys: Ints) -> tuple[Ints, Bools]:
    """Where each key is among the sorted ones, and whether it is there at all."""
    at = np.searchsorted(sorted_keys, keys)
    if not len(sorted_keys):
        return at, np.zeros(len(keys), bool)
    return at, sorted_keys.take(at, mode="clip") == keys

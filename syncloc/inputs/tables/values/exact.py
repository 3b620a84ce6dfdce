"""Columns of integers that may be too large for int64."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from protocol.instants import PS_PER_S
from syncloc.inputs.tables.text_column import POWERS_OF_TEN, Decimals

COMPACT_LIMIT = 2**60
PS_PLACES = 12
# Python integers where int64 would overflow, as picoseconds of Unix time do.
Exact = NDArray[Any]


def compact(values: Exact, limit: float = COMPACT_LIMIT) -> Exact:
    """As int64, which is far faster, if all are below the limit; else as Python integers."""
    try:
        narrow = values.astype(np.int64, copy=False)
    except OverflowError:
        return values
    fits = -limit < narrow.min(initial=0) and narrow.max(initial=0) < limit
    return narrow if fits else values.astype(object)


def scaled_decimals(decimals: Decimals, factor: int) -> Exact:
    """The plain cells times `factor`, which divides 10¹² or is a multiple of it; 0 for the rest."""
    plain, negative, whole, fraction, places = decimals
    whole, fraction = whole * plain, fraction * plain
    # Pad or cut the fraction to twelve places.
    excess = places - PS_PLACES
    fraction = fraction * POWERS_OF_TEN[(-excess).clip(0)] // POWERS_OF_TEN[excess.clip(0)]
    if factor >= PS_PER_S:
        fraction *= factor // PS_PER_S
    else:
        divisor = PS_PER_S // factor
        fraction = (fraction + divisor // 2) // divisor
    if negative.any():
        whole, fraction = np.where(negative, [-whole, -fraction], [whole, fraction])
    return np.asarray(compact(whole, COMPACT_LIMIT // factor - 1) * factor + fraction)

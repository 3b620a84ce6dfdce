"""Random numbers that depend only on their keys, so that no order of arrival can change them."""

from enum import IntEnum

import numpy as np
from numpy.typing import ArrayLike

from protocol.arrays import Floats


class Stream(IntEnum):
    NOISE_RADIUS = 0
    NOISE_ANGLE = 1
    OUTLIER = 2
    JITTER = 3
    LOSS = 4
    MISS = 5
    FAULT = 6  # and upwards, one for each scheduled fault


def uniform(*keys: ArrayLike) -> Floats:
    """In (0, 1): one SplitMix64 round for each key. The keys broadcast against each other."""
    state = np.zeros(1, np.uint64)
    for key in keys:
        state = state + np.asarray(key).astype(np.uint64) + np.uint64(0x9E3779B97F4A7C15)
        state = (state ^ (state >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
        state = (state ^ (state >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
        state = state ^ (state >> np.uint64(31))
    return ((state >> np.uint64(12)).astype(np.float64) + 0.5) / 2**52


def normal(*keys: ArrayLike) -> Floats:
    radius = np.sqrt(-2 * np.log(uniform(Stream.NOISE_RADIUS, *keys)))
    draws: Floats = radius * np.cos(2 * np.pi * uniform(Stream.NOISE_ANGLE, *keys))
    return draws

"""Random numbers that depend only on their keys, so that no order of arrival can change them."""

from enum import IntEnum
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from protocol.arrays import Floats

_MASK = 2**64 - 1
# SplitMix64's increment, and then its shifts and multipliers in the order of their use.
_CONSTANTS = (0x9E3779B97F4A7C15, 30, 0xBF58476D1CE4E5B9, 27, 0x94D049BB133111EB, 31)
_ARRAY_CONSTANTS = tuple(np.array(value, np.uint64) for value in _CONSTANTS)


class Stream(IntEnum):
    """The first key of a draw, which makes draws for different purposes independent."""

    PHASE = -2
    WANDER = -1
    NOISE_RADIUS = 0
    NOISE_ANGLE = 1
    OUTLIER = 2
    JITTER = 3
    LOSS = 4
    MISS = 5
    FAULT = 6  # and upwards, one for each scheduled fault


def uniform(*keys: ArrayLike) -> Floats:
    """In (0, 1): one SplitMix64 round for each key. The keys broadcast against each other."""
    # Leading whole numbers are mixed as Python's integers, several times faster than as arrays.
    mixed, rest = 0, list(keys)
    while rest and isinstance(first := rest[0], int):
        mixed = _mix_integer(mixed + first)
        del rest[0]
    state = np.array([mixed], np.uint64)
    for key in rest:
        state = _mix_array(state + np.asarray(key).astype(np.uint64))
    return ((state >> np.uint64(12)).astype(np.float64) + 0.5) / 2**52


def _mix_integer(state: int) -> int:
    gamma, shift_1, factor_1, shift_2, factor_2, shift_3 = _CONSTANTS
    state = (state + gamma) & _MASK
    state = (state ^ (state >> shift_1)) * factor_1 & _MASK
    state = (state ^ (state >> shift_2)) * factor_2 & _MASK
    return state ^ (state >> shift_3)


def _mix_array(state: Any) -> Any:
    gamma, shift_1, factor_1, shift_2, factor_2, shift_3 = _ARRAY_CONSTANTS
    state = state + gamma
    state = (state ^ (state >> shift_1)) * factor_1
    state = (state ^ (state >> shift_2)) * factor_2
    return state ^ (state >> shift_3)


def normal(*keys: ArrayLike) -> Floats:
    """Standard normal, by the Box-Muller transform."""
    radius = np.sqrt(-2 * np.log(uniform(Stream.NOISE_RADIUS, *keys)))
    draws: Floats = radius * np.cos(2 * np.pi * uniform(Stream.NOISE_ANGLE, *keys))
    return draws

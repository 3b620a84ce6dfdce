"""Which paths a floor plan blocks. Walls are vertical, and higher than any node."""

import numpy as np

from protocol.arrays import Bools, Floats, Ints

_TESTS_AT_ONCE = 2**16  # paths times walls, so that the arrays stay in the cache
_Point = tuple[Floats, Floats]


def crosses(walls_m: Floats, start_m: Floats, end_m: Floats) -> Bools:
    """Walls are rows of x0, y0, x1, y1. The ends, (..., D), broadcast against each other."""
    return crossings(walls_m, start_m, end_m) > 0


def crossings(walls_m: Floats, start_m: Floats, end_m: Floats) -> Ints:
    """How many walls each path goes through."""
    start, end = (start_m[..., 0], start_m[..., 1]), (end_m[..., 0], end_m[..., 1])
    count = np.zeros(np.broadcast(start[0], end[0]).shape, np.int64)
    at_once = _TESTS_AT_ONCE // (count.size + 1) + 1
    for at in range(0, len(walls_m), at_once):
        # Walls go along a new first axis, which broadcasts against the paths.
        x0, y0, x1, y1 = walls_m[at : at + at_once].T.reshape(4, -1, *[1] * count.ndim)
        first, second = (x0, y0), (x1, y1)
        straddles = _side(first, second, start) * _side(first, second, end) < 0
        # A path through a wall's very end is blocked, so that no corner leaks.
        within = _side(start, end, first) * _side(start, end, second) <= 0
        count += (straddles & within).sum(axis=0)
    return count


def _side(start: _Point, end: _Point, point: _Point) -> Floats:
    """Positive where `point` is left of the line from `start` to `end`."""
    return (end[0] - start[0]) * (point[1] - start[1]) - (end[1] - start[1]) * (point[0] - start[0])

"""Which paths a floor plan blocks. Walls are vertical, and higher than any node."""

import numpy as np

from protocol.arrays import Bools, Floats


def crosses(walls_m: Floats, start_m: Floats, end_m: Floats) -> Bools:
    """Walls are rows of x0, y0, x1, y1. The ends, (..., D), broadcast against each other."""
    start, end = (start_m[..., 0], start_m[..., 1]), (end_m[..., 0], end_m[..., 1])
    blocked = np.zeros(np.broadcast_shapes(start[0].shape, end[0].shape), bool)
    for x0, y0, x1, y1 in walls_m.tolist():
        first, second = (x0, y0), (x1, y1)
        apart = _side(first, second, start) * _side(first, second, end) < 0
        # A path through a wall's very end is blocked, so that no corner leaks.
        blocked |= apart & (_side(start, end, first) * _side(start, end, second) <= 0)
    return blocked


_Point = tuple[Floats, Floats]


def _side(start: _Point, end: _Point, point: _Point) -> Floats:
    """Positive where `point` is left of the line from `start` to `end`."""
    return (end[0] - start[0]) * (point[1] - start[1]) - (end[1] - start[1]) * (point[0] - start[0])

"""Smooth motion that never ends: each node follows its route out and back, for ever."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from protocol.arrays import Floats, Ints

# Row k holds the weights of four successive control points in the coefficient of u^k.
_B_SPLINE = np.array([[1, 4, 1, 0], [-3, 0, 3, 0], [3, -6, 3, 0], [-1, 3, -3, 1]]) / 6
_POWERS = np.arange(4)


@dataclass(frozen=True)
class Routes:
    """Uniform cubic B-splines, so acceleration is continuous.

    A spline stays within the hull of four successive control points. Time 0 is at the second.
    """

    points_m: Floats  # (N, K ≥ 2, D)
    interval_s: Floats  # (N,) from one control point to the next

    def position_m(self, numbers: Ints, time_s: Floats) -> Floats:
        points_m, u = self._segment(numbers, time_s)
        weights = np.vander(u, 4, increasing=True) @ _B_SPLINE
        position_m: Floats = (weights[:, None] @ points_m)[:, 0]
        return position_m

    @cached_property
    def top_speed_m_per_s(self) -> float:
        legs_m = np.linalg.norm(np.diff(self.points_m, axis=1), axis=-1)
        return float((legs_m.max(axis=1) / self.interval_s).max())

    def _segment(self, numbers: Ints, time_s: Floats) -> tuple[Floats, Floats]:
        """The four control points around each time, and how far between the middle two it is."""
        leg, u = np.divmod(time_s / self.interval_s[numbers], 1.0)
        last = self.points_m.shape[1] - 1
        # The index rises to the last point and falls back to the first, as a triangle wave.
        lap = (leg.astype(np.int64)[:, None] + _POWERS) % (2 * last)
        return self.points_m[numbers[:, None], last - abs(lap - last)], u

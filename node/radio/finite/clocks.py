"""The software clocks of a finite run. This is the one place that defines the signs:

local = reference + offset + skew × (reference − t0)

Instants here count from t0, the start of the run.
"""

from dataclasses import dataclass, replace

import numpy as np

from protocol.arrays import Floats, Ints


@dataclass(frozen=True)
class Clocks:
    """The true clocks of N nodes."""

    offset_ps: Ints  # (N,)
    skew: Floats  # (N,) in s/s
    wander_ps: Floats  # (N, K ≥ 2) what a random walk of the skew has added by each knot
    knot_ps: int  # from one knot to the next
    jump_at_ps: Ints  # (J,) when clocks are stepped
    jump_ps: Ints  # (N, J) and by how much
    tick_ps: float = 0.0  # stamps are rounded to this

    def stamp(self, rows: Ints, reference_ps: Ints) -> Ints:
        local_ps = reference_ps + self.offset_at(rows, reference_ps)
        if not self.tick_ps:
            return local_ps
        return np.rint(np.rint(local_ps / self.tick_ps) * self.tick_ps).astype(np.int64)

    def offset_at(self, rows: Ints, reference_ps: Ints) -> Ints:
        knot, slope = self._wander_segment(rows, reference_ps)
        wander_ps = self.wander_ps[rows, knot] + slope * (reference_ps - knot * self.knot_ps)
        gained_ps = np.rint(self.skew[rows] * reference_ps + wander_ps).astype(np.int64)
        jumped_ps: Ints = (self.jump_ps[rows] * (reference_ps[:, None] >= self.jump_at_ps)).sum(1)
        return self.offset_ps[rows] + gained_ps + jumped_ps

    def skew_at(self, rows: Ints, reference_ps: Ints) -> Floats:
        _, slope = self._wander_segment(rows, reference_ps)
        return self.skew[rows] + slope

    def select(self, rows: Ints) -> "Clocks":
        return replace(
            self,
            offset_ps=self.offset_ps[rows],
            skew=self.skew[rows],
            wander_ps=self.wander_ps[rows],
            jump_ps=self.jump_ps[rows],
        )

    def _wander_segment(self, rows: Ints, reference_ps: Ints) -> tuple[Ints, Floats]:
        """The knot before each instant, and the wander's slope from there to the next."""
        knot = np.clip(reference_ps // self.knot_ps, 0, self.wander_ps.shape[1] - 2)
        return knot, (self.wander_ps[rows, knot + 1] - self.wander_ps[rows, knot]) / self.knot_ps

"""How far each estimate moves for errors that last, which no number of repeats averages out.

Like the simulated errors, each column takes the filter's own steps, but its cause is constant.
"""

from dataclasses import dataclass

import numpy as np

from node.model.state import Layout
from node.tracking.algebra import diagonal
from node.tracking.beliefs import Beliefs
from node.tracking.equations import Equations, link_draws
from node.tracking.kalman import Update
from protocol.arrays import Floats, Ints, Records

# The columns, one for each cause
DELAY, SCALE = 0, 1  # a metre more in every range, and a metre more for each metre
COMMON = slice(0, 2)
LINKS, LINK_SAMPLES = slice(2, None), 16  # a metre more or less on each link, at random


@dataclass(frozen=True)
class Effects:
    """(E, columns): what each cause adds to each equation's residual."""

    before: Floats  # before the update
    after: Floats  # after it; only the COMMON columns


class Sensitivity:
    def __init__(self, layout: Layout) -> None:
        self._layout = layout
        self.columns = np.zeros((0, 2 + LINK_SAMPLES, layout.size))  # (N, causes, S)
        self._starts = np.zeros(0, np.int64)
        self._peer_sign = np.full(layout.size, -1.0)  # of its Jacobian, against the node's own
        if layout.calibrate:
            self._peer_sign[layout.delay] = 1

    def grow(self, count: int) -> None:
        self.columns = np.pad(self.columns, [(0, count - len(self.columns)), (0, 0), (0, 0)])
        self._starts = np.pad(self._starts, (0, count - len(self._starts)))

    def restart(self, starts: Ints) -> None:
        """A new track owes nothing to the last. `starts` counts each node's tracks."""
        new, self._starts = starts != self._starts, starts.copy()
        self.columns[new, :, self._layout.position] = 0
        self.columns[new, :, self._layout.velocity] = 0

    def predict(self, beliefs: Beliefs, elapsed_s: float) -> None:
        # Nothing moves what the filter takes as exactly known, such as a still node's velocity.
        self.columns *= diagonal(beliefs.covariance)[:, None] > 0
        layout = self._layout
        self.columns[~beliefs.placed, :, layout.velocity] = 0
        self.columns[..., : layout.walks] += self.columns[..., layout.values :] * elapsed_s

    def update(self, observations: Records, equations: Equations, update: Update) -> Effects:
        source, jacobian, segments = equations.source, equations.jacobian, update.segments
        before = np.empty((len(source), self.columns.shape[1]))
        before[:, DELAY], before[:, SCALE] = 1, equations.distance_m
        before[:, LINKS] = link_draws(observations["link"][source], LINK_SAMPLES)
        before[~equations.spatial] = 0
        before -= segments.products(self.columns[update.rows], jacobian)
        # Most peers are anchors, which nothing moves.
        peer = observations["peer"][source]
        at = np.flatnonzero(np.take(self.columns.any(axis=(1, 2)), peer))
        peer_jacobian = jacobian[at] * self._peer_sign
        before[at] -= np.einsum("eks,es->ek", self.columns.take(peer[at], 0), peer_jacobian)
        moved = segments.outer_sums(before, update.gain)
        self.columns[update.rows] += moved
        after = before[:, COMMON] - segments.products(moved[:, COMMON], jacobian)
        return Effects(before, after)

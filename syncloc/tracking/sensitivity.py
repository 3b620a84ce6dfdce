"""How far each estimate moves for errors that last, which no number of repeats averages out.

Like the simulated errors, each column takes the filter's own steps, but its cause is constant.
"""

from dataclasses import dataclass

import numpy as np

from node.model.state import Layout
from node.tracking.beliefs import Beliefs
from node.tracking.equations import Equations, link_draws
from node.tracking.filter import Update
from protocol.arrays import Floats, Ints, Records

DELAY, SCALE = 0, 1  # a metre more in every range, and a metre more for each metre
COMMON = slice(0, 2)
LINKS, LINK_SAMPLES = slice(2, None), 16  # a metre more or less on each link, at random


@dataclass(frozen=True)
class Innovations:
    """(E, columns): what each cause adds to each equation's residual."""

    before: Floats  # the update
    after: Floats


class Sensitivity:
    def __init__(self, layout: Layout) -> None:
        self._layout = layout
        self.columns = np.zeros((0, 2 + LINK_SAMPLES, layout.size))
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
        self.columns[new, :, self._layout.position] = self.columns[
            new, :, self._layout.velocity
        ] = 0

    def predict(self, beliefs: Beliefs, elapsed_s: float) -> None:
        """What the filter takes as exactly known, such as the velocity of a still node, is so."""
        self.columns *= np.einsum("nii->ni", beliefs.covariance)[:, None] > 0
        layout = self._layout
        self.columns[beliefs.modes == 0, :, layout.velocity] = 0
        self.columns[..., : layout.walks] += self.columns[..., layout.values :] * elapsed_s

    def update(self, observations: Records, equations: Equations, update: Update) -> Innovations:
        source, node, jacobian = equations.source, equations.node, equations.jacobian[:, :, None]
        cause = np.empty((len(node), self.columns.shape[1]))
        cause[:, DELAY], cause[:, SCALE] = 1, equations.distance_m
        cause[:, LINKS] = link_draws(observations["link"][source], LINK_SAMPLES)
        predicted = self.columns.take(node, 0)
        predicted += self.columns.take(observations["peer"][source], 0) * self._peer_sign
        before = cause * equations.spatial[:, None] - (predicted @ jacobian)[..., 0]
        moved = np.add.reduceat(before[:, :, None] * update.gain[:, None], update.first)
        self.columns[update.rows] += moved
        owner = update.rows.searchsorted(node)
        return Innovations(before, before - (moved.take(owner, 0) @ jacobian)[..., 0])

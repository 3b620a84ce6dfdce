"""Nesterov's momentum (3), on a node's best mode and its simulated errors alike."""

import numpy as np

from node.estimators.multimode.algebra import precision, square
from node.estimators.multimode.locator import Locator
from node.estimators.multimode.tuning import TUNING
from protocol.arrays import Bools, Floats, Ints


class Momentum:
    def __init__(self, locator: Locator) -> None:
        size, count = locator.prior.free.shape
        self._locator = locator
        self._steps = np.zeros(count)  # since the momentum was last lost
        self._previous = locator.start.copy()  # y′
        self._drift = np.zeros((size, count))  # the best mode, less the mean of its path
        self.drifting = np.zeros(count, bool)

    def restart(self, rows: Ints | Bools) -> None:
        self._steps[rows] = 0

    def advance(self, rows: Ints, continuing: Bools) -> Floats:
        """Set where these nodes' next steps start, and return the (P, n) best modes of that.

        A node that is not `continuing` a series of steps goes all the way to its optimum.
        """
        locator = self._locator
        start = locator.start.take(rows, -1)
        optimum = np.concatenate([locator.belief.mean[:1], locator.errors]).take(rows, -1)
        steps = (self._steps[rows] + 1) * (continuing & locator.located[rows])
        self._steps[rows] = steps

        # y = x + ⅔ Δ
        stepped = np.where(continuing, start + TUNING.step * (optimum - start), optimum)
        # x ← y + (k + 2)/(k + 5) × (y − y′)
        velocity = stepped - self._previous.take(rows, -1)
        k = steps + TUNING.momentum_lead
        ahead = stepped + (steps > 0) * k / (k + 3) * velocity
        self._previous[..., rows] = stepped
        locator.start[..., rows] = ahead

        drift = steps / (steps + 1) * (self._drift[:, rows] + velocity[0])
        self._drift[:, rows] = drift
        sigmas2 = square(precision(locator.belief.covariance[0].take(rows, -1)), drift)
        self.drifting[rows] = sigmas2 > TUNING.drift_sigmas**2
        return np.asarray(ahead[0])

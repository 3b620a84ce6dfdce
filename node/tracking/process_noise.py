"""Process noise that is learnt as a node goes, for its motion and for its clock.

A filter with too little of it lags, and so keeps correcting one way. The simulated errors show how
much lag to expect if the noise is right, whatever the geometry and the neighbours' errors are.
"""

import numpy as np

from node.tracking.algebra import squared_mahalanobis
from node.tracking.kalman import Update
from node.tracking.tuning import TUNING
from protocol.arrays import Bools, Floats, Ints


class ProcessNoise:
    """Each node's `density` is that of a rate's random walk, in m²/s³."""

    def __init__(self, count: int, axes: int, first: float, limits: tuple[float, float]) -> None:
        self.density = np.full(count, first)
        self._limits = limits
        # Fading sums of corrections: of the mean, and then of each simulated error
        self._lags = np.zeros((count, 1 + TUNING.samples, axes))

    def restart(self, rows: Ints) -> None:
        self._lags[rows] = 0

    def learn(self, update: Update, axes: slice, adapts: Bools | bool = True) -> Floats:
        """Returns each updated node's squared lag over the simulated one; 0 if nothing moved."""
        rows, simulated = update.rows, update.error_corrections[:, :, axes]
        corrections = np.concatenate([update.correction[:, None, axes], simulated], axis=1)
        lags = self._lags[rows] = TUNING.lag_fade * self._lags[rows] + corrections
        # In sigmas, a vague axis does not hide a well-known one.
        squares = squared_mahalanobis(update.covariance[:, axes, axes], lags)
        expected = squares[:, 1:].sum(axis=1) / TUNING.samples + 1e-300
        corrected = simulated[:, 0].any(axis=1)
        ratio = squares[:, 0] / expected * corrected

        excess = np.minimum(ratio, TUNING.moving_lag) - TUNING.lag_target
        factor = np.exp(TUNING.density_learning_rate * (excess * (corrected & adapts)))
        self.density[rows] = (self.density[rows] * factor).clip(*self._limits)
        return np.asarray(ratio)

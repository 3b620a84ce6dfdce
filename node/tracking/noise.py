"""The noise of each node's measurements: as stated, or learnt from their innovations."""

import numpy as np

from node.model.link_errors import LEAST_SIGMA_M, MOST_OUTLIER_SHARE, OUTLIER_SHARE
from node.tracking.equations import Equations
from node.tracking.filter import LinkNoise, Update
from protocol.arrays import Floats, Ints, Records

FIRST_SIGMA_M = 0.3
MEMORY = 200  # measurements that the noise rests on
CLIP = 2.0  # in sigmas, so that an outlier is one vote among many
CLIPPED_MEAN = 0.92  # of min(z², CLIP²) for Gaussian z
PACKET_OVER_RANGE = 2.0  # of their variances: a range is the mean of two directions


class Noise:
    """Column 0 is for packets of known flight, and column 1 for ranges and pseudoranges."""

    def __init__(self, count: int) -> None:
        self.variance_m2 = np.full((count, 2), FIRST_SIGMA_M**2)
        self.outlier_share = np.full(count, OUTLIER_SHARE)
        self._votes = np.full((count, 2), 2.0)

    def of_observations(self, observations: Records, kind: Ints | int = 1) -> Floats:
        stated_m2 = observations["variance_m2"] * np.where(kind, 1.0, PACKET_OVER_RANGE)
        return np.where(stated_m2 > 0, stated_m2, self.variance_m2[observations["node"], kind])

    def of_equations(self, observations: Records, equations: Equations) -> LinkNoise:
        rows = observations[["node", "variance_m2"]][equations.source]
        variance_m2 = self.of_observations(rows, equations.spatial.astype(np.int64))
        errors_m = equations.draws * np.sqrt(variance_m2)[:, None]
        return LinkNoise(variance_m2, self.outlier_share[equations.node], errors_m)

    def learn(
        self, observations: Records, equations: Equations, noise: LinkNoise, update: Update
    ) -> None:
        rows, outliers = update.rows, update.total(update.outlying & equations.spatial)
        excess = outliers - self.outlier_share[rows] * update.total(equations.spatial)
        share = self.outlier_share[rows] + excess / MEMORY
        self.outlier_share[rows] = share.clip(OUTLIER_SHARE, MOST_OUTLIER_SHARE)
        unstated = observations["variance_m2"][equations.source] == 0
        if not unstated.any():
            return
        # Up the likelihood: ∂ log L / ∂ log σ² = share × (z² − 1) / 2
        square = update.innovation_m**2 / update.innovation_variance_m2
        vote = unstated * noise.variance_m2 / update.innovation_variance_m2
        kind, size = 2 * equations.node + equations.spatial, self._votes.size

        def total(values: Floats) -> Floats:
            return np.bincount(kind, values, size).reshape(-1, 2)

        gradient = total(vote * (np.minimum(square, CLIP**2) - CLIPPED_MEAN))
        self.variance_m2 *= np.exp(gradient / (self._votes + total(vote)))
        self.variance_m2 = self.variance_m2.clip(LEAST_SIGMA_M**2, 1e16)
        # Steps stay long until measurements begin to fit.
        self._votes = np.minimum(self._votes + total(vote * ~update.outlying), MEMORY)

"""Blocked links. A detour makes a link read long for seconds, so its ranges do not average out."""

import numpy as np

from node.tracking.equations import Equations
from node.tracking.filter import Update
from node.tracking.link_table import LinkTable
from node.tracking.tuning import TUNING
from protocol.arrays import Floats, Ints

CLIP = 3.0  # in sigmas, so that one outlier is no detour


class Detours(LinkTable):
    """The mean of each link's latest innovations, as each of its ends sees them."""

    def __init__(self) -> None:
        super().__init__(np.dtype([("mean_m", "<f8")]), TUNING.detour_s)
        self._at = np.zeros(0, np.int64)  # of the last equations

    def variance_m2(self, equations: Equations, link: Ints, share: Floats, now_s: float) -> Floats:
        """The greater a node's `share` of outliers, the likelier is an excess to be a detour."""
        self._at = self.find((equations.node << 32) + link, now_s)
        long_m = np.maximum(self.rows["mean_m"][self._at], 0) * equations.spatial
        return np.asarray(TUNING.detour * share * long_m**2)

    def learn(self, equations: Equations, update: Update) -> Floats:
        """Returns the innovations without their lasting part."""
        spatial, mean_m = equations.spatial, self.rows["mean_m"]
        at, limit_m = self._at[spatial], CLIP * np.sqrt(update.innovation_variance_m2[spatial])
        fresh_m = update.innovation_m - mean_m[self._at] * spatial
        mean_m[at] += fresh_m[spatial].clip(-limit_m, limit_m) / TUNING.detour_memory
        # The mean has some noise of its own.
        return np.asarray(fresh_m * np.sqrt(1 - spatial / (2 * TUNING.detour_memory)))

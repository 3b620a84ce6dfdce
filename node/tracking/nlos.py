"""Links without a line of sight. One reads long for seconds, so its ranges do not average out."""

import numpy as np

from node.tracking.equations import Equations
from node.tracking.kalman import Update
from node.tracking.link_table import LinkTable, node_key
from node.tracking.tuning import TUNING
from protocol.arrays import Floats, Ints

CLIP_SIGMAS = 3.0  # so that one outlier does not pass for a blocked link


class NlosExcess(LinkTable):
    """The mean of each link's latest innovations, as each of its ends sees them."""

    def __init__(self) -> None:
        super().__init__(np.dtype([("mean_m", "<f8")]), TUNING.nlos_forget_s)
        self._at = np.zeros(0, np.int64)  # the rows of the last equations

    def variance_m2(
        self, equations: Equations, link: Ints, outlier_share: Floats, now_s: float
    ) -> Floats:
        """The more outliers a node has, the likelier is an excess to come from a blocked path."""
        self._at = self.find(node_key(equations.node, link), now_s)
        excess_m = np.maximum(self.rows["mean_m"][self._at], 0) * equations.spatial
        return np.asarray(TUNING.nlos_gain * outlier_share * excess_m**2)

    def learn(self, equations: Equations, update: Update) -> Floats:
        """For the equations of the last `variance_m2`. Returns their innovations less the means."""
        spatial, mean_m = equations.spatial, self.rows["mean_m"]
        white_m = update.innovation_m - mean_m[self._at] * spatial
        limit_m = CLIP_SIGMAS * np.sqrt(update.innovation_variance_m2[spatial])
        mean_m[self._at[spatial]] += white_m[spatial].clip(-limit_m, limit_m) / TUNING.nlos_memory
        # The mean has added some noise of its own.
        return np.asarray(white_m * np.sqrt(1 - spatial / (2 * TUNING.nlos_memory)))

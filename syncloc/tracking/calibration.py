"""The delay and the scale error that all ranges have in common, by Friedland's two-stage filter.

    measured = distance × (1 + scale) + delay + each antenna's own small part

The nodes' filters run on corrected ranges. Their residuals, and their `Sensitivity` to the two
errors, give a least-squares problem in two unknowns.
"""

import numpy as np

from node.model.priors import DELAY_SIGMA_M
from node.tracking.beliefs import NO_CLOCK
from node.tracking.equations import Equations
from node.tracking.filter import Update
from node.tracking.tracker import Tracker
from protocol.arrays import Bools, Floats, Ints, Records
from protocol.instants import PS_PER_S
from syncloc.tracking.sensitivity import COMMON, DELAY, LINK_SAMPLES, LINKS, SCALE, Innovations

USUAL_DELAY_M = 0.3  # the sigma of a delay that was set roughly
GROSS_M = 20.0  # a delay that was never set is longer: 77 m for each DW1000
WAIT_S = 1.0  # for an agent to find its own delay
SCALE_SIGMA = 0.05
LEAST_SCALE = 0.003
VAGUE_MEMORY = 4  # residuals
DEMANDED_SIGMAS = 3.0


class Calibration:
    def __init__(self) -> None:
        self.started = False  # until then, each agent searches for a delay of its own
        self.value = np.zeros(2)  # the delay in metres, and the scale
        self._prior, self._prior_sigma = np.zeros(2), np.array([USUAL_DELAY_M, SCALE_SIGMA])
        # The normal equations, with a column for each cause
        self._normal, self._weighted = np.zeros((2, 2 + LINK_SAMPLES)), np.zeros(2)
        self._count = 0
        self.pending = np.zeros(2)  # what `value` lacks while the scale is not yet demanded
        self.variance_m2 = 0.0  # that the doubt about `value` has lately added to a residual

    def start(self, tracker: Tracker, observations: Records) -> None:
        """From ranges between anchors, or else from the first agents that have a place."""
        beliefs, layout, anchor = tracker.beliefs, tracker.layout, tracker.nodes.anchor
        node, peer = observations["node"], observations["peer"]
        ranged = ~np.isnan(observations["range_m"]) & (observations["group"] == 0)
        known = anchor[node] & anchor[peer] & ranged
        told = beliefs.covariance[:, layout.delay, layout.delay] < GROSS_M**2  # TDoA never tells it
        placed = np.flatnonzero(~anchor & (beliefs.modes > 0) & told)
        span_m = np.ptp(beliefs.mean[anchor, layout.position], axis=0).max() if anchor.any() else 0
        if len(placed):
            delay_m = float(np.median(beliefs.mean[placed, layout.delay]))
            variance_m2 = np.median(beliefs.covariance[placed, layout.delay, layout.delay])
        elif known.any():
            apart_m = (beliefs.mean[node] - beliefs.mean[peer])[known, layout.position]
            excess_m = observations["range_m"][known] - np.linalg.norm(apart_m, axis=1)
            delay_m, variance_m2 = float(np.median(excess_m)), 0.0
        elif tracker.now_s > WAIT_S and (abs(observations["range_m"]) < span_m + GROSS_M).any():
            delay_m, variance_m2 = 0.0, 0.0  # the layout cannot tell it, but it is not gross
        else:
            return
        variance_m2 += USUAL_DELAY_M**2
        if delay_m**2 > DEMANDED_SIGMAS**2 * variance_m2:
            self._prior[DELAY], self._prior_sigma[DELAY] = delay_m, variance_m2**0.5
        self.started, self.value = True, self._prior.copy()
        self.join(tracker, np.arange(len(anchor)))
        if abs(self.value[DELAY]) > GROSS_M:  # clocks that lone packets have set are off by it
            beliefs.hops[~tracker.clocks.master] = NO_CLOCK

    def join(self, tracker: Tracker, rows: Ints) -> None:
        """These nodes have the common delay, but for a small part of their own."""
        if self.started:
            tracker.set_delays(rows, DELAY_SIGMA_M)

    def correct(self, observations: Records, speed: float) -> None:
        """Take both errors out of the ranges, and the same out of their packets' flights."""
        range_m = observations["range_m"]
        corrected_m = (range_m - self.value[DELAY]) / (1 + self.value[SCALE])
        excess_m = np.where(np.isnan(range_m), self.value[DELAY], range_m - corrected_m)
        excess_ps = np.rint(excess_m * (PS_PER_S / speed)).astype(np.int64)
        observations["own_ps"] -= observations["sign"] * excess_ps
        observations["range_m"] = corrected_m

    def learn(
        self, equations: Equations, update: Update, causes: Innovations, used: Bools, link_m: float
    ) -> Floats:
        """From the `used` equations, whose links have offsets of `link_m`. Returns the change."""
        # With the innovations' covariance S, S⁻¹ × those before an update = W × those after it.
        weighted = (causes.after * (update.weight * used)[:, None]).T
        before = causes.before[:, COMMON]
        uncorrected_m = equations.residual_m + before @ self.value
        # The first rows were linearised far from the truth, so the nth row has the weight n.
        count = int(used.sum())
        self._count += count
        kept = 1 - count / (self._count + 1)
        self._normal = kept * self._normal + weighted @ causes.before
        self._weighted = kept * self._weighted + weighted @ uncorrected_m
        information = self._normal[:, COMMON] + np.diag(self._prior_sigma**-2)
        total = self._weighted + self._prior / self._prior_sigma**2
        covariance = np.linalg.inv(information)
        value, by_links = covariance @ total, covariance[SCALE] @ self._normal[:, LINKS]
        variance = covariance[SCALE, SCALE] + link_m**2 * by_links @ by_links / LINK_SAMPLES
        fitted = value
        if value[SCALE] ** 2 < DEMANDED_SIGMAS**2 * variance + LEAST_SCALE**2:
            value = np.array([total[DELAY] / information[DELAY, DELAY], 0.0])
        self.pending = fitted - value
        vague = covariance + np.outer(self.pending, self.pending)
        vague_m2 = np.einsum("ei,ij,ej->", before[used], vague, before[used])
        memory = min(self._count, VAGUE_MEMORY) + count
        self.variance_m2 += (vague_m2 - count * self.variance_m2) / max(memory, 1)
        change, self.value = value - self.value, value
        return np.asarray(change)

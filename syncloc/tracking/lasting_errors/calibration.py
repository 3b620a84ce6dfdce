"""The delay and the scale error that all ranges have in common, by Friedland's two-stage filter.

    measured = distance × (1 + scale) + delay + each antenna's own small part

The nodes' filters run on corrected ranges. Their residuals, and their `Sensitivity` to the two
errors, give a least-squares problem in two unknowns.
"""

import numpy as np

from node.model.priors import DELAY_SIGMA_M
from node.tracking.beliefs import NO_CLOCK
from node.tracking.clocks import whole_ps
from node.tracking.equations import Equations
from node.tracking.kalman import Update
from node.tracking.observations import has_range
from node.tracking.tracker import Tracker
from protocol.arrays import Bools, Floats, Ints, Records
from syncloc.tracking.lasting_errors.sensitivity import (
    COMMON,
    DELAY,
    LINK_SAMPLES,
    LINKS,
    SCALE,
    Effects,
)

USUAL_DELAY_M = 0.3  # the sigma of a delay that was set roughly
GROSS_M = 20.0  # a delay that was never set is longer: 77 m for each DW1000
WAIT_S = 1.0  # for an agent to find its own delay
SCALE_SIGMA = 0.05
LEAST_SCALE = 0.003  # a smaller error of scale is never applied
VARIANCE_MEMORY = 4  # residuals
SIGNIFICANT_SIGMAS = 3.0


class Calibration:
    def __init__(self) -> None:
        self.started = False  # until then, each agent searches for a delay of its own
        self.value = np.zeros(2)  # the delay in metres, and the scale
        self._prior, self._prior_sigma = np.zeros(2), np.array([USUAL_DELAY_M, SCALE_SIGMA])
        # The normal equations, with a column for each cause
        self._normal, self._weighted = np.zeros((2, 2 + LINK_SAMPLES)), np.zeros(2)
        self._count = 0
        self.pending = np.zeros(2)  # what `value` lacks while the scale is not significant
        self.variance_m2 = 0.0  # that the uncertainty of `value` has lately added to a residual

    def start(self, tracker: Tracker, observations: Records) -> None:
        """Does nothing until something tells the common delay."""
        if (first := _first_delay(tracker, observations)) is None:
            return
        delay_m, variance_m2 = first
        variance_m2 += USUAL_DELAY_M**2
        if delay_m**2 > SIGNIFICANT_SIGMAS**2 * variance_m2:
            self._prior[DELAY], self._prior_sigma[DELAY] = delay_m, variance_m2**0.5
        self.started, self.value = True, self._prior.copy()
        self.join(tracker, np.arange(len(tracker.nodes)))
        if abs(self.value[DELAY]) > GROSS_M:  # clocks that lone packets have set are off by it
            tracker.beliefs.hops[~tracker.clocks.master] = NO_CLOCK

    def join(self, tracker: Tracker, rows: Ints) -> None:
        """These nodes have the common delay, but for a small part of their own."""
        if self.started:
            tracker.reset_delays(rows, DELAY_SIGMA_M)

    def correct(self, observations: Records, speed: float) -> None:
        """Take both errors out of the ranges, and the same out of their packets' flights."""
        range_m = observations["range_m"]
        corrected_m = (range_m - self.value[DELAY]) / (1 + self.value[SCALE])
        excess_m = np.where(np.isnan(range_m), self.value[DELAY], range_m - corrected_m)
        observations["own_ps"] -= observations["sign"] * whole_ps(excess_m, speed)
        observations["range_m"] = corrected_m

    def learn(
        self,
        equations: Equations,
        update: Update,
        effects: Effects,
        used: Bools,
        link_sigma_m: float,
    ) -> Floats:
        """From the `used` equations, on links with such offsets. Returns the change in `value`."""
        # With the innovations' covariance S, S⁻¹ × those before an update = W × those after it.
        weighted = (effects.after * (update.weight * used)[:, None]).T
        jacobian = effects.before[:, COMMON]
        uncorrected_m = equations.residual_m + jacobian @ self.value
        # The first rows were linearised far from the truth, so the nth row has the weight n.
        count = int(used.sum())
        self._count += count
        kept = 1 - count / (self._count + 1)
        self._normal = kept * self._normal + weighted @ effects.before
        self._weighted = kept * self._weighted + weighted @ uncorrected_m

        before = self.value
        self.value, fitted, covariance = self._solve(link_sigma_m)
        self.pending = fitted - self.value
        error = covariance + np.outer(self.pending, self.pending)
        added_m2 = np.einsum("ei,ij,ej->", jacobian[used], error, jacobian[used])
        memory = min(self._count, VARIANCE_MEMORY) + count
        self.variance_m2 += (added_m2 - count * self.variance_m2) / max(memory, 1)
        return np.asarray(self.value - before)

    def _solve(self, link_sigma_m: float) -> tuple[Floats, Floats, Floats]:
        """The value to apply, the best fit of both unknowns, and the covariance of that fit."""
        information = self._normal[:, COMMON] + np.diag(self._prior_sigma**-2)
        total = self._weighted + self._prior / self._prior_sigma**2
        covariance = np.linalg.inv(information)
        fitted = covariance @ total
        # Links' offsets can pass for an error of scale, so they add to its variance.
        by_links = covariance[SCALE] @ self._normal[:, LINKS]
        variance = covariance[SCALE, SCALE] + link_sigma_m**2 * by_links @ by_links / LINK_SAMPLES
        if fitted[SCALE] ** 2 < SIGNIFICANT_SIGMAS**2 * variance + LEAST_SCALE**2:
            return np.array([total[DELAY] / information[DELAY, DELAY], 0.0]), fitted, covariance
        return fitted, fitted, covariance


def _first_delay(tracker: Tracker, observations: Records) -> tuple[float, float] | None:
    """With its variance: from the first agents with a place, or from ranges between anchors."""
    beliefs, layout, anchor = tracker.beliefs, tracker.layout, tracker.nodes.anchor
    delay_m2 = beliefs.covariance[:, layout.delay, layout.delay]
    measured = ~anchor & beliefs.placed & (delay_m2 < GROSS_M**2)  # TDoA never measures it
    if measured.any():
        return float(np.median(beliefs.mean[measured, layout.delay])), np.median(delay_m2[measured])
    node, peer, range_m = observations["node"], observations["peer"], observations["range_m"]
    surveyed = anchor[node] & anchor[peer] & has_range(observations) & (observations["group"] == 0)
    if surveyed.any():
        apart_m = (beliefs.mean[node] - beliefs.mean[peer])[surveyed, layout.position]
        return float(np.median(range_m[surveyed] - np.linalg.norm(apart_m, axis=1))), 0.0
    span_m = np.ptp(beliefs.mean[anchor, layout.position], axis=0).max() if anchor.any() else 0
    if tracker.now_s > WAIT_S and (abs(range_m) < span_m + GROSS_M).any():
        return 0.0, 0.0  # the layout cannot tell it, but it is not gross
    return None

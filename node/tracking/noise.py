"""The noise of each node's measurements: as stated, or learnt from their innovations."""

import numpy as np

from node.model.link_errors import (
    GAUSSIAN_MEAN,
    LEAST_SIGMA_M,
    MOST_OUTLIER_SHARE,
    OUTLIER_SHARE,
    LinkErrors,
    weights,
)
from node.settings import Settings
from node.tracking.detours import Detours
from node.tracking.equations import Equations
from node.tracking.filter import LinkNoise, Update
from node.tracking.tuning import TUNING
from protocol.arrays import Bools, Floats, Ints, Records

PACKET_OVER_RANGE = 2.0  # of their variances: a range is the mean of two directions
FIRST_VOTES = 2.0  # measurements that the first guess counts as
OUTLIER_VOTE = 0.1  # so that noise can still grow when everything looks like an outlier


class Noise:
    """Column 0 is for packets of known flight, and column 1 for ranges and pseudoranges."""

    def __init__(self, count: int, settings: Settings) -> None:
        self._first_m = max(TUNING.first_sigma_m, TUNING.first_share * settings.prior_sigma_m)
        self.variance_m2 = np.full((count, 2), self._first_m**2)
        self.outlier_share = np.full(count, OUTLIER_SHARE)
        self.shared_m2 = 0.0  # that a calibration which is still vague adds to every range
        self._votes = np.full((count, 2), FIRST_VOTES)
        self._least_m = TUNING.least_biased_m if settings.biased_links else LEAST_SIGMA_M
        self._detours = Detours() if settings.biased_links else None

    def usual_m(self, count: int | None = None) -> float:
        """The sigma of a range, at the median node that has learnt it well."""
        votes = self._votes[:count, 1]
        if not len(votes):  # stopped before the first measurement
            return self._least_m
        return float(np.sqrt(np.median(self.variance_m2[:count, 1][2 * votes >= votes.max()])))

    def inherit(self, first: int) -> None:
        """The nodes from `first` on have joined, and probably have the others' kind of radio."""
        if first and (votes := self._votes[:first, 1].max()) > FIRST_VOTES:
            self.variance_m2[first:, 1] = self.usual_m(first) ** 2
            self._votes[first:, 1] = min(votes, TUNING.inherited_votes)

    def of_observations(self, observations: Records, kind: Ints | int = 1) -> Floats:
        stated_m2 = observations["variance_m2"] * np.where(kind, 1.0, PACKET_OVER_RANGE)
        learnt_m2 = self.variance_m2[observations["node"], kind]
        return np.asarray(np.where(stated_m2 > 0, stated_m2, learnt_m2))

    def of_equations(self, observations: Records, equations: Equations, now_s: float) -> LinkNoise:
        rows = observations.take(equations.source)
        variance_m2 = self.of_observations(rows, equations.spatial.astype(np.int64))
        share = self.outlier_share[equations.node]
        detour_m2: Floats | float = 0.0
        if self._detours:
            detour_m2 = self._detours.variance_m2(equations, rows["link"], share, now_s)
            variance_m2 += detour_m2 + self.shared_m2 * equations.spatial
        errors_m = equations.draws * np.sqrt(variance_m2)[:, None]
        return LinkNoise(variance_m2, share, errors_m, detour_m2)

    def learn_unplaced(self, rows: Ints, residuals: LinkErrors, unplaced: Bools) -> None:
        """From searches. Among close anchors, the first guess alone would leave a node a ring."""
        freedom, variance_m2 = residuals.freedom * unplaced, self.variance_m2[rows, 1]
        # A search may have found a wrong place, so its residuals are no proof of more noise.
        most_m2 = np.maximum(variance_m2, self._first_m**2)
        seen_m2 = residuals.variance_m2.clip(self._least_m**2, most_m2)
        step = freedom / (freedom + self._votes[rows, 1])
        self.variance_m2[rows, 1] += step * (seen_m2 - variance_m2)

    def learn(
        self, observations: Records, equations: Equations, noise: LinkNoise, update: Update
    ) -> None:
        rows, spatial, innovation_m = update.rows, equations.spatial, update.innovation_m
        outlier, fresh_m = update.outlier, innovation_m
        if self._detours:
            fresh_m = self._detours.learn(equations, update)
            clear_m = np.sqrt(self._without(update, noise.detour_m2))
            outlier = weights(innovation_m / clear_m, noise.outlier_share)[1]
        # The share is that of blocked paths, which a short range is no sign of.
        excess = update.total((outlier * (innovation_m > 0) - noise.outlier_share) * spatial)
        share = self.outlier_share[rows] + excess / (self._votes[rows, 1] + TUNING.share_prior)
        self.outlier_share[rows] = np.minimum(np.maximum(share, OUTLIER_SHARE), MOST_OUTLIER_SHARE)
        unstated = observations["variance_m2"][equations.source] == 0
        if not unstated.any():
            return
        # The scale is that of `LinkErrors`: Σ z²/(1 + z²) = its Gaussian mean, over the inliers.
        lasting_m2 = noise.detour_m2 + self.shared_m2 * spatial
        fresh_m2 = self._without(update, lasting_m2)
        square, vote = fresh_m**2 / fresh_m2, unstated * (noise.variance_m2 - lasting_m2) / fresh_m2
        vote *= 1 - (1 - OUTLIER_VOTE) * outlier
        kind, size = 2 * equations.node + spatial, self._votes.size

        def total(values: Floats) -> Floats:
            return np.asarray(np.bincount(kind, values, size), float).reshape(-1, 2)

        gradient = total(vote * (square / (1 + square) / GAUSSIAN_MEAN - 1))
        self.variance_m2 *= np.exp(TUNING.noise_rate * gradient / (self._votes + total(vote)))
        self.variance_m2 = self.variance_m2.clip(self._least_m**2, 1e16)
        # Steps stay long until measurements begin to fit.
        fitting = total(vote * ~update.outlying)
        self._votes = np.minimum(self._votes + fitting, TUNING.noise_memory)

    @staticmethod
    def _without(update: Update, part_m2: Floats | float) -> Floats:
        """The innovations' variance less a part, beside which the rest may round to 0."""
        return np.maximum(update.innovation_variance_m2 - part_m2, LEAST_SIGMA_M**2)

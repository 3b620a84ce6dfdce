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
from node.tracking.equations import Equations
from node.tracking.kalman import LinkNoise, Update
from node.tracking.nlos import NlosExcess
from node.tracking.tuning import TUNING
from protocol.arrays import Bools, Floats, Ints, Records

# The kinds of measurement: packets of known flight, and ranges or pseudoranges
PACKETS, RANGES = 0, 1
PACKET_OVER_RANGE = 2.0  # of their variances: a range is the mean of two directions
OUTLIER_WEIGHT = 0.1  # so that noise can still grow when everything looks like an outlier
MOST_VARIANCE_M2 = 1e16


class MeasurementNoise:
    def __init__(self, count: int, settings: Settings) -> None:
        self._first_m = max(TUNING.first_sigma_m, TUNING.first_sigma_share * settings.prior_sigma_m)
        self._least_m = TUNING.least_biased_sigma_m if settings.biased_links else LEAST_SIGMA_M
        self.variance_m2 = np.full((count, 2), self._first_m**2)  # by node and kind
        self._counts = np.full((count, 2), TUNING.first_count)  # measurements that this rests on
        self.outlier_share = np.full(count, OUTLIER_SHARE)
        self.calibration_m2 = 0.0  # that a calibration which is still vague adds to every range
        self._nlos = NlosExcess() if settings.biased_links else None

    def usual_m(self, nodes: int | None = None) -> float:
        """The median sigma of a range, among those of the first `nodes` that know it well."""
        counts, variance_m2 = self._counts[:nodes, RANGES], self.variance_m2[:nodes, RANGES]
        if not len(counts):  # stopped before the first measurement
            return self._least_m
        return float(np.sqrt(np.median(variance_m2[2 * counts >= counts.max()])))

    def inherit(self, first: int) -> None:
        """The nodes from `first` on have joined, and probably have the others' kind of radio."""
        if first and (count := self._counts[:first, RANGES].max()) > TUNING.first_count:
            self.variance_m2[first:, RANGES] = self.usual_m(first) ** 2
            self._counts[first:, RANGES] = min(count, TUNING.inherited_count)

    def of_observations(self, observations: Records, kind: Ints | int) -> Floats:
        stated_m2 = observations["variance_m2"] * np.where(kind == RANGES, 1.0, PACKET_OVER_RANGE)
        learnt_m2 = self.variance_m2[observations["node"], kind]
        return np.asarray(np.where(stated_m2 > 0, stated_m2, learnt_m2))

    def of_equations(self, observations: Records, equations: Equations, now_s: float) -> LinkNoise:
        rows = observations.take(equations.source)
        variance_m2 = self.of_observations(rows, _kinds(equations))
        outlier_share = self.outlier_share[equations.node]
        nlos_m2: Floats | float = 0.0
        if self._nlos:
            nlos_m2 = self._nlos.variance_m2(equations, rows["link"], outlier_share, now_s)
            variance_m2 += nlos_m2 + self.calibration_m2 * equations.spatial
        errors_m = equations.draws * np.sqrt(variance_m2)[:, None]
        return LinkNoise(variance_m2, outlier_share, errors_m, nlos_m2)

    def learn_unplaced(self, rows: Ints, residuals: LinkErrors, unplaced: Bools) -> None:
        """From searches. Among close anchors, the first guess alone would leave a node a ring."""
        freedom, variance_m2 = residuals.freedom * unplaced, self.variance_m2[rows, RANGES]
        # A search may have found a wrong place, so its residuals are no proof of more noise.
        most_m2 = np.maximum(variance_m2, self._first_m**2)
        seen_m2 = residuals.variance_m2.clip(self._least_m**2, most_m2)
        gain = freedom / (freedom + self._counts[rows, RANGES])
        self.variance_m2[rows, RANGES] += gain * (seen_m2 - variance_m2)

    def learn(
        self, observations: Records, equations: Equations, noise: LinkNoise, update: Update
    ) -> None:
        # The white part of an innovation is what is left without its link's lasting excess.
        outlier, white_m = update.outlier, update.innovation_m
        if self._nlos:
            white_m = self._nlos.learn(equations, update)
            unblocked_sigma_m = np.sqrt(_innovation_variance_less(update, noise.nlos_m2))
            _, outlier = weights(update.innovation_m / unblocked_sigma_m, noise.outlier_share)
        self._learn_outlier_share(equations, noise, update, outlier)
        unstated = observations["variance_m2"][equations.source] == 0
        if not unstated.any():
            return
        lasting_m2 = noise.nlos_m2 + self.calibration_m2 * equations.spatial
        white_m2 = _innovation_variance_less(update, lasting_m2)
        # An innovation says as much of the noise as the noise has a part in it.
        weight = unstated * (noise.variance_m2 - lasting_m2) / white_m2
        weight *= 1 - (1 - OUTLIER_WEIGHT) * outlier
        self._learn_variance(equations, white_m**2 / white_m2, weight, update.outlying)

    def _learn_outlier_share(
        self, equations: Equations, noise: LinkNoise, update: Update, outlier: Floats
    ) -> None:
        """The share is that of blocked paths, which a short range is no sign of."""
        rows, blocked = update.rows, outlier * (update.innovation_m > 0)
        excess = update.total((blocked - noise.outlier_share) * equations.spatial)
        change = excess / (self._counts[rows, RANGES] + TUNING.outlier_prior_count)
        share = self.outlier_share[rows] + change
        self.outlier_share[rows] = share.clip(OUTLIER_SHARE, MOST_OUTLIER_SHARE)

    def _learn_variance(
        self, equations: Equations, z2: Floats, weight: Floats, outlying: Bools
    ) -> None:
        """One step toward the scale of `LinkErrors`: Σ z²/(1 + z²) = its Gaussian mean."""
        cell = 2 * equations.node + _kinds(equations)

        def total(values: Floats) -> Floats:
            return np.asarray(np.bincount(cell, values, self._counts.size), float).reshape(-1, 2)

        gradient = total(weight * (z2 / (1 + z2) / GAUSSIAN_MEAN - 1))
        step = TUNING.noise_learning_rate * gradient / (self._counts + total(weight))
        variance_m2 = self.variance_m2 * np.exp(step)
        self.variance_m2 = variance_m2.clip(self._least_m**2, MOST_VARIANCE_M2)
        # Steps stay long until measurements begin to fit.
        self._counts = np.minimum(self._counts + total(weight * ~outlying), TUNING.noise_memory)


def _kinds(equations: Equations) -> Ints:
    return np.where(equations.spatial, RANGES, PACKETS)


def _innovation_variance_less(update: Update, part_m2: Floats | float) -> Floats:
    """It has a floor, since beside a large part the rest may round to 0."""
    return np.maximum(update.innovation_variance_m2 - part_m2, LEAST_SIGMA_M**2)

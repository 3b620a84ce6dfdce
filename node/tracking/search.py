"""`multimode`'s search over each node's latest measurements.

It starts a track, tells whether a mirror image fits as well, and replaces a track that went astray.
"""

from dataclasses import dataclass, replace

import numpy as np

from node.estimators.multimode.algebra import precision, square
from node.estimators.multimode.locator import Locator
from node.estimators.multimode.modes import Modes
from node.estimators.multimode.priors import cold_prior
from node.estimators.multimode.problem import Measurements
from node.estimators.multimode.tuning import TUNING as SEARCH
from node.model.link_errors import LinkErrors
from node.model.state import Layout
from node.settings import Nodes, Settings
from node.tracking.beliefs import Beliefs
from node.tracking.equations import quadratic
from node.tracking.recent import Recent
from node.tracking.tuning import TUNING
from protocol.arrays import Bools, Floats, Ints, Records
from protocol.instants import PS_PER_S

DISTINCT = SEARCH.bound_sigmas**2  # a squared Mahalanobis distance


@dataclass(frozen=True)
class Places:
    """What a search found for n nodes, with the best mode first."""

    rows: Ints
    mean: Floats  # (n, 2, D), and a last column for a bias if there is one
    covariance: Floats  # (n, 2, D, D), likewise
    modes: Ints  # 0 if the place is still a ring, and the first mean only a guess
    residuals: LinkErrors
    age_s: Floats  # the mean, of its measurements


class Search:
    def __init__(self, layout: Layout, nodes: Nodes, settings: Settings, speed: float) -> None:
        self._layout, self._nodes, self.settings, self._speed = layout, nodes, settings, speed
        self.recent = Recent(layout, len(nodes))
        self._turn = 0

    def may_cross(self, beliefs: Beliefs, chosen: Bools, now_s: float) -> Bools:
        """Nodes whose neighbours lie on a line or plane that they could pass through unnoticed."""
        layout, (node, links) = self._layout, self.recent.of(chosen, now_s)
        if not len(node):
            return np.zeros(len(chosen), bool)
        rows, first, count = np.unique(node, return_index=True, return_counts=True)
        free, position = ~self._nodes.known[rows], layout.position

        def mean(values: Floats) -> Floats:
            return np.asarray((np.add.reduceat(values, first).T / count).T)

        apart_m = links["peer_m"][:, 0] - beliefs.mean[node, position]
        centre_m = mean(apart_m)
        scatter_m2 = mean(apart_m[:, None] * apart_m[..., None])
        scatter_m2 -= centre_m[:, None] * centre_m[..., None]
        both = free[:, None] & free[..., None]
        squares_m2, axes = np.linalg.eigh(np.where(both, scatter_m2, 1e12 * np.eye(free.shape[1])))
        flat = count * squares_m2[:, 0] < DISTINCT * mean(links["variance_m2"])
        normal, covariance = axes[:, :, 0], beliefs.error_covariance(rows)[:, position, position]
        stride_m = abs((beliefs.mean[rows, layout.velocity] * normal).sum(axis=1)) * TUNING.search_s
        reach_m = 3 * (np.sqrt(abs(quadratic(covariance, normal))) + TUNING.leeway_m) + stride_m
        near = abs((centre_m * normal).sum(axis=1)) < reach_m
        crossing = np.zeros(len(chosen), bool)
        crossing[rows] = flat & near & (count >= free.sum(axis=1))
        return crossing

    def run(
        self, beliefs: Beliefs, chosen: Bools, trusted: Bools, share: Floats, now_s: float
    ) -> Places:
        """The tracks that are `trusted` are their nodes' priors. `share` is that of outliers."""
        layout, axes = self._layout, self._layout.dimensions
        node, links = self.recent.of(chosen, now_s)
        rows, owner = np.unique(node, return_inverse=True)
        if not len(rows):
            mean, covariance = np.zeros((0, 2, axes)), np.zeros((0, 2, axes, axes))
            return Places(rows, mean, covariance, rows, LinkErrors.unknown(0), np.zeros(0))
        value_m, gain, bias_m2 = self._without_bias(beliefs, links, node, rows, owner)
        size = axes + bool(bias_m2.any())
        prior = cold_prior(self._nodes.select(rows), self.settings, np.zeros((0, size, len(rows))))
        known = np.flatnonzero(trusted[rows])
        prior.modes.put(known, self._widened(beliefs, rows[known], prior.free[:axes, known]))
        if size > axes:
            prior.modes.covariance[:, -1, -1], prior.free[-1] = bias_m2, bias_m2 > 0
        peers = Modes.none(size, len(links))
        peers.mean[:, layout.position] = links["peer_m"].transpose(1, 2, 0)
        peers.covariance[:, :axes, :axes] = links["peer_m2"].transpose(1, 2, 0)
        peers.count[:] = links["modes"]
        variance_m2 = links["variance_m2"].copy()
        gains = np.array([gain, 0 * gain]) if size > axes else None
        every = np.arange(len(links))
        measurements = Measurements(owner, value_m, variance_m2, share[node], peers, every, gains)
        locator = Locator(prior, self.settings)
        locator.searches[:] = self._turn = self._turn + 1
        if links["arrival"].any():
            # TDoA's candidates are rough. With the true noise, every link would be their outlier.
            size_m2 = np.bincount(owner, value_m**2) / np.bincount(owner)
            rough_m2 = variance_m2 + TUNING.rough_share**2 * size_m2[owner]
            rough = Locator(prior, self.settings)
            rough.update(
                replace(measurements, variance_m2=rough_m2), None, np.ones(len(rows), bool)
            )
            locator.belief.mean[:] = rough.belief.mean
        locator.update(measurements, None, np.ones(len(rows), bool))
        # Candidates that have not yet converged can pass for a third place, so look again.
        locator.start[0] = locator.belief.mean[0]
        locator.update(measurements, None, ~locator.bounded)
        found = locator.belief
        modes = found.count * (locator.bounded & (locator.outliers <= 0.5))
        mean, covariance = found.mean.transpose(2, 0, 1), found.covariance.transpose(3, 0, 1, 2)
        swapped = self._second_is_likelier(mean[:, :, :axes]) & (found.count > 1)
        mean[swapped], covariance[swapped] = mean[swapped, ::-1], covariance[swapped, ::-1]
        age_s = now_s - np.bincount(owner, links["time_s"]) / np.bincount(owner)
        return Places(rows, mean, covariance, modes, locator.residuals, age_s)

    def _second_is_likelier(self, places_m: Floats) -> Bools:
        """Of (n, 2, D) places that fit alike, the one that is clearly further inside the site.

        Or else the lower, since anchors tend to hang above tags, unless it would be underground.
        """
        fall_m = (places_m[:, 0, 2:] - places_m[:, 1, 2:]).sum(axis=1)
        lower = np.where(abs(fall_m) < 2 * TUNING.ceiling_m, fall_m, -fall_m) > TUNING.leeway_m
        if not (sigma_m := self.settings.site_sigma_m):
            return np.asarray(lower)
        squares = (((places_m - self.settings.prior_mean_m) / sigma_m)[..., :2] ** 2).sum(axis=2)
        gain = squares[:, 0] - squares[:, 1]
        return np.asarray(np.where(abs(gain) > 1, gain > 0, lower))

    def _without_bias(
        self, beliefs: Beliefs, links: Records, node: Ints, rows: Ints, owner: Ints
    ) -> tuple[Floats, Floats, Floats]:
        """The values less each node's believed bias, its gain in them, and its variance.

        The bias is that of its arrivals, or with pseudoranges its clock's offset, or its delay.
        """
        layout, value_m, sign = self._layout, links["value_m"], links["sign"]
        gain, bias_m2 = np.zeros(len(links)), np.zeros(len(rows))
        if layout.calibrate:
            value_m = value_m - beliefs.mean[node, layout.delay]
            gain, bias_m2 = gain + 1, beliefs.covariance[rows, layout.delay, layout.delay]
        if sign.any():
            state, after_s = beliefs.mean[node], (links["own_ps"] - beliefs.at_ps[node]) / PS_PER_S
            lag_ps = links["own_ps"] - beliefs.origin_ps[node] - links["reference_ps"]
            offset_m = state[:, layout.offset] + state[:, layout.rate] * after_s
            value_m = value_m + sign * (lag_ps * (self._speed / PS_PER_S) - offset_m)
            one_way = np.bincount(owner, sign != 0) > 0
            gain = np.where(one_way[owner], sign, gain)
            offset_m2 = beliefs.covariance[rows, layout.offset, layout.offset]
            bias_m2 = np.where(one_way, 4 * offset_m2, bias_m2)
        if (arrival := links["arrival"]).any():
            count = np.bincount(owner, arrival)
            middle_m = np.bincount(owner, arrival * value_m) / count.clip(1)
            value_m = value_m - arrival * middle_m[owner]
            gain = np.where(count[owner] > 0, arrival, gain)
            bias_m2 = np.where(count > 0, (10 * self.settings.prior_sigma_m) ** 2, bias_m2)
        return value_m, gain, bias_m2

    def _widened(self, beliefs: Beliefs, rows: Ints, free: Bools) -> Modes:
        position = self._layout.position
        torn = beliefs.modes[rows, None] > 1
        mean_m = beliefs.mean[rows, position]
        means_m = np.array([mean_m.T, np.where(torn, beliefs.alternative_m[rows], mean_m).T])
        covariance = beliefs.error_covariance(rows)[:, position, position].transpose(1, 2, 0)
        covariance *= TUNING.widening
        covariance += np.eye(len(free))[..., None] * free * TUNING.leeway_m**2
        return Modes(means_m, np.array([covariance] * 2), beliefs.modes[rows])


def sigmas_from_track(layout: Layout, beliefs: Beliefs, places: Places) -> Floats:
    """(n, 2) the squared Mahalanobis distance of each mode from the node's track."""
    position, rows = layout.position, places.rows
    track_m2 = beliefs.error_covariance(rows)[:, None, position, position]
    both_m2 = (places.covariance[:, :, position, position] + track_m2).transpose(2, 3, 0, 1)
    apart_m = places.mean[:, :, position] - beliefs.mean[rows, None, position]
    return square(precision(both_m2), apart_m.transpose(2, 0, 1))

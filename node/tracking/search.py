"""`multimode`'s search over each node's latest measurements.

It starts a track, tells whether a mirror image fits as well, and replaces a track that diverged.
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
from node.tracking.algebra import quadratic
from node.tracking.beliefs import Beliefs
from node.tracking.recent_measurements import RecentMeasurements
from node.tracking.tuning import TUNING
from protocol.arrays import Bools, Floats, Ints, Records
from protocol.instants import PS_PER_S

GATE = SEARCH.bound_sigmas**2  # the squared Mahalanobis distance beyond which two places differ


@dataclass(frozen=True)
class SearchResult:
    """What a search found for n nodes, with the best mode first."""

    rows: Ints
    mean: Floats  # (n, 2, D), and a last column for a bias if there is one
    covariance: Floats  # (n, 2, D, D), likewise
    modes: Ints  # 0 if the place is still a ring, and the first mean only a guess
    residuals: LinkErrors
    age_s: Floats  # the mean, of its measurements

    def squared_distances(self, beliefs: Beliefs, layout: Layout) -> Floats:
        """(n, 2) the squared Mahalanobis distance of each mode from the node's track."""
        position = layout.position
        track_m2 = beliefs.error_covariance(self.rows)[:, None, position, position]
        both_m2 = (self.covariance[:, :, position, position] + track_m2).transpose(2, 3, 0, 1)
        apart_m = self.mean[:, :, position] - beliefs.mean[self.rows, None, position]
        return square(precision(both_m2), apart_m.transpose(2, 0, 1))


class Search:
    """`multimode` has the nodes on the last axis of its arrays, and the tracker on the first."""

    def __init__(self, layout: Layout, nodes: Nodes, settings: Settings, speed: float) -> None:
        self._layout, self._nodes, self._settings, self._speed = layout, nodes, settings, speed
        self.recent = RecentMeasurements(layout, len(nodes))
        self._searches = 0

    def may_cross(self, beliefs: Beliefs, chosen: Bools, now_s: float) -> Bools:
        """Nodes whose neighbours lie on a line or plane that they could pass through unnoticed."""
        node, links = self.recent.of(chosen, now_s)
        crossing = np.zeros(len(chosen), bool)
        if not len(node):
            return crossing
        rows, first, count = np.unique(node, return_index=True, return_counts=True)
        free, position = ~self._nodes.known[rows], self._layout.position

        def mean(values: Floats) -> Floats:
            return np.asarray((np.add.reduceat(values, first).T / count).T)

        # The plane's normal is the free direction in which the neighbours scatter least.
        apart_m = links["peer_m"][:, 0] - beliefs.mean[node, position]
        centre_m = mean(apart_m)
        scatter_m2 = mean(apart_m[:, None] * apart_m[..., None])
        scatter_m2 -= centre_m[:, None] * centre_m[..., None]
        both_free = free[:, None] & free[..., None]
        scatter_m2 = np.where(both_free, scatter_m2, 1e12 * np.eye(free.shape[1]))
        variances_m2, axes = np.linalg.eigh(scatter_m2)
        normal = axes[:, :, 0]
        flat = count * variances_m2[:, 0] < GATE * mean(links["variance_m2"])

        covariance = beliefs.error_covariance(rows)[:, position, position]
        sigma_m = np.sqrt(abs(quadratic(covariance, normal))) + TUNING.prior_margin_m
        across_m_per_s = abs((beliefs.mean[rows, self._layout.velocity] * normal).sum(axis=1))
        reach_m = 3 * sigma_m + across_m_per_s * TUNING.search_interval_s
        near = abs((centre_m * normal).sum(axis=1)) < reach_m
        crossing[rows] = flat & near & (count >= free.sum(axis=1))
        return crossing

    def run(
        self, beliefs: Beliefs, chosen: Bools, trusted: Bools, outlier_share: Floats, now_s: float
    ) -> SearchResult:
        """The tracks that are `trusted` are their nodes' priors."""
        axes = self._layout.dimensions
        node, links = self.recent.of(chosen, now_s)
        rows, owner = np.unique(node, return_inverse=True)
        if not len(rows):
            mean, covariance = np.zeros((0, 2, axes)), np.zeros((0, 2, axes, axes))
            return SearchResult(rows, mean, covariance, rows, LinkErrors.unknown(0), np.zeros(0))
        value_m, gain, bias_m2 = self._without_bias(beliefs, links, rows, owner)
        biased = bool(bias_m2.any())
        size = axes + biased

        prior = cold_prior(self._nodes.select(rows), self._settings, np.zeros((0, size, len(rows))))
        tracked = np.flatnonzero(trusted[rows])
        prior.modes.put(tracked, self._as_prior(beliefs, rows[tracked], prior.free[:axes, tracked]))
        if biased:
            prior.modes.covariance[:, -1, -1], prior.free[-1] = bias_m2, bias_m2 > 0
        peers = Modes.none(size, len(links))
        peers.mean[:, :axes] = links["peer_m"].transpose(1, 2, 0)
        peers.covariance[:, :axes, :axes] = links["peer_m2"].transpose(1, 2, 0)
        peers.count[:] = links["modes"]
        variance_m2, share = links["variance_m2"].copy(), outlier_share[node]
        gains = np.array([gain, 0 * gain]) if biased else None
        peer = np.arange(len(links))
        measurements = Measurements(owner, value_m, variance_m2, share, peers, peer, gains)

        locator, everyone = Locator(prior, self._settings), np.ones(len(rows), bool)
        self._searches += 1
        locator.searches[:] = self._searches
        if links["arrival"].any():
            # TDoA's candidates are rough. With the true noise, every link would be their outlier.
            rough_m2 = variance_m2 + TUNING.rough_share**2 * _means(owner, value_m**2)[owner]
            rough = Locator(prior, self._settings)
            rough.update(replace(measurements, variance_m2=rough_m2), None, everyone)
            locator.belief.mean[:] = rough.belief.mean
        locator.update(measurements, None, everyone)
        # Candidates that have not yet converged can pass for a third place, so look again.
        locator.start[0] = locator.belief.mean[0]
        locator.update(measurements, None, ~locator.bounded)
        return self._result(rows, locator, now_s - _means(owner, links["time_s"]))

    def _result(self, rows: Ints, locator: Locator, age_s: Floats) -> SearchResult:
        found = locator.belief
        modes = found.count * (locator.bounded & (locator.outliers <= 0.5))
        mean, covariance = found.mean.transpose(2, 0, 1), found.covariance.transpose(3, 0, 1, 2)
        swapped = self._second_is_likelier(mean[:, :, self._layout.position]) & (found.count > 1)
        mean[swapped], covariance[swapped] = mean[swapped, ::-1], covariance[swapped, ::-1]
        return SearchResult(rows, mean, covariance, modes, locator.residuals, age_s)

    def _second_is_likelier(self, places_m: Floats) -> Bools:
        """Of (n, 2, D) places that fit alike, the likelier is clearly further inside the site.

        Or else it is the lower, since anchors tend to hang above tags, unless that is underground.
        """
        drop_m = (places_m[:, 0, 2:] - places_m[:, 1, 2:]).sum(axis=1)  # 0 in two dimensions
        above_ground = abs(drop_m) < 2 * TUNING.ceiling_m
        by_height = np.where(above_ground, drop_m, -drop_m) > TUNING.prior_margin_m
        if not (sigma_m := self._settings.site_sigma_m):
            return np.asarray(by_height)
        squares = (((places_m - self._settings.prior_mean_m) / sigma_m)[..., :2] ** 2).sum(axis=2)
        further_in = squares[:, 0] - squares[:, 1]
        return np.asarray(np.where(abs(further_in) > 1, further_in > 0, by_height))

    def _without_bias(
        self, beliefs: Beliefs, links: Records, rows: Ints, owner: Ints
    ) -> tuple[Floats, Floats, Floats]:
        """The values less each node's believed bias, its gain in them, and its variance.

        The bias is that of its arrivals, or with pseudoranges its clock's offset, or its delay.
        """
        layout, node, value_m, sign = self._layout, rows[owner], links["value_m"], links["sign"]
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
            mean_m = np.bincount(owner, arrival * value_m) / count.clip(1)
            value_m = value_m - arrival * mean_m[owner]
            gain = np.where(count[owner] > 0, arrival, gain)
            bias_m2 = np.where(count > 0, (10 * self._settings.prior_sigma_m) ** 2, bias_m2)
        return value_m, gain, bias_m2

    def _as_prior(self, beliefs: Beliefs, rows: Ints, free: Bools) -> Modes:
        """These nodes' tracks, made wider."""
        position = self._layout.position
        first_m = beliefs.mean[rows, position]
        second_m = np.where(beliefs.ambiguous[rows, None], beliefs.alternative_m[rows], first_m)
        covariance = beliefs.error_covariance(rows)[:, position, position].transpose(1, 2, 0)
        covariance *= TUNING.prior_inflation
        covariance += np.eye(len(free))[..., None] * free * TUNING.prior_margin_m**2
        means_m = np.array([first_m.T, second_m.T])
        return Modes(means_m, np.array([covariance] * 2), beliefs.modes[rows])


def _means(owner: Ints, values: Floats) -> Floats:
    return np.asarray(np.bincount(owner, values) / np.bincount(owner))

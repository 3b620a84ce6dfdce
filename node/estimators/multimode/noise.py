"""The links' errors, learnt by diffusion: each node pools its residuals with its neighbours'."""

import numpy as np

from node.estimators.multimode.algebra import float32
from node.estimators.multimode.messages import noise_of
from node.estimators.multimode.tuning import TUNING
from node.estimators.neighbour_table import NeighbourTable
from node.links.measured import Links
from node.model.link_errors import LinkErrors, guessed_variance_m2, link_variance_m2
from protocol.arrays import Bools, Floats


class Noise:
    """Each node's estimate of the usual link's variance, and of the share of outliers."""

    def __init__(self, count: int) -> None:
        self.pooled = LinkErrors.unknown(count)
        self._guess_m2 = np.zeros(count)  # before there are residuals; 0 if the noise is stated
        self._stated_m2 = np.zeros(count)  # by the settings and the links' fits
        self._last_news_m2 = np.zeros(count)  # the variance when it last counted as a change
        self._changes = np.zeros(count)
        self._apply_prior()

    def guess(self, links: Links, remeasured: Bools) -> None:
        """Work out what nodes assume without residuals, once some have new measurements."""
        fit = links.fit
        noise_m2 = np.minimum(fit.range_variance_m2, fit.pseudorange_variance_m2)
        measured = np.isfinite(noise_m2)
        guess_m2 = guessed_variance_m2(links, _usual_length_m(links)[links.node])
        self._guess_m2 = links.mean(guess_m2, measured)
        precision = links.mean(1 / link_variance_m2(links, noise_m2, 1e-30), measured)
        self._stated_m2 = 1 / np.maximum(precision, 1e-30)
        self._apply_prior()
        self._last_news_m2[remeasured] = self._variance_m2[remeasured]
        self._changes[remeasured] = 0

    def of_links(
        self, links: Links, noise_m2: Floats, heard: NeighbourTable
    ) -> tuple[Floats, Floats]:
        """Each link's variance and outlier share.

        Both ends take the mean of the estimates that they have, so that they weigh the link alike.
        """
        own, peers = self.pooled, noise_of(heard.messages)

        def at_node(values: Floats) -> Floats:
            return float32(values).take(links.node)

        def at_peer(values: Floats | Bools) -> Floats:
            return float32(values).take(heard.row)

        peer_weight = at_peer(peers.freedom > 0) * at_node(np.where(own.freedom > 0, 0.5, 1))
        own_weight = 1 - peer_weight
        own_m2, own_share = own.with_prior(0.0)
        peer_m2, peer_share = peers.with_prior(0.0)
        learnt_m2 = at_node(own_m2) * own_weight + at_peer(peer_m2) * peer_weight
        share = at_node(own_share) * own_weight + at_peer(peer_share) * peer_weight
        prior_weight = np.minimum(at_node(own.prior_weight), at_peer(peers.prior_weight))
        usual_m2 = np.maximum(learnt_m2, at_node(self._guess_m2) * prior_weight)
        return link_variance_m2(links, noise_m2, usual_m2), share

    def update(
        self, links: Links, heard: NeighbourTable, residuals: LinkErrors, chosen: Bools
    ) -> tuple[Bools, Bools]:
        """Returns the nodes whose estimate has changed enough to be news; and where it fell."""
        pooled = _pool(links, residuals, heard)
        learning = (self.pooled.freedom > 0) | self._contradicts_stated(pooled)
        rows = chosen & learning & (pooled.freedom > 0)
        self.pooled = pooled.where(rows, self.pooled)
        self._apply_prior()

        growth = np.log(self._variance_m2 / np.maximum(self._last_news_m2, 1e-30))
        # Each change raises the bar for the next, so that an oscillation ends.
        changed = rows & (abs(growth) > np.log(TUNING.news_ratio) * (1 + self._changes / 4))
        self._last_news_m2[changed] = self._variance_m2[changed]
        self._changes += changed
        return changed, changed & (growth < 0)

    def _apply_prior(self) -> None:
        learnt_m2, self.outlier_share = self.pooled.with_prior(self._guess_m2)
        self._variance_m2 = np.maximum(learnt_m2, self._stated_m2)

    def _contradicts_stated(self, pooled: LinkErrors) -> Bools:
        """Until residuals contradict the stated noise, a node keeps to it and tells nothing."""
        relative_sigma = np.sqrt(2 / np.maximum(pooled.freedom, 1))  # of a sample variance
        noisier = pooled.variance_m2 > self._stated_m2 * (1 + TUNING.bound_sigmas * relative_sigma)
        unstated = self._guess_m2 > 0
        return unstated | noisier | (pooled.outlier_share > TUNING.tolerated_outliers)


def _usual_length_m(links: Links) -> Floats:
    """(N,) of each node's links."""
    fit, settings = links.fit, links.settings
    ranged = np.isfinite(fit.range_variance_m2)
    length_m = links.mean(abs(fit.range_m), ranged)
    if settings.calibrate:  # the ranges may be mostly delay, so only their spread tells a size
        length_m = 2 * links.mean(abs(fit.range_m - length_m[links.node]), ranged)
    length_m[length_m == 0] = settings.radio_range_m or settings.prior_sigma_m / 2
    return length_m


def _pool(links: Links, own: LinkErrors, heard: NeighbourTable) -> LinkErrors:
    """Each node's own estimate and the mean of its neighbours', by their degrees of freedom."""
    peers = noise_of(heard.messages)
    senders = np.maximum(links.total((peers.freedom > 0).take(heard.row)), 1)

    def weighted_sum(ours: Floats | float, theirs: Floats | float) -> Floats:
        others = links.total((peers.freedom * theirs).take(heard.row)) / senders
        return own.freedom * ours / 2 + TUNING.pooling * others  # both ends count each link

    freedom = weighted_sum(1.0, 1.0)
    divisor = np.maximum(freedom, 1e-300)
    return LinkErrors(
        weighted_sum(own.variance_m2, peers.variance_m2) / divisor,
        weighted_sum(own.outlier_share, peers.outlier_share) / divisor,
        freedom,
    )

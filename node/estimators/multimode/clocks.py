"""Offsets and skews, from the clock relations that the links have measured."""

import numpy as np

from node.estimators.base import Mail
from node.estimators.multimode.tuning import TUNING
from node.links.measured import Links
from node.settings import Nodes, Settings
from protocol.arrays import Bools, Floats, Ints, Records

OFFSET, SKEW = range(2)
UNKNOWN_SIGMA = 1e30  # stands for infinity on the air


class ClockBeliefs:
    """Rows OFFSET (s) and SKEW (s/s), for N nodes. A variance is infinite while unknown."""

    def __init__(self, nodes: Nodes, settings: Settings) -> None:
        self._master, self._skew_sigma = nodes.master, settings.skew_sigma
        self.value = np.zeros((2, len(nodes)))
        self.variance = np.full((2, len(nodes)), np.inf)
        self.variance[:, nodes.master] = 0
        if not settings.skew_sigma:
            self.variance[SKEW] = 0
        self._sent_value, self._sent_variance = self.value.copy(), self.variance.copy()

    def message(self) -> tuple[Bools, Floats, Floats]:
        """Who has something to tell, the values, and their sigmas. A known skew is left out."""
        size = 2 if self._skew_sigma else 1
        variance = self._sent_variance[:size]
        sigma = np.minimum(np.sqrt(variance), UNKNOWN_SIGMA)
        return np.isfinite(variance).any(axis=0), self._sent_value[:size].T, sigma.T

    def report(self, estimates: Records) -> None:
        known = np.isfinite(self.variance[OFFSET])
        estimates["offset_s"][known] = self.value[OFFSET, known]
        estimates["offset_variance_s2"][known] = self.variance[OFFSET, known]
        estimates["skew"] = self.value[SKEW]
        estimates["skew_variance"] = np.minimum(self.variance[SKEW], self._skew_sigma**2)

    def update(self, links: Links, heard: Mail) -> None:
        fit = links.fit
        peer_value, peer_variance = _peer_clocks(heard)
        if self._skew_sigma:
            # rate = 1 − (1 + the peer's skew) / (1 + own skew)
            skew = (peer_value[SKEW] + fit.rate) / (1 - fit.rate)
            self._combine(SKEW, links, skew, fit.rate_variance, peer_variance[SKEW])
        # At reference time 0 this clock reads its offset, so:
        # offset − the peer's = fit.offset + rate × (offset − fit.at)
        offset_s = (peer_value[OFFSET] + fit.offset_s - fit.rate * fit.at_s) / (1 - fit.rate)
        noise_s2 = fit.offset_variance_s2 + self._rate_variance(links) * (fit.at_s - offset_s) ** 2
        self._combine(OFFSET, links, offset_s, noise_s2, peer_variance[OFFSET])

        moved = (self.value - self._sent_value) ** 2 > TUNING.clock_news_sigmas**2 * self.variance
        narrowed = self.variance < self._sent_variance / TUNING.clock_news_ratio
        sending = (moved | narrowed).any(axis=0)
        self._sent_value[:, sending] = self.value[:, sending]
        self._sent_variance[:, sending] = self.variance[:, sending]

    def pooled_rates(self, links: Links, heard: Mail) -> tuple[Floats, Floats]:
        """Each link's rate and its variance: from its ends' skews where those say more."""
        rate, variance = links.fit.rate, self._rate_variance(links)
        if not self._skew_sigma:
            return rate, variance
        peer_value, peer_variance = _peer_clocks(heard)
        skew = self._sent_value[SKEW, links.node]
        ends_variance = self._sent_variance[SKEW, links.node] + peer_variance[SKEW]
        rate = np.where(ends_variance < variance, (skew - peer_value[SKEW]) / (1 + skew), rate)
        return rate, np.minimum(ends_variance, variance)

    def _rate_variance(self, links: Links) -> Floats:
        """Of each link's fit, or of the prior on two skews if that is less."""
        return np.minimum(links.fit.rate_variance, 2 * self._skew_sigma**2)

    def _combine(
        self, row: int, links: Links, implied: Floats, noise: Floats, peer_variance: Floats
    ) -> None:
        """The weighted mean of what each neighbour implies, without those that are far out."""
        weight = 1 / (noise + peer_variance + 1e-40)
        mean, total, share = _weighted_mean(links, implied, weight)
        far = weight * (implied - mean[links.node]) ** 2 > TUNING.clock_outlier_sigmas**2
        if far.any():
            # An outlier drags the mean along, so the median must tell which link it is.
            suspect = np.flatnonzero(np.isin(links.node, links.node[far]) & (weight > 0))
            weight[suspect[_outliers(links.node[suspect], implied[suspect], weight[suspect])]] = 0
            mean, total, share = _weighted_mean(links, implied, weight)
        peer_sigma = links.total(share * np.sqrt(np.where(share > 0, peer_variance, 0)))
        known = (total > 0) & ~self._master
        self.value[row, known] = mean[known]
        self.variance[row, known] = 1 / total[known] + TUNING.clock_shared * peer_sigma[known] ** 2


def _peer_clocks(heard: Mail) -> tuple[Floats, Floats]:
    """The value and the variance that each link has brought."""
    sigma = heard["sigma"][:, 0].T
    known = (heard.count > 0) & (sigma < UNKNOWN_SIGMA / 2)
    return heard["value"][:, 0].T, np.where(known, sigma**2, np.inf)


def _weighted_mean(links: Links, values: Floats, weight: Floats) -> tuple[Floats, Floats, Floats]:
    """Each node's mean and total weight, and each link's share of that."""
    total = links.total(weight)
    share = weight / np.where(total > 0, total, 1)[links.node]
    return links.total(share * values), total, share


def _outliers(node: Ints, values: Floats, weight: Floats) -> Bools:
    """Far from their node's median, both in their own sigmas and in median deviations."""
    deviation = abs(values - _medians(node, values))
    scale = np.maximum(weight**-0.5, _medians(node, deviation))
    return np.asarray(deviation > TUNING.clock_outlier_sigmas * scale)


def _medians(group: Ints, values: Floats) -> Floats:
    """For each value, the lower median of its group. `group` is sorted."""
    first, end = np.searchsorted(group, group), np.searchsorted(group, group, "right")
    return values[np.lexsort((values, group))].take((first + end - 1) // 2)

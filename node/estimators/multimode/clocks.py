"""Offsets and skews, from the clock relations that the links have measured."""

import numpy as np

from node.estimators.base import Mail
from node.estimators.multimode.tuning import TUNING
from node.links.measured import Links
from node.settings import Nodes, Settings
from protocol.arrays import Bools, Floats, Ints, Records

OFFSET, SKEW = range(2)
UNKNOWN = 1e30  # on the air, the sigma of what is not known


class ClockBeliefs:
    """Rows OFFSET (s) and SKEW (s/s), for N nodes. A variance is infinite while unknown."""

    def __init__(self, nodes: Nodes, settings: Settings) -> None:
        self._master, self._skew_sigma = nodes.master, settings.skew_sigma
        self._size = 1 + (settings.skew_sigma > 0)
        self.value = np.zeros((2, len(nodes)))
        self.variance = np.full((2, len(nodes)), np.inf)
        self.variance[:, nodes.master] = self.variance[self._size :] = 0
        self._sent_value, self._sent_variance = self.value.copy(), self.variance.copy()

    def message(self) -> tuple[Bools, Floats, Floats]:
        """Who has something to tell, the values, and their sigmas."""
        variance = self._sent_variance[: self._size]
        sigma = np.minimum(np.sqrt(variance), UNKNOWN)
        return np.isfinite(variance).any(axis=0), self._sent_value[: self._size].T, sigma.T

    def fill(self, estimates: Records) -> None:
        known = np.isfinite(self.variance)
        estimates["offset_s"][known[OFFSET]] = self.value[OFFSET, known[OFFSET]]
        estimates["offset_variance_s2"][known[OFFSET]] = self.variance[OFFSET, known[OFFSET]]
        estimates["skew"] = self.value[SKEW]
        estimates["skew_variance"] = np.minimum(self.variance[SKEW], self._skew_sigma**2)

    def update(self, links: Links, heard: Mail) -> None:
        fit, (value, variance) = links.fit, _peers(heard)
        if self._skew_sigma:
            # rate = 1 − (1 + the peer's skew) / (1 + own skew)
            skew = (value[SKEW] + fit.rate) / (1 - fit.rate)
            self._combine(SKEW, links, skew, fit.rate_variance, variance[SKEW])
        # At reference time 0 this clock reads its offset, so:
        # offset − the peer's = fit.offset + rate × (offset − fit.at)
        rate, rate_variance = self.rates(links, heard)
        offset_s = (value[OFFSET] + fit.offset_s - rate * fit.at_s) / (1 - rate)
        noise_s2 = fit.offset_variance_s2 + rate_variance * (fit.at_s - offset_s) ** 2
        self._combine(OFFSET, links, offset_s, noise_s2, variance[OFFSET])
        moved = (self.value - self._sent_value) ** 2 > TUNING.clock_news_sigmas**2 * self.variance
        tell = (moved | (self.variance < self._sent_variance / 3)).any(axis=0)
        self._sent_value[:, tell] = self.value[:, tell]
        self._sent_variance[:, tell] = self.variance[:, tell]

    def rates(self, links: Links, heard: Mail, pooled: bool = False) -> tuple[Floats, Floats]:
        """Each link's rate and its variance; if `pooled`, from its ends' skews where known."""
        fit = links.fit
        rate, variance = fit.rate, np.minimum(fit.rate_variance, 2 * self._skew_sigma**2)
        if pooled and self._skew_sigma:
            peer_value, peer_variance = _peers(heard)
            skew = self._sent_value[SKEW, links.node]
            both = self._sent_variance[SKEW, links.node] + peer_variance[SKEW]
            rate = np.where(both < variance, (skew - peer_value[SKEW]) / (1 + skew), rate)
            variance = np.minimum(both, variance)
        return rate, variance

    def _combine(
        self, row: int, links: Links, implied: Floats, noise: Floats, peer_variance: Floats
    ) -> None:
        """The weighted mean of what each neighbour implies, without those that are far out."""
        weight = 1 / (noise + peer_variance + 1e-40)
        for _ in range(2):
            total = links.total(weight)
            share = weight / np.where(total > 0, total, 1)[links.node]
            mean = links.total(share * implied)
            odd = weight * (implied - mean[links.node]) ** 2 > TUNING.clock_outlier_sigmas**2
            if not odd.any():
                break
            suspect = np.flatnonzero(np.isin(links.node, links.node[odd]) & (weight > 0))
            miss = abs(implied[suspect] - _medians(links.node[suspect], implied[suspect]))
            limit = np.maximum(weight[suspect] ** -0.5, _medians(links.node[suspect], miss))
            weight[suspect[miss > TUNING.clock_outlier_sigmas * limit]] = 0
        inherited = links.total(share * np.sqrt(np.where(share > 0, peer_variance, 0)))
        known = (total > 0) & ~self._master
        self.value[row, known] = mean[known]
        self.variance[row, known] = 1 / total[known] + TUNING.clock_shared * inherited[known] ** 2


def _peers(heard: Mail) -> tuple[Floats, Floats]:
    sigma = heard["sigma"][:, 0].T
    known = (heard.count > 0) & (sigma < UNKNOWN / 2)
    return heard["value"][:, 0].T, np.where(known, sigma**2, np.inf)


def _medians(group: Ints, values: Floats) -> Floats:
    """For each value, the lower median of its group. `group` is sorted."""
    first, end = np.searchsorted(group, group), np.searchsorted(group, group, "right")
    return values[np.lexsort((values, group))].take((first + end - 1) // 2)

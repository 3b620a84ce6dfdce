"""The links' errors, learnt by diffusion: each node pools its residuals with its neighbours'."""

import numpy as np

from node.estimators.multimode.algebra import single
from node.estimators.multimode.locator import Locator
from node.estimators.multimode.modes import VAGUE_M
from node.estimators.multimode.tuning import TUNING
from node.estimators.neighbour_table import NeighbourTable
from node.links.measured import Links
from node.model.link_errors import LinkErrors, guessed_variance_m2, link_variance_m2
from protocol.arrays import Bools, Floats, Ints


class Noise:
    def __init__(self, count: int) -> None:
        self.pooled = LinkErrors.unknown(count)
        self.variance_m2, self.share = self.pooled.with_prior(0.0)
        self._guess_m2, self._stated_m2, self._acted_on_m2, self._changes = np.zeros((4, count))

    def fields(self, rows: Ints) -> dict[str, Floats]:
        variance_m2, share, freedom = (values[rows] for values in vars(self.pooled).values())
        sigma_m = np.minimum(np.sqrt(variance_m2), VAGUE_M)
        return {"sigma_m": sigma_m, "outlier_share": share, "freedom": freedom}

    def guess(self, links: Links, changed: Bools) -> None:
        """What nodes assume without residuals, once the measurements of some have `changed`."""
        fit, settings = links.fit, links.settings
        noise_m2 = np.minimum(fit.range_variance_m2, fit.pseudorange_variance_m2)
        ranged, measured = np.isfinite(fit.range_variance_m2), np.isfinite(noise_m2)
        length_m = links.mean(abs(fit.range_m), ranged)
        if settings.calibrate:  # the ranges may be mostly delay, so only their spread tells a size
            length_m = 2 * links.mean(abs(fit.range_m - length_m[links.node]), ranged)
        length_m[length_m == 0] = settings.radio_range_m or settings.prior_sigma_m / 2
        self._guess_m2 = links.mean(guessed_variance_m2(links, length_m[links.node]), measured)
        precision = links.mean(1 / link_variance_m2(links, noise_m2, 1e-30), measured)
        self._stated_m2 = 1 / np.maximum(precision, 1e-30)
        self.variance_m2, self.share = self.pooled.with_prior(self._guess_m2)
        self._acted_on_m2[changed] = np.maximum(self.variance_m2, self._stated_m2)[changed]
        self._changes[changed] = 0

    def of_links(
        self, links: Links, noise_m2: Floats, heard: NeighbourTable
    ) -> tuple[Floats, Floats]:
        """Each link's variance and outlier share.

        Both ends take the mean of the estimates that they have, so that they weigh the link alike.
        """
        told, ours, node, peer = _told(heard), self.pooled, links.node, heard.row
        weight = single(told.freedom > 0).take(peer)
        weight *= single(np.where(ours.freedom > 0, 0.5, 1)).take(node)
        seen_m2, share = (
            single(own).take(node) * (1 - weight) + single(theirs).take(peer) * weight
            for own, theirs in zip(ours.with_prior(0.0), told.with_prior(0.0), strict=True)
        )
        left = np.minimum(
            single(ours.prior_weight).take(node), single(told.prior_weight).take(peer)
        )
        usual_m2 = np.maximum(seen_m2, single(self._guess_m2).take(node) * left)
        return link_variance_m2(links, noise_m2, usual_m2), share

    def update(
        self, links: Links, heard: NeighbourTable, anchored: Locator, mapped: Locator, chosen: Bools
    ) -> tuple[Bools, Bools]:
        """Returns the nodes whose estimate has changed enough to be news; and where it fell."""
        in_map = (mapped.residuals.freedom > anchored.residuals.freedom) & ~anchored.located
        pairs = zip(vars(mapped.residuals).values(), vars(anchored.residuals).values(), strict=True)
        own, told = LinkErrors(*(np.where(in_map, *pair) for pair in pairs)), _told(heard)
        tellers = np.maximum(links.total((told.freedom > 0).take(heard.row)), 1)

        def pool(ours: Floats | float, theirs: Floats | float) -> Floats:
            """Both ends count each link, hence the half."""
            others = links.total((told.freedom * theirs).take(heard.row)) / tellers
            return own.freedom * ours / 2 + TUNING.pooling * others

        freedom = pool(1.0, 1.0)
        variance_m2 = pool(own.variance_m2, told.variance_m2) / np.maximum(freedom, 1e-300)
        share = pool(own.outlier_share, told.outlier_share) / np.maximum(freedom, 1e-300)
        seen = LinkErrors(variance_m2, share, freedom)
        rows = chosen & (freedom > 0) & ((self.pooled.freedom > 0) | self._doubts(seen))
        for name, values in vars(seen).items():
            getattr(self.pooled, name)[rows] = values[rows]
        self.variance_m2, self.share = self.pooled.with_prior(self._guess_m2)
        now_m2 = np.maximum(self.variance_m2, self._stated_m2)
        growth = np.log(now_m2 / np.maximum(self._acted_on_m2, 1e-30))
        # Each change raises the bar for the next, so that an oscillation ends.
        changed = rows & (abs(growth) > np.log(TUNING.news_ratio) * (1 + self._changes / 4))
        self._acted_on_m2[changed] = now_m2[changed]
        self._changes += changed
        return changed, changed & (growth < 0)

    def _doubts(self, seen: LinkErrors) -> Bools:
        """Until residuals contradict the stated noise, a node keeps to it and tells nothing."""
        spread = np.sqrt(2 / np.maximum(seen.freedom, 1))  # of a variance, relative to itself
        noisier = seen.variance_m2 > self._stated_m2 * (1 + TUNING.bound_sigmas * spread)
        unstated = self._guess_m2 > 0
        return unstated | noisier | (seen.outlier_share > TUNING.news_share)


def _told(heard: NeighbourTable) -> LinkErrors:
    names = "sigma_m", "outlier_share", "freedom"
    sigma_m, share, freedom = (abs(heard.messages[name][:, 0]) for name in names)
    return LinkErrors(sigma_m**2, share, freedom)

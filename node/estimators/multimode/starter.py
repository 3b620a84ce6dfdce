"""What nodes make of the flood: a rough place to start from, and a fence around each anchor.

No node is further from an anchor than the path to it is long. A mode beyond that fence belongs to
a part of the network that has folded over, which nothing nearby could tell.
"""

from dataclasses import replace

import numpy as np

from node.estimators.base import Mail
from node.estimators.multimode.flood import QUIET_ROUNDS, Flood
from node.estimators.multimode.locator import Locator
from node.estimators.multimode.modes import SURVEYED_M2, Modes
from node.estimators.multimode.view import Evidence, Prior
from node.links.measured import Links
from protocol.arrays import Bools, Floats

STUCK_ROUNDS = 3  # a node without a single mode by then joins the flood
FADE, FADE_ROUNDS = 1.6, 12  # a start's variance grows so in each round, and then it is dropped
FENCE_ROUNDS = 20  # of a quiet table; a fence must not last, since a short outlier may have set it
HEED_DEPTH = 0.8
HEED_KNEE, HEED_ROUNDS = 20.0, (105, 125)  # in sigmas; and the rounds over which it falls
TYPICAL_HOP = 0.7  # of the radio's range: the length of a link that cannot tell its own


class Starter:
    def __init__(self, cold: Prior) -> None:
        dimensions, count = cold.position.mean.shape[1:]
        self._cold = replace(cold, free=cold.free[:dimensions])
        self._unknowns = self._cold.free.sum(axis=0)
        self.flood = Flood(count, dimensions)
        self._rounds_left = np.full(count, -1)  # of the fading; −1 before a start
        self._waiting, self._heeding = np.zeros(count, bool), np.zeros(count, bool)

    @property
    def busy(self) -> Bools:
        return self._waiting | self._heeding | (self._rounds_left > 0)

    @property
    def started(self) -> Bools:
        return self._rounds_left >= 0

    def heed_anchors(
        self, evidence: Evidence, locator: Locator, depth: Floats, round_: int
    ) -> Evidence:
        """Far from anchors, a whole region can start so turned that its few links to them look
        like outliers. Only those can turn it back, so for a while their loss is convex.
        """
        far = (depth >= HEED_DEPTH) & (round_ <= HEED_ROUNDS[-1])
        self._heeding[:] = False
        if not far.any():
            return evidence
        heeded = far[evidence.node] & (evidence.peers.variance(0) < SURVEYED_M2) & evidence.usable
        # Only a node that disagrees with an anchor has to stay awake until the knee has fallen.
        self._heeding = far & locator.defies_anchor
        knee = np.interp(round_, HEED_ROUNDS, (HEED_KNEE, 0))
        return replace(evidence, long_knee=np.maximum(evidence.long_knee, heeded * knee))

    def fade(self, prior: Prior) -> Bools:
        """Weaken the priors of earlier starts, and tell whose prior or loss is changing."""
        fading = self._rounds_left > 0
        self._rounds_left[fading] -= 1
        prior.position.covariance[..., fading] *= FADE
        over = np.flatnonzero(fading & (self._rounds_left == 0))
        prior.position.put(over, self._cold.position.take(over))
        return fading | self._heeding

    def update(
        self,
        locator: Locator,
        prior: Prior,
        evidence: Evidence,
        links: Links,
        heard: Mail,
        round_: int,
    ) -> Bools:
        """Take part in the flood. Returns the nodes whose beliefs it has changed."""
        flood, settings = self.flood, links.settings
        length_m = _lengths_m(links, prior)
        # With no link to spare, a start could only hide that the node cannot be located.
        able = self._cold.free[0] & (
            links.total(np.isfinite(length_m).astype(float)) > self._unknowns
        )
        unsettled = able & ~(locator.placed & (locator.belief.count == 1))
        flood.update(
            links, length_m, evidence.peers, heard, unsettled & (round_ >= STUCK_ROUNDS), able
        )
        self._waiting = unsettled & (flood.quiet < QUIET_ROUNDS)
        if not flood.table.count.any():
            return np.zeros(len(able), bool)
        changed, folded = np.zeros(len(able), bool), np.zeros(len(able), bool)
        if not settings.one_way:  # there the lengths are guesses
            changed, folded = self._fence_in(locator, evidence, links)
        needy = (~locator.placed & (self._rounds_left < 0)) | folded
        if (ripe := needy & flood.ripe(self._unknowns + 1)).any():
            rough = Locator(self._cold, replace(settings, one_way=False, sigma_m=1.0))
            rough.update(flood.evidence(settings.dimensions), self._cold, ripe, round_)
            rows = np.flatnonzero(ripe & rough.placed)
            prior.position.put(rows, rough.belief.take(rows))
            locator.restart(rows, prior, True)
            self._rounds_left[rows], changed[rows] = FADE_ROUNDS, True
        return changed

    def _fence_in(self, locator: Locator, evidence: Evidence, links: Links) -> tuple[Bools, Bools]:
        """Drop the modes that are beyond a fence. Tells who has one left, and who has none."""
        belief, dimensions = locator.belief, len(self._cold.free)
        rows = np.flatnonzero(
            locator.placed & (self.flood.table.count > 0) & (self.flood.quiet < FENCE_ROUNDS)
        )
        usable = evidence.usable
        noise_m2 = links.total(np.where(usable, evidence.variance_m2, 0)) / np.maximum(
            links.total(usable.astype(float)), 1
        )
        modes = belief.take(rows)
        doubt_m2 = np.einsum("mii...->m...", modes.covariance[:, :dimensions, :dimensions])
        out = self.flood.beyond(rows, modes.mean[:, :dimensions], doubt_m2 + noise_m2[rows])
        pruned, folded = np.zeros((2, len(locator.placed)), bool)
        folded[rows] = out.all(axis=0)
        pruned[rows] = one = out[0] != out[1]
        kept = [np.where(out[0], both[1], both[0]) for both in (modes.mean, modes.covariance)]
        single = Modes(np.stack([kept[0]] * 2), np.stack([kept[1]] * 2), np.ones_like(modes.count))
        belief.put(rows[one], single.take(np.flatnonzero(one)))
        return pruned, folded


def _lengths_m(links: Links, prior: Prior) -> Floats:
    settings, fit = links.settings, links.fit
    length_m = np.where(np.isfinite(fit.range_variance_m2), fit.range_m, np.inf)
    if settings.one_way:
        reach_m = settings.radio_range_m or settings.prior_sigma_m
        length_m[fit.direction != 0] = TYPICAL_HOP * reach_m
    elif settings.calibrate:
        length_m -= 2 * prior.bias_m[links.node]
    return length_m.clip(0)

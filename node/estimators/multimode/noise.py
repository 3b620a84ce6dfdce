"""The links' real error, where it is not known: each node pools its residuals with others'.

Where residuals far exceed the scatter of a link's own rows, the error is a bias. That comes from a
blocked or reflected path, and is far more often long than short, so long links are trusted less.
Such a loss sticks if it is applied to a poor start. So it begins hot, nearly convex, and cools.
"""

from dataclasses import replace

import numpy as np

from node.estimators.multimode.hearing import Hearing
from node.estimators.multimode.locator import Locator
from node.estimators.multimode.view import KNEE, Evidence
from node.links.measured import Links
from protocol.arrays import Bools, Floats, Ints

FIRST_OF_RANGE, FIRST_OF_PRIOR = 0.05, 0.015  # the smaller is the guess before any residuals
OWN_WEIGHT = 0.25  # against all the neighbours together
LEAST_M = 0.01
WORTH_REFITTING = 1.3  # a change by this factor
LEAST_ROWS = 3  # from which a link knows its own scatter
BIAS_DOMINATES = 4.0  # residual variance over what that scatter explains
HOT_KNEE, LONG_KNEE = 5.0, 1.3  # in sigmas
HOT_ROUNDS, COOLING_ROUNDS = 20, 40


class Noise:
    def __init__(self, count: int) -> None:
        self.sigma_m = np.zeros(count)  # 0 until estimated
        self._hot_rounds = HOT_ROUNDS + COOLING_ROUNDS
        self.biased = np.zeros(count, bool)  # some link of the node is

    def added_to(self, evidence: Evidence, links: Links, hearing: Hearing) -> Evidence:
        guess_m = _first_guess_m(links, hearing.rows)
        sigma_m = np.where(self.sigma_m > 0, self.sigma_m, guess_m)[links.node]
        sigma_m = np.sqrt(
            sigma_m * np.where(hearing.peer_noise_m > 0, hearing.peer_noise_m, sigma_m)
        )
        repeated = (hearing.rows >= LEAST_ROWS) & np.isfinite(evidence.variance_m2)
        # A few rows may agree by chance, so a link must also be judged by the node's usual one.
        logs = links.total(np.log(np.where(repeated, evidence.variance_m2, 1)))
        usual_m2 = np.exp(logs / np.maximum(links.total(repeated.astype(float)), 1))[links.node]
        explained_m2 = np.maximum(evidence.variance_m2, usual_m2)
        biased = repeated & (sigma_m**2 > BIAS_DOMINATES * explained_m2)
        self.biased = links.total(biased.astype(float)) > 0
        heat = min(self._hot_rounds / COOLING_ROUNDS, 1)
        return replace(
            evidence,
            variance_m2=np.maximum(evidence.variance_m2, sigma_m**2),
            long_knee=np.where(biased, LONG_KNEE * (HOT_KNEE / LONG_KNEE) ** heat, KNEE),
        )

    def learn(self, links: Links, peer_sigma_m: Floats, locator: Locator, chosen: Bools) -> Bools:
        """A geometric mean over the node and its neighbours. True where a new fit is due."""
        # Heavy tails inflate the correction for what the fit absorbed, which would hide them.
        own_m = locator.residual_m / np.sqrt(np.where(self.biased, 1, locator.share))
        tells = peer_sigma_m > 0
        others = links.total(tells.astype(float))
        own = np.isfinite(locator.residual_m) * np.maximum(others * OWN_WEIGHT, others == 0)
        logs = links.total(np.log(np.where(tells, peer_sigma_m, 1)))
        logs += own * np.log(np.fmax(own_m, LEAST_M))
        rows = chosen & (others + own > 0)
        before_m = self.sigma_m.copy()
        self.sigma_m[rows] = np.exp(logs[rows] / (others + own)[rows])
        high_m, low_m = np.maximum(before_m, self.sigma_m), np.minimum(before_m, self.sigma_m)
        cooling = self.biased & (locator.neighbours > 0) & (self._hot_rounds > 0)
        self._hot_rounds = max(self._hot_rounds - 1, 0)
        return cooling | np.greater(high_m, WORTH_REFITTING * low_m)


def _first_guess_m(links: Links, rows: Ints) -> Floats:
    settings, ranged = links.settings, np.isfinite(links.fit.range_variance_m2)
    count = np.maximum(links.total(ranged.astype(float)), 1)
    size_m = links.total(abs(links.fit.range_m)) / count
    if settings.calibrate:  # the ranges may be mostly delay, so only their spread tells a size
        size_m = 2 * links.total(ranged * abs(links.fit.range_m - size_m[links.node])) / count
    guess_m = np.where(size_m > 0, FIRST_OF_RANGE * size_m, np.inf)
    # Where the noise is given, or shown by repeats, no bias is assumed until residuals show one.
    repeated = 2 * links.total((rows >= LEAST_ROWS).astype(float)) > count
    guess_m[repeated | bool(settings.sigma_m)] = 0
    return guess_m.clip(LEAST_M, max(FIRST_OF_PRIOR * settings.prior_sigma_m, LEAST_M))

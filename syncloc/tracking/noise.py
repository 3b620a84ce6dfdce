"""Noise that is learnt as the data arrive: of the measurements, and of motion and drift.

Surprises are in sigmas, and clipped, so that an outlier is one vote among many.
"""

import math
from collections.abc import Sequence

import numpy as np

from node.model.link_errors import OUTLIER_SHARE
from protocol.arrays import Floats
from syncloc.tracking.links import Link

THRESHOLD = 2.5  # in sigmas: beyond it, a measurement's weight falls
FIRST_SIGMA_M = 0.3
LEAST_SIGMA_M = 0.05  # real ranges have slow errors of this size, which no residual shows
MOST_SIGMA_M = 1e8
CLIP = 2.0
CLIPPED_MEAN = 0.92  # of min(z², CLIP²) for Gaussian z
MEMORY = 200  # measurements that the noise rests on
SHAPE_MEMORY = 1000  # and its skewness
LINK_MEMORY = 20
LEANING = (0.1, 0.2)  # a Gaussian has 0, and an exponential 0.26
BLOCKED_THRESHOLD, BLOCKED_LINK = (
    0.06,
    0.15,
)  # each narrows the threshold for long ranges by this factor
BLOCKED_SHARE = 0.1  # of outliers that a search then expects
LONG = 1.5  # a link that is always this many sigmas long is blocked
WANDER_MEMORY = 20  # windows


def robust_weight(square: Floats, threshold: Floats | float) -> Floats:
    return threshold**2 / np.maximum(square, threshold**2)


class Scatter:
    """The noise of one kind of measurement, over all links."""

    def __init__(self, sigma_m: float | None) -> None:
        self._fixed = sigma_m is not None
        self.variance_m2 = (sigma_m or FIRST_SIGMA_M) ** 2
        self._weight, self._pull, self._votes = 2.0, 0.0, 0.0
        # The share of surprises below their mean less the share above. It starts wary.
        self._leaning, self._mean, self._count = LEANING[1], 0.0, LINK_MEMORY
        self._blocked = 1.0  # that, from 0 to 1

    def long_threshold(self, link_blocked: Floats | float = 0.0) -> Floats:
        """Blocked paths give errors a long upper tail. If they show one, long ranges count less."""
        # Where nothing else is blocked, a link must be long most of the time to be doubted.
        link = np.maximum(link_blocked * self._blocked, 2 * link_blocked - 1)
        return np.asarray(THRESHOLD * BLOCKED_THRESHOLD**self._blocked * BLOCKED_LINK**link)

    @property
    def outlier_share(self) -> float:
        """For a search, in the terms of `node.model.link_errors`."""
        return OUTLIER_SHARE + self.settled * self._blocked * BLOCKED_SHARE

    @property
    def settled(self) -> bool:
        return self._fixed or self._weight > LINK_MEMORY

    def learn(self, surprise: float, share: float) -> None:
        """`share` is how much of the surprise's variance is this noise."""
        fits = abs(surprise) < 2 * CLIP
        surprise = surprise if fits else math.copysign(2 * CLIP, surprise)
        self._count += self._count < SHAPE_MEMORY
        self._mean += (surprise - self._mean) / self._count
        self._leaning += ((1 if surprise < self._mean else -1) - self._leaning) / self._count
        if not self._fixed:
            # Up the likelihood: ∂ log L / ∂ log σ² = share × (z² − 1) / 2
            self._pull += share * (min(surprise**2, CLIP**2) - CLIPPED_MEAN)
            self._votes += share
            # Steps stay long until measurements begin to fit.
            self._weight += share * (fits and self._weight < MEMORY)

    def close_window(self) -> None:
        self._blocked = min(max((self._leaning - LEANING[0]) / (LEANING[1] - LEANING[0]), 0), 1)
        if self._votes:
            variance_m2 = self.variance_m2 * math.exp(self._pull / (self._weight + self._votes))
            self.variance_m2 = min(max(variance_m2, LEAST_SIGMA_M**2), MOST_SIGMA_M**2)
            self._pull = self._votes = 0.0


def learn_link(link: Link, surprise: float) -> None:
    link.blocked += ((surprise > LONG) - link.blocked) / LINK_MEMORY


class Wander:
    """How fast each node's velocity, or its clock's rate, does a random walk: in m²/s³.

    The corrections of a well-tuned filter are uncorrelated. If they repeat, it lags, and the
    density grows. If they undo each other, it follows noise, and the density shrinks.
    """

    def __init__(self, axes: int, densities: Sequence[float], by_size: bool) -> None:
        """`densities` are the first guess, the least and the most.

        Slow errors of ranges repeat too, so motion also asks `by_size` that corrections be large.
        """
        self._first, self._least, self._most = densities
        self._by_size = by_size
        self.density = np.zeros(0)
        self._last = np.zeros((0, axes))

    def grow(self, count: int) -> None:
        if more := count - len(self.density):
            self.density = np.r_[self.density, [self._first] * more]
            self._last = np.pad(self._last, [(0, more), (0, 0)])

    def learn(self, moved: Floats, explained: Floats) -> None:
        """From the (N, axes) corrections of the rates, and their expected squares."""
        expected = explained.sum(axis=1, keepdims=True)
        now = (moved / np.sqrt(np.maximum(expected, 1e-300)) * (expected > 0)).clip(-CLIP, CLIP)
        pull = (now * self._last).sum(axis=1)
        if self._by_size:
            pull += (np.minimum((now**2).sum(axis=1), CLIP**2) - CLIPPED_MEAN) * now.any(axis=1)
        self._last = np.where(expected > 0, now, self._last)
        self.density = (self.density * np.exp(pull / WANDER_MEMORY)).clip(self._least, self._most)

"""One model of a link's errors, and one way to learn it.

A link's fitted value has three kinds of error. Noise averages out over its rows. An offset, from
the antennas' bearing and from reflections, stays. And a share of links are outliers, far more
often long than short, since a blocked signal takes a detour. With z the residual in sigmas,

    p(z) = (1 − share) × Normal(z) + share × Cauchy(z; scale LONG_SCALE if z > 0, else 1)

The sigma and the share are learnt from residuals, in turn with the fit.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from node.links.measured import Links
from protocol.arrays import Bools, Floats, Ints

LONG_SCALE = 6.0  # in sigmas: the median excess of a blocked link
OUTLIER_SHARE = 0.01  # the least, and the prior's
MOST_OUTLIER_SHARE = 0.5
LEAST_SIGMA_M = 0.002

# What is assumed until residuals say otherwise.
LINK_SIGMA_M = 0.1  # of UWB links whose noise is known or averaged away
SIGMA_PER_RANGE = 0.04  # of links whose noise nothing tells

GAUSSIAN_MEAN = 0.3443  # of z² / (1 + z²)
_NORMAL_PEAK = (2 * math.pi) ** -0.5
_CAUCHY_PEAK = 2 / (math.pi * (1 + LONG_SCALE))


def loss(z: Floats, share: Floats | float) -> Floats:
    """−ln p(z), up to a constant: close to z²/2 for small z."""
    normal, cauchy, _ = _densities(z, share)
    return np.asarray(-np.log(normal + cauchy))


def weights(z: Floats, share: Floats | float) -> tuple[Floats, Floats]:
    """The weight loss′(z) / z of reweighted least squares, and the probability of an outlier."""
    normal, cauchy, cauchy_weight = _densities(z, share)
    outlier = cauchy / (normal + cauchy)
    return 1 - outlier + outlier * cauchy_weight, outlier


def _densities(z: Floats, share: Floats | float) -> tuple[Floats, Floats, Floats]:
    """Both terms of p(z), over the normal's peak; and the Cauchy term's own weight."""
    square = z * z
    normal = (1 - share) * np.exp(np.maximum(-0.5 * square, -60))  # underflow is slow
    normal *= square < 120  # or that floor would outweigh the tail, for a clock's step
    scale2 = 1 + (LONG_SCALE**2 - 1) * (z > 0).astype(z.dtype)
    falloff = 1 / (scale2 + square)
    cauchy = share * (_CAUCHY_PEAK / _NORMAL_PEAK) * scale2 * falloff
    return normal, cauchy, 2 * falloff


@dataclass(frozen=True)
class LinkErrors:
    """What the residuals of some links show. Arrays have one entry for each set of links."""

    variance_m2: Floats  # of a usual link's whole error
    outlier_share: Floats
    freedom: Floats  # the degrees of freedom behind both; with 0 they mean nothing

    @classmethod
    def unknown(cls, count: int) -> "LinkErrors":
        return cls(np.zeros(count), np.zeros(count), np.zeros(count))

    @classmethod
    def learn(
        cls,
        residual_m: Floats,
        variance_m2: Floats,
        outlier: Floats,
        unknowns: Floats | float,
        total: Callable[[Floats], Floats],
    ) -> "LinkErrors":
        """One step, from links with these variances and probabilities of being an outlier.

        `total` sums over each set of links, and its result broadcasts against them. The
        `unknowns` that were fitted to a set have made its residuals smaller than its errors.

        The scale is an M-estimate over the inliers, Σ z²/(1 + z²) = its Gaussian mean. A mean
        square would grow until a fit had smeared the outliers over all links.
        """
        links = total(np.ones_like(residual_m))
        share = total(outlier) / np.maximum(links, 1)
        # Only the inliers are fitted, so the unknowns use up a greater part of them.
        freedom = np.maximum(links - unknowns / np.maximum(1 - share, 1 - MOST_OUTLIER_SHARE), 0)
        square = residual_m**2 / variance_m2 * (links / np.maximum(freedom, 1e-3))
        weight = (1 - outlier + 1e-9) / variance_m2**2  # a noisy link says little of the usual one
        learnt_m2 = total(weight * variance_m2 * square / (1 + square)) / GAUSSIAN_MEAN
        learnt_m2 = learnt_m2 / np.maximum(total(weight), 1e-300)
        return cls(learnt_m2 * (freedom > 0), share, freedom)

    def take(self, rows: Ints) -> "LinkErrors":
        return LinkErrors(self.variance_m2[rows], self.outlier_share[rows], self.freedom[rows])

    def put(self, rows: Ints, other: "LinkErrors") -> None:
        self.variance_m2[rows] = other.variance_m2
        self.outlier_share[rows] = other.outlier_share
        self.freedom[rows] = other.freedom

    def where(self, chosen: Bools, otherwise: "LinkErrors") -> "LinkErrors":
        return LinkErrors(
            np.where(chosen, self.variance_m2, otherwise.variance_m2),
            np.where(chosen, self.outlier_share, otherwise.outlier_share),
            np.where(chosen, self.freedom, otherwise.freedom),
        )

    @property
    def prior_weight(self) -> Floats:
        """How much a guess of the variance still counts.

        A few residuals may all be small by chance. So a guess, which may be wrong by a large
        factor, fades as a log-normal prior would: by √e with each degree of freedom.
        """
        return np.exp(-self.freedom / 2)

    def with_prior(self, guess_m2: Floats | float) -> tuple[Floats, Floats]:
        """The variance and the outlier share to work with."""
        prior_weight = self.prior_weight
        learnt_m2 = self.variance_m2 * np.minimum(self.freedom, 1)
        variance_m2 = np.maximum(learnt_m2, guess_m2 * prior_weight)
        share = self.outlier_share * (1 - prior_weight)
        return (
            np.maximum(variance_m2, LEAST_SIGMA_M**2),
            share.clip(OUTLIER_SHARE, MOST_OUTLIER_SHARE),
        )


def link_variance_m2(links: Links, noise_m2: Floats, usual_m2: Floats | float) -> Floats:
    """Of each link, from its fit's `noise_m2` and the learnt variance of the usual link."""
    link_sigma_m = links.settings.link_sigma_m
    assumed = links.fit.assumed > 0  # the fit's noise is only a default, so the learnt one counts
    noise_m2 = np.where(assumed & np.isfinite(noise_m2), 0, noise_m2)
    if link_sigma_m is None:
        return np.maximum(noise_m2, usual_m2)
    return np.maximum(noise_m2 + link_sigma_m**2, assumed * usual_m2 + LEAST_SIGMA_M**2)


def guessed_variance_m2(links: Links, length_m: Floats | float) -> Floats:
    """Of each link before there are residuals, where links are about `length_m` long."""
    settings = links.settings
    unknown = settings.link_sigma_m is None and (settings.biased_links or not settings.sigma_m)
    offset_m = LINK_SIGMA_M * unknown
    return np.where(links.fit.assumed > 0, SIGMA_PER_RANGE * length_m, offset_m) ** 2

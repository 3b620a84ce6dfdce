"""One agent's correction in SPAWN: lines 8 and 9 of its algorithm 3, by importance sampling."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from node.estimators.positions.kernels import Kernels, cluster, powers_of, quadratic, resample
from node.estimators.positions.likelihood import Rings
from node.settings import Settings
from protocol.arrays import Floats, Ints

MAX_PASSES = 6
ENOUGH = 0.25  # the effective share of the samples at which a pass is the last
LEAST_MESSAGE = 1e-6  # per metre: a neighbour whose particles missed the truth has no veto
BLOCK = 24_000  # terms times samples that are evaluated at once, which bounds the memory
LEADS = 3  # the first pass looks around this many neighbours


class Messages:
    """The messages of line 8 into one agent: a term for each link, kernel and ring."""

    def __init__(self, rings: Rings, links: Ints, beliefs: list[Kernels]) -> None:
        self._rings, self._links, self._beliefs = rings, links, beliefs
        owner = np.repeat(np.arange(len(links)), [len(belief.weight) for belief in beliefs])
        share = np.concatenate([belief.weight for belief in beliefs])
        kernel, ring = np.nonzero(rings.weight[links[owner]])
        place = links[owner[kernel]], ring
        self._starts = np.searchsorted(owner[kernel], np.arange(len(links) + 1))
        self._blocked = rings.blocked[ring, None]
        self._weight, self._radius_m, self._noise_m2 = np.array(
            [share[kernel] * rings.weight[place], rings.radius_m[place], rings.variance_m2[place]],
            np.float32,
        )[:, :, None]
        self._mean_m = np.concatenate([belief.mean_m for belief in beliefs])[kernel]
        self._covariance_m2 = np.concatenate([belief.covariance_m2 for belief in beliefs])[kernel]
        self.sigma_m = float(np.sqrt(self._noise_m2.min()))

    def surroundings(self, axes: int) -> Kernels:
        """Wide kernels over the narrowest few messages. Several, because one may be an outlier."""
        starts, weight = self._starts[:-1], self._weight[:, 0].astype(np.float64)
        weight /= np.repeat(np.add.reduceat(weight, starts), np.diff(self._starts))
        mean_m = np.add.reduceat(weight[:, None] * self._mean_m, starts)
        reach_m2 = (self._radius_m**2 + self._noise_m2)[:, 0]
        reach_m2 = reach_m2 + np.einsum("kii->k", self._covariance_m2) + (self._mean_m**2).sum(1)
        reach_m2 = np.add.reduceat(weight * reach_m2, starts) - (mean_m**2).sum(1)
        leads = np.argsort(reach_m2, kind="stable")[:LEADS]
        variance_m2 = np.maximum(reach_m2[leads, None, None], self.sigma_m**2) / axes
        share = np.full(len(leads), 1 / len(leads))
        return Kernels(share, mean_m[leads, :axes], variance_m2 * np.eye(axes))

    def log_product(self, points_m: Floats, bandwidth_m2: float) -> Floats:
        """Up to a constant. The integral over each kernel is expanded in the kernel's size."""
        centre_m = points_m[0]  # keeps the powers small enough for float32
        powers = powers_of(points_m - centre_m).astype(np.float32)
        mean_m, axes = self._mean_m - centre_m, np.eye(points_m.shape[1])
        # With the unit vector u from a kernel to x, its variance along the link is uᵀ C u.
        plain = quadratic(np.broadcast_to(axes, self._covariance_m2.shape), mean_m)
        shaped = quadratic(self._covariance_m2, mean_m)
        plain, shaped = plain.astype(np.float32), shaped.astype(np.float32)
        trace_m2 = np.einsum("kii->k", self._covariance_m2)[:, None].astype(np.float32)
        # The rest of it, across the link, adds to the squared distance, and bends the ring.
        bend_m2 = trace_m2**2 / (8 * (self._radius_m**2 + trace_m2 + self._noise_m2))
        noise_m2, total = self._noise_m2 + bend_m2 + bandwidth_m2, np.zeros(len(points_m))
        for starts, terms in self._blocks(len(points_m)):
            square_m2 = abs(plain[terms] @ powers) + 1e-6
            along_m2 = np.minimum(abs(shaped[terms] @ powers) / square_m2, trace_m2[terms])
            miss_m = np.sqrt(trace_m2[terms] - along_m2 + square_m2) - self._radius_m[terms]
            precision = 1 / (along_m2 + noise_m2[terms])
            density = np.exp(np.maximum(-0.5 * miss_m**2 * precision, -40)) * np.sqrt(precision)
            density *= self._weight[terms] * self._rings.allowed(
                self._blocked[terms], self._mean_m[terms, None], points_m
            )
            total += np.log(_sums(density, starts) + LEAST_MESSAGE).sum(axis=0)
        return total

    def _blocks(self, samples: int) -> Iterator[tuple[Ints, slice]]:
        """Runs of whole links: where each link starts within the run, and the run's terms."""
        starts, first = self._starts, 0
        while first < len(starts) - 1:
            fitting = int(np.searchsorted(starts, starts[first] + BLOCK // samples, "right")) - 1
            last = max(fitting, first + 1)
            yield starts[first : last + 1] - starts[first], slice(starts[first], starts[last])
            first = last


@dataclass(frozen=True)
class Prior:
    """Over an agent's unknown axes: the prediction, else the area, else the settings' Gaussian."""

    settings: Settings
    predicted: Kernels | None = None

    def log_density(self, points_m: Floats, bandwidth_m2: float) -> Floats:
        settings, area_m = self.settings, self.settings.area_m
        if self.predicted:
            density = self.predicted.widened(bandwidth_m2).log_density(points_m)
        else:
            apart_m = points_m - settings.prior_mean_m[: points_m.shape[1]]
            gaussian_m = apart_m[:, 2:] if area_m else apart_m
            density = -0.5 * (gaussian_m**2).sum(axis=1) / settings.prior_sigma_m**2
        if area_m:
            # A soft edge, so that samples that all fall outside still lead the next pass inwards.
            outside_m = points_m[:, :2] - np.clip(points_m[:, :2], area_m[:2], area_m[2:])
            density = density - 0.5 * (outside_m**2).sum(axis=1) / bandwidth_m2
        return density


def multiply(
    prior: Prior, messages: Messages, known_m: Floats, samples: int, random: np.random.Generator
) -> tuple[Floats, Floats]:
    """Weighted samples of the prior times the messages. `known_m` is NaN on the unknown axes.

    A belief may be a thousand times narrower than the rings that it lies on, so each pass draws
    around the last one's samples. A kernel as wide as their spacing lets no mode slip between them.
    """
    axes = int(np.isnan(known_m).sum())
    points_m = np.tile(known_m, (samples, 1))
    proposal = prior.predicted.widened(0.0, 1.5) if prior.predicted else messages.surroundings(axes)
    for _ in range(MAX_PASSES):
        free_m = points_m[:, :axes] = proposal.sample(samples, random)
        log_proposal = proposal.log_density(free_m)
        spacing_m2 = float(np.exp(-2 / axes * (log_proposal.mean() + np.log(samples))))
        bandwidth_m2 = spacing_m2 / 4
        log_weight = prior.log_density(free_m, bandwidth_m2)
        log_weight = log_weight + messages.log_product(points_m, bandwidth_m2)
        log_weight -= log_proposal
        weight = np.exp(np.maximum(log_weight - log_weight.max(), -200))
        weight /= weight.sum()
        if 1 / (weight**2).sum() >= ENOUGH * samples:
            break
        # The square root keeps weak modes alive until they have been looked at closely.
        kept_m = free_m[resample(np.sqrt(weight), samples // 2, random)]
        radius_m = 3 * (messages.sigma_m**2 + spacing_m2) ** 0.5
        proposal = cluster(kept_m, radius_m).widened(bandwidth_m2)
    return points_m, weight


def _sums(rows: Floats, starts: Ints) -> Floats:
    """The sums of runs of rows. A matrix product is far faster than `reduceat` here."""
    if len(rows) == len(starts) - 1:
        return rows
    place = np.arange(len(rows))
    member = (place >= starts[:-1, None]) & (place < starts[1:, None])
    sums: Floats = member.astype(np.float32) @ rows
    return sums

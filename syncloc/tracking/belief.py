"""A Kalman filter over every node's position, velocity, clock and antenna delay, all in metres.

Nodes share a covariance in groups, so an error that two of them have in common is not counted
twice. A node of another group counts as in `multimode`: its variance joins the link's noise.
"""

from dataclasses import dataclass

import numpy as np

from protocol.arrays import Floats, Ints
from syncloc.tracking.noise import THRESHOLD, robust_weight

GROUP_NODES = 20
DELAY_SPREAD_M = 0.05  # of one antenna around the common delay
CHUNK = 64  # equations that are solved together
COMMON_DELAY_M = 100.0  # the sigma of an antenna delay that was never set
GROSS = 6.0  # in sigmas: from here on a measurement has next to no weight, and counts as set aside
REWEIGHTINGS = 3


@dataclass(frozen=True)
class Equations:
    """M measurements, linearised at the mean: residual = Σ over both ends of slope · error."""

    ends: Ints  # (2, M)
    slope: Floats  # (2, M, S)
    residual_m: Floats
    variance_m2: Floats
    long_threshold: Floats


@dataclass(frozen=True)
class Surprise:
    """Each measurement against the belief and all the other measurements."""

    residual_m: Floats
    variance_m2: Floats
    moved: Floats  # (N, S) the correction of each state
    explained: Floats  # (N, S) by how much its variance fell: the expected square of that


class Belief:
    def __init__(self, dimensions: int, stamped: bool, calibrate: bool) -> None:
        self.place, self.velocity = slice(0, dimensions), slice(dimensions, 2 * dimensions)
        self.offset, self.rate = 2 * dimensions, 2 * dimensions + 1  # only if stamped
        self.delay = 2 * dimensions + 2 * stamped  # only with calibrate
        self.size, self.calibrate = self.delay + calibrate, calibrate
        self.mean = np.zeros((0, self.size))
        self._groups: list[Floats] = []  # (n, S, n, S)

    def add(self) -> None:
        """One more node. Its antenna delay is expected to be like the others'."""
        at, size, delay = len(self.mean) % GROUP_NODES, self.size, self.delay
        common_m2 = COMMON_DELAY_M**2
        mean = np.zeros(size)
        if self.calibrate and len(self.mean):
            known = self._groups[-1][:, delay, :, delay]
            mean[delay], common_m2 = self.mean[-len(known) :, delay].mean(), known.mean()
        if not at:
            self._groups.append(np.zeros((0, size, 0, size)))
        group = self._groups[-1] = np.pad(self._groups[-1], [(0, 1), (0, 0)] * 2)
        if self.calibrate:
            if at:
                group[at, delay] = group[:, :, at, delay] = group[:at, delay].mean(axis=0)
            group[at, delay, at, delay] = common_m2 + DELAY_SPREAD_M**2
        self.mean = np.vstack([self.mean, mean])

    def covariances(self) -> Floats:
        """(N, S, S) of each node by itself."""
        return np.concatenate([it.diagonal(0, 0, 2).transpose(2, 0, 1) for it in self._groups])

    def restart(self, node: int, states: slice, mean: Floats, covariance: Floats) -> None:
        group, at = self._groups[node // GROUP_NODES], node % GROUP_NODES
        group[at, states] = group[:, :, at, states] = 0
        group[at, states, at, states], self.mean[node, states] = covariance, mean

    def predict(self, transition: Floats, noise: Floats) -> None:
        """x ← F x and P ← F P Fᵀ + Q, for one (S, S) F and each node's (N, S, S) Q."""
        self.mean = self.mean @ transition.T
        for number, group in enumerate(self._groups):
            half = (group @ transition.T).reshape(len(group), self.size, -1)
            group[:] = (transition @ half).reshape(group.shape)
            own = np.einsum("aiaj->aij", group)
            own += noise[number * GROUP_NODES :][: len(group)]

    def update(self, equations: Equations, own: Floats) -> Surprise:
        """`own` are the nodes' covariances."""
        count, moved, explained = len(equations.residual_m), *np.zeros((2, *self.mean.shape))
        surprise = Surprise(np.zeros(count), np.ones(count), moved, explained)
        if len(self._groups) == 1:
            self._update_group(0, equations, np.arange(count), equations.variance_m2, surprise)
        else:
            ends, slope, group_of = equations.ends, equations.slope, equations.ends // GROUP_NODES
            doubt_m2 = np.einsum("emi,emij,emj->em", slope, own[ends], slope)
            # A link between groups is used by each that has something to learn from it.
            learns = (doubt_m2 > 0) | ~doubt_m2.any(axis=0)
            for number in np.unique(group_of[learns]).tolist():
                inside = group_of == number
                noise_m2 = equations.variance_m2 + (doubt_m2 * ~inside).sum(axis=0)
                rows = np.flatnonzero((inside & learns).any(axis=0))
                self._update_group(number, equations, rows, noise_m2, surprise)
        self.mean += moved
        return surprise

    def _update_group(
        self, number: int, equations: Equations, rows: Ints, noise_m2: Floats, surprise: Surprise
    ) -> None:
        group, first = self._groups[number], number * GROUP_NODES
        covariance, nodes = group.reshape(len(group) * self.size, -1), len(group)
        moved = surprise.moved[first : first + nodes].reshape(-1)
        explained = surprise.explained[first : first + nodes].reshape(-1)
        for chunk in (rows[at : at + CHUNK] for at in range(0, len(rows), CHUNK)):
            is_end = equations.ends[:, chunk].T[:, None] == np.arange(first, first + nodes)[:, None]
            design = (is_end @ equations.slope[:, chunk].swapaxes(0, 1)).reshape(len(chunk), -1)
            innovation = equations.residual_m[chunk] - design @ moved
            move, fall, surprise.residual_m[chunk], surprise.variance_m2[chunk] = robust_update(
                covariance, design, innovation, noise_m2[chunk], equations.long_threshold[chunk]
            )
            moved += move
            explained += fall


def robust_update(
    covariance: Floats, design: Floats, innovation: Floats, noise: Floats, long_threshold: Floats
) -> tuple[Floats, Floats, Floats, Floats]:
    """Changes the covariance in place. Returns the fields of `Surprise`, the last two first."""
    cross = design @ covariance
    shared = cross @ design.T
    # Rounding leaves errors of this size in a covariance, so no measurement may claim less.
    noise = noise + 1e-11 * abs(shared.diagonal())
    residual, variance = innovation, abs(shared.diagonal()) + noise
    extra = _extra_variance(residual, variance, long_threshold)
    for left in reversed(range(REWEIGHTINGS)):
        inverse = np.linalg.inv(shared + np.diag(noise + extra))
        pull, precision = inverse @ innovation, inverse.diagonal()
        # Leave one out: r = (S⁻¹ν)ᵢ / S⁻¹ᵢᵢ, with variance 1 / S⁻¹ᵢᵢ less what was added to it
        residual = pull / precision
        variance = np.where(extra > 1e9 * variance, variance, 1 / precision - extra)
        variance = np.maximum(variance, noise)
        if not left:
            break
        before, extra = extra, _extra_variance(residual, variance, long_threshold)
        if (abs(extra - before) <= 0.5 * (noise + before)).all():
            break
    # P ← P − P Hᵀ S⁻¹ H P
    fall = cross.T @ (inverse @ cross)
    covariance -= fall
    covariance[:] = (covariance + covariance.T) / 2
    return cross.T @ pull, fall.diagonal(), residual, variance


def _extra_variance(residual: Floats, variance: Floats, long_threshold: Floats) -> Floats:
    """The variance to add, so that a measurement has its robust weight."""
    squared = residual**2 / variance
    weight = (
        robust_weight(squared, np.where(residual > 0, long_threshold, THRESHOLD))
        * robust_weight(squared, GROSS) ** 2
    )
    return variance * (1 / np.maximum(weight, 1e-60) - 1)

"""A robust Kalman filter for each node of a batch, whose simulated errors take the same steps."""

from dataclasses import dataclass, replace

import numpy as np

from node.model.link_errors import weights
from node.model.state import Layout
from node.tracking.beliefs import Beliefs
from node.tracking.equations import Equations
from node.tracking.segments import Segments
from node.tracking.tuning import TUNING
from protocol.arrays import Bools, Floats, Ints


@dataclass(frozen=True)
class LinkNoise:
    """Of each equation."""

    variance_m2: Floats
    outlier_share: Floats
    errors_m: Floats  # (E, K) simulated
    detour_m2: Floats | float  # the part of the variance that is for a blocked link


@dataclass(frozen=True)
class Update:
    """For the n nodes that had an equation, and for those E equations."""

    rows: Ints
    segments: Segments
    correction: Floats  # (n, S) of the mean
    error_corrections: Floats  # (n, K, S)
    covariance: Floats  # (n, S, S) afterwards
    # Each equation against the belief and the node's other equations:
    innovation_m: Floats
    innovation_variance_m2: Floats
    outlier: Floats  # the probability that it is one
    weight: Floats  # the inverse of the variance that it was given
    gain: Floats  # (E, S)

    @property
    def outlying(self) -> Bools:
        return self.innovation_m**2 > TUNING.outlying_sigmas**2 * self.innovation_variance_m2

    def total(self, values: Floats | Bools) -> Floats:
        """Over each node's equations."""
        return np.add.reduceat(values, self.segments.first, dtype=float)

    def moved(self, beliefs: Beliefs) -> Beliefs:
        """A copy with the corrections. It keeps the covariances, or ranges would count twice."""
        moved = replace(beliefs, mean=beliefs.mean.copy(), errors=beliefs.errors.copy())
        moved.mean[self.rows] += self.correction
        moved.errors[self.rows] += self.error_corrections
        return moved

    def apply(self, beliefs: Beliefs) -> None:
        beliefs.mean[self.rows] += self.correction
        beliefs.errors[self.rows] += self.error_corrections
        beliefs.covariance[self.rows] = self.covariance


def predicted(
    layout: Layout,
    beliefs: Beliefs,
    elapsed_s: Floats,
    density: Floats,
    random: np.random.Generator,
) -> Beliefs:
    """x ← F x and P ← F P Fᵀ + Q, after (N, walks) times. The integers are shared, not copied."""
    transition, root = layout.transition(elapsed_s), layout.noise_root(elapsed_s, density)
    transposed, root_transposed = transition.swapaxes(1, 2), root.swapaxes(1, 2)
    noise = random.standard_normal(beliefs.errors.shape) @ root_transposed
    return replace(
        beliefs,
        mean=np.einsum("nij,nj->ni", transition, beliefs.mean),
        covariance=transition @ beliefs.covariance @ transposed + root @ root_transposed,
        errors=beliefs.errors @ transposed + noise,
    )


def update(beliefs: Beliefs, equations: Equations, noise: LinkNoise) -> Update:
    """Take in all equations at once. Nothing changes until the result is applied."""
    node, jacobian, residual_m = equations.node, equations.jacobian, equations.residual_m
    segments = Segments(node)
    first, owner = segments.first, segments.owner
    rows, size = node[first], jacobian.shape[1]
    prior = beliefs.covariance[rows]
    # Neighbours' errors are mostly one and the same, so they must not average out. With no anchor
    # or master in reach they may be so wholly, which is covariance intersection.
    alike = 2 * owner + equations.spatial
    uncertain = np.bincount(alike, equations.peer_variance_m2 > 0)[alike]
    shared = np.where(np.bincount(alike)[alike] > uncertain, TUNING.shared, 1)
    link_m2 = noise.variance_m2 + equations.curvature_m2
    variance_m2 = link_m2 + equations.peer_variance_m2 * np.maximum(shared * uncertain, 1)
    errors_m = segments.products(beliefs.errors[rows], jacobian)
    errors_m += equations.peer_errors_m
    share = equations.share(1 / variance_m2)
    jacobian, errors_m = equations.unbiased(jacobian, share), equations.unbiased(errors_m, share)
    # What the simulation shows beyond the covariances is no sign of an outlier.
    own_m2 = np.einsum("ei,ei->e", segments.products(prior, jacobian), jacobian)
    simulated_m2 = np.einsum("ek,ek->e", errors_m, errors_m) / errors_m.shape[1]
    others_m2 = link_m2 + np.maximum(equations.peer_variance_m2, simulated_m2 - own_m2)
    innovation_m, innovation_m2 = equations.unbiased(residual_m, share), others_m2 + own_m2
    alone = np.maximum(1 - share, 1e-12)
    most_m2 = (own_m2 / alone + share * variance_m2) / alone
    robust, outlier = weights(innovation_m / np.sqrt(innovation_m2), noise.outlier_share)
    for left in range(TUNING.reweightings, -1, -1):
        weight = 1 / (variance_m2 + innovation_m2 * (1 / np.minimum(robust, 1) - 1))
        share = equations.share(weight)
        jacobian = equations.unbiased(jacobian, share)
        residual_m = equations.unbiased(residual_m, share)
        # P ← (1 + P Hᵀ W H)⁻¹ P, which needs no inverse of a P with known coordinates
        information = segments.outer_sums(jacobian * weight[:, None], jacobian)
        covariance = np.asarray(np.linalg.solve(np.eye(size) + prior @ information, prior), float)
        # K = P Hᵀ W
        column = segments.products(covariance, jacobian)
        gain = column * weight[:, None]
        correction = np.add.reduceat(gain * residual_m[:, None], first)
        # Leave one out: the residual grows by 1 / (1 − leverage)
        fitted_m2 = np.einsum("ei,ei->e", column, jacobian)
        rest = np.maximum(1 - fitted_m2 * weight - share, 1e-12)
        innovation_m = (residual_m - np.einsum("ei,ei->e", correction[owner], jacobian)) / rest
        innovation_m2 = others_m2 + np.minimum((abs(fitted_m2) + share / weight) / rest, most_m2)
        if not left:
            break
        before = robust
        robust, outlier = weights(innovation_m / np.sqrt(innovation_m2), noise.outlier_share)
        if (abs(robust - before) < 0.3 * np.maximum(robust, before)).all():
            break
    # Rounding must not make a known coordinate uncertain.
    covariance *= np.einsum("nii->ni", prior)[..., None] > 0
    simulated_m = noise.errors_m - errors_m
    return Update(
        rows,
        segments,
        correction,
        segments.outer_sums(simulated_m, gain),
        (covariance + covariance.swapaxes(1, 2)) / 2,
        innovation_m,
        innovation_m2,
        outlier,
        weight,
        gain,
    )


def hold(
    beliefs: Beliefs,
    axis: int,
    mean_m: Floats | float,
    sigma_m: Floats,
    random: np.random.Generator,
) -> None:
    """Where a coordinate has become vaguer than its prior, take that in until it no longer is."""
    rows = np.flatnonzero(beliefs.covariance[:, axis, axis] > sigma_m**2)
    if not len(rows):
        return
    innovation_m, sigma_m = (mean_m - beliefs.mean[:, axis])[rows, None], sigma_m[rows, None]
    column = beliefs.covariance[rows, axis]
    variance_m2 = column[:, axis, None]
    taken = 1 - sigma_m**2 / variance_m2
    gain = taken * column / variance_m2
    noise_m = sigma_m / np.sqrt(taken) * random.standard_normal(beliefs.errors[rows, :, axis].shape)
    beliefs.mean[rows] += gain * innovation_m
    beliefs.errors[rows] += (noise_m - beliefs.errors[rows, :, axis])[..., None] * gain[:, None]
    beliefs.covariance[rows] -= gain[:, :, None] * column[:, None]


def confine(beliefs: Beliefs, area_m: tuple[float, ...]) -> None:
    """Project each mean into the area, and likewise the truth that each simulated error implies."""
    mean_m = beliefs.mean[:, None, :2]
    places_m = np.concatenate([mean_m, mean_m - beliefs.errors[:, :, :2]], axis=1)
    move_m = np.minimum(np.maximum(places_m, area_m[:2]), area_m[2:]) - places_m
    if len(rows := np.flatnonzero(move_m.any(axis=(1, 2)))):
        # K = P Hᵀ / (H P Hᵀ), for a measurement of one coordinate without noise
        columns = beliefs.covariance[rows, :2]
        gain = columns / (np.einsum("nii->ni", columns[:, :, :2])[..., None] + 1e-12)
        moves = move_m[rows] @ gain
        beliefs.mean[rows] += moves[:, 0]
        beliefs.errors[rows] += moves[:, :1] - moves[:, 1:]

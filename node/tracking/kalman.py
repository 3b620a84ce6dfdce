"""A robust Kalman filter for each node of a batch, whose simulated errors take the same steps."""

from dataclasses import dataclass, replace

import numpy as np

from node.model.link_errors import weights
from node.model.state import Layout
from node.tracking.algebra import diagonal, dot, times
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
    nlos_m2: Floats | float  # the part of the variance that is for a blocked link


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

    def preview(self, beliefs: Beliefs) -> Beliefs:
        """A copy with the corrections. It keeps the covariances, or ranges would count twice."""
        copy = replace(beliefs, mean=beliefs.mean.copy(), errors=beliefs.errors.copy())
        copy.mean[self.rows] += self.correction
        copy.errors[self.rows] += self.error_corrections
        return copy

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
        mean=times(transition, beliefs.mean),
        covariance=transition @ beliefs.covariance @ transposed + root @ root_transposed,
        errors=beliefs.errors @ transposed + noise,
    )


def update(beliefs: Beliefs, equations: Equations, noise: LinkNoise) -> Update:
    """Take in all equations at once, by iteratively reweighted least squares.

    Nothing changes until the result is applied.
    """
    segments = Segments(equations.node)
    rows = equations.node[segments.first]
    prior = beliefs.covariance[rows]
    link_m2 = noise.variance_m2 + equations.curvature_m2
    variance_m2 = link_m2 + equations.peer_variance_m2 * _peer_inflation(equations, segments)

    # The first weights come from the innovations against the prior alone.
    share = equations.group_share(1 / variance_m2)
    errors_m = segments.products(beliefs.errors[rows], equations.jacobian)
    errors_m += equations.peer_errors_m
    errors_m = equations.unbiased(errors_m, share)
    jacobian, residual_m = equations.unbiased(equations.jacobian, share), equations.residual_m
    prior_m2 = dot(segments.products(prior, jacobian), jacobian)  # H P Hᵀ
    # What the simulation shows beyond the covariances is no sign of an outlier.
    simulated_m2 = dot(errors_m, errors_m) / TUNING.samples
    external_m2 = link_m2 + np.maximum(equations.peer_variance_m2, simulated_m2 - prior_m2)
    innovation_m, innovation_m2 = equations.unbiased(residual_m, share), external_m2 + prior_m2
    robust, outlier = weights(innovation_m / np.sqrt(innovation_m2), noise.outlier_share)
    # The other equations cannot predict one worse than the prior and the rest of its group do.
    rest_of_group = np.maximum(1 - share, 1e-12)
    most_predicted_m2 = (prior_m2 / rest_of_group + share * variance_m2) / rest_of_group

    for reweightings in range(TUNING.reweightings + 1):
        weight = 1 / (variance_m2 + innovation_m2 * (1 / np.minimum(robust, 1) - 1))
        share = equations.group_share(weight)
        jacobian = equations.unbiased(jacobian, share)
        residual_m = equations.unbiased(residual_m, share)
        covariance = _posterior_covariance(prior, jacobian, weight, segments)
        # K = P Hᵀ W, and the correction is K ν
        cross_covariance = segments.products(covariance, jacobian)
        gain = cross_covariance * weight[:, None]
        correction = np.add.reduceat(gain * residual_m[:, None], segments.first)
        # Leave one out: the residual grows by 1 / (1 − leverage)
        fitted_m2 = dot(cross_covariance, jacobian)
        redundancy = np.maximum(1 - fitted_m2 * weight - share, 1e-12)
        innovation_m = (residual_m - dot(correction[segments.owner], jacobian)) / redundancy
        predicted_m2 = (abs(fitted_m2) + share / weight) / redundancy
        innovation_m2 = external_m2 + np.minimum(predicted_m2, most_predicted_m2)
        if reweightings == TUNING.reweightings:
            break
        before = robust
        robust, outlier = weights(innovation_m / np.sqrt(innovation_m2), noise.outlier_share)
        if (abs(robust - before) < TUNING.weight_tolerance * np.maximum(robust, before)).all():
            break

    # Rounding must not make a known coordinate uncertain.
    covariance *= diagonal(prior)[..., None] > 0
    return Update(
        rows=rows,
        segments=segments,
        correction=correction,
        error_corrections=segments.outer_sums(noise.errors_m - errors_m, gain),
        covariance=(covariance + covariance.swapaxes(1, 2)) / 2,
        innovation_m=innovation_m,
        innovation_variance_m2=innovation_m2,
        outlier=outlier,
        weight=weight,
        gain=gain,
    )


def _peer_inflation(equations: Equations, segments: Segments) -> Floats:
    """A factor on each peer's variance, since neighbours' common error must not average out.

    With no anchor or master in reach their errors may be wholly one and the same. The factor is
    then their number, which is covariance intersection.
    """
    node_and_kind = 2 * segments.owner + equations.spatial
    uncertain = np.bincount(node_and_kind, equations.peer_variance_m2 > 0)[node_and_kind]
    some_are_exact = np.bincount(node_and_kind)[node_and_kind] > uncertain
    correlation = np.where(some_are_exact, TUNING.peer_correlation, 1)
    return np.asarray(np.maximum(correlation * uncertain, 1))


def _posterior_covariance(
    prior: Floats, jacobian: Floats, weight: Floats, segments: Segments
) -> Floats:
    """(1 + P Hᵀ W H)⁻¹ P, which needs no inverse of a P with known coordinates."""
    information = segments.outer_sums(jacobian * weight[:, None], jacobian)
    identity = np.eye(jacobian.shape[1])
    return np.asarray(np.linalg.solve(identity + prior @ information, prior), float)

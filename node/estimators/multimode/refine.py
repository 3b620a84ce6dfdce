"""Robust Gauss-Newton on one node's own state, with its neighbours' beliefs held fixed.

States are (P, K, n): K candidates for each of n nodes.
"""

from dataclasses import dataclass

import numpy as np

from node.estimators.multimode.algebra import apply, identity, inverse, single, square
from node.estimators.multimode.problem import Problem
from node.model.link_errors import loss, weights
from node.model.priors import prior_loss, prior_weight
from node.model.ranges import distance_and_direction, distance_variance_m2
from protocol.arrays import Floats


@dataclass(frozen=True)
class Linearised:
    """Each link at each candidate: (L, K, n)."""

    residual_m: Floats
    peer_variance_m2: Floats  # what the neighbour's covariance adds to the link's variance
    distance_m: Floats
    jacobian: Floats  # (P, L, K, n)
    peer_mode: Floats  # 0 or 1: the neighbour's mode that it refers to


@dataclass(frozen=True)
class Step:
    state: Floats  # (P, K, n) where it ends
    gain: Floats  # (P, P, K, n) the inverse of the damped information
    weight: Floats  # (L, K, n) in 1/m²
    outlier: Floats  # (L, K, n) the probability of being one
    prior_information: Floats  # (P, P, K, n)


def linearise(problem: Problem, state: Floats) -> Linearised:
    """A neighbour with two modes counts with whichever fits better."""
    best = _against(problem, state, 0)
    if len(problem.value_m) == 1:
        return best
    other = _against(problem, state, 1)
    first, second = (
        it.residual_m**2 / (problem.variance_m2 + it.peer_variance_m2) for it in (best, other)
    )
    better = second < first
    # A blend, because np.where is slow on a mask without a pattern.
    pairs = zip(vars(other).values(), vars(best).values(), strict=True)
    return Linearised(*(ours + better * (theirs - ours) for theirs, ours in pairs))


def _against(problem: Problem, state: Floats, mode: int) -> Linearised:
    axes, covariance = problem.dimensions, problem.peer_covariance[mode]
    apart_m = single(state[:axes, None]) - problem.peer_m[mode]
    distance_m, jacobian = distance_and_direction(apart_m)
    residual_m = problem.value_m[mode] - distance_m
    variance_m2 = distance_variance_m2(covariance[:axes, :axes], distance_m, jacobian)
    if problem.biased:
        gain, peer_gain = problem.gains
        residual_m -= gain * single(state[-1] - problem.bias_m)
        shared_m2 = (covariance[-1, :axes] * jacobian).sum(axis=0)
        variance_m2 += peer_gain * (peer_gain * covariance[-1, -1] - 2 * shared_m2)
        jacobian = np.concatenate([jacobian, np.broadcast_to(gain, jacobian[:1].shape)])
    peer_mode = np.broadcast_to(single(np.array(mode)), distance_m.shape)
    return Linearised(residual_m, abs(variance_m2), distance_m, jacobian, peer_mode)


def cost(problem: Problem, state: Floats, residual_m: Floats, variance_m2: Floats) -> Floats:
    """Minus the log posterior, up to a constant of the node."""
    sigma_m = np.sqrt(variance_m2)
    each = loss(residual_m / sigma_m, problem.outlier_share) + np.log(sigma_m)
    return np.asarray((problem.valid * each).sum(axis=0) + prior_loss(_prior(problem, state)[0]))


def step(
    problem: Problem, state: Floats, at: Linearised, variance_m2: Floats, gate_m2: Floats
) -> Step:
    """Links are weighted by `variance_m2`, and judged as outliers against `gate_m2`."""
    weight, outlier = weights(at.residual_m / np.sqrt(gate_m2), problem.outlier_share)
    weight = weight * problem.valid / variance_m2
    sigmas2, prior_precision, away = _prior(problem, state)
    prior_information = prior_weight(sigmas2) * prior_precision
    # Where circles touch, only their curvature holds a node, and a plain step would fly off.
    damping = np.sqrt((weight / (at.distance_m**2 + variance_m2)).sum(axis=0)) / 4
    gain = _inverse(problem, _information(at, weight) + prior_information, damping)
    # x ← x + (Jᵀ W J + Λ)⁻¹ (Jᵀ W r + Λ (prior − x))
    gradient = np.einsum("il...,l...->i...", at.jacobian, weight * at.residual_m)
    move = apply(gain, gradient + apply(prior_information, away))
    length_m = np.sqrt((move[: problem.dimensions] ** 2).sum(axis=0))
    longest_m = (at.distance_m * problem.valid).max(axis=0)
    moved = state + move * longest_m / np.maximum(length_m, longest_m)
    return Step(moved, gain, weight, outlier, prior_information)


def covariance(problem: Problem, at: Linearised, last: Step, weight: Floats) -> Floats:
    """Laplace's approximation, with the neighbours' errors taken as independent.

    The curvature that no shift of the state can absorb bounds a direction that Jacobians miss.
    """
    information = _information(at, weight) + last.prior_information
    curvature = 1 / np.sqrt(at.distance_m**2 + problem.variance_m2)
    absorbed = np.einsum("il...,l...->i...", at.jacobian, last.weight * curvature)
    left = (last.weight * curvature**2).sum(axis=0) - square(last.gain, absorbed)
    kept = weight.sum(axis=0) / np.maximum(last.weight.sum(axis=0), 1e-30)
    return _inverse(problem, information, np.sqrt(np.maximum(kept * left, 0)) / 4)


def _information(at: Linearised, weight: Floats) -> Floats:
    return np.asarray(np.einsum("il...,jl...->ij...", at.jacobian * weight, at.jacobian))


def _inverse(problem: Problem, information: Floats, damping: Floats) -> Floats:
    """Over the free part of the state, and 0 elsewhere. Only coordinates are damped."""
    free, diagonal = problem.free, identity(len(problem.free), information.ndim)
    spatial = (np.arange(len(free)) < problem.dimensions)[:, None, None]
    both_free = free * free[:, None]
    ridge = 1 - free + spatial * damping + 1e-6 * information  # the last for single precision
    return inverse(information * both_free + diagonal * ridge) * both_free


def _prior(problem: Problem, state: Floats) -> tuple[Floats, Floats, Floats]:
    """Of the prior's nearer mode: the squared Mahalanobis distance, precision and way to it."""
    away = (problem.prior_mean - state) * problem.free
    sigmas2 = [square(*pair) for pair in zip(problem.prior_precision, away, strict=True)]
    if len(away) == 1:
        return sigmas2[0], problem.prior_precision[0], away[0]
    first = sigmas2[0] <= sigmas2[1]
    least, information, way = (
        np.where(first, both[0], both[1]) for both in (sigmas2, problem.prior_precision, away)
    )
    return least, information, way

"""Robust Gauss-Newton on one node's own state, with its neighbours' beliefs held fixed.

States are (P, K, n): K candidates for each of n nodes.
"""

from typing import NamedTuple

import numpy as np

from node.estimators.multimode.algebra import float32, identity, inverse, matvec, square
from node.estimators.multimode.problem import Problem
from node.model.link_errors import loss, weights
from node.model.priors import prior_loss, prior_weight
from node.model.ranges import distance_and_direction, distance_variance_m2
from protocol.arrays import Floats


class Linearised(NamedTuple):
    """Each link at each candidate: (L, K, n)."""

    residual_m: Floats
    peer_variance_m2: Floats  # what the neighbour's covariance adds to the link's variance
    distance_m: Floats
    jacobian: Floats  # (P, L, K, n)
    peer_mode: Floats  # 0 or 1: the neighbour's mode that it refers to


class Step(NamedTuple):
    state: Floats  # (P, K, n) where it ends
    inverse_hessian: Floats  # (P, P, K, n) H⁻¹, damped
    weight: Floats  # (L, K, n) in 1/m²
    outlier: Floats  # (L, K, n) the probability of being one
    prior_information: Floats  # (P, P, K, n) Λ


class _PriorTerm(NamedTuple):
    sigmas2: Floats  # (K, n) the squared Mahalanobis distance
    precision: Floats  # (P, P, 1 or K, n)
    residual: Floats  # (P, K, n) μ − x


def linearise(problem: Problem, state: Floats) -> Linearised:
    """A neighbour with two modes counts with whichever fits better."""
    first = _linearise_against(problem, state, 0)
    if problem.peer_modes == 1:
        return first
    second = _linearise_against(problem, state, 1)

    def sigmas2(at: Linearised) -> Floats:
        return at.residual_m**2 / (problem.variance_m2 + at.peer_variance_m2)

    use_second = sigmas2(second) < sigmas2(first)
    # A blend, because np.where is slow on a mask without a pattern.
    return Linearised(*(a + use_second * (b - a) for a, b in zip(first, second, strict=True)))


def cost(problem: Problem, state: Floats, residual_m: Floats, variance_m2: Floats) -> Floats:
    """The node's own terms of (1): minus the log posterior, up to a constant."""
    sigma_m = np.sqrt(variance_m2)
    each = loss(residual_m / sigma_m, problem.outlier_share) + np.log(sigma_m)
    of_links = (problem.valid * each).sum(axis=0)
    return np.asarray(of_links + prior_loss(_nearer_prior(problem, state).sigmas2))


def step(
    problem: Problem, state: Floats, at: Linearised, variance_m2: Floats, gate_m2: Floats
) -> Step:
    """Links are weighted by `variance_m2`, and judged as outliers against `gate_m2`."""
    weight, outlier = weights(at.residual_m / np.sqrt(gate_m2), problem.outlier_share)
    weight = weight * problem.valid / variance_m2
    prior = _nearer_prior(problem, state)
    prior_information = prior_weight(prior.sigmas2) * prior.precision

    # (2) H = Σ w u uᵀ + Λ
    hessian = _information(at, weight) + prior_information
    # Where circles touch, only their curvature holds a node, and a plain step would fly off.
    damping = np.sqrt((weight / (at.distance_m**2 + variance_m2)).sum(axis=0)) / 4
    inverse_hessian = _damped_inverse(problem, hessian, damping)
    # (2) Δ = H⁻¹ (Σ w u r + Λ (μ − x))
    gradient = np.einsum("il...,l...->i...", at.jacobian, weight * at.residual_m)
    move = matvec(inverse_hessian, gradient + matvec(prior_information, prior.residual))

    # No step is longer than the node's longest link.
    length_m = np.sqrt((move[: problem.dimensions] ** 2).sum(axis=0))
    longest_m = (at.distance_m * problem.valid).max(axis=0)
    moved = state + move * longest_m / np.maximum(length_m, longest_m)
    return Step(moved, inverse_hessian, weight, outlier, prior_information)


def covariance(problem: Problem, at: Linearised, last: Step, weight: Floats) -> Floats:
    """H̃⁻¹ of (5): Laplace's approximation, with the neighbours' errors taken as independent.

    Along a direction that the Jacobians miss, the ranges' curvature still holds a node. Only the
    part of it counts that no shift of the state can absorb.
    """
    hessian = _information(at, weight) + last.prior_information
    curvature = 1 / np.sqrt(at.distance_m**2 + problem.variance_m2)
    gradient = np.einsum("il...,l...->i...", at.jacobian, last.weight * curvature)
    unabsorbed = (last.weight * curvature**2).sum(axis=0) - square(last.inverse_hessian, gradient)
    weight_ratio = weight.sum(axis=0) / np.maximum(last.weight.sum(axis=0), 1e-30)
    damping = np.sqrt(np.maximum(weight_ratio * unabsorbed, 0)) / 4
    return _damped_inverse(problem, hessian, damping)


def _linearise_against(problem: Problem, state: Floats, mode: int) -> Linearised:
    axes, peer_covariance = problem.dimensions, problem.peer_covariance[mode]
    apart_m = float32(state[:axes, None]) - problem.peer_m[mode]
    distance_m, jacobian = distance_and_direction(apart_m)
    # r = z − ‖x − xⱼ‖ − g·b − gⱼ·bⱼ, where `value_m` has the last term already
    residual_m = problem.value_m[mode] - distance_m
    variance_m2 = distance_variance_m2(peer_covariance[:axes, :axes], distance_m, jacobian)
    if problem.biased:
        gain, peer_gain = problem.gains
        residual_m -= gain * float32(state[-1] - problem.bias_m)
        cross_m2 = (peer_covariance[-1, :axes] * jacobian).sum(axis=0)
        variance_m2 += peer_gain * (peer_gain * peer_covariance[-1, -1] - 2 * cross_m2)
        jacobian = np.concatenate([jacobian, np.broadcast_to(gain, jacobian[:1].shape)])
    peer_mode = np.broadcast_to(float32(np.array(mode)), distance_m.shape)
    return Linearised(residual_m, abs(variance_m2), distance_m, jacobian, peer_mode)


def _nearer_prior(problem: Problem, state: Floats) -> _PriorTerm:
    """A prior with two modes counts with the nearer."""
    residuals = (problem.prior_mean - state) * problem.free
    terms = [
        _PriorTerm(square(precision, residual), precision, residual)
        for precision, residual in zip(problem.prior_precision, residuals, strict=True)
    ]
    if len(terms) == 1:
        return terms[0]
    first, second = terms
    use_first = first.sigmas2 <= second.sigmas2
    return _PriorTerm(*(np.where(use_first, a, b) for a, b in zip(first, second, strict=True)))


def _information(at: Linearised, weight: Floats) -> Floats:
    return np.asarray(np.einsum("il...,jl...->ij...", at.jacobian * weight, at.jacobian))


def _damped_inverse(problem: Problem, hessian: Floats, damping: Floats) -> Floats:
    """Over the free part of the state, and 0 elsewhere. Only coordinates are damped."""
    free = problem.free
    spatial = (np.arange(len(free)) < problem.dimensions)[:, None, None]
    both_free = free * free[:, None]
    ridge = 1 - free + spatial * damping + 1e-6 * hessian  # the last for single precision
    return inverse(hessian * both_free + identity(len(free), hessian.ndim) * ridge) * both_free

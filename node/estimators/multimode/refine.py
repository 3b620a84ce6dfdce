"""Robust Gauss-Newton on one node's own state, with its neighbours' beliefs held fixed.

States are (P, K, n): K candidates for each of n nodes.
"""

from dataclasses import dataclass

import numpy as np

from node.estimators.multimode.algebra import apply, identity, inverse, square
from node.estimators.multimode.view import KNEE, View
from protocol.arrays import Floats

MEDIAN_OF_SQUARED_NORMAL = 0.455
LEAST_TAIL = 2.0  # however early the knee, an outlier counts against a mode
TOLERATED_MISFIT = 4.0  # the median squared residual, over what the variances explain
WELL_PLACED = 6.0  # a peer's variance along a link, over the link's own
PRIOR_KNEE = 2.0  # in sigmas; a prior gives way too, so that a wrong one can be escaped
_NEAREST_M = 1e-6


@dataclass(frozen=True)
class Misfit:
    """Each link against each candidate: (L, K, n)."""

    residual_m: Floats
    variance_m2: Floats
    distance_m: Floats
    slope: Floats  # (P, L, K, n) of the predicted value against the state


@dataclass(frozen=True)
class Fit:
    state: Floats  # (P, K, n)
    covariance: Floats  # (P, P, K, n)
    scale: Floats  # (n,) at least 1: how much wider the loss is, for the best candidate
    misfit: Misfit


def misfit(view: View, state: Floats, exact: bool) -> Misfit:
    """A neighbour with two modes counts with whichever fits better."""
    best = _against(view, state, 0, exact)
    if len(view.value_m) == 1:
        return best
    other = _against(view, state, 1, exact)
    better = other.residual_m**2 * best.variance_m2 < best.residual_m**2 * other.variance_m2
    # A blend, because np.where is slow on a mask without a pattern.
    pairs = zip(vars(other).values(), vars(best).values(), strict=True)
    return Misfit(*(ours + better * (theirs - ours) for theirs, ours in pairs))


def _against(view: View, state: Floats, mode: int, exact: bool) -> Misfit:
    dimensions = view.dimensions
    apart_m = state[:dimensions, None] - view.peer_m[mode]
    distance_m = np.sqrt(np.einsum("i...,i...->...", apart_m, apart_m)) + _NEAREST_M
    slope = along = apart_m / distance_m
    residual_m = view.value_m[mode] - distance_m
    if view.biased:
        residual_m -= view.gain * state[-1]
        slope = np.concatenate([along, np.broadcast_to(view.gain, (1, *distance_m.shape))])
    if not exact:
        return Misfit(residual_m, view.variance_m2 + view.blur_m2[mode], distance_m, slope)
    # The peer's variance along the link, and the second-order effect of its variance across.
    covariance = view.peer_covariance[mode]
    spatial = covariance[:dimensions, :dimensions]
    blur_m2 = square(spatial, along)
    across_m2 = np.einsum("ii...->...", spatial) - blur_m2
    blur_m2 += across_m2**2 / (2 * distance_m**2 + 2 * abs(across_m2))
    if view.biased:
        shared_m2 = (covariance[-1, :dimensions] * along).sum(axis=0)
        blur_m2 += view.peer_gain * (view.peer_gain * covariance[-1, -1] - 2 * shared_m2)
    return Misfit(residual_m, view.variance_m2 + abs(blur_m2), distance_m, slope)


def loss(squared: Floats, knee: Floats | float) -> Floats:
    """Quadratic up to `knee` sigmas, so Gaussian noise costs no accuracy; logarithmic beyond."""
    cost: Floats = np.minimum(squared, knee**2) - np.maximum(knee**2, LEAST_TAIL) * np.log(
        trust(squared, knee)
    )
    return cost / 2


def trust(squared: Floats, knee: Floats | float) -> Floats:
    """The weight that `loss` gives a squared, normalised residual."""
    return knee**2 / np.maximum(squared, knee**2)


def typical(squared: Floats, valid: Floats) -> Floats:
    """The variance that the median of each node's squared residuals implies; links come first."""
    ordered = np.sort(np.where(valid > 0, squared, np.inf), axis=0)
    links = valid.sum(axis=0, keepdims=True).astype(np.int64)
    low, high = (np.take_along_axis(ordered, at, 0)[0] for at in ((links - 1) // 2, links // 2))
    variance: Floats = np.sqrt(low * high) / MEDIAN_OF_SQUARED_NORMAL
    return variance


def step(view: View, state: Floats, now: Misfit, variance_m2: Floats) -> Floats:
    """One reweighted Gauss-Newton step."""
    weight = _weights(view, now, variance_m2)
    information, pull = _normal_equations(view, state, now, weight)
    move = apply(_damped_inverse(view, now, weight, information), pull)
    length_m = np.sqrt((move[: view.dimensions] ** 2).sum(axis=0))
    reach_m = (now.distance_m * view.valid).max(axis=0)
    moved: Floats = state + move * reach_m / np.maximum(length_m, reach_m)
    return moved


def fit_bias(view: View, state: Floats) -> Floats:
    """The states, each with the bias that suits its place best."""
    now = misfit(view, state, exact=False)
    weight = view.valid * view.gain / now.variance_m2
    total = np.maximum((weight * view.gain).sum(axis=0), 1e-30)
    move_m = view.free[-1] * (weight * now.residual_m).sum(axis=0) / total
    return np.concatenate([state[:-1], state[-1:] + move_m])


def cost(view: View, state: Floats, now: Misfit, variance_m2: Floats) -> Floats:
    """Minus the log posterior, up to a constant of the node."""
    each = loss(now.residual_m**2 / variance_m2, _knees(view, now)) + np.log(variance_m2) / 2
    total: Floats = (view.valid * each).sum(axis=0) + _prior(view, state)[2]
    return total


def refine(view: View, state: Floats, steps: int) -> Fit:
    """Descend to the nearest optimum, and give it the covariance of Laplace's approximation."""
    for _ in range(steps):
        now = misfit(view, state, exact=True)
        # While a node fits badly all round, its loss is widened until most links count again.
        scale = typical(now.residual_m**2 / now.variance_m2, view.valid) / TOLERATED_MISFIT
        scale = np.maximum(scale, 1)
        # Between well-placed nodes both ends weigh a link alike, by its noise alone. Then their
        # pulls cancel, and the network comes to rest where a central solver would.
        even_m2 = np.maximum(view.variance_m2, now.variance_m2 - WELL_PLACED * view.variance_m2)
        before, state = state, step(view, state, now, even_m2 * scale)
    residual_m = now.residual_m - (now.slope * (state - before)[:, None]).sum(axis=0)
    now = Misfit(residual_m, now.variance_m2, now.distance_m, now.slope)
    weight = _weights(view, now, now.variance_m2 * scale)
    information, _ = _normal_equations(view, state, now, weight)
    # The curvature that no shift of the state can absorb bounds the directions that slopes miss.
    curvature = _curvature(now)
    absorbed = np.einsum("il...,l...->i...", now.slope, weight * curvature) * view.free
    left = (weight * curvature**2).sum(axis=0)
    left -= square(_damped_inverse(view, now, weight, information), absorbed)
    covariance = inverse(information + _spatial(view) * np.sqrt(np.maximum(left, 0)) / 4)
    return Fit(state, covariance * view.free * view.free[:, None], scale.min(axis=0), now)


def _weights(view: View, now: Misfit, variance_m2: Floats) -> Floats:
    return view.valid * trust(now.residual_m**2 / variance_m2, _knees(view, now)) / variance_m2


def _normal_equations(
    view: View, state: Floats, now: Misfit, weight: Floats
) -> tuple[Floats, Floats]:
    weighted, free = now.slope * weight, view.free
    information, pull, _ = _prior(view, state)
    information += np.einsum("il...,jl...->ij...", weighted, now.slope)
    pull += np.einsum("il...,l...->i...", weighted, now.residual_m)
    information *= free * free[:, None]
    information += identity(len(state), information.ndim) * (1 - free + 1e-12 * information)
    return information, pull * free


def _damped_inverse(view: View, now: Misfit, weight: Floats, information: Floats) -> Floats:
    """Where circles touch, only their curvature holds a node, and a plain step would fly off."""
    damping = np.sqrt(np.einsum("l...,l...->...", weight, _curvature(now) ** 2)) / 4
    return inverse(information + _spatial(view) * damping)


def _knees(view: View, now: Misfit) -> Floats | float:
    if (view.long_knee == KNEE).all():
        return KNEE
    return np.where(now.residual_m > 0, view.long_knee, np.maximum(view.long_knee, KNEE))


def _curvature(now: Misfit) -> Floats:
    return 1 / (now.distance_m + np.sqrt(now.variance_m2))


def _spatial(view: View) -> Floats:
    size = len(view.free)
    return identity(size, 4) * (np.arange(size) < view.dimensions)[:, None, None]


def _prior(view: View, state: Floats) -> tuple[Floats, Floats, Floats]:
    """The information, pull and cost of the nearer mode of the prior, and of the bias's prior."""
    dimensions = view.dimensions
    away_m = view.prior_m - state[:dimensions]
    pulls = (view.prior_precision * away_m[:, None]).sum(axis=2)
    squares = (pulls * away_m).sum(axis=1)
    squared, precision, toward = squares[0], view.prior_precision[0], pulls[0]
    if len(squares) > 1:
        first = squared <= squares[1]
        squared, precision, toward = (
            np.where(first, *both) for both in (squares, view.prior_precision, pulls)
        )
    weight = trust(squared, PRIOR_KNEE)
    information, pull = np.zeros((len(state), *state.shape)), np.zeros_like(state)
    information[:dimensions, :dimensions], pull[:dimensions] = weight * precision, weight * toward
    total = loss(squared, PRIOR_KNEE)
    if view.biased:
        away_m = view.prior_bias_m - state[-1]
        squared = away_m**2 / view.prior_bias_variance_m2
        information[-1, -1] = trust(squared, PRIOR_KNEE) / view.prior_bias_variance_m2
        pull[-1] = information[-1, -1] * away_m
        total = total + loss(squared, PRIOR_KNEE)
    return information, pull, total

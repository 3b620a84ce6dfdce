"""The points from which a search starts: where circles meet, and mirror images."""

from functools import cache

import numpy as np

from node.estimators.multimode.algebra import trace
from node.estimators.multimode.gauss_newton import linearise
from node.estimators.multimode.problem import Problem
from node.estimators.multimode.tuning import TUNING
from node.settings import Settings
from protocol.arrays import Floats, Ints

TURNS = 16  # searches before the same subsets come again


def intersections(problem: Problem, turn: Ints, settings: Settings) -> Floats:
    """(P, 2 × subsets, n): where the circles or spheres of a few neighbours meet."""
    axes, node = problem.dimensions, np.arange(len(turn))
    unknowns = problem.free[:axes, 0].sum(axis=0)
    slot = _choose_neighbours(problem, turn, unknowns)
    mode = np.arange(TUNING.subsets)[:, None] % problem.peer_modes
    radius_m = problem.value_m[mode, slot, 0, node].astype(float)
    if problem.biased:
        bias_m = _bias_guesses_m(problem, settings)
        radius_m -= problem.gains[0, slot, 0, node] * bias_m
    # Circles are spheres at a height of 0.
    centre_m = np.zeros((*slot.shape, 3))
    centre_m[..., :axes] = problem.peer_m[mode, :, slot, 0, node]
    height_m = problem.prior_mean[0, 2, 0] if axes == 3 else np.zeros(len(turn))
    points = _trilaterate(centre_m, abs(radius_m), np.where(unknowns < 3, height_m, np.nan))[:axes]
    if problem.biased:
        points = np.concatenate([points, np.tile(bias_m + problem.bias_m, (1, 2, 1))])
    return np.where(problem.free, points, problem.prior_mean[0])


def mirrored(problem: Problem, state: Floats) -> Floats:
    """(P, n) across the line, or plane, that runs closest to the neighbours with one mode."""
    axes = problem.dimensions
    free = problem.free[:axes, 0]
    variance_m2 = problem.variance_m2 + trace(problem.peer_covariance[0, :axes, :axes])
    weight = ((problem.peer_located + 1e-3 * problem.valid) / variance_m2)[:, 0]
    # Two modes of a neighbour are usually mirrored in that line too, so their mean is on it.
    peer_m = problem.peer_m[:, :, :, 0].mean(axis=0)
    middle_m = (peer_m * weight).sum(axis=1) / weight.sum(axis=0)
    apart_m = (peer_m - middle_m[:, None]) * free[:, None]
    scatter = np.einsum("iln,jln->nij", apart_m * weight, apart_m)
    widest = 1 + np.einsum("nii->n", scatter)  # so that a known height is never the normal
    scatter += np.eye(axes) * ((1 - free) * widest).T[:, None]
    normal = np.linalg.eigh(scatter).eigenvectors[:, :, 0].T * free
    image = state.copy()
    image[:axes] -= 2 * normal * ((state[:axes] - middle_m) * normal).sum(axis=0)
    return image


def with_fitted_bias(problem: Problem, state: Floats) -> Floats:
    """The states, each with the bias that suits its place best."""
    change_m = _least_squares_bias_m(problem, linearise(problem, state).residual_m)
    return np.concatenate([state[:-1], state[-1:] + problem.free[-1] * change_m])


def _choose_neighbours(problem: Problem, turn: Ints, unknowns: Floats) -> Ints:
    """(3, subsets, n) slots among each node's links.

    The first subsets are of located neighbours, if there are enough. Those may lie too close
    together, so the others take in the ambiguous ones, once with each of their modes.
    """
    located, degree = problem.peer_located[:, 0].sum(axis=0), problem.degree[0].astype(np.int64)
    subset = np.arange(TUNING.subsets)[:, None]
    among = np.where((subset < TUNING.subsets // 3) & (located >= unknowns), located, degree)
    draw = np.where(located < degree, subset // 2, subset)
    slot: Ints = np.moveaxis(_subsets()[among, turn % TURNS, draw], -1, 0)
    return slot


@cache
def _subsets() -> Ints:
    """(a node's number of links, turn, subset, 3): links drawn without repeats, where enough."""
    random, subsets = np.random.default_rng(0), []
    for links in range(TUNING.search_links + 1):
        order = random.random((TURNS, TUNING.subsets, max(links, 1))).argsort()
        order[:, 0].sort()  # the first subset is that of the best known
        subsets.append(order.take(range(3), axis=-1, mode="clip"))
    return np.array(subsets)


def _trilaterate(centre_m: Floats, radius_m: Floats, height_m: Floats) -> Floats:
    """Both points on three spheres; or on two, where `height_m` is not NaN.

    The difference of two spheres is a plane, and two planes meet in a line through the first
    sphere. Centres are (3 spheres, subsets, n, 3 coordinates), and the points (3, 2 × subsets, n).
    """
    # The nudge picks some point of the ring where a node has too few neighbours.
    nudge_m = 1e-6 * np.array([[1, 2, 3], [3, -1, 2]])[:, None, None]
    # Each plane is normal · (x − the first centre) = offset.
    normal = centre_m[1:] - centre_m[0] + nudge_m
    offset = (radius_m[0] ** 2 - radius_m[1:] ** 2 + (normal**2).sum(axis=-1)) / 2
    level = ~np.isnan(height_m)
    normal[1][:, level] = 0, 0, 1
    offset[1][:, level] = (height_m - centre_m[0, ..., 2])[:, level]

    # The line's direction, and its point that is nearest to the first centre
    along = np.cross(*normal)
    length = np.linalg.norm(along, axis=-1, keepdims=True) + 1e-30
    along /= length
    first, second = offset[..., None] / length
    foot_m = first * np.cross(normal[1], along) + second * np.cross(along, normal[0])

    # Spheres that miss each other still give two points, so that a descent can go either way.
    range_m, distance_m = radius_m[0][..., None], np.linalg.norm(foot_m, axis=-1, keepdims=True)
    foot_m *= np.minimum(range_m / np.maximum(distance_m, 1e-9), 1)
    half_chord_m = along * np.sqrt(np.maximum(range_m**2 - distance_m**2, (range_m / 20) ** 2))
    points_m = centre_m[0] + foot_m + np.array([half_chord_m, -half_chord_m])
    return np.asarray(points_m.reshape(-1, *points_m.shape[2:]).transpose(2, 0, 1))


def _bias_guesses_m(problem: Problem, settings: Settings) -> Floats:
    """(subsets, n), less `bias_m`: the prior's; or if that is vague, for several link lengths."""
    middle_m = np.array([problem.mean(axis) for axis in problem.peer_m[0]])
    spread_m2 = problem.mean(((problem.peer_m[0] - middle_m[:, None]) ** 2).sum(axis=0))
    longest_m = settings.radio_range_m or 2 * np.sqrt(spread_m2 + problem.variance_m2[0])
    length_m = longest_m * np.linspace(0.4, 1, TUNING.subsets)[:, None]
    fitted_m = _least_squares_bias_m(problem, problem.value_m[0] - length_m)
    vague = problem.prior_precision[0, -1, -1] < (10 / longest_m) ** 2
    return np.where(vague, fitted_m, problem.prior_mean[0, -1] - problem.bias_m)


def _least_squares_bias_m(problem: Problem, residual_m: Floats) -> Floats:
    gain = problem.gains[0]
    return problem.mean(gain * residual_m) / np.maximum(problem.mean(gain**2), 1e-9)

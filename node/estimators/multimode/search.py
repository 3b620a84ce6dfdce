"""A node's search for every place that fits its neighbours. It costs no bytes."""

from functools import cache

import numpy as np

from node.estimators.multimode.algebra import precision, square
from node.estimators.multimode.modes import Found, select_modes
from node.estimators.multimode.problem import Problem
from node.estimators.multimode.refine import Linearised, cost, linearise, step
from node.estimators.multimode.tuning import TUNING
from node.settings import Settings
from protocol.arrays import Floats, Ints

TURNS = 16  # searches before the same subsets come again


def search(problem: Problem, previous: Floats, turn: Ints | None, settings: Settings) -> Found:
    """Among the (MODES, P, n) `previous` modes, a mirror image, and with a `turn` new places."""
    few, places = problem.first(TUNING.search_links), list(previous)
    if turn is not None:
        state = np.concatenate([previous.swapaxes(0, 1), _candidates(few, turn, settings)], axis=1)
        if problem.biased:  # all links of a node with a faulty antenna look like outliers
            state = np.concatenate([with_fitted_bias(problem, state[:, :1]), state], axis=1)
        places = _finalists(few, state, settings)
    state = np.stack([*places, _mirrored(few, places[0])], axis=1)
    state, at, spread, beyond = _descend(problem, state, 2, 1.0, settings)
    total = cost(problem, state, at.residual_m, problem.variance_m2 + at.peer_variance_m2) + beyond
    total += silence_cost(problem, state, settings)
    # Neighbours' errors are correlated, so many small misfits are no proof. A place is ruled out
    # only by what is left when each neighbour is as far off as it can be, in that place's favour.
    left_m = abs(at.residual_m) - TUNING.bound_sigmas * np.sqrt(at.peer_variance_m2)
    left_m = np.copysign(np.maximum(left_m, 0), at.residual_m)
    least = cost(problem, state, left_m, problem.variance_m2) + beyond
    best = total.argmin(axis=0), np.arange(total.shape[1])
    excess = np.minimum(total - total[best], least - least[best]).clip(0)
    link_m = problem.mean(at.distance_m)[best]
    found = select_modes(state, spread, total, excess, link_m, problem.dimensions)
    if turn is None:  # a misfit may mean a place that was never a mode
        variance_m2 = TUNING.bound_sigmas**2 * problem.variance_m2
        found.decisive[problem.mean(left_m**2 > variance_m2)[best] > 0] = False
    return found


def _finalists(problem: Problem, state: Floats, settings: Settings) -> list[Floats]:
    """The cheapest candidates that lie apart. A bias is only guessed, so it takes more steps."""
    state, at, spread, beyond = _descend(
        problem, state, 1 + 3 * problem.biased, TUNING.lenience, settings
    )
    variance_m2 = TUNING.lenience * (problem.variance_m2 + at.peer_variance_m2)
    rough = cost(problem, state, at.residual_m, variance_m2) + beyond
    column, finalists = np.arange(rough.shape[1]), []
    for _ in range(TUNING.finalists - 1):
        best = rough.argmin(axis=0)
        finalists.append(state[:, best, column])
        metric = precision(spread[:, :, None, best, column])
        rough += 1e6 * (square(metric, state - finalists[-1][:, None]) < TUNING.mode_sigmas**2)
    return finalists


def _descend(
    problem: Problem, state: Floats, steps: int, lenience: float, settings: Settings
) -> tuple[Floats, Linearised, Floats, Floats]:
    """The candidates after some steps, their covariances, and the cost of lying out of bounds."""
    at = linearise(problem, state)
    for _ in range(steps):
        variance_m2 = lenience * (problem.variance_m2 + at.peer_variance_m2)
        last = step(problem, state, at, variance_m2, variance_m2)
        state, at = last.state, linearise(problem, last.state)
    spread_m2 = last.gain[0, 0] + last.gain[1, 1] + problem.variance_m2[0]
    return state, at, last.gain, out_of_bounds_m2(problem, state, at, settings) / (2 * spread_m2)


def with_fitted_bias(problem: Problem, state: Floats) -> Floats:
    """The states, each with the bias that suits its place best."""
    change_m = _best_bias_m(problem, linearise(problem, state).residual_m)
    return np.concatenate([state[:-1], state[-1:] + problem.free[-1] * change_m])


def _best_bias_m(problem: Problem, residual_m: Floats) -> Floats:
    gain = problem.gains[0]
    return problem.mean(gain * residual_m) / np.maximum(problem.mean(gain**2), 1e-9)


def out_of_bounds_m2(problem: Problem, state: Floats, at: Linearised, settings: Settings) -> Floats:
    """Outside the area; or with one-way packets, beyond the radio's range from a neighbour."""
    beyond_m2 = outside_m2(state, settings)
    if settings.radio_range_m and settings.one_way:
        excess_m = np.maximum(at.distance_m - settings.radio_range_m, 0) * problem.valid
        beyond_m2 += excess_m.max(axis=0) ** 2 / 2
    return np.asarray(beyond_m2 * problem.free[0])


def silence_cost(problem: Problem, state: Floats, settings: Settings) -> Floats | float:
    """Few neighbours speak for a place at the edge, since further in it would have heard more.

    Each of k neighbours could be anywhere in the part A of the area that is in range, so a
    place's likelihood is A⁻ᵏ. A square of the same size stands in for the radio's disc.
    """
    if not (settings.area_m and settings.radio_range_m):
        return 0.0
    low_m, high_m = np.reshape(settings.area_m, (2, 2, 1, 1))
    place_m, half_m = state[:2].clip(low_m, high_m), settings.radio_range_m * np.pi**0.5 / 2
    sides_m = np.minimum(place_m - low_m, half_m) + np.minimum(high_m - place_m, half_m)
    return np.asarray(problem.degree * np.log(sides_m.prod(axis=0)))


def outside_m2(state: Floats, settings: Settings) -> Floats:
    """The squared distance to the area."""
    if not settings.area_m:
        return np.zeros(state.shape[1:])
    low_m, high_m = np.reshape(settings.area_m, (2, 2, *(1,) * (state.ndim - 1)))
    return np.asarray(((state[:2] - state[:2].clip(low_m, high_m)) ** 2).sum(axis=0))


def _mirrored(problem: Problem, state: Floats) -> Floats:
    """(P, n) across the line, or plane, that runs closest to the neighbours with one mode."""
    axes, peer_m = problem.dimensions, problem.peer_m[:, :, :, 0]
    free = problem.free[:axes, 0]
    width_m2 = np.einsum("ii...->...", problem.peer_covariance[0, :axes, :axes])
    weight = ((problem.located + 1e-3 * problem.valid) / (problem.variance_m2 + width_m2))[:, 0]
    peer_m = peer_m.mean(axis=0)  # two modes of a neighbour are usually mirrored in it too
    middle_m = (peer_m * weight).sum(axis=1) / weight.sum(axis=0)
    apart_m = (peer_m - middle_m[:, None]) * free[:, None]
    scatter = np.einsum("iln,jln->nij", apart_m * weight, apart_m)
    widest = 1 + np.einsum("nii->n", scatter)  # so that a known height is never the normal
    scatter += np.eye(axes) * ((1 - free) * widest).T[:, None]
    normal = np.linalg.eigh(scatter)[1][:, :, 0].T * free
    image = state.copy()
    image[:axes] -= 2 * normal * ((state[:axes] - middle_m) * normal).sum(axis=0)
    return image


def _candidates(problem: Problem, turn: Ints, settings: Settings) -> Floats:
    """(P, 2 × subsets, n): where the circles or spheres of a few neighbours meet."""
    axes, column = problem.dimensions, np.arange(len(turn))
    needed = problem.free[:axes, 0].sum(axis=0)
    located, degree = problem.located[:, 0].sum(axis=0), problem.degree[0].astype(np.int64)
    # The first subsets are of located neighbours, if there are enough. Those may lie too close
    # together, so the others take in the ambiguous ones, with each of their modes in turn.
    subset = np.arange(TUNING.subsets)[:, None]
    among = np.where((subset < TUNING.subsets // 3) & (located >= needed), located, degree)
    draw = np.where(located < degree, subset // 2, subset)
    slot = np.moveaxis(_subsets()[among, turn % TURNS, draw], -1, 0)  # (3, subsets, n)
    mode = subset % len(problem.peer_m)
    radius_m = problem.value_m[mode, slot, 0, column].astype(float)
    if problem.biased:
        bias_m = _bias_guesses_m(problem, settings)
        radius_m -= problem.gains[0, slot, 0, column] * bias_m
    centre_m = np.zeros((*slot.shape, 3))
    centre_m[..., :axes] = problem.peer_m[mode, :, slot, 0, column]
    height_m = problem.prior_mean[0, 2, 0] if axes == 3 else np.zeros(len(turn))
    points = _intersections(centre_m, abs(radius_m), np.where(needed < 3, height_m, np.nan))[:axes]
    if problem.biased:
        points = np.concatenate([points, np.tile(bias_m + problem.bias_m, (1, 2, 1))])
    return np.where(problem.free, points, problem.prior_mean[0])


def _intersections(centre_m: Floats, radius_m: Floats, height_m: Floats) -> Floats:
    """Both points on three spheres; or on two, where `height_m` is not NaN.

    The difference of two spheres is a plane, and two planes meet in a line through the first one.
    """
    # The nudge picks some point of the ring where a node has too few neighbours.
    nudge_m = 1e-6 * np.array([[1, 2, 3], [3, -1, 2]])[:, None, None]
    normal = centre_m[1:] - centre_m[0] + nudge_m
    offset = (radius_m[0] ** 2 - radius_m[1:] ** 2 + (normal**2).sum(axis=-1)) / 2
    level = ~np.isnan(height_m)
    normal[1][:, level], offset[1][:, level] = (0, 0, 1), (height_m - centre_m[0, ..., 2])[:, level]
    along = np.cross(*normal)
    length = np.linalg.norm(along, axis=-1, keepdims=True) + 1e-30
    along /= length
    first, second = offset[..., None] / length
    foot_m = first * np.cross(normal[1], along) + second * np.cross(along, normal[0])
    reach_m, distance_m = radius_m[0][..., None], np.linalg.norm(foot_m, axis=-1, keepdims=True)
    foot_m *= np.minimum(reach_m / np.maximum(distance_m, 1e-9), 1)
    # Spheres that miss each other still give two points, so that a descent can go either way.
    half_m = along * np.sqrt(np.maximum(reach_m**2 - distance_m**2, (reach_m / 20) ** 2))
    points_m = centre_m[0] + foot_m + np.array([half_m, -half_m])
    return np.asarray(points_m.reshape(-1, *points_m.shape[2:]).transpose(2, 0, 1))


def _bias_guesses_m(problem: Problem, settings: Settings) -> Floats:
    """(subsets, n), less `bias_m`: the prior's; or if that is vague, for several link lengths."""
    middle_m = np.array([problem.mean(axis) for axis in problem.peer_m[0]])
    spread_m2 = problem.mean(((problem.peer_m[0] - middle_m[:, None]) ** 2).sum(axis=0))
    reach_m = settings.radio_range_m or 2 * np.sqrt(spread_m2 + problem.variance_m2[0])
    length_m = reach_m * np.linspace(0.4, 1, TUNING.subsets)[:, None]
    fitted_m = _best_bias_m(problem, problem.value_m[0] - length_m)
    vague = problem.prior_precision[0, -1, -1] < (10 / reach_m) ** 2
    return np.where(vague, fitted_m, problem.prior_mean[0, -1] - problem.bias_m)


@cache
def _subsets() -> Ints:
    """(a node's number of links, turn, subset, 3): links drawn without repeats, where enough."""
    random, shape = np.random.default_rng(0), (TURNS, TUNING.subsets)
    orders = [
        random.random((*shape, max(links, 1))).argsort() for links in range(TUNING.search_links + 1)
    ]
    for order in orders:
        order[:, 0].sort()  # the first subset is that of the best known
    return np.array([order.take(range(3), axis=-1, mode="clip") for order in orders])

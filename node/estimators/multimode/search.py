"""A node's local search for every place that fits its neighbours. It costs no bytes."""

from dataclasses import dataclass

import numpy as np

from node.estimators.multimode.algebra import precision, square
from node.estimators.multimode.modes import MODES, Modes
from node.estimators.multimode.refine import Fit, Misfit, cost, fit_bias, misfit, refine, step
from node.estimators.multimode.view import View
from node.settings import Settings
from protocol.arrays import Bools, Floats, Ints

SEARCH_LINKS = 10  # the descent of all candidates uses only the best known neighbours
POINTS_PER_DIMENSION = 6
WIDENING = (0.3, 0.15, 0.06, 0.02, 0.0)  # extra noise in each step, as a share of the ring's radius
FINALISTS = 4
PLAUSIBLE = 7.0  # a mode is kept while its cost is within this of the best: odds of 1 in 1,000
DISTINCT = 9.0  # squared Mahalanobis distance from which two optima are two modes
_GOLDEN = (5**0.5 - 1) / 2


@dataclass(frozen=True)
class Found:
    modes: Modes
    margin: Floats  # (n,) how much worse the best other place is
    crowded: Bools  # (n,) so many places fit that more were probably missed
    misfit: Misfit  # (L, n) of the best mode


def follow(view: View, state: Floats) -> Found:
    """No search: one step from the (P, n) single mode that each node is sure of."""
    fit, count = refine(view, state[:, None], 1), state.shape[1]
    mean, covariance = (
        np.stack([values[..., 0, :]] * MODES) for values in (fit.state, fit.covariance)
    )
    modes = Modes(mean, covariance, np.ones(count, np.int64))
    return Found(modes, np.full(count, np.inf), np.zeros(count, bool), _pick(fit, modes.count - 1))


def recheck(view: View, previous: Floats, settings: Settings) -> Found:
    """No search either: the (MODES, P, n) earlier modes, against each other and a mirror image."""
    first, second = previous
    image = _mirrored(view.best(SEARCH_LINKS), first)
    return _decide(view, np.stack([first, second, image], axis=1), settings)


def search(view: View, previous: Floats, settings: Settings, turn: int) -> Found:
    """`previous` are the (MODES, P, n) earlier modes. Each `turn` tries other points."""
    few = view.best(SEARCH_LINKS)
    points, radius_m = _ring_points(few, settings, turn)
    for share in WIDENING:
        now = misfit(few, points, exact=False)
        points = step(few, points, now, now.variance_m2 + (share * radius_m) ** 2)
    points = np.concatenate([previous.transpose(1, 0, 2), points], axis=1)
    radius_m = radius_m.min(axis=0)
    now = misfit(few, points, exact=False)
    # The descent has not quite converged, so the points are judged leniently.
    variance_m2 = now.variance_m2 + (WIDENING[-2] * radius_m) ** 2
    rough = cost(few, points, now, variance_m2)
    rough += outside(view, points, variance_m2[0], now.distance_m, few.valid, settings)
    return _decide(view, _finalists(view, points, rough, variance_m2[0]), settings)


def _decide(view: View, finalists: Floats, settings: Settings) -> Found:
    fit = refine(view, finalists, 2)
    spread_m2 = np.einsum("ii...->...", fit.covariance[:2, :2]) + view.variance_m2[0]
    penalty = outside(view, fit.state, spread_m2, fit.misfit.distance_m, view.valid, settings)
    total = cost(view, fit.state, fit.misfit, fit.misfit.variance_m2 * fit.scale)
    return _modes(fit, total + penalty)


def _ring_points(view: View, settings: Settings, turn: int) -> tuple[Floats, Floats]:
    """Points on the rings around the modes of the two best known neighbours, and their radii."""
    dimensions, free = view.dimensions, view.free
    k = np.arange(POINTS_PER_DIMENSION * dimensions)
    link, mode = k % min(2, len(view.valid)), k // 2 % len(view.value_m)
    angle, rise = 2 * np.pi * (k / len(k) * 5 + turn * _GOLDEN), (k * _GOLDEN + 0.2) % 1 * 2 - 1
    heading = np.array([np.cos(angle), np.sin(angle), 1.5 * rise])[:dimensions, :, None]
    heading = heading * free[:dimensions]
    heading /= np.maximum(np.linalg.norm(heading, axis=0), 1e-9)
    centre_m = view.peer_m[mode, :, link, 0].transpose(1, 0, 2)
    radius_m = abs(view.value_m[mode, link, 0] - view.gain[link, 0] * view.prior_bias_m)
    if view.biased:
        # With the bias unknown there is no ring, so the points surround the neighbours instead.
        links = view.valid.sum(axis=0)
        middle_m = (view.peer_m[0] * view.valid).sum(axis=1) / links
        apart_m = view.peer_m[0] - middle_m[:, None]
        spread_m2 = (apart_m**2 * view.valid).sum(axis=(0, 1)) / links
        reach_m = settings.radio_range_m or 2 * np.sqrt(spread_m2 + view.variance_m2[0])
        blind = view.gain[link, 0] ** 2 * view.prior_bias_variance_m2 > (reach_m / 10) ** 2
        centre_m = np.where(blind, middle_m, centre_m)
        radius_m = np.where(blind, reach_m * (k[:, None] % 3 + 1) / 3, radius_m)
    points = np.where(free[:dimensions], centre_m + radius_m * heading, view.prior_m[0])
    if view.biased:
        bias_m = np.broadcast_to(view.prior_bias_m, (1, *points.shape[1:]))
        points = fit_bias(view, np.concatenate([points, bias_m]))
    return points, radius_m


def outside(
    view: View, state: Floats, spread_m2: Floats, distance_m: Floats, valid: Floats, known: Settings
) -> Floats:
    """The cost of lying outside the area, or beyond the radio's range from a neighbour."""
    excess_m2 = np.zeros(state.shape[1:])
    if known.area_m:
        low_m, high_m = np.reshape(known.area_m, (2, 2, 1, 1))
        excess_m2 += ((state[:2] - state[:2].clip(low_m, high_m)) ** 2 * view.free[:2]).sum(axis=0)
    if known.radio_range_m and known.one_way:
        beyond_m = np.maximum(distance_m - known.radio_range_m, 0) * valid
        excess_m2 += beyond_m.max(axis=0) ** 2 / 2 * view.free[0]
    return excess_m2 / (2 * spread_m2)


def _finalists(view: View, points: Floats, rough: Floats, variance_m2: Floats) -> Floats:
    """The cheapest points that are apart from each other, and the mirror image of the best."""
    column, chosen = np.arange(points.shape[-1]), []
    for _ in range(FINALISTS):
        chosen.append(points[:, rough.argmin(axis=0), column])
        apart_m2 = ((points - chosen[-1][:, None])[: view.dimensions] ** 2).sum(axis=0)
        rough = rough + 1e9 * (apart_m2 < 4 * variance_m2)
    return np.stack([*chosen, _mirrored(view.best(SEARCH_LINKS), chosen[0])], axis=1)


def _mirrored(view: View, state: Floats) -> Floats:
    """Across the line, or plane, that runs closest to the neighbours with a single mode."""
    dimensions, free = view.dimensions, view.free[: view.dimensions, 0]
    single = (view.peer_m[0] == view.peer_m[-1]).all(axis=0)
    weight = (view.valid * (single + 1e-3) / (view.variance_m2 + view.blur_m2[0]))[:, 0]
    middle_m = (view.peer_m[0, :, :, 0] * weight).sum(axis=1) / weight.sum(axis=0)
    apart_m = (view.peer_m[0, :, :, 0] - middle_m[:, None]) * free[:, None]
    scatter = np.einsum("iln,jln->nij", apart_m * weight, apart_m)
    widest = 1 + np.einsum("nii->n", scatter)  # so that a known height is never the normal
    scatter += np.eye(dimensions) * ((1 - free) * widest).T[:, None]
    normal = np.linalg.eigh(scatter)[1][:, :, 0].T * free
    image = state.copy()
    image[:dimensions] -= 2 * normal * ((state[:dimensions] - middle_m) * normal).sum(axis=0)
    return image


def _modes(fit: Fit, total: Floats) -> Found:
    """The best optimum, the best that is distinct from it, and the rest as their spread."""
    column, best = np.arange(total.shape[-1]), total.argmin(axis=0)
    gap = total - total[best, column]

    def away_from(pick: Ints) -> tuple[Floats, Floats]:
        apart = fit.state - fit.state[:, None, pick, column]
        return apart, square(precision(fit.covariance[:, :, None, pick, column]), apart)

    from_best, squared = away_from(best)
    rivals = np.where(squared > DISTINCT, gap, np.inf)
    margin = rivals.min(axis=0)
    second = np.where(margin < PLAUSIBLE, rivals.argmin(axis=0), best)
    from_second, squared_second = away_from(second)
    nearer_second = (from_second**2).sum(axis=0) < (from_best**2).sum(axis=0)
    stray = (np.minimum(squared, squared_second) > DISTINCT) & (gap < PLAUSIBLE)
    covariances = []
    for pick, apart, mine in (
        (best, from_best, ~nearer_second),
        (second, from_second, nearer_second | (second == best)),
    ):
        weight = (stray & mine) * np.exp(np.minimum(gap[pick, column] - gap, 0) / 2)
        scatter = (apart * apart[:, None] * weight).sum(axis=2) / (1 + weight.sum(axis=0))
        covariances.append(fit.covariance[:, :, pick, column] + scatter)
    mean = np.array([fit.state[:, pick, column] for pick in (best, second)])
    modes = Modes(mean, np.array(covariances), 1 + (second != best))
    return Found(modes, margin, _apart(fit, stray), _pick(fit, best))


def _pick(fit: Fit, candidate: Ints) -> Misfit:
    column = np.arange(len(candidate))
    return Misfit(*(values[..., candidate, column] for values in vars(fit.misfit).values()))


def _apart(fit: Fit, chosen: Bools) -> Bools:
    """Whether any two of each node's chosen finalists are distinct from each other."""
    squared = square(
        precision(fit.covariance)[:, :, None], fit.state[:, :, None] - fit.state[:, None]
    )
    return np.asarray(((squared > DISTINCT) & chosen & chosen[:, None]).any(axis=(0, 1)))

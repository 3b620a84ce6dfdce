"""The end of a search: its candidates are reduced to at most two modes."""

from typing import NamedTuple

import numpy as np

from node.estimators.multimode.algebra import precision, square
from node.estimators.multimode.modes import Modes
from node.estimators.multimode.tuning import TUNING
from protocol.arrays import Bools, Floats, Ints


class Found(NamedTuple):
    modes: Modes
    widening: Floats  # (MODES, P, P, n) the part of their covariances that covers other candidates
    decisive: Bools  # (n,) the best leads every other place by twice what is plausible
    third_place: Bools  # (n,) more places are plausible than two modes can cover


class _Separation(NamedTuple):
    """Of every candidate from one of them."""

    apart: Floats  # (P, K, n)
    distance_m2: Floats  # (K, n)
    sigmas2: Floats  # (K, n) the squared Mahalanobis distance, in that one's covariance


def select_modes(
    state: Floats, covariance: Floats, cost: Floats, excess: Floats, link_m: Floats, axes: int
) -> Found:
    """From (P, K, n) candidates: the cheapest, and the cheapest that is distinct and plausible.

    `excess` is how much more each costs for sure. Other plausible ones widen the nearer mode.
    """
    node = np.arange(cost.shape[-1])
    plausible = excess < TUNING.plausible_cost

    def separation(pick: Ints) -> _Separation:
        apart = state - state[:, None, pick, node]
        sigmas2 = square(precision(covariance[:, :, None, pick, node]), apart)
        return _Separation(apart, (apart[:axes] ** 2).sum(axis=0), sigmas2)

    best = cost.argmin(axis=0)
    from_best = separation(best)
    distinct = from_best.sigmas2 > TUNING.mode_sigmas**2
    distinct &= from_best.distance_m2 > (TUNING.mode_share * link_m) ** 2
    rivals = distinct & plausible
    second = np.where(rivals.any(axis=0), np.where(rivals, cost, np.inf).argmin(axis=0), best)
    from_second = separation(second)

    nearest_m2 = np.minimum(from_best.distance_m2, from_second.distance_m2)
    uncovered = np.minimum(from_best.sigmas2, from_second.sigmas2) > TUNING.mode_sigmas**2
    # The root of the odds, since a cost is only roughly right.
    weight = (plausible & uncovered) * np.exp(-excess / 2) / 2
    widening = np.array([_widening(it, weight, nearest_m2) for it in (from_best, from_second)])
    modes = Modes(
        np.array([state[:, pick, node] for pick in (best, second)]),
        np.array([covariance[:, :, pick, node] for pick in (best, second)]) + widening,
        1 + (second != best),
    )

    decisive = ~(distinct & (excess < 2 * TUNING.plausible_cost)).any(axis=0)
    far = from_second.sigmas2 > TUNING.bound_sigmas**2
    far &= nearest_m2 > (TUNING.ring_share * link_m / 2) ** 2
    return Found(modes, widening, np.asarray(decisive), np.asarray((rivals & far).any(axis=0)))


def _widening(mode: _Separation, weight: Floats, nearest_m2: Floats) -> Floats:
    """(P, P, n), for the candidates nearest to a mode. They repeat, so only the widest counts."""
    weight = weight * (mode.distance_m2 == nearest_m2)
    widest, node = (weight * mode.distance_m2).argmax(axis=0), np.arange(weight.shape[-1])
    apart = mode.apart[:, widest, node]
    return np.asarray(weight[widest, node] * apart * apart[:, None])

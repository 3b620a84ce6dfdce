"""Beliefs of up to two Gaussian modes, and how candidate places are reduced to them."""

from dataclasses import dataclass

import numpy as np

from node.estimators.multimode.algebra import FINEST_M, precision, square
from node.estimators.multimode.tuning import TUNING
from protocol.arrays import Bools, Floats, Ints

MODES = 2
VAGUE_M = 1e4  # a sigma from here on means "unknown"; float16 ends at 65,504
SOFTPLUS_SIGMAS = 0.8


@dataclass(frozen=True)
class Modes:
    """For N nodes. Where there is one mode, the second repeats it.

    Modes carry no weights, so mirrored neighbours cannot talk each other into one of the images.
    """

    mean: Floats  # (MODES, P, N), the best first
    covariance: Floats  # (MODES, P, P, N)
    count: Ints  # (N,) 0 while nothing is known

    @classmethod
    def none(cls, size: int, count: int) -> "Modes":
        mean, covariance = np.zeros((MODES, size, count)), np.zeros((MODES, size, size, count))
        return cls(mean, covariance, np.zeros(count, np.int64))

    def take(self, rows: Ints) -> "Modes":
        return Modes(self.mean.take(rows, -1), self.covariance.take(rows, -1), self.count[rows])

    def put(self, rows: Ints, other: "Modes") -> None:
        """`other` may have the leading part of the state alone."""
        part = slice(other.mean.shape[1])
        self.mean[:, part, rows] = other.mean
        self.covariance[:, part, part, rows] = other.covariance
        self.count[rows] = other.count

    def merged(self, shared: Floats) -> "Modes":
        """With the (P, P, N) `shared` covariance added, and two near modes as one."""
        covariance, apart = self.covariance + shared, self.mean[1] - self.mean[0]
        near = square(precision(self.covariance[0]), apart) < TUNING.bound_sigmas**2
        covariance[0] += near * apart * apart[:, None] / 2
        return Modes(
            self.mean.copy(), covariance, np.where(near, np.minimum(self.count, 1), self.count)
        )

    def within(self, area_m: tuple[float, ...]) -> Floats:
        """The means of the parts inside the area. A softplus is close to a truncated normal's."""
        mean = self.mean.copy()
        for axis in (0, 1):
            column = self.covariance[:, :, axis]
            variance_m2 = np.maximum(column[:, axis], FINEST_M**2)
            scale_m = SOFTPLUS_SIGMAS * np.sqrt(variance_m2)
            below = np.logaddexp(0, (area_m[axis] - mean[:, axis]) / scale_m)
            above = np.logaddexp(0, (mean[:, axis] - area_m[axis + 2]) / scale_m)
            mean += column * ((below - above) * scale_m / variance_m2)[:, None]
        return mean

    def width_m2(self, dimensions: int) -> Floats:
        """(N,) the wider mode's mean squared distance."""
        spatial = self.covariance[:, :dimensions, :dimensions]
        return np.asarray(np.einsum("mii...->m...", spatial).max(axis=0))


@dataclass(frozen=True)
class Found:
    modes: Modes
    spread: Floats  # (MODES, P, P, n) the part of the covariances that covers other candidates
    decisive: Bools  # (n,) the best leads every other place by twice what is plausible
    crowded: Bools  # (n,) a third place is plausible


def select_modes(
    state: Floats, covariance: Floats, cost: Floats, excess: Floats, link_m: Floats, axes: int
) -> Found:
    """From (P, K, n) candidates: the cheapest, and the cheapest that is distinct and plausible.

    `excess` is how much more each costs for sure. Other plausible ones widen the nearer mode.
    """
    column, plausible = np.arange(cost.shape[-1]), excess < TUNING.plausible_cost

    def away_from(pick: Ints) -> tuple[Floats, Floats, Floats]:
        apart = state - state[:, None, pick, column]
        sigmas2 = square(precision(covariance[:, :, None, pick, column]), apart)
        return apart, (apart[:axes] ** 2).sum(axis=0), sigmas2

    best = cost.argmin(axis=0)
    from_best, to_best_m2, sigmas2 = away_from(best)
    distinct = (sigmas2 > TUNING.mode_sigmas**2) & (to_best_m2 > (TUNING.mode_share * link_m) ** 2)
    rivals = distinct & plausible
    second = np.where(rivals.any(axis=0), np.where(rivals, cost, np.inf).argmin(axis=0), best)
    from_second, to_second_m2, other2 = away_from(second)
    beyond = plausible & (np.minimum(sigmas2, other2) > TUNING.mode_sigmas**2)
    nearest_m2 = np.minimum(to_best_m2, to_second_m2)
    far = (other2 > TUNING.bound_sigmas**2) & (nearest_m2 > (TUNING.ring_share * link_m / 2) ** 2)
    spreads = []
    for apart, own_m2 in ((from_best, to_best_m2), (from_second, to_second_m2)):
        # The root of the odds, since a cost is only roughly right. Candidates repeat: one counts.
        weight = beyond * (own_m2 == nearest_m2) * np.exp(-excess / 2) / 2
        widest = (weight * own_m2).argmax(axis=0)
        away = apart[:, widest, column]
        spreads.append(weight[widest, column] * away * away[:, None])
    picks, spread = (best, second), np.array(spreads)
    modes = Modes(
        np.array([state[:, pick, column] for pick in picks]),
        np.array([covariance[:, :, pick, column] for pick in picks]) + spread,
        1 + (second != best),
    )
    decisive = ~(distinct & (excess < 2 * TUNING.plausible_cost)).any(axis=0)
    return Found(modes, spread, np.asarray(decisive), np.asarray((rivals & far).any(axis=0)))

"""Patterns in the links' residuals: poor links and biased nodes."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from node.links.fit import LEAST_MISFIT_M
from node.links.measured import Links
from node.links.statistics import SIGMA_PER_MAD, ratio, total
from node.model.link_errors import (
    LEAST_SIGMA_M,
    LONG_SCALE,
    OUTLIER_SHARE,
    LinkErrors,
    guessed_variance_m2,
    link_variance_m2,
    weights,
)
from node.model.ranges import distance_and_direction
from node.settings import Nodes
from protocol.arrays import Bools, Floats, Ints

TAIL_FACTOR = 1.25  # how much wider than Gaussian an estimator may leave clean residuals
LEARNING_LINKS = 4000  # a sample of this many links is enough to learn their errors
LEARNING_STEPS = 12
FALSE_ALARM_RUNS = 1000  # clean links raise a false alarm less than once in so many runs
COMMON_BIAS_SIGMAS = 6


@dataclass(frozen=True)
class Residuals:
    """Measured minus estimated range, for a selection of L of the `measured` links."""

    nodes: Nodes
    measured: Links
    position_m: Floats  # (N, D) as estimated
    link: Ints  # (L,) indices into `measured`
    range_m: Floats  # without the antenna delays that were estimated
    noise_m: Floats  # the sigma that each link's own rows give

    def __len__(self) -> int:
        return len(self.link)

    @cached_property
    def ends(self) -> Ints:
        """(2, L) node numbers."""
        return np.array([self.measured.node[self.link], self.measured.peer[self.link]])

    @cached_property
    def geometry(self) -> tuple[Floats, Floats]:
        """Each link's length, and its (D, L) direction."""
        first_m, second_m = (self.position_m.T.take(end, axis=1) for end in self.ends)
        return distance_and_direction(first_m - second_m)

    @cached_property
    def residual_m(self) -> Floats:
        return self.range_m - self.geometry[0]

    @cached_property
    def degree(self) -> Floats:
        return self.per_node(np.ones(len(self)))

    @cached_property
    def redundancy(self) -> int:
        """Degrees of freedom: the links, less the unknown coordinates of their nodes."""
        return len(self) - int(np.sum(~self.nodes.known[self.degree > 0]))

    @cached_property
    def median_m(self) -> float:
        return float(np.median(self.residual_m))

    @cached_property
    def prior_variance_m2(self) -> float:
        """The usual link's variance, as guessed without the residuals."""
        length_m = float(np.median(np.abs(self.range_m[self._sample])))
        variance_m2 = guessed_variance_m2(self.measured, length_m)
        return float(np.median(variance_m2[self.link[self._sample]]))

    @cached_property
    def _errors(self) -> tuple[float, float]:
        """The usual link's sigma and the share of outliers, learnt from a wide start."""
        residual_m = self.residual_m[self._sample]
        unknowns = len(residual_m) * (1 - self.redundancy / len(self))
        wide_m2 = float(np.quantile(residual_m**2, 0.75))
        usual_m2 = wide_m2 + self.prior_variance_m2 + LEAST_SIGMA_M**2
        share = OUTLIER_SHARE
        for _ in range(LEARNING_STEPS):
            outlier = weights(residual_m / np.sqrt(usual_m2), share)[1]
            variance_m2 = np.full(len(residual_m), usual_m2)
            learnt = LinkErrors.learn(residual_m, variance_m2, outlier, unknowns, np.sum)
            usual_m2, share = map(float, learnt.with_prior(self.prior_variance_m2))
        return float(np.sqrt(usual_m2)), share

    @property
    def usual_m(self) -> float:
        return self._errors[0]

    @property
    def outlier_share(self) -> float:
        return self._errors[1]

    @cached_property
    def sigma_m(self) -> Floats:
        return self.sigma_given(self.usual_m**2)

    def sigma_given(self, usual_m2: float) -> Floats:
        """The sigma of each link's whole error, if the usual link has this variance."""
        noise_m2 = np.zeros(len(self.measured))
        noise_m2[self.link] = self.noise_m**2
        return np.sqrt(link_variance_m2(self.measured, noise_m2, usual_m2)[self.link])

    @property
    def _sample(self) -> slice:
        return slice(None, None, len(self) // LEARNING_LINKS + 1)

    def per_node(self, values: Floats | Bools) -> Floats:
        """(N,): the sum over each node's links."""
        first, second = (total(len(self.nodes), end, values) for end in self.ends)
        return first + second

    def select(self, links: Bools) -> "Residuals":
        if links.all():
            return self
        fields = self.link[links], self.range_m[links], self.noise_m[links]
        return Residuals(self.nodes, self.measured, self.position_m, *fields)


def poor_links(links: Residuals) -> Bools:
    limit_m = _threshold_sigmas(len(links)) * np.maximum(links.sigma_m, TAIL_FACTOR * links.usual_m)
    deviation_m = np.abs(links.residual_m - common_bias_m(links))
    poor: Bools = deviation_m > np.maximum(limit_m, LEAST_MISFIT_M)
    return poor


def unfitting_anchors(links: Residuals, poor: Bools) -> Ints:
    """Anchors with too few links to be placed by them, of which more are poor than by chance."""
    dimensions = links.position_m.shape[1]
    few = links.nodes.anchor & (links.degree > 1) & (links.degree <= dimensions + 2)
    poor_count = links.per_node(poor)
    share = (poor.sum() - poor_count + 1) / (len(poor) - links.degree + 1)  # among the other links
    chance = np.minimum(share, 1) ** poor_count
    return np.flatnonzero(few & (2 * poor_count > links.degree) & (chance < 1 / FALSE_ALARM_RUNS))


def exceeds_noise(links: Residuals) -> bool:
    """Whether the network as a whole fits far worse than its noise explains."""
    return links.usual_m > max(5 * float(np.median(links.noise_m)), 2 * LEAST_MISFIT_M)


def common_bias_m(links: Residuals) -> float:
    """By how much most links read long, or 0 if that could be chance."""
    if abs(links.median_m) <= LEAST_MISFIT_M:
        return 0.0
    scatter_m = SIGMA_PER_MAD * np.median(np.abs(links.residual_m - links.median_m))
    sigma_m = max(scatter_m, np.median(links.noise_m)) / np.sqrt(max(links.redundancy, 1))
    return links.median_m if abs(links.median_m) > COMMON_BIAS_SIGMAS * sigma_m else 0.0


def node_biases_m(links: Residuals) -> Floats:
    """By how much each node reads long on all its links, or 0 if that could be chance.

    An agent hides part of a bias by moving, so each node's residuals are regressed on both:

        residual = bias + direction · move + error
    """
    free = ~links.nodes.known
    normal, moment, squares_m2 = _normal_equations(links)
    inverse = np.linalg.inv(normal + 1e-6 * np.eye(normal.shape[1]))
    solution = np.einsum("nij,nj->ni", inverse, moment)
    bias_m = solution[:, 0]

    redundancy = links.degree - 1 - free.sum(axis=1)
    scatter_m2 = ratio(squares_m2 - np.sum(solution * moment, axis=1), redundancy, np.inf)
    stated_m2 = ratio(links.per_node(links.noise_m**2), links.degree, 0.0)
    # A node's own scatter says little when it has few links, so the network's counts too.
    network_m2 = links.usual_m**2 * (1 + links.outlier_share * LONG_SCALE**2)
    network_share_m2 = network_m2 / np.maximum(redundancy / 4, 1)
    noise_m2 = np.maximum.reduce([scatter_m2, stated_m2, network_share_m2])

    limit_m = (_threshold_sigmas(len(free)) + 0.5) * np.sqrt(noise_m2 * inverse[:, 0, 0])
    significant = np.abs(bias_m) > np.maximum(limit_m, LEAST_MISFIT_M)
    # A few blocked links also raise the mean, but a bias would leave them unexplained.
    explained = scatter_m2 < np.maximum((bias_m / 4) ** 2, 2 * links.usual_m**2)
    return np.where(explained & significant, bias_m, 0)


def _normal_equations(links: Residuals) -> tuple[Floats, Floats, Floats]:
    """Each node's AᵀA, Aᵀr and rᵀr, where r are its residuals and a row of A is (1, direction)."""
    free = ~links.nodes.known
    count, dimensions = free.shape
    columns = [np.ones(len(links)), *links.geometry[1], links.residual_m]
    # A move counts with the opposite sign at a link's second end.
    sign = np.r_[1, -np.ones(dimensions), 1]
    sums = np.zeros((count, len(columns), len(columns)))
    for i, j in zip(*np.triu_indices(len(columns)), strict=True):
        first, second = (total(count, end, columns[i] * columns[j]) for end in links.ends)
        sums[:, i, j] = sums[:, j, i] = first + sign[i] * sign[j] * second
    used = np.c_[np.ones(count), free, np.ones(count)]  # a surveyed coordinate cannot move
    sums *= used[:, :, None] * used[:, None, :]
    return sums[:, :-1, :-1], sums[:, :-1, -1], sums[:, -1, -1]


def _threshold_sigmas(tests: int) -> float:
    """The threshold that Gaussian noise seldom passes in any of this many tests (Bonferroni)."""
    return float(np.sqrt(2 * np.log(max(tests, 1) * FALSE_ALARM_RUNS)))

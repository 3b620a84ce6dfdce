"""Patterns in the links' residuals: bad links, biased nodes and swapped anchors."""

from dataclasses import dataclass
from functools import cached_property
from itertools import combinations
from statistics import NormalDist

import numpy as np
from scipy import sparse

from node.links.fit import LEAST_MISFIT_M
from node.links.statistics import ratio, total
from node.settings import Nodes
from protocol.arrays import Bools, Floats, Ints

TAIL = 1.25  # how much wider than Gaussian a robust fit leaves clean residuals
SUSPECTS = 6  # anchors among which every swap is tried
SWAP_GAIN = 3.0  # a swap must shrink the suspects' residuals this many times
SWAP_STEPS = 60
MAX_SWAP_LINKS = 3_000  # with more, only the suspects' neighbours may move


@dataclass(frozen=True)
class Residuals:
    """L links between nodes that have a position."""

    nodes: Nodes
    position_m: Floats  # (N, D) as estimated
    ends: Ints  # (2, L)
    range_m: Floats  # without the antenna delays that were estimated
    sigma_m: Floats

    @cached_property
    def apart_m(self) -> Floats:
        return np.asarray(np.subtract(*self.position_m[self.ends]))

    @cached_property
    def residual_m(self) -> Floats:
        distance_m: Floats = np.linalg.norm(self.apart_m, axis=1)
        return self.range_m - distance_m

    @cached_property
    def degree(self) -> Floats:
        return self.per_node(np.ones(len(self.range_m)))

    @cached_property
    def usual_m(self) -> float:
        return self.scatter_m(0.5)

    def scatter_m(self, share: float) -> float:
        """The sigma that this share of the links suggests, allowing for what the fit absorbed."""
        links, unknowns = len(self.range_m), int(np.sum(~self.nodes.known[self.degree > 0]))
        deviation_m = np.quantile(np.abs(self.residual_m - np.median(self.residual_m)), share)
        sigma_m = deviation_m / NormalDist().inv_cdf((1 + share) / 2)
        return float(sigma_m * np.sqrt(links / max(links - unknowns, 1)))

    def per_node(self, values: Floats | Bools) -> Floats:
        first, second = (total(len(self.nodes), end, values) for end in self.ends)
        return first + second

    def select(self, links: Bools) -> "Residuals":
        fields = (self.ends[:, links], self.range_m[links], self.sigma_m[links])
        return Residuals(self.nodes, self.position_m, *fields)


def poor_links(links: Residuals) -> Bools:
    # A robust fit pulls half of the residuals close to 0, so the scale comes from further out.
    limit_m = _rare(len(links.range_m)) * np.maximum(links.sigma_m, TAIL * links.scatter_m(0.8))
    deviation_m = np.abs(links.residual_m - common_bias_m(links))
    poor: Bools = deviation_m > np.maximum(limit_m, LEAST_MISFIT_M)
    return poor


def is_loose(links: Residuals) -> bool:
    """Whether the network as a whole fits far worse than its noise explains."""
    return links.usual_m > max(5 * float(np.median(links.sigma_m)), 2 * LEAST_MISFIT_M)


def common_bias_m(links: Residuals) -> float:
    """By how much most links read long, or 0 if that could be chance."""
    bias_m = float(np.median(links.residual_m))
    sigma_m = max(links.usual_m, float(np.median(links.sigma_m))) / np.sqrt(len(links.range_m))
    return bias_m if abs(bias_m) > max(6 * sigma_m, LEAST_MISFIT_M) else 0.0


def node_biases_m(links: Residuals) -> Floats:
    """By how much each node reads long on all its links, or 0 if that could be chance.

    An agent hides part of a bias by moving, so its residuals are regressed on a move and a bias.
    """
    along = links.apart_m / np.maximum(np.linalg.norm(links.apart_m, axis=1, keepdims=True), 1e-9)
    node, free = links.ends.ravel(), ~links.nodes.known
    design = np.c_[np.ones(len(node)), np.r_[along, -along] * free[node]]
    residual_m = np.tile(links.residual_m, 2)
    sums = sparse.csr_array(
        (np.ones(len(node)), (node, np.arange(len(node)))), (len(free), len(node))
    )
    normal = np.stack([sums @ (design * column[:, None]) for column in design.T], axis=1)
    inverse = np.linalg.inv(normal + 1e-6 * np.eye(design.shape[1]))
    moment = sums @ (design * residual_m[:, None])
    solution = np.einsum("nij,nj->ni", inverse, moment)
    freedom = links.degree - 1 - free.sum(axis=1)
    left_m2 = ratio(sums @ residual_m**2 - np.sum(solution * moment, axis=1), freedom, np.inf)
    stated_m2 = ratio(links.per_node(links.sigma_m**2), links.degree, 0.0)
    # A node's own scatter says little when it has few links, so the network's counts too.
    noise_m2 = np.maximum.reduce(
        [left_m2, stated_m2, links.usual_m**2 / np.maximum(freedom / 4, 1)]
    )
    limit_m = (_rare(len(free)) + 0.5) * np.sqrt(noise_m2 * inverse[:, 0, 0])
    return np.where(np.abs(solution[:, 0]) > np.maximum(limit_m, LEAST_MISFIT_M), solution[:, 0], 0)


def swapped_anchors(links: Residuals) -> list[tuple[int, int]]:
    """The pair whose exchange would mend the fit; several if symmetry makes them alike."""
    anchor = links.nodes.anchor
    excess_m = np.maximum(np.abs(links.residual_m) - 3 * links.sigma_m, 0)
    misfit_m = ratio(links.per_node(excess_m), links.degree, 0.0) * anchor
    if misfit_m.max() < 2 * LEAST_MISFIT_M:
        return []
    ranked = np.argsort(-misfit_m, kind="stable")
    suspects = np.sort(ranked[(anchor & (links.degree > 0))[ranked]][:SUSPECTS])
    pairs = list(combinations(suspects.tolist(), 2))
    free = ~links.nodes.known
    if len(links.range_m) > MAX_SWAP_LINKS:
        near = links.per_node(np.logical_or(*np.isin(links.ends, suspects))) > 0
        free &= near[:, None]
        links = links.select(np.logical_or(*near[links.ends]))
    used, ends = np.unique(links.ends, return_inverse=True)
    position_m = np.repeat(links.position_m[used, None], len(pairs) + 1, axis=1)
    for trial, pair in enumerate(np.searchsorted(used, pairs), 1):
        position_m[pair, trial] = position_m[pair[::-1], trial]
    residual_m = _relax(position_m, free[used], ends.reshape(2, -1), links.range_m)
    cost_m = residual_m[np.isin(links.ends, suspects).any(axis=0)].mean(axis=0)
    if not pairs or cost_m[1:].min() * SWAP_GAIN > cost_m[0] - LEAST_MISFIT_M:
        return []
    alike = cost_m[1:] < 1.5 * cost_m[1:].min() + 0.01
    return [pairs[trial] for trial in np.argsort(cost_m[1:]) if alike[trial]]


def _relax(position_m: Floats, free: Bools, ends: Ints, range_m: Floats) -> Floats:
    """The absolute residuals, once the links have pulled (N, trials, D) positions as springs."""
    links, shape = ends.shape[1], position_m.shape
    places = (np.tile(np.arange(links), 2), ends.ravel())
    difference = sparse.csr_array((np.repeat([1.0, -1.0], links), places), (links, shape[0]))
    share = free[:, None, :] / np.bincount(ends.ravel())[:, None, None]
    move_m = np.zeros(shape)
    for _ in range(SWAP_STEPS if links <= 4 * MAX_SWAP_LINKS else 1):
        apart_m = (difference @ position_m.reshape(shape[0], -1)).reshape(links, *shape[1:])
        distance_m = np.maximum(np.sqrt(np.einsum("ltd,ltd->lt", apart_m, apart_m)), 1e-9)
        residual_m: Floats = range_m[:, None] - distance_m
        pull_m = apart_m * (residual_m / distance_m)[:, :, None]
        # Momentum carries a correction across a network in far fewer steps.
        move_m = 0.8 * move_m + share * (difference.T @ pull_m.reshape(links, -1)).reshape(shape)
        position_m = position_m + move_m
    return np.abs(residual_m)


def _rare(tests: int) -> float:
    """Sigmas that Gaussian noise passes, in any of this many tests, once in thousands of runs."""
    return float(np.sqrt(2 * np.log(max(tests, 1) * 1000)))

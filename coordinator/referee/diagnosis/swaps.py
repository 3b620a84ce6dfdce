"""Find two anchors whose surveyed positions were exchanged."""

from itertools import combinations

import numpy as np
from scipy import sparse

from coordinator.referee.diagnosis.refits import (
    LEAST_MISS_M,
    MAX_LINKS,
    MAX_SUSPECTS,
    around_suspects,
)
from coordinator.referee.diagnosis.residuals import Residuals
from node.links.fit import LEAST_MISFIT_M
from node.links.statistics import ratio
from protocol.arrays import Bools, Floats, Ints

SWAP_GAIN = 3.0  # a swap must shrink the suspects' residuals this many times
DESCENT_STEPS = 60
MOMENTUM = 0.8  # it carries a correction across a network in far fewer steps


def swapped_anchors(links: Residuals) -> list[tuple[int, int]]:
    """The pair whose exchange would mend the fit; several if symmetry makes them alike."""
    pairs = list(combinations(_suspects(links).tolist(), 2))
    if not pairs:
        return []
    unswapped_m, swapped_m = _mean_residuals_m(links, pairs)
    if swapped_m.min() * SWAP_GAIN > unswapped_m - LEAST_MISFIT_M:
        return []
    alike = swapped_m < 1.5 * swapped_m.min() + 0.01
    return [pairs[trial] for trial in np.argsort(swapped_m) if alike[trial]]


def _suspects(links: Residuals) -> Ints:
    """The anchors that fit worst, or none if all fit well."""
    anchor = links.nodes.anchor
    # A swap distorts all of a small network, so only a large one's residuals tell its usual error.
    noise_m = links.sigma_m if len(links) > MAX_LINKS else links.noise_m
    excess_m = np.maximum(np.abs(links.residual_m) - 3 * noise_m, 0)
    misfit_m = ratio(links.per_node(excess_m), links.degree, 0.0) * anchor
    if misfit_m.max() < LEAST_MISS_M:
        return np.zeros(0, np.int64)
    ranked = np.argsort(-misfit_m, kind="stable")
    linked_anchor = anchor & (links.degree > 0)
    return np.sort(ranked[linked_anchor[ranked]][:MAX_SUSPECTS])


def _mean_residuals_m(links: Residuals, pairs: list[tuple[int, int]]) -> tuple[float, Floats]:
    """Of the suspects' links after a new fit: as surveyed, and with each of the pairs swapped."""
    suspects = np.unique(pairs)
    links, near = around_suspects(links, suspects)
    free = ~links.nodes.known & near[:, None]
    used, ends = np.unique(links.ends, return_inverse=True)
    position_m = np.repeat(links.position_m[used, None], len(pairs) + 1, axis=1)
    for trial, pair in enumerate(np.searchsorted(used, pairs), 1):
        position_m[pair, trial] = position_m[pair[::-1], trial]
    residual_m = _descend(position_m, free[used], ends.reshape(2, -1), links.range_m)
    mean_m = residual_m[np.isin(links.ends, suspects).any(axis=0)].mean(axis=0)
    return mean_m[0], mean_m[1:]


def _descend(position_m: Floats, free: Bools, ends: Ints, range_m: Floats) -> Floats:
    """Fit (N, trials, D) positions by gradient descent. Returns (L, trials) absolute residuals."""
    links, shape = ends.shape[1], position_m.shape
    entries = np.repeat([1.0, -1.0], links), (np.tile(np.arange(links), 2), ends.ravel())
    incidence = sparse.csr_array(entries, (links, shape[0]))
    step_size = free[:, None, :] / np.bincount(ends.ravel())[:, None, None]
    move_m = np.zeros(shape)
    for _ in range(DESCENT_STEPS if links <= 4 * MAX_LINKS else 1):
        apart_m = (incidence @ position_m.reshape(shape[0], -1)).reshape(links, *shape[1:])
        distance_m = np.maximum(np.sqrt(np.einsum("ltd,ltd->lt", apart_m, apart_m)), 1e-9)
        residual_m: Floats = range_m[:, None] - distance_m
        # −∇ ½ Σ residual² = Σ residual × direction, over each node's links
        by_link_m = apart_m * (residual_m / distance_m)[:, :, None]
        by_node_m = (incidence.T @ by_link_m.reshape(links, -1)).reshape(shape)
        move_m = MOMENTUM * move_m + step_size * by_node_m
        position_m = position_m + move_m
    return np.abs(residual_m)

"""Triangles and tetrahedra of mutually linked nodes, and their shapes from ranges alone."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations, islice

import numpy as np
from scipy import sparse

from node.plan import link_ends, pair_key
from protocol.arrays import Bools, Floats, Ints

MAX_SEEDS, MAX_TRIED_SEEDS = 12, 500  # nodes around which simplices are found, and sought
MAX_CORNERS = 14  # of a seed's neighbours
MAX_NEIGHBOURS = 64  # of a seed, among which witnesses are sought
MAX_WITNESSES = 6  # of a simplex
MAX_DELAY_CLIQUES = 200
LEAST_LENGTH_M = 1e-3


@dataclass(frozen=True)
class RangeGraph:
    """L links between N nodes. Lengths are level where both ends have a `height_m`."""

    pairs: Ints  # (L,) sorted values of `pair_key`
    range_m: Floats  # (L,)
    ranged: Floats  # (L,) 1 where the length was measured, and so holds the delay; 0 if surveyed
    height_m: Floats  # (N,)
    noise_m: float  # of the usual link
    delay_m: float = 0.0  # by which every range is long

    @cached_property
    def matrix_m(self) -> sparse.csr_array:
        first, second = link_ends(self.pairs)
        length_m, size = self.length_m(first, second), len(self.height_m)
        upper = sparse.csr_array((length_m, (first, second)), (size, size))
        return sparse.csr_array(upper + upper.T)

    def with_surveyed(self, ends: list[int], distance_m: float) -> "RangeGraph":
        """With a link of this length between two anchors, in place of any that was measured."""
        key = pair_key(np.array(ends[:1]), np.array(ends[1:]))
        pairs, first = np.unique(np.r_[key, self.pairs], return_index=True)
        range_m, ranged = np.r_[distance_m, self.range_m], np.r_[0.0, self.ranged]
        return replace(self, pairs=pairs, range_m=range_m[first], ranged=ranged[first])

    def neighbours(self, node: int) -> Ints:
        starts = self.matrix_m.indptr
        return np.sort(self.matrix_m.indices[starts[node] : starts[node + 1]]).astype(np.int64)

    def length_m(self, first: Ints, second: Ints) -> Floats:
        """NaN where there is no link, and 0 from a node to itself."""
        keys = pair_key(first, second)
        at = np.searchsorted(self.pairs, keys).clip(max=len(self.pairs) - 1)
        slant_m = (self.range_m[at] - self.delay_m * self.ranged[at]).clip(0)
        rise_m = np.nan_to_num(self.height_m[first] - self.height_m[second])
        level_m = np.sqrt(np.maximum(slant_m**2 - rise_m**2, LEAST_LENGTH_M**2))
        return np.where(first == second, 0.0, np.where(self.pairs[at] == keys, level_m, np.nan))

    def sides_m(self, nodes: Ints) -> Floats:
        """(..., K) nodes to the (..., K, K) lengths between them."""
        return self.length_m(nodes[..., :, None], nodes[..., None, :])


@dataclass(frozen=True)
class Simplices:
    """A witness is linked to every corner, so it has one range to spare that checks the others."""

    corners: Ints  # (S, axes + 1)
    witnesses: Ints  # (S, MAX_WITNESSES), and −1 where there are no more

    def __len__(self) -> int:
        return len(self.corners)

    def select(self, rows: Bools) -> "Simplices":
        return Simplices(self.corners[rows], self.witnesses[rows])

    def cliques(self) -> Ints:
        """(C, axes + 2): each simplex with each of its witnesses."""
        simplex, place = np.nonzero(self.witnesses >= 0)
        return np.column_stack([self.corners[simplex], self.witnesses[simplex, place]])


def find_simplices(graph: RangeGraph, fixed: list[int], candidates: Bools, axes: int) -> Simplices:
    """Those that begin with the `fixed` nodes. Their other corners are `candidates`, sorted."""
    starts = [fixed] if fixed else ([seed] for seed in _seeds(graph, candidates))
    around = (_around(graph, start, candidates, axes) for start in starts)
    found = list(islice(filter(len, around), MAX_SEEDS))
    corners = np.concatenate([np.zeros((0, axes + 1), int), *(it.corners for it in found)])
    witnesses = np.concatenate([np.zeros((0, MAX_WITNESSES), int), *(it.witnesses for it in found)])
    corners[:, len(fixed) :].sort(axis=1)
    corners, first = np.unique(corners, axis=0, return_index=True)
    return Simplices(corners, witnesses[first])


def _seeds(graph: RangeGraph, candidates: Bools) -> Iterable[int]:
    """The first well-connected nodes, then the best connected."""
    degree = np.diff(graph.matrix_m.indptr) * candidates
    early = np.flatnonzero(2 * degree >= max(degree.max(), 1))[: MAX_SEEDS // 2]
    best = np.argsort(-degree, kind="stable")[: min(MAX_TRIED_SEEDS, np.count_nonzero(degree))]
    return dict.fromkeys([*early.tolist(), *best.tolist()])


def _around(graph: RangeGraph, start: list[int], candidates: Bools, axes: int) -> Simplices:
    near = graph.neighbours(start[0])
    near = near[candidates[near] & ~np.isin(near, start)]
    near = near[np.isfinite(graph.length_m(np.array(start)[:, None], near)).all(axis=0)]
    early, rest = np.split(near, [MAX_CORNERS // 2])
    rest = rest[np.argsort(-graph.length_m(np.array(start[0]), rest), kind="stable")]
    # Long sides make a large simplex, but the longest are seldom linked to each other.
    far = evenly_spaced(rest[: max(len(rest) // 2, MAX_CORNERS // 2)], MAX_CORNERS // 2)
    others = combinations([*early, *far], axes + 1 - len(start))
    corners = np.array([[*start, *it] for it in others], np.int64).reshape(-1, axes + 1)
    corners = corners[np.isfinite(graph.sides_m(corners)).all(axis=(1, 2))]
    near = evenly_spaced(near, MAX_NEIGHBOURS)
    sees = (graph.length_m(corners[:, :, None], near) > 0).all(axis=1)
    witnesses = np.pad(np.where(sees, near, -1), ((0, 0), (0, MAX_WITNESSES)), constant_values=-1)
    return Simplices(corners, -np.sort(-witnesses, axis=1)[:, :MAX_WITNESSES])


def evenly_spaced(values: Ints, limit: int) -> Ints:
    """At most `limit` rows, from all over."""
    return values.take(np.linspace(0, len(values) - 1, min(limit, len(values)), dtype=int), axis=0)


def triangulate(sides_m: Floats) -> Floats:
    """(..., K, K) lengths to (..., K, K − 1) positions: the origin, one on +x, one with y > 0, …"""
    squares_m2 = sides_m**2
    # Gᵢⱼ = (d₀ᵢ² + d₀ⱼ² − dᵢⱼ²) / 2, and the positions are its Cholesky factor.
    gram_m2 = (squares_m2[..., :1, :] + squares_m2[..., :, :1] - squares_m2) / 2
    positions_m = np.zeros(sides_m.shape)[..., 1:]
    for axis in range(positions_m.shape[-1]):  # by hand, since noise can make G indefinite
        node = axis + 1
        left_m2 = gram_m2[..., node] - np.einsum(
            "...ki,...i->...k", positions_m, positions_m[..., node, :]
        )
        altitude_m = np.sqrt(np.maximum(left_m2[..., node], LEAST_LENGTH_M**2))
        positions_m[..., node:, axis] = left_m2[..., node:] / altitude_m[..., None]
        positions_m[..., node, axis] = altitude_m
    return positions_m


def altitudes_m(sides_m: Floats) -> Floats:
    """(S, K): how far each corner of (S, K, K) simplices stands off the others' line or plane."""
    turns = (np.roll(sides_m, -1 - corner, axis=(1, 2)) for corner in range(sides_m.shape[1]))
    return np.column_stack([triangulate(turned)[:, -1, -1] for turned in turns])


def square_altitude_bound_m2(sides_m: Floats, noise_m: float) -> Floats:
    """(S,): the least altitude squared, less three sigmas. Noise can make a flat simplex tall."""
    squares_m2 = altitudes_m(sides_m) ** 2
    variance_m4 = np.zeros(squares_m2.shape)
    for one, other in combinations(range(sides_m.shape[1]), 2):
        longer_m = sides_m.copy()
        longer_m[:, [one, other], [other, one]] += noise_m
        variance_m4 += (altitudes_m(longer_m) ** 2 - squares_m2) ** 2
    # A simplex whose sides cannot close has no altitude, and no derivative to carry its noise.
    closed = squares_m2.min(axis=1) > 2 * LEAST_LENGTH_M**2
    return np.where(closed, np.min(squares_m2 - 3 * np.sqrt(variance_m4), axis=1), -np.inf)


def stress_m(sides_m: Floats) -> Floats:
    """By how much (C, K, K) cliques miss lying in K − 2 dimensions, after classical scaling."""
    size = sides_m.shape[1]
    centring = np.eye(size) - 1 / size
    # B = −C D² C / 2, without its two least eigenvalues
    values_m2, vectors = np.linalg.eigh(-centring @ sides_m**2 @ centring / 2)
    positions_m = vectors[:, :, 2:] * np.sqrt(values_m2[:, None, 2:].clip(0))
    fitted_m = np.linalg.norm(positions_m[:, :, None] - positions_m[:, None], axis=-1)
    return np.asarray(np.sqrt(np.sum((fitted_m - sides_m) ** 2, axis=(1, 2)) / 2))

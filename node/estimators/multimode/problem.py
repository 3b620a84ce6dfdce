"""One node's least-squares problem: its prior, its links and its neighbours' beliefs."""

from collections.abc import Iterator
from dataclasses import dataclass, fields, replace
from functools import cached_property

import numpy as np

from node.estimators.multimode.algebra import precision, single
from node.estimators.multimode.modes import Modes
from node.estimators.multimode.tuning import TUNING
from protocol.arrays import Bools, Floats, Ints

MAX_LINKS = 128  # a node with more uses the best known
CHUNK_LINKS = 60_000  # over the candidates of a node: arrays of this size stay in the cache


@dataclass(frozen=True)
class Measurements:
    """E links, in the terms of `node.model.ranges`."""

    node: Ints
    value_m: Floats
    variance_m2: Floats  # infinite where the link is of no use
    outlier_share: Floats
    peers: Modes  # the neighbours' beliefs
    peer: Ints  # each link's row in them
    gains: Floats | None = None  # (2, E) of this end's bias and the other's, if there are biases

    @cached_property
    def peer_modes(self) -> Ints:
        """How many modes each link's neighbour has; 0 where the link is of no use."""
        return self.peers.count[self.peer] * np.isfinite(self.variance_m2)


@dataclass(frozen=True)
class Prior:
    """For N nodes. A part of the state that is not free stays at the mean."""

    modes: Modes
    errors: Floats  # (S, P, N) simulated errors of the mean
    free: Bools  # (P, N)


@dataclass(frozen=True)
class Problem:
    """Dense arrays for n nodes with up to L links each; for a search, the best known first.

    Padding has `valid` 0. The axis of length 1 broadcasts against a node's candidates. M is 1 if
    no neighbour has two modes. Links are in single precision, as positions are on the air.
    """

    link: Ints  # (L, 1, n) the row in the measurements
    valid: Floats  # (L, 1, n)
    located: Bools  # (L, 1, n) the neighbour has one mode
    variance_m2: Floats  # (L, 1, n)
    outlier_share: Floats  # (L, 1, n)
    gains: Floats  # (2, L, 1, n), or (0, …) without biases
    value_m: Floats  # (M, L, 1, n) less the neighbour's bias and `bias_m`
    peer_m: Floats  # (M, D, L, 1, n)
    peer_covariance: Floats  # (M, P, P, L, 1, n)
    bias_m: Floats  # (1, n) roughly this node's, which may be too large for single precision
    prior_mean: Floats  # (1 or 2, P, 1, n)
    prior_precision: Floats  # (1 or 2, P, P, 1, n)
    free: Floats  # (P, 1, n)

    @property
    def dimensions(self) -> int:
        return int(self.peer_m.shape[1])

    @property
    def biased(self) -> bool:
        return len(self.gains) > 0

    @cached_property
    def degree(self) -> Floats:
        return np.asarray(self.valid.sum(axis=0))

    def mean(self, values: Floats | Bools) -> Floats:
        """Over each node's links."""
        return np.asarray((values * self.valid).sum(axis=0) / self.degree)

    def first(self, links: int) -> "Problem":
        names = [field.name for field in fields(self)]
        cut = names[: names.index("bias_m")]
        return replace(self, **{name: getattr(self, name)[..., :links, :, :] for name in cut})


class Problems:
    """Cuts a batch into the problems of nodes of like degree."""

    def __init__(self, links: Measurements, prior: Prior, chosen: Bools, dimensions: int) -> None:
        self._links, self._prior, self._axes = links, prior, dimensions
        self._covariance = single(links.peers.covariance)
        used = np.flatnonzero(chosen[links.node] & (links.peer_modes > 0))
        node, ambiguous = links.node[used], links.peer_modes[used] > 1
        # A node with plenty of located neighbours has no need of the ambiguous ones.
        located = np.bincount(node[~ambiguous], minlength=len(chosen))
        self._few_located = located < 2 * TUNING.spare_links + dimensions
        self._used = used[~ambiguous | self._few_located.take(node)]
        self._node = links.node.take(self._used)
        self._degree = np.bincount(self._node, minlength=len(chosen))

    def of(self, chosen: Bools, candidates: int = 1) -> Iterator[tuple[Ints, Ints]]:
        """Chunks of the chosen nodes with a link: rows, and (L, 1, n) links, ~link as padding."""
        if not chosen.any():
            return
        used = self._used[chosen.take(self._node)]
        degree = self._degree * chosen
        if candidates > 1 or degree.max() > MAX_LINKS:
            used = self._best_first(used, (degree > MAX_LINKS) | (candidates > 1))
        first, degree = np.cumsum(degree) - degree, np.minimum(degree, MAX_LINKS)
        rows = np.flatnonzero(degree)
        rows = rows[np.lexsort((-degree[rows], self._few_located[rows]))]
        while len(rows):
            chunk, rows = np.split(rows, [CHUNK_LINKS // (degree[rows[0]] * candidates) + 1])
            # numpy adds in another order along a last axis of length 1, which would change bits.
            chunk = chunk.repeat(2) if len(chunk) == 1 else chunk
            slot = np.arange(degree[chunk].max())[:, None, None]
            link = used[first[chunk] + np.minimum(slot, degree[chunk] - 1)]
            yield chunk, np.where(slot < degree[chunk], link, ~link)

    def build(self, rows: Ints, padded: Ints) -> Problem:
        links, own, axes = self._links, self._prior.modes.take(rows), self._axes
        link = np.maximum(padded, ~padded)
        peer = links.peer[link]
        count, own_modes = links.peers.count[peer], own.count.max()
        mean = links.peers.mean[: count.max()].take(peer, -1)
        value_m = np.broadcast_to(links.value_m[link], mean[:, 0].shape)
        gains, bias_m = np.zeros((0, *link.shape)), np.zeros((1, len(rows)))
        if links.gains is not None:
            gains = links.gains[:, link]
            value_m = value_m - gains[1] * mean[:, -1]
            gain = gains[0] * (padded >= 0)
            bias_m = (gain * value_m[0]).sum(axis=0) / np.maximum((gain**2).sum(axis=0), 1e-9)
            value_m = value_m - gains[0] * bias_m
        return Problem(
            link,
            single(padded >= 0),
            (padded >= 0) & (count == 1),
            single(links.variance_m2[link]),
            single(links.outlier_share[link]),
            single(gains),
            single(value_m),
            single(mean[:, :axes]),
            self._covariance[: len(mean)].take(peer, -1),
            bias_m,
            own.mean[:own_modes, :, None],
            np.array([precision(each) for each in own.covariance[:own_modes]])[:, :, :, None],
            self._prior.free[:, None, rows].astype(float),
        )

    def _best_first(self, used: Ints, sorting: Bools) -> Ints:
        """Neighbours with one mode, then those with two; each by variance."""
        links, node = self._links, self._links.node[used]
        variance_m2 = links.variance_m2[used] + links.peers.width_m2(self._axes)[links.peer[used]]
        # One integer key sorts faster than three; the bits of a positive float32 keep its order.
        rank = (links.peer_modes[used] << 31) + single(variance_m2).view(np.int32)
        return used[np.argsort((node << 33) + rank * sorting[node], kind="stable")]

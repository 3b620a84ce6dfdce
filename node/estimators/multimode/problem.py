"""One node's least-squares problem: its prior, its links and its neighbours' beliefs."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from node.estimators.multimode.algebra import float32, precision
from node.estimators.multimode.modes import Modes
from node.estimators.multimode.priors import Prior
from node.estimators.multimode.tuning import TUNING
from protocol.arrays import Bools, Floats, Ints

MAX_LINKS = 128  # a node with more uses the best known
CHUNK_LINKS = 60_000  # times the candidates of a node: arrays of this size stay in the cache
THREADED_NODES = 2000  # a batch of this size works on several chunks at once
THREADS = 2  # more only wait for the interpreter's lock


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
class Problem:
    """Dense arrays for n nodes with up to L links each; for a search, the best known first.

    The axis of length 1 broadcasts against a node's candidates. M is 1 if no neighbour has two
    modes. Links are in single precision, as positions are on the air.
    """

    link: Ints  # (L, 1, n) the row in the measurements
    valid: Floats  # (L, 1, n) 0 for the padding of a node with fewer links
    peer_located: Bools  # (L, 1, n) the neighbour has one mode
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
    def peer_modes(self) -> int:
        """M."""
        return len(self.peer_m)

    @property
    def biased(self) -> bool:
        return len(self.gains) > 0

    @cached_property
    def degree(self) -> Floats:
        return np.asarray(self.valid.sum(axis=0))

    def mean(self, values: Floats | Bools) -> Floats:
        """Over each node's links."""
        return np.asarray((values * self.valid).sum(axis=0) / self.degree)

    def first_links(self, count: int) -> "Problem":
        return replace(
            self,
            link=self.link[:count],
            valid=self.valid[:count],
            peer_located=self.peer_located[:count],
            variance_m2=self.variance_m2[:count],
            outlier_share=self.outlier_share[:count],
            gains=self.gains[:, :count],
            value_m=self.value_m[:, :count],
            peer_m=self.peer_m[:, :, :count],
            peer_covariance=self.peer_covariance[:, :, :, :count],
        )


class _Chunk(NamedTuple):
    rows: Ints  # (n,) nodes of the batch
    link: Ints  # (L, 1, n) their links; the padding repeats a node's last
    valid: Bools  # (L, 1, n)


class Problems:
    """Cuts a batch into the problems of nodes of like degree."""

    def __init__(self, links: Measurements, prior: Prior, chosen: Bools, dimensions: int) -> None:
        self._links, self._prior, self._axes = links, prior, dimensions
        self._peer_covariance = float32(links.peers.covariance)
        used = np.flatnonzero(chosen[links.node] & (links.peer_modes > 0))
        node, ambiguous = links.node[used], links.peer_modes[used] > 1
        # A node with plenty of located neighbours has no need of the ambiguous ones.
        located = np.bincount(node[~ambiguous], minlength=len(chosen))
        self._few_located = located < 2 * TUNING.spare_links + dimensions
        self._used = used[~ambiguous | self._few_located.take(node)]
        self._node = links.node.take(self._used)
        self._degree = np.bincount(self._node, minlength=len(chosen))

    def for_each(
        self, chosen: Bools, work: Callable[[Ints, Problem], None], candidates: int = 1
    ) -> None:
        """Call `work` with the rows and the problem of each chunk of chosen nodes with a link."""
        if not chosen.any():
            return

        def work_on(chunk: _Chunk) -> None:
            work(chunk.rows, self._build(chunk))

        chunks = self._chunks(chosen, candidates)
        if len(chosen) < THREADED_NODES:
            for chunk in chunks:
                work_on(chunk)
            return
        from concurrent.futures import ThreadPoolExecutor  # a node process has no use for it

        with ThreadPoolExecutor(THREADS) as pool:  # chunks have no node in common
            list(pool.map(work_on, chunks))

    def _chunks(self, chosen: Bools, candidates: int) -> Iterator[_Chunk]:
        used = self._used[chosen.take(self._node)]
        degree = self._degree * chosen
        first = np.cumsum(degree) - degree  # where each node's links begin in `used`
        if candidates > 1 or degree.max() > MAX_LINKS:
            used = self._best_first(used, (degree > MAX_LINKS) | (candidates > 1))
        degree = np.minimum(degree, MAX_LINKS)
        left = np.flatnonzero(degree)
        left = left[np.lexsort((-degree[left], self._few_located[left]))]
        while len(left):
            rows, left = np.split(left, [CHUNK_LINKS // (degree[left[0]] * candidates) + 1])
            if len(rows) == 1:
                # numpy adds in another order along a last axis of length 1, which changes bits.
                rows = rows.repeat(2)
            slot = np.arange(degree[rows].max())[:, None, None]
            link = used[first[rows] + np.minimum(slot, degree[rows] - 1)]
            yield _Chunk(rows, link, slot < degree[rows])

    def _best_first(self, used: Ints, sorting: Bools) -> Ints:
        """The `sorting` nodes' neighbours with one mode, then those with two; each by variance."""
        links, node = self._links, self._links.node[used]
        variance_m2 = links.variance_m2[used] + links.peers.width_m2(self._axes)[links.peer[used]]
        # One integer key sorts faster than three; the bits of a positive float32 keep its order.
        rank = (links.peer_modes[used] << 31) + float32(variance_m2).view(np.int32)
        return used[np.argsort((node << 33) + rank * sorting[node], kind="stable")]

    def _build(self, chunk: _Chunk) -> Problem:
        rows, link, valid = chunk
        links = self._links
        peer = links.peer[link]
        peer_modes = links.peers.count[peer]
        peer_mean = links.peers.mean[: peer_modes.max()].take(peer, -1)
        value_m = np.broadcast_to(links.value_m[link], peer_mean[:, 0].shape)
        gains, bias_m = np.zeros((0, *link.shape)), np.zeros((1, len(rows)))
        if links.gains is not None:
            gains = links.gains[:, link]
            value_m = value_m - gains[1] * peer_mean[:, -1]
            # The least-squares bias if all distances were 0 leaves values of about their size.
            gain = gains[0] * valid
            bias_m = (gain * value_m[0]).sum(axis=0) / np.maximum((gain**2).sum(axis=0), 1e-9)
            value_m = value_m - gains[0] * bias_m
        prior = self._prior.modes.take(rows)
        prior_modes = prior.count.max()
        prior_precision = np.array([precision(each) for each in prior.covariance[:prior_modes]])
        return Problem(
            link=link,
            valid=float32(valid),
            peer_located=valid & (peer_modes == 1),
            variance_m2=float32(links.variance_m2[link]),
            outlier_share=float32(links.outlier_share[link]),
            gains=float32(gains),
            value_m=float32(value_m),
            peer_m=float32(peer_mean[:, : self._axes]),
            peer_covariance=self._peer_covariance[: len(peer_mean)].take(peer, -1),
            bias_m=bias_m,
            prior_mean=prior.mean[:prior_modes, :, None],
            prior_precision=prior_precision[:, :, :, None],
            free=self._prior.free[:, None, rows].astype(float),
        )

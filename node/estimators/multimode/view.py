"""What a node sees of its neighbourhood, as dense arrays: the input of search and refinement."""

from collections.abc import Iterator
from dataclasses import dataclass, fields, replace
from functools import cached_property

import numpy as np

from node.estimators.multimode.algebra import precision
from node.estimators.multimode.modes import Modes, Peers
from protocol.arrays import Bools, Floats, Ints

KNEE = 2.5  # in sigmas: where the loss of a link turns from quadratic to logarithmic
MAX_LINKS = 128  # a node with more uses the best known
CHUNK_LINKS = 40_000  # over the candidates of a node: arrays of this size stay in the cache


@dataclass(frozen=True)
class Evidence:
    """For E links: value = distance + gain × own bias + peer_gain × the peer's bias + noise."""

    node: Ints
    value_m: Floats
    variance_m2: Floats  # infinite where the link is of no use
    gain: Floats
    peer_gain: Floats
    peers: Peers
    long_knee: Floats  # takes the place of KNEE where the link reads long

    @classmethod
    def of_ranges(
        cls, node: Ints, range_m: Floats, variance_m2: Floats, peers: Modes | Peers
    ) -> "Evidence":
        if isinstance(peers, Modes):
            peers = Peers(peers, np.arange(len(node)))
        zero = np.zeros(len(node))
        return cls(node, range_m, variance_m2, zero, zero, peers, zero + KNEE)

    @cached_property
    def usable(self) -> Bools:
        return np.isfinite(self.variance_m2) & (self.peers.count > 0)


@dataclass(frozen=True)
class Prior:
    """For N nodes. A coordinate that is not free stays at the prior's mean."""

    position: Modes  # of the D coordinates alone
    bias_m: Floats
    bias_variance_m2: Floats
    free: Bools  # (P, N)


@dataclass(frozen=True)
class View:
    """For n nodes and up to L links each; for a search, the best known first.

    Padding has `valid` 0. The axis of length 1 broadcasts against a node's candidates. M is 1 if
    no peer has two modes.
    """

    valid: Floats  # (L, 1, n)
    variance_m2: Floats  # (L, 1, n)
    long_knee: Floats  # (L, 1, n)
    gain: Floats  # (L, 1, n)
    peer_gain: Floats  # (L, 1, n)
    value_m: Floats  # (M, L, 1, n) less the peer's bias
    peer_m: Floats  # (M, D, L, 1, n)
    peer_covariance: Floats  # (M, P, P, L, 1, n)
    blur_m2: Floats  # (M, L, 1, n) the peer's variance along a link of unknown direction
    prior_m: Floats  # (1 or 2, D, 1, n)
    prior_precision: Floats  # (1 or 2, D, D, 1, n)
    prior_bias_m: Floats  # (1, n)
    prior_bias_variance_m2: Floats  # (1, n)
    free: Floats  # (P, 1, n)

    @property
    def dimensions(self) -> int:
        return int(self.peer_m.shape[1])

    @property
    def biased(self) -> bool:
        return len(self.free) > self.dimensions

    def best(self, links: int) -> "View":
        names = [field.name for field in fields(self)]
        cut = names[: names.index("prior_m")]
        return replace(self, **{name: getattr(self, name)[..., :links, :, :] for name in cut})


def views(
    evidence: Evidence, prior: Prior, chosen: Bools, candidates: int = 1
) -> Iterator[tuple[Ints, View]]:
    """The chosen nodes' rows and views, in chunks of about equal degree."""
    if not chosen.any():
        return
    links = np.flatnonzero(chosen[evidence.node] & evidence.usable)
    degree = np.bincount(evidence.node[links], minlength=len(chosen))
    if candidates > 1 or degree.max() > MAX_LINKS:  # else the order of the links does not matter
        links = _best_first(evidence, links, prior.position.mean.shape[1])
    first, degree = np.cumsum(degree) - degree, np.minimum(degree, MAX_LINKS)
    rows = np.flatnonzero(degree)
    rows = rows[np.argsort(-degree[rows], kind="stable")]
    while len(rows):
        width = degree[rows[0]]
        chunk, rows = np.split(rows, [CHUNK_LINKS // (width * candidates) + 1])
        slot = np.arange(width)[:, None, None]
        index = links[first[chunk] + np.minimum(slot, degree[chunk] - 1)]
        yield chunk, _view(evidence, prior, chunk, index, slot < degree[chunk])


def _best_first(evidence: Evidence, links: Ints, dimensions: int) -> Ints:
    peers = evidence.peers
    width_m2 = np.einsum("ii...->...", peers.table.covariance[0, :dimensions, :dimensions])
    doubt_m2 = evidence.variance_m2[links] * peers.count[links] + width_m2[peers.row[links]]
    # One integer key sorts faster than two; the bits of a positive float32 keep its order.
    rank = doubt_m2.astype(np.float32).view(np.int32)
    return links[np.argsort((evidence.node[links] << 32) + rank, kind="stable")]


def _view(evidence: Evidence, prior: Prior, rows: Ints, index: Ints, valid: Bools) -> View:
    dimensions, table = prior.position.mean.shape[1], evidence.peers.table
    peer = evidence.peers.row[index]
    modes = int(table.count[peer].max())
    mean, covariance = table.mean[:modes].take(peer, -1), table.covariance[:modes].take(peer, -1)
    peer_gain = evidence.peer_gain[index]
    value_m = np.broadcast_to(evidence.value_m[index], (modes, *index.shape))
    blur_m2 = np.einsum("mii...->m...", covariance[:, :dimensions, :dimensions]) / 2
    if mean.shape[1] > dimensions:
        value_m = value_m - peer_gain * mean[:, -1]
        blur_m2 = blur_m2 + peer_gain**2 * covariance[:, -1, -1]
    own = prior.position.take(rows)
    own_modes = int(own.count.max())
    return View(
        valid.astype(float),
        evidence.variance_m2[index],
        evidence.long_knee[index],
        evidence.gain[index],
        peer_gain,
        value_m,
        mean[:, :dimensions],
        covariance,
        blur_m2,
        own.mean[:own_modes, :, None],
        np.array([precision(each) for each in own.covariance[:own_modes]])[:, :, :, None],
        prior.bias_m[None, rows],
        prior.bias_variance_m2[None, rows],
        prior.free[:, None, rows].astype(float),
    )

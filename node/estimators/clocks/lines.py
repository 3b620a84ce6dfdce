"""A clock's error as a Gaussian straight line, and the algebra of message passing on such lines.

    local − reference = offset + slope × (local − at),    slope = skew / (1 + skew)

This is linear in the Sync paper's θ' = (1/α, β/α), so nothing is approximated. Each line is kept at
the instant where its offset and slope are uncorrelated. That replaces the paper's 2 × 2 matrices,
which lose all their digits when clocks are seconds apart and packets microseconds.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from node.links.fit import LinkFit
from protocol.arrays import Bools, Floats, Ints

# Variances that stand for 0 and for infinity, so that the algebra needs no special cases.
EXACT, UNKNOWN = 1e-60, 1e60
MAX_SLOPE = 0.5  # no oscillator is this far off; a link that says so saw a clock being stepped


@dataclass(frozen=True)
class Lines:
    """One line for each node, or for each link."""

    at_s: Floats  # on the local clock
    offset_s: Floats
    slope: Floats
    offset_variance_s2: Floats
    slope_variance: Floats

    @classmethod
    def flat(
        cls, count: int, offset_variance_s2: float = UNKNOWN, slope_variance: float = UNKNOWN
    ) -> "Lines":
        values = (0.0, 0.0, 0.0, offset_variance_s2, slope_variance)
        return cls(*(np.full(count, value) for value in values))

    def __getitem__(self, rows: Any) -> "Lines":
        return Lines(*(values[rows] for values in vars(self).values()))

    def where(self, chosen: Bools, otherwise: "Lines") -> "Lines":
        pairs = zip(vars(self).values(), vars(otherwise).values(), strict=True)
        return Lines(*(np.where(chosen, own, other) for own, other in pairs))

    def offset_at(self, local_s: Floats) -> Floats:
        return self.offset_s + self.slope * (local_s - self.at_s)

    @property
    def start_offset_s(self) -> Floats:
        """The offset at reference time 0, which is also what the clock then shows."""
        return (self.offset_s - self.slope * self.at_s) / (1 - self.slope)

    @property
    def has_offset(self) -> Bools:
        return self.offset_variance_s2 < UNKNOWN * 1e-30

    @property
    def has_slope(self) -> Bools:
        return self.slope_variance < UNKNOWN * 1e-30

    def times(self, other: "Lines") -> "Lines":
        """The product of two Gaussians, Sync (33): a weighted regression through both pivots."""
        apart_s, rise_s = other.at_s - self.at_s, other.offset_s - self.offset_s
        both_s2 = self.offset_variance_s2 + other.offset_variance_s2
        own, others = other.offset_variance_s2 / both_s2, self.offset_variance_s2 / both_s2
        precision = 1 / self.slope_variance + 1 / other.slope_variance + apart_s**2 / both_s2
        information = self.slope / self.slope_variance + other.slope / other.slope_variance
        return Lines(
            own * self.at_s + others * other.at_s,
            own * self.offset_s + others * other.offset_s,
            (information + apart_s * rise_s / both_s2) / precision,
            own * self.offset_variance_s2,
            1 / precision,
        )

    def plus(self, peer: "Lines") -> "Lines":
        """What a link's relation (self) and the peer's clock say of this end's: Sync (16)."""
        # own(c) = relation(c) + peer(c − relation(c)). The two variances add at every instant.
        scale = 1 - self.slope
        peer_s = self.at_s - self.offset_s
        apart_s, peer_variance = (peer.at_s - peer_s) / scale, peer.slope_variance * scale**2
        slope_variance = self.slope_variance + peer_variance
        share = peer_variance / slope_variance
        slope = self.slope + scale * peer.slope
        lever_s2 = share * self.slope_variance * apart_s**2
        return Lines(
            self.at_s + share * apart_s,
            self.offset_s + peer.offset_at(peer_s) + slope * share * apart_s,
            slope,
            self.offset_variance_s2 + peer.offset_variance_s2 + lever_s2,
            slope_variance,
        )


def relations(fit: LinkFit) -> Lines:
    """This end's clock minus the peer's: the likelihood of Sync (6), with the delay eliminated."""
    variances = np.clip([fit.offset_variance_s2, fit.rate_variance], EXACT, UNKNOWN)
    measured = Lines(fit.at_s, fit.offset_s, fit.rate, *variances)
    return measured.where(np.abs(fit.rate) < MAX_SLOPE, Lines.flat(len(fit.rate)))


def product(messages: Lines, node: Ints, nodes: int) -> Lines:
    """For each node, the product of its links' messages. `node` is sorted."""
    if not len(node):
        return Lines.flat(nodes)
    last = np.searchsorted(node, np.arange(nodes), "right") - 1
    return _running(messages, node)[last].where(node[last] == np.arange(nodes), Lines.flat(nodes))


def product_of_others(messages: Lines, node: Ints) -> Lines:
    """For each link, the product over its node's other links.

    Dividing the link out of the whole product would leave only rounding where it dominates.
    """
    return _before(messages, node).times(_before(messages[::-1], node[::-1])[::-1])


def _before(messages: Lines, node: Ints) -> Lines:
    earlier, same = _earlier(node, 1)
    return _running(messages, node)[earlier].where(same, Lines.flat(len(node)))


def _running(messages: Lines, node: Ints) -> Lines:
    """Running products along each node's links, by doubling. The batch's size changes no bit."""
    for power in range(len(node).bit_length()):
        earlier, same = _earlier(node, 2**power)
        if not same.any():
            break
        messages = messages[earlier].times(messages).where(same, messages)
    return messages


def _earlier(node: Ints, places: int) -> tuple[Ints, Bools]:
    index = np.arange(len(node)) - places
    earlier = np.maximum(index, 0)
    return earlier, (index >= 0) & (node[earlier] == node)

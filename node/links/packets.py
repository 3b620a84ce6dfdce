"""Packets as points (time, lag), and the two parallel lines that a link's points lie on."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from node.links.statistics import LEAST_SHARE, ratio, total, variance_factor
from protocol.arrays import Bools, Floats, Ints, Records
from protocol.instants import PS_PER_S


@dataclass(frozen=True)
class Noise:
    """Of one packet: as stated, or a guess that a link's own rows soon outweigh."""

    sigma_s: float
    known: bool

    @property
    def least_s(self) -> float:
        """The least sigma that a test for outliers assumes."""
        return self.sigma_s * (1.0 if self.known else LEAST_SHARE)

    def variance_s2(self, squares_s2: Floats, freedom: Floats) -> Floats:
        return self.sigma_s**2 * variance_factor(squares_s2 / self.sigma_s**2, freedom, self.known)


@dataclass(frozen=True)
class Packets:
    """The packets of E links, each seen from one end.

    A packet's lag is this end's stamp minus the peer's:

        lag = the difference of the clocks + sign × delay + noise

    A way is one direction of a link. Arrays of shape (2, E) are (inward, outward).
    """

    links: int  # E
    link: Ints
    sign: Ints  # +1 if this end received the packet, −1 if it sent it
    own_ps: Ints
    peer_ps: Ints

    @classmethod
    def of(cls, links: int, heard: Records, told: Records) -> "Packets":
        return cls(
            links,
            np.concatenate([heard["link"], told["link"]], dtype=np.int64),
            np.repeat([1, -1], [len(heard), len(told)]),
            np.concatenate([heard["rx_ps"], told["tx_ps"]]),
            np.concatenate([heard["tx_ps"], told["rx_ps"]]),
        )

    def __getitem__(self, rows: Ints | Bools) -> "Packets":
        fields = (self.link, self.sign, self.own_ps, self.peer_ps)
        return Packets(self.links, *(field[rows] for field in fields))

    @cached_property
    def lag_s(self) -> Floats:
        return (self.own_ps - self.peer_ps) / PS_PER_S

    @cached_property
    def time_s(self) -> Floats:
        """On the mean of the two clocks, which is the same at both ends."""
        return (self.own_ps + self.peer_ps) / (2 * PS_PER_S)

    @cached_property
    def way(self) -> Ints:
        """2 × link for a packet that came in, and one more for a packet that went out."""
        return 2 * self.link + (self.sign < 0)

    @cached_property
    def count(self) -> Ints:
        return np.bincount(self.link, minlength=self.links)

    @cached_property
    def follows(self) -> Bools:
        """For each row but the first, whether the row before it is of the same link."""
        same: Bools = self.link[1:] == self.link[:-1]
        return same

    @cached_property
    def turns(self) -> Ints:
        """The rows whose successor went the other way on the same link."""
        return np.flatnonzero(self.follows & (self.sign[1:] != self.sign[:-1]))

    @cached_property
    def count_by_way(self) -> Floats:
        """(2, E)."""
        return np.bincount(self.way, minlength=2 * self.links).reshape(-1, 2).T.astype(np.float64)

    def sum_by_link(self, values: Floats | Bools) -> Floats:
        return total(self.links, self.link, values)

    def sum_by_way(self, values: Floats) -> Floats:
        """(2, E)."""
        return total(2 * self.links, self.way, values).reshape(-1, 2).T

    def mean_by_way(self, values: Floats) -> Floats:
        """(2, E); 0 for a way without packets."""
        return ratio(self.sum_by_way(values), self.count_by_way, 0.0)

    def per_packet(self, by_way: Floats) -> Floats:
        """For each packet, the value that a (2, E) array has for its way."""
        return by_way.T.ravel()[self.way]


class Lines:
    """Least squares with one slope for each link. Arrays of shape (2, E) are (inward, outward)."""

    def __init__(self, packets: Packets, skewed: bool) -> None:
        self.count = packets.count_by_way
        self.at_s = packets.mean_by_way(packets.time_s)
        self.lag_s = packets.mean_by_way(packets.lag_s)
        self.both = (self.count[0] > 0) & (self.count[1] > 0)

        def summed(values: Floats) -> Floats:
            """Each way first, so that both ends add in the same order."""
            inward, outward = packets.sum_by_way(values)
            both: Floats = inward + outward
            return both

        # slope = Σ t × lag / Σ t², with t and lag counted from the means of their way.
        time_s = packets.time_s - packets.per_packet(self.at_s)
        lag_s = packets.lag_s - packets.per_packet(self.lag_s)
        self.spread_s2 = summed(time_s**2) * skewed  # 0: there is no slope
        self.slope = ratio(summed(time_s * lag_s), self.spread_s2, 0.0)
        self.residual_s = lag_s - self.slope[packets.link] * time_s
        self.squares_s2 = summed(self.residual_s**2)
        self.freedom = np.maximum(self.count - 1, 0).sum(axis=0) - (self.spread_s2 > 0)

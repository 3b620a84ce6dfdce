"""Minimum-delay filtering: where packets wait in queues, delay has a floor and one long tail."""

import numpy as np

from node.links.packets import Noise, Packets
from node.links.screening import LEAST_STEP_S, MAX_SLOPE, screen, since_last
from node.links.statistics import median, rank_within, ratio
from protocol.arrays import Bools, Floats, Ints

KEPT_SHARE = 0.25  # of each direction's packets, the quickest
LEAST_KEPT = 2  # in each direction, so that there is a slope
MAX_WAIT_RATIO = 4.0  # to the kept packets' median wait
BISECTIONS = 28  # to a slope within 0.0002 ppm
ACAUSAL_S = 1e-4  # a round trip that is negative by more than this proves a wrong stamp or a step
EDGE_PACKETS = 4  # the quickest few of a direction show how sharp its floor is
# An exponential delay is likelier than a Gaussian one where its mean wait is under this many
# standard deviations: √(2π / e).
LONG_TAIL_SIGMAS = 1.52
LEAST_EDGE_SHARE = 0.05  # of the other direction's: a few packets may agree by chance
MAX_SCATTER_RATIO = 2.0  # of the two directions, on a link that counts as symmetric


class Floors:
    """Two parallel lines under a link's packets, as close to them in sum as can be.

    Arrays of shape (2, E) are (inward, outward).
    """

    def __init__(self, packets: Packets, skewed: bool) -> None:
        links, link, way = packets.links, packets.link, packets.way
        self._packets = packets
        self.count = packets.count_by_way
        self.both: Bools = (self.count[0] > 0) & (self.count[1] > 0)
        self.at_s = ratio(packets.sum_by_link(packets.time_s), self.count.sum(axis=0), 0.0)
        time_s = packets.time_s - self.at_s[link]
        centred_s = time_s - packets.per_packet(packets.mean_by_way(time_s))
        self.time_variance_s2 = packets.mean_by_way(centred_s**2) * skewed  # 0: there is no slope

        weight = np.ones(len(way))
        for _ in range(1 + skewed):  # the second time, the direction with the sharper floor rules
            self.slope = _slope(packets, time_s, weight * centred_s) if skewed else np.zeros(links)
            flight_s = packets.sign * (packets.lag_s - self.slope[link] * time_s)
            floor_s = _least(2 * links, way, flight_s)
            self.wait_s = flight_s - floor_s[way]
            edge_s = self.edge_s()
            weight = 1 / packets.per_packet(edge_s + LEAST_EDGE_SHARE * edge_s.max(axis=0) + 1e-12)

        # At `at_s`, a floor is the delay plus the clocks' difference inward, and minus it outward.
        inward_s, outward_s = floor_s.reshape(-1, 2).T
        self.difference_s = (inward_s - outward_s) / np.where(self.both, 2, 1)
        self.round_trip_s = (inward_s + outward_s) * self.both
        turns = packets.turns
        self.quickest_exchange_s = _least(links, link[turns], flight_s[turns] + flight_s[turns + 1])

    def edge_s(self) -> Floats:
        """(2, E): how far each floor may lie from the true one, by the gaps just above it."""
        used = np.minimum(self.count - 1, EDGE_PACKETS)
        rank, last = self._rank(), self._packets.per_packet(used)
        quickest_s = ratio(self._packets.sum_by_way(self.wait_s * (rank < last)), used, 0.0)
        return self._packets.sum_by_way(self.wait_s * (rank == last)) - quickest_s

    def quickest(self) -> Packets:
        """The least delayed share of each direction, without any that waited far longer."""
        packets, way = self._packets, self._packets.way
        kept_count = np.maximum(KEPT_SHARE * self.count, LEAST_KEPT)
        kept = self._rank() < packets.per_packet(kept_count)
        usual_s = median(2 * packets.links, way[kept], self.wait_s[kept])
        return packets[kept & (self.wait_s <= MAX_WAIT_RATIO * usual_s[way] + 1e-9)]

    def asymmetric(self) -> Bools:
        """The links whose mean delays would differ by direction, or be ruled by a few packets."""
        mean_s = self._packets.mean_by_way(self.wait_s)
        variance_s2 = self._packets.mean_by_way(self.wait_s**2) - mean_s**2
        scatter_s = np.sqrt(np.maximum(variance_s2, 0))
        long_tail = (mean_s < LONG_TAIL_SIGMAS * scatter_s).any(axis=0)
        unequal = scatter_s.max(axis=0) > MAX_SCATTER_RATIO * scatter_s.min(axis=0)
        asymmetric: Bools = (long_tail | unequal) & (mean_s.max(axis=0) > LEAST_STEP_S)
        return asymmetric

    def _rank(self) -> Ints:
        """Each packet's place in its direction, by its wait."""
        way = self._packets.way
        order = np.lexsort((self.wait_s, way))
        rank = np.empty(len(way), np.int64)
        rank[order] = rank_within(way[order])
        return rank


def fit_floors(packets: Packets, skewed: bool, noise: Noise) -> Floors:
    """`packets` are in order. Only those since a link's last clock step are used.

    A burst of traffic looks like a step too, but cannot make the round trip negative.
    """
    step_s = screen(packets, skewed, noise).step_s
    causal = _causal(packets)
    floors = Floors(packets[causal], skewed)
    round_trip_s = floors.round_trip_s[packets.link]
    steps = (round_trip_s < -ACAUSAL_S) & (step_s > -round_trip_s / 2)
    if steps.any():
        return Floors(packets[causal & since_last(packets, steps)], skewed)
    return floors


def _causal(packets: Packets) -> Bools:
    """All but the packets of exchanges with a negative round trip, which would lower the floor."""
    turns, flight_s = packets.turns, packets.sign * packets.lag_s
    drift_s = MAX_SLOPE * np.abs(packets.time_s[turns + 1] - packets.time_s[turns])
    acausal = turns[flight_s[turns] + flight_s[turns + 1] < -ACAUSAL_S - drift_s]
    causal = np.ones(len(flight_s), bool)
    causal[acausal] = causal[acausal + 1] = False
    # If most are so, the radios' delays are set too high, and no single stamp is wrong.
    mostly_acausal = 2 * packets.sum_by_link(causal) < packets.count
    return causal | mostly_acausal[packets.link]


def _slope(packets: Packets, time_s: Floats, centred_s: Floats) -> Floats:
    """The sum of the waits is convex in the slope, so bisect on its derivative."""
    links, link, way, sign = packets.links, packets.link, packets.way, packets.sign
    gradient_s = sign * centred_s * np.bincount(way)[way]
    slope = np.zeros(links)
    for halving in range(1, BISECTIONS + 1):
        flight_s = sign * (packets.lag_s - slope[link] * time_s)
        lowest = flight_s == _least(2 * links, way, flight_s)[way]
        slope -= np.sign(packets.sum_by_link(lowest * gradient_s)) * MAX_SLOPE / 2**halving
    return slope


def _least(groups: int, group: Ints, values: Floats) -> Floats:
    """0 for a group without values."""
    least = np.full(groups, np.inf)
    np.minimum.at(least, group, values)
    return np.where(np.isfinite(least), least, 0.0)

"""Where packets wait in queues, delay has a floor and one long tail: trust the least delayed."""

import numpy as np

from node.links.cleaning import MAX_SLOPE, since_last
from node.links.packets import Packets
from node.links.statistics import median, ratio, total
from protocol.arrays import Bools, Floats, Ints

KEPT_SHARE = 0.25
LEAST_KEPT = 2  # in each direction, so that there is a slope
FAR = 4.0  # times the kept packets' median wait
BISECTIONS = 28  # to a slope within 0.0002 ppm
ACAUSAL_S = 1e-4  # a round trip that is negative by more than this proves a clock step


def least_delayed(packets: Packets, step_s: Floats, skewed: bool) -> Packets:
    """`packets` are in order. A burst of traffic looks like a step, but leaves causality alone."""
    wait_s, round_trip_s = _waits(packets, skewed)
    broken = (round_trip_s < -ACAUSAL_S)[packets.link]
    steps = broken & (step_s > -round_trip_s[packets.link] / 2)
    if steps.any():
        packets = packets[since_last(packets, steps)]
        wait_s, _ = _waits(packets, skewed)
    ways, way = 2 * packets.links, packets.way
    order = np.lexsort((wait_s, way))
    rank = np.empty(len(way), np.int64)
    rank[order] = np.arange(len(way)) - np.searchsorted(way[order], way[order])
    wanted = np.maximum(KEPT_SHARE * np.bincount(way, minlength=ways), LEAST_KEPT)
    kept: Bools = rank < wanted[way]
    usual_s = median(ways, way[kept], wait_s[kept])
    return packets[kept & (wait_s <= FAR * usual_s[way] + 1e-9)]


def _waits(packets: Packets, skewed: bool) -> tuple[Floats, Floats]:
    """Each packet's wait above its direction's floor, and each link's two floors added up.

    The floors are parallel lines under the points, as close to them in sum as can be. That sum is
    convex in the slope, so bisection on its derivative finds the least.
    """
    links, order = packets.links, np.argsort(packets.way, kind="stable")
    link, sign, way = packets.link[order], packets.sign[order], packets.way[order]
    count = np.bincount(link, minlength=links).astype(np.float64)
    centre_s = ratio(total(links, packets.link, packets.time_s), count, 0.0)
    time_s, flight_s = sign * (packets.time_s[order] - centre_s[link]), sign * packets.lag_s[order]
    ways, starts, run, sizes = np.unique(
        way, return_index=True, return_inverse=True, return_counts=True
    )
    pull_s = time_s - (np.add.reduceat(time_s, starts) / sizes)[run]
    slope = np.zeros(links)
    for halving in range(1, skewed * BISECTIONS + 1):
        level_s = flight_s - slope[link] * time_s
        lowest = level_s == np.minimum.reduceat(level_s, starts)[run]
        slope -= np.sign(total(links, link, lowest * pull_s)) * MAX_SLOPE / 2**halving
    level_s = flight_s - slope[link] * time_s
    floor_s = np.minimum.reduceat(level_s, starts)
    wait_s = np.empty(len(way))
    wait_s[order] = level_s - floor_s[run]
    owner: Ints = ways // 2
    return wait_s, total(links, owner, floor_s) * (np.bincount(owner, minlength=links) == 2)

"""Ranges from packets that are close in time, which neither drift nor a clock step can spoil.

A packet's lag is compared with the other direction's, interpolated between the packets on either
side of it. For a poll, a reply and a final, that is asymmetric double-sided ranging.
"""

from dataclasses import dataclass

import numpy as np

from node.links.packets import Noise, Packets
from node.links.statistics import inliers, ratio, total
from protocol.arrays import Bools, Floats, Ints

MAX_SPAN_RATIO = 1.5  # a triple that lasts this much longer than one beside it is not used


@dataclass(frozen=True)
class TripleFit:
    """Arrays of shape (E,). The variances are infinite for a link without triples."""

    delay_s: Floats
    delay_variance_s2: Floats
    noise_s2: Floats  # of one packet
    slope: Floats  # within the triples since the last step
    slope_variance: Floats
    outliers: Floats


def fit_triples(packets: Packets, steps: Ints, latest: Bools, noise: Noise) -> TripleFit:
    """`packets` are in order. `steps` changes wherever a clock stepped."""
    links, time_s, lag_s = packets.links, packets.time_s, packets.lag_s
    before, middle, after = _triples(packets, steps)
    link, span_s = packets.link[middle], time_s[after] - time_s[before]
    share, rise_s = (time_s[middle] - time_s[before]) / span_s, lag_s[after] - lag_s[before]
    # delay = sign × (the middle packet's lag − the lag interpolated between the outer two) / 2
    delays_s = packets.sign[middle] * (lag_s[middle] - lag_s[before] - share * rise_s) / 2
    gain = (1 + share**2 + (1 - share) ** 2) / 4  # a triple's variance over a packet's
    good = inliers(links, link, delays_s, noise.least_s * np.sqrt(gain), noise.known)

    count = total(links, link, good)
    delay_s = ratio(total(links, link, good * delays_s), count, 0.0)
    squares_s2 = total(links, link, good * (delays_s - delay_s[link]) ** 2 / gain)
    noise_s2 = noise.variance_s2(squares_s2, count - 1)
    # Triples may share packets, so the variance of their mean comes from each packet's weight.
    parts = np.concatenate([1 - share, np.ones(len(link)), share]) * np.tile(good, 3) / 2
    weight = total(len(lag_s), np.concatenate([before, middle, after]), parts)
    recent = good & latest[middle]
    spread_s2 = total(links, link, recent * span_s**2)
    return TripleFit(
        delay_s=delay_s,
        delay_variance_s2=ratio(noise_s2 * packets.sum_by_link(weight**2), count**2, np.inf),
        noise_s2=noise_s2,
        slope=ratio(total(links, link, recent * span_s * rise_s), spread_s2, 0.0),
        slope_variance=ratio(2 * noise_s2, spread_s2, np.inf),
        outliers=total(links, link, ~good),
    )


def _triples(packets: Packets, steps: Ints) -> tuple[Ints, Ints, Ints]:
    """Each packet between the nearest two of the other direction, where those are close."""
    way, link, time_s = packets.way, packets.link, packets.time_s
    starts = np.flatnonzero(np.diff(way, prepend=-1))  # of the runs of packets in one direction
    middle = np.arange(len(way))
    run = np.searchsorted(starts, middle, "right")
    before, after = starts[run - 1] - 1, np.append(starts, len(way))[run]
    triples = np.array([before, middle, after])[:, (before >= 0) & (after < len(way))]

    before, _, after = triples
    unbroken = (link[before] == link[after]) & (steps[before] == steps[after])
    triples = triples[:, unbroken & (time_s[after] > time_s[before])]

    before, middle, after = triples
    span_s, same_link = time_s[after] - time_s[before], np.diff(link[middle]) == 0
    too_long = np.zeros(len(middle), bool)
    too_long[1:] |= same_link & (span_s[1:] > MAX_SPAN_RATIO * span_s[:-1])
    too_long[:-1] |= same_link & (span_s[:-1] > MAX_SPAN_RATIO * span_s[1:])
    return before[~too_long], middle[~too_long], after[~too_long]

"""Put a link's packets in order, and find its clock steps and its outliers."""

from dataclasses import dataclass

import numpy as np

from node.links.packets import Noise, Packets
from node.links.statistics import gate, median, robust_sigma, total
from protocol.arrays import Bools, Floats, Ints
from protocol.instants import PS_PER_S

MAX_SLOPE = 0.03  # no two clocks differ in rate by more
LEAST_STEP_S = 1e-6  # 300 m: no detour of a signal is that long
MAX_DRIFT = 2e-6  # how far a crystal's rate strays from its mean within a recording
WINDOW = 5  # packets in the running median; a step needs three after it to be believed


@dataclass(frozen=True)
class Screened:
    """For each packet of a table that is in order."""

    outlier: Bools
    step_s: Floats  # the size of the clock step that came just before it, or 0


def in_order(packets: Packets) -> Packets:
    """By link, then by true time, which a clock that was set back does not show."""
    own_ps, peer_ps, link = packets.own_ps, packets.peer_ps, packets.link
    flight_ps = packets.sign * (own_ps - peer_ps)  # breaks ties alike at both ends
    ordered = packets[np.lexsort((flight_ps, own_ps + peer_ps, link))]
    jumps = _jumps(ordered)
    if not jumps.any():
        return ordered
    # The clock that ran on shows the fewest jumps, and covers the least time.
    scores = []
    for clock_ps in (own_ps, peer_ps):
        by_clock = packets[np.lexsort((flight_ps, clock_ps, link))]
        steps_s = np.diff(clock_ps[np.lexsort((clock_ps, link))]) / PS_PER_S
        span_s = total(packets.links, by_clock.link[1:], steps_s * by_clock.follows)
        scores.append(_jumps(by_clock) + span_s / (span_s + 1))
    own, peer = ((jumps > 0) & (one < other) for one, other in (scores, scores[::-1]))
    key_ps = np.where(own[link], own_ps, np.where(peer[link], peer_ps, own_ps + peer_ps))
    return packets[np.lexsort((flight_ps, key_ps, link))]


def screen(packets: Packets, skewed: bool, noise: Noise) -> Screened:
    """Compare each packet with the running median of its neighbours in time."""
    links, link, follows = packets.links, packets.link, packets.follows
    slope, slope_scatter = _median_slope(packets) if skewed else np.zeros((2, links))
    level_s = packets.lag_s - slope[link] * packets.time_s
    turns = follows & (packets.sign[1:] != packets.sign[:-1])
    delay_s = median(links, link[1:][turns], (np.diff(level_s) * packets.sign[1:])[turns] / 2)
    level_s -= packets.sign * delay_s[link]
    scatter_s = robust_sigma(links, link[1:][follows], np.diff(level_s)[follows]) / 2**0.5
    gate_s = gate(scatter_s, packets.count, noise.least_s, noise.known)[link]

    smooth_s = _running_median(packets, level_s)
    change_s = np.abs(np.diff(smooth_s)) * follows
    passed_s = np.minimum(*np.abs(np.diff([packets.own_ps, packets.peer_ps]))) / PS_PER_S
    drift_s = (MAX_DRIFT + slope_scatter[link[1:]]) * passed_s
    step_s = np.where(change_s > LEAST_STEP_S + 2 * gate_s[1:] + drift_s, change_s, 0.0)
    # The median of a drifting clock is off by about as much as it moves nearby.
    moves_s = np.r_[0.0, change_s - step_s, 0.0]
    allowed_s = gate_s + (moves_s[:-1] + moves_s[1:])
    return Screened(np.abs(level_s - smooth_s) > allowed_s, np.r_[0.0, step_s])


def since_last(packets: Packets, steps: Bools) -> Bools:
    """The packets that no step of their link comes after."""
    passed = np.cumsum(steps)
    latest: Bools = passed == passed[np.cumsum(packets.count)[packets.link] - 1]
    return latest


def _jumps(packets: Packets) -> Floats:
    """How often each link's lag changes, in one direction, faster than any skew could change it."""
    earlier, later = _successive(packets)
    moved_s = np.abs(packets.lag_s[later] - packets.lag_s[earlier])
    passed_s = np.abs(packets.time_s[later] - packets.time_s[earlier])
    return total(packets.links, packets.link[later], moved_s > LEAST_STEP_S + MAX_SLOPE * passed_s)


def _median_slope(packets: Packets) -> tuple[Floats, Floats]:
    earlier, later = _successive(packets)
    moved_s, passed_s = (it[later] - it[earlier] for it in (packets.lag_s, packets.time_s))
    possible = np.abs(moved_s) < MAX_SLOPE * passed_s
    link, slopes = packets.link[later][possible], moved_s[possible] / passed_s[possible]
    slope = median(packets.links, link, slopes)
    return slope, robust_sigma(packets.links, link, slopes - slope[link])


def _successive(packets: Packets) -> tuple[Ints, Ints]:
    """Each packet with the next one of the same link and direction."""
    order = np.argsort(packets.way, kind="stable")
    same = np.diff(packets.way[order]) == 0
    return order[:-1][same], order[1:][same]


def _running_median(packets: Packets, values: Floats) -> Floats:
    """Every link has at least `WINDOW` packets. At its ends, the window stops sliding."""
    place, windows = _place(packets), np.lib.stride_tricks.sliding_window_view(values, WINDOW)
    first = np.clip(place - WINDOW // 2, 0, packets.count[packets.link] - WINDOW)
    middle: Floats = np.sort(windows, axis=1)[np.arange(len(values)) - place + first, WINDOW // 2]
    return middle


def _place(packets: Packets) -> Ints:
    return np.arange(len(packets.link)) - (np.cumsum(packets.count) - packets.count)[packets.link]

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

    def sorted_by(time_ps: Ints) -> Packets:
        return packets[np.lexsort((flight_ps, time_ps, link))]

    def disorder(clock_ps: Ints) -> Floats:
        """A clock that was not set back shows the fewest jumps, or else covers the least time."""
        by_clock = sorted_by(clock_ps)
        steps_s = np.diff(clock_ps[np.lexsort((clock_ps, link))]) / PS_PER_S
        span_s = total(packets.links, by_clock.link[1:], steps_s * by_clock.follows)
        return _jumps(by_clock) + span_s / (span_s + 1)

    ordered = sorted_by(own_ps + peer_ps)
    jumped = _jumps(ordered) > 0
    if not jumped.any():
        return ordered
    own, peer = disorder(own_ps), disorder(peer_ps)
    by_own, by_peer = jumped & (own < peer), jumped & (peer < own)
    return sorted_by(np.select([by_own[link], by_peer[link]], [own_ps, peer_ps], own_ps + peer_ps))


def screen(packets: Packets, skewed: bool, noise: Noise) -> Screened:
    """Compare each packet with the running median of its neighbours in time."""
    links, link, follows, turns = packets.links, packets.link, packets.follows, packets.turns
    # Without the slope and the delay, a link's lags are level but for noise, drift and steps.
    slope, slope_scatter = _median_slope(packets) if skewed else np.zeros((2, links))
    level_s = packets.lag_s - slope[link] * packets.time_s
    delay_s = median(links, link[turns], np.diff(level_s)[turns] * packets.sign[turns + 1] / 2)
    level_s -= packets.sign * delay_s[link]
    scatter_s = robust_sigma(links, link[1:][follows], np.diff(level_s)[follows]) / 2**0.5
    gate_s = gate(scatter_s, packets.count, noise.least_s, noise.known)[link]

    # A step moves the running median by more than noise and drift can.
    smooth_s = _running_median(packets, level_s)
    change_s = np.abs(np.diff(smooth_s)) * follows
    passed_s = np.abs(np.diff([packets.own_ps, packets.peer_ps])).min(axis=0) / PS_PER_S
    drift_s = (MAX_DRIFT + slope_scatter[link[1:]]) * passed_s
    step_s = np.where(change_s > LEAST_STEP_S + 2 * gate_s[1:] + drift_s, change_s, 0.0)

    # The median of a drifting clock is off by about as much as it moves nearby.
    moves_s = np.r_[0.0, change_s - step_s, 0.0]
    allowed_s = gate_s + (moves_s[:-1] + moves_s[1:])
    return Screened(np.abs(level_s - smooth_s) > allowed_s, np.r_[0.0, step_s])


def since_last(packets: Packets, steps: Bools) -> Bools:
    """The packets that no step of their link comes after."""
    steps_so_far = np.cumsum(steps)
    last_of_link = np.cumsum(packets.count)[packets.link] - 1
    latest: Bools = steps_so_far == steps_so_far[last_of_link]
    return latest


def _jumps(packets: Packets) -> Floats:
    """How often each link's lag changes, in one direction, faster than any skew could change it."""
    link, moved_s, passed_s = _differences(packets)
    return total(packets.links, link, np.abs(moved_s) > LEAST_STEP_S + MAX_SLOPE * np.abs(passed_s))


def _median_slope(packets: Packets) -> tuple[Floats, Floats]:
    """Each link's slope, and the scatter of the slopes between its successive packets."""
    link, moved_s, passed_s = _differences(packets)
    possible = np.abs(moved_s) < MAX_SLOPE * passed_s
    link, slopes = link[possible], moved_s[possible] / passed_s[possible]
    slope = median(packets.links, link, slopes)
    return slope, robust_sigma(packets.links, link, slopes - slope[link])


def _differences(packets: Packets) -> tuple[Ints, Floats, Floats]:
    """From each packet to the next of the same way: the link, and the changes of lag and time."""
    order = np.argsort(packets.way, kind="stable")
    same = np.diff(packets.way[order]) == 0
    moved_s, passed_s = np.diff(packets.lag_s[order]), np.diff(packets.time_s[order])
    return packets.link[order][1:][same], moved_s[same], passed_s[same]


def _running_median(packets: Packets, values: Floats) -> Floats:
    """Every link has at least `WINDOW` packets. At its ends, the window stops sliding."""
    end = np.cumsum(packets.count)[packets.link]
    start = end - packets.count[packets.link]
    window_start = np.clip(np.arange(len(values)) - WINDOW // 2, start, end - WINDOW)
    windows = np.lib.stride_tricks.sliding_window_view(values, WINDOW)
    middle: Floats = np.sort(windows, axis=1)[window_start, WINDOW // 2]
    return middle

"""Each clock against reference time: a straight line, and its wander about that line.

The estimators take clocks to be straight. Packets in both directions cancel a crystal's wander,
but packets in one direction do not, and over a few seconds it is worth metres.
"""

import heapq
from collections import defaultdict
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from node.links.fit import DEFAULT_SIGMA_M
from node.links.packets import Noise, Packets
from node.links.screening import LEAST_STEP_S, WINDOW, in_order, screen, since_last
from node.links.statistics import inliers
from node.plan import link_ends, link_key
from protocol.arrays import Bools, Floats, Ints, Records
from protocol.instants import LIGHT_M_PER_S, PS_PER_S
from syncloc.inputs.notes import Notes

UNSYNCHRONISED = "on a clock that was not synchronised"
LEAST_PACKETS = 8  # fewer cannot tell wander from noise
MAX_KNOTS = 2**16
_NOISE = Noise(DEFAULT_SIGMA_M / LIGHT_M_PER_S, known=False)


@dataclass(frozen=True)
class Clock:
    """local − reference = lead + rate × local + wander(local), but for a constant flight time."""

    lead_s: float = 0.0
    rate: float = 0.0
    valid_s: tuple[float, float] = (-np.inf, np.inf)  # the local times that its packets cover
    wander_s: Floats | None = None  # (2, n): local times, and the wander at each

    def covers(self, local_ps: Ints) -> Bools:
        local_s = local_ps / PS_PER_S
        return (self.valid_s[0] <= local_s) & (local_s <= self.valid_s[1])

    def straightened_ps(self, local_ps: Ints) -> Ints:
        if self.wander_s is None:
            return local_ps
        return local_ps - _ps(np.interp(local_ps / PS_PER_S, *self.wander_s))

    def reference_ps(self, local_ps: Ints) -> Ints:
        line_s = self.lead_s + self.rate * local_ps / PS_PER_S
        return self.straightened_ps(local_ps) - _ps(line_s)

    def local_ps(self, reference_ps: Ints) -> Ints:
        """On the straight line."""
        lead_s = (self.lead_s + self.rate * reference_ps / PS_PER_S) / (1 - self.rate)
        return reference_ps + _ps(lead_s)

    def wander_variances(self) -> tuple[float, float]:
        """What the wander adds to the variances of the line's offset and skew."""
        if self.wander_s is None:
            return 0.0, 0.0
        time_s2, wander_s2 = self.wander_s[:, 1:-1].var(axis=1)
        return wander_s2, wander_s2 / time_s2


class _Link(NamedTuple):
    """By which `node` could take its time from `source`. Those with the most packets sort first."""

    minus_count: int
    node: int
    source: int
    start: int  # its first row in the packets


def follow_clocks(packets: Records, master: Bools, skewed: bool) -> dict[int, Clock]:
    """Of the nodes that packets connect to a master, along the links that have the most.

    `packets` are sorted by link, then by time.
    """
    keys = link_key(packets["sender"], packets["receiver"])
    links, starts, counts = np.unique(keys, return_index=True, return_counts=True)
    # Prim's algorithm, from all masters at once
    links_of: dict[int, list[_Link]] = defaultdict(list)
    ends = link_ends(links).T.tolist()
    for (one, other), start, count in zip(ends, starts.tolist(), counts.tolist(), strict=True):
        if count >= (2 if skewed else 1):
            links_of[one].append(_Link(-count, other, one, start))
            links_of[other].append(_Link(-count, one, other, start))
    clocks = {node: Clock() for node in np.flatnonzero(master).tolist()}
    frontier = sorted(link for node in clocks for link in links_of[node])
    while frontier:
        minus_count, node, source, start = heapq.heappop(frontier)
        if node in clocks:
            continue
        rows = packets[start : start - minus_count]
        own, other = ("rx_ps", "tx_ps") if rows["sender"][0] == source else ("tx_ps", "rx_ps")
        clocks[node] = _fit(rows[own], clocks[source].reference_ps(rows[other]), skewed)
        for link in links_of[node]:
            heapq.heappush(frontier, link)
    return clocks


def straighten(packets: Records, clocks: dict[int, Clock], notes: Notes) -> Records:
    """As if no clock had wandered. One-way packets are of no use where the wander is not known."""
    packets, known = packets.copy(), np.ones(len(packets), bool)
    for end, stamp in (("sender", "tx_ps"), ("receiver", "rx_ps")):
        for node, rows in rows_by_node(packets[end]):
            if node in clocks and clocks[node].wander_s is not None:
                known[rows] &= clocks[node].covers(packets[stamp][rows])
                packets[stamp][rows] = clocks[node].straightened_ps(packets[stamp][rows])
    known |= in_both_directions(packets)
    notes.count(UNSYNCHRONISED, (~known).sum())
    return packets.compress(known)


def in_both_directions(packets: Records) -> Bools:
    sender, receiver = packets["sender"], packets["receiver"]
    return np.isin(link_key(receiver, sender), link_key(sender, receiver))


def rows_by_node(node: Ints) -> list[tuple[int, Ints]]:
    order = np.argsort(node, kind="stable")
    nodes, starts = np.unique(node[order], return_index=True)
    return list(zip(nodes.tolist(), np.split(order, starts[1:]), strict=False))


def _fit(local_ps: Ints, reference_ps: Ints, skewed: bool) -> Clock:
    zeros = np.zeros(len(local_ps), np.int64)
    packets, stepped = Packets(1, zeros, zeros + 1, local_ps, reference_ps), False
    if len(local_ps) >= WINDOW:
        packets = in_order(packets)
        screened = screen(packets, skewed, _NOISE)
        latest = since_last(packets, screened.step_s > 0)
        packets, stepped = packets[latest & ~screened.outlier], not latest.all()
    local_ps, once = np.unique(packets.own_ps, return_index=True)
    local_s, lag_s = local_ps / PS_PER_S, packets.lag_s[once]
    if not len(local_s):
        return Clock(valid_s=(np.inf, -np.inf))
    if not skewed:
        return Clock(float(np.median(lag_s)))
    since_s = local_s - local_s.mean()
    rate = since_s @ (lag_s - lag_s.mean()) / max(since_s @ since_s, 1e-300)
    lead_s = lag_s.mean() - rate * local_s.mean()
    wander_s = _wander(local_s, lag_s - lead_s - rate * local_s)
    # A straight clock can be extrapolated for as long as it was seen; any other for one interval.
    reach_s = np.ptp(local_s)
    if wander_s is not None or stepped:
        reach_s /= len(local_s) - 0.5
    valid_s = local_s[0] - reach_s, local_s[-1] + reach_s
    if wander_s is None:
        return Clock(lead_s, rate, valid_s)
    table = np.array([local_s, wander_s])
    before, after = (
        _extrapolated(table[:, :2], valid_s[0]),
        _extrapolated(table[:, -2:], valid_s[1]),
    )
    return Clock(lead_s, rate, valid_s, np.c_[before, table, after])


def _extrapolated(pair: Floats, time_s: float) -> Floats:
    """The point at `time_s` on the line through two."""
    step = pair[:, 1] - pair[:, 0]
    return np.asarray(pair[:, 0] + step * (time_s - pair[0, 0]) / step[0])


def _wander(time_s: Floats, residual_s: Floats) -> Floats | None:
    """The smooth part of a line's residuals, unless it is lost in their noise."""
    if (count := len(time_s)) < LEAST_PACKETS:
        return None
    # The noise shows in how far each residual is from the line through its two neighbours.
    share = (time_s[1:-1] - time_s[:-2]) / (time_s[2:] - time_s[:-2])
    miss_s = residual_s[1:-1] - (1 - share) * residual_s[:-2] - share * residual_s[2:]
    noise_s2 = np.mean(miss_s**2 / (1 + share**2 + (1 - share) ** 2))
    queued = np.median(abs(miss_s)) > LEAST_STEP_S
    if queued or residual_s.var() <= noise_s2 * (1.5 + 3 * LEAST_PACKETS / count):
        return None
    smooth_s = _spline(time_s, residual_s)
    near = inliers(1, np.zeros(count, np.int64), residual_s - smooth_s, _NOISE.least_s, False)
    if near.all() or near.sum() < LEAST_PACKETS:
        return smooth_s
    return np.asarray(np.interp(time_s, time_s[near], _spline(time_s[near], residual_s[near])))


def _spline(time_s: Floats, values: Floats) -> Floats:
    """The least-squares cubic spline whose number of knots generalised cross-validation picks."""
    from scipy.interpolate import make_lsq_spline

    count, fits, pieces = len(time_s), [], 1
    unit = (time_s - time_s[0]) / np.ptp(time_s)
    while pieces <= min(count // 3, MAX_KNOTS):
        knots = np.r_[0, 0, 0, np.quantile(unit, np.linspace(0, 1, pieces + 1)), 1, 1, 1]
        fitted = make_lsq_spline(unit, values, knots)(unit)
        score = np.sum((values - fitted) ** 2) / (count - pieces - 3) ** 2
        fits.append((score, pieces, fitted))
        pieces *= 2
    return np.asarray(min(fits)[2])


def _ps(seconds: Floats) -> Ints:
    return np.rint(seconds * PS_PER_S).astype(np.int64)

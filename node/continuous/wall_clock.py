"""A running node's clock under wall timing, where delays are real and tell no range.

Each link's latest packets are fitted as in a finite run. The node takes its time from the neighbour
that leaves it the least variance. `docs/continuous.md` gives the method.
"""

import struct
from collections import deque
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from node.continuous.batch import track_dtype
from node.continuous.beacons import BELIEF, ECHOES, MAX_NEIGHBOURS
from node.continuous.neighbours import SILENT_PERIODS
from node.estimates import blank_estimates
from node.estimators.clocks.base import MAX_OFFSET_S
from node.estimators.clocks.lines import EXACT, MAX_SLOPE, Lines, relations
from node.links.fit import fit_links
from node.settings import Nodes, Settings
from protocol.arrays import Records
from protocol.errors import PeerError
from protocol.instants import PPM, PS_PER_S, wrapped
from protocol.records import LINK, PACKET_FIELDS

WINDOW_PACKETS = 64  # of each link and direction, as in chrony
REFIT_S = 0.5  # a fit costs more than all the rest of a period
LEAST_SILENCE_S = 1.0  # before a neighbour is forgotten: a busy host stalls for many short periods
CRYSTAL_SKEW = 50 * PPM  # the least prior sigma: hosts have skews besides a scenario's
DRIFT = 0.01 * PPM  # of a skew after one second
MAX_HOPS = 255
STEP_SIGMAS = 5.0  # a packet that seems to arrive this long before it left shows a clock's step


class ClockBelief(NamedTuple):
    """A node's time, as its beacons tell it."""

    at_ps: int = 0  # on its own clock
    reference_ps: int = 0  # at that instant
    slope: float = 0.0  # of its clock minus the reference, against its clock
    offset_sigma_s: float = 0.0
    slope_sigma: float = 0.0
    synced: int = 0  # the master's period that this descends from; 0: it has no time
    hops: int = 0

    def at(self, now_ps: int) -> "ClockBelief":
        elapsed_ps = wrapped(now_ps - self.at_ps)
        elapsed_s = abs(elapsed_ps) / PS_PER_S
        variance_s2 = self.offset_sigma_s**2 + (self.slope_sigma * elapsed_s) ** 2
        return self._replace(
            at_ps=now_ps,
            reference_ps=wrapped(self.reference_ps + elapsed_ps - round(self.slope * elapsed_ps)),
            offset_sigma_s=(variance_s2 + DRIFT**2 * elapsed_s**3 / 3) ** 0.5,
            slope_sigma=(self.slope_sigma**2 + DRIFT**2 * elapsed_s) ** 0.5,
        )


class Stamps(NamedTuple):
    """What one neighbour's copy of a beacon tells of their link. A sequence of 0 means none."""

    sent: int  # the sequence of the last copy to that neighbour
    tx_ps: int  # when that really left
    heard: int  # the sequence of that neighbour's last beacon
    rx_ps: int  # when that came


_BELIEF_RECORD, _STAMPS_RECORD = struct.Struct("<qqdffQB"), struct.Struct("<QqQq")


def check_parts(parts: Mapping[int, bytes]) -> None:
    sizes = {code: len(data) for code, data in parts.items()}
    if sizes != {BELIEF: _BELIEF_RECORD.size, ECHOES: _STAMPS_RECORD.size}:
        raise PeerError("malformed", "not a beacon of wall timing")
    belief = ClockBelief(*_BELIEF_RECORD.unpack(parts[BELIEF]))
    sigmas = belief.offset_sigma_s, belief.slope_sigma
    if not (abs(belief.slope) < MAX_SLOPE and all(0 <= it < MAX_OFFSET_S for it in sigmas)):
        raise PeerError("malformed", "an impossible clock")


def _window() -> deque[tuple[int, int]]:
    return deque(maxlen=WINDOW_PACKETS)


@dataclass
class _Neighbour:
    belief: ClockBelief = field(default_factory=ClockBelief)
    heard: int = 0  # the sequence of its last beacon
    rx_ps: int = 0
    echoed: int = 0  # the last of our sequences that it has echoed
    inward: deque[tuple[int, int]] = field(default_factory=_window)  # (tx_ps, rx_ps)
    outward: deque[tuple[int, int]] = field(default_factory=_window)


class _Fits(NamedTuple):
    """Each neighbour's clock relation, with both clocks counted from an origin."""

    sequence: int  # of the period in which they were fitted
    peers: list[int]
    packets: int  # that they rest on
    own_origin_ps: int
    peer_origins_ps: list[int]
    relations: Lines

    def acausal(self, peer: int, own_ps: int, peer_ps: int, inward: bool) -> bool:
        """Queues only delay a packet, but after a step one direction's packets seem early."""
        if peer not in self.peers:
            return False
        link = self.peers.index(peer)
        line = self.relations[link]
        own_s = wrapped(own_ps - self.own_origin_ps) / PS_PER_S
        peer_s = wrapped(peer_ps - self.peer_origins_ps[link]) / PS_PER_S
        lag_s = own_s - peer_s - line.offset_s - line.slope * (own_s - line.at_s)
        variance_s2 = line.offset_variance_s2 + line.slope_variance * (own_s - line.at_s) ** 2
        flight_s = lag_s if inward else -lag_s
        return bool(flight_s < -STEP_SIGMAS * variance_s2**0.5)


class WallClock:
    """In each period call `step`, then `parts` and `note_departure` for each neighbour's copy."""

    def __init__(self, node: Nodes, settings: Settings, period_s: float) -> None:
        self._node = node
        self._settings = replace(settings, skew_sigma=max(settings.skew_sigma, CRYSTAL_SKEW))
        self._refit_periods = REFIT_S / period_s
        self._silent_periods = max(SILENT_PERIODS, LEAST_SILENCE_S / period_s)
        self._neighbours: dict[int, _Neighbour] = {}
        self._departures: dict[int, deque[tuple[int, int]]] = {}  # by peer: (sequence, tx_ps)
        self._fits: _Fits | None = None
        self._last_update = self._belief = ClockBelief()
        self._blank = _blank_estimate(node)

    def hear(self, sender: int, sequence: int, parts: Mapping[int, bytes], rx_ps: int) -> None:
        """`parts` have passed `check_parts`."""
        if sender not in self._neighbours and len(self._neighbours) >= MAX_NEIGHBOURS:
            return
        peer = self._neighbours.setdefault(sender, _Neighbour())
        if sequence <= peer.heard:
            return
        stamps = Stamps(*_STAMPS_RECORD.unpack(parts[ECHOES]))
        fits, stepped = self._fits, False
        if stamps.sent and stamps.sent == peer.heard:
            peer.inward.append((stamps.tx_ps, peer.rx_ps))
            stepped = bool(fits and fits.acausal(sender, peer.rx_ps, stamps.tx_ps, inward=True))
        tx_ps = dict(self._departures.get(sender, ())).get(stamps.heard)
        if tx_ps is not None and stamps.heard > peer.echoed:
            peer.outward.append((tx_ps, stamps.rx_ps))
            peer.echoed = stamps.heard
            stepped |= bool(fits and fits.acausal(sender, tx_ps, stamps.rx_ps, inward=False))
        if stepped:
            peer.inward.clear()
            peer.outward.clear()
            self._fits = None
        peer.belief = ClockBelief(*_BELIEF_RECORD.unpack(parts[BELIEF]))
        peer.heard, peer.rx_ps = sequence, rx_ps

    def step(self, sequence: int, now_ps: int) -> Records:
        """The estimate at `now_ps`: one record of `track_dtype`."""
        oldest = sequence - self._silent_periods
        self._neighbours = {k: it for k, it in self._neighbours.items() if it.heard >= oldest}
        if self._node.master[0]:
            self._last_update = ClockBelief(now_ps, now_ps, synced=sequence)
        elif best := self._best_offer(sequence, now_ps):
            self._last_update = best
        self._belief = self._last_update.at(now_ps)
        return self._estimate()

    def parts(self, peer: int) -> dict[int, bytes]:
        departures, neighbour = self._departures.get(peer), self._neighbours.get(peer)
        sent = departures[-1] if departures else (0, 0)
        heard = (neighbour.heard, neighbour.rx_ps) if neighbour else (0, 0)
        return {
            BELIEF: _BELIEF_RECORD.pack(*self._belief),
            ECHOES: _STAMPS_RECORD.pack(*sent, *heard),
        }

    def note_departure(self, peer: int, sequence: int, tx_ps: int) -> None:
        self._departures.setdefault(peer, deque(maxlen=SILENT_PERIODS)).append((sequence, tx_ps))

    def _best_offer(self, sequence: int, now_ps: int) -> ClockBelief | None:
        fits, own = self._fitted(sequence, now_ps), self._belief
        offers = []
        for link, number in enumerate(fits.peers):
            peer = self._neighbours[number].belief
            # Babel's feasibility condition (RFC 8966): no node's time may descend from its own.
            feasible = (peer.synced, -peer.hops) > (own.synced, -own.hops)
            if feasible and peer.hops < MAX_HOPS and fits.relations.has_offset[link]:
                offers.append(_offer(fits, link, peer))
        return min(offers, key=lambda it: it.at(now_ps).offset_sigma_s, default=None)

    def _fitted(self, sequence: int, now_ps: int) -> _Fits:
        """The links are fitted anew when the fits are old, or when there is much more to fit."""
        fits, peers = self._fits, list(self._neighbours)
        neighbours = self._neighbours.values()
        packets = sum(len(it.inward) + len(it.outward) for it in neighbours)
        if (
            fits is None
            or sequence >= fits.sequence + self._refit_periods
            or packets > 2 * fits.packets
            or peers != fits.peers
        ):
            origins_ps = [it.belief.at_ps for it in neighbours]
            own_origins_ps = [now_ps] * len(peers)
            inward = _packets([it.inward for it in neighbours], origins_ps, own_origins_ps)
            outward = _packets([it.outward for it in neighbours], own_origins_ps, origins_ps)
            lines = relations(fit_links(len(peers), inward, outward, self._settings))
            slope_variance = np.minimum(lines.slope_variance, 2 * self._settings.skew_sigma**2)
            lines = replace(lines, slope_variance=slope_variance)
            fits = self._fits = _Fits(sequence, peers, packets, now_ps, origins_ps, lines)
        return fits

    def _estimate(self) -> Records:
        belief, estimate = self._belief, self._blank.copy()
        estimate["neighbours"] = len(self._neighbours)
        if belief.synced:
            estimate["reference_ps"] = belief.reference_ps
            estimate["offset_s"] = wrapped(belief.at_ps - belief.reference_ps) / PS_PER_S
            estimate["offset_variance_s2"] = belief.offset_sigma_s**2
            estimate["skew"] = belief.slope / (1 - belief.slope)
            estimate["skew_variance"] = belief.slope_sigma**2
        return estimate


def _blank_estimate(node: Nodes) -> Records:
    blank = blank_estimates(node)
    estimate = np.zeros(1, track_dtype(node.position_m.shape[1]))
    for name in blank.dtype.names or ():
        estimate[name] = blank[name]
    estimate["velocity_m_per_s"] = np.nan
    return estimate


def _packets(
    windows: list[deque[tuple[int, int]]], tx_origins_ps: list[int], rx_origins_ps: list[int]
) -> Records:
    """Counted from recent origins, the stamps keep their digits as floats."""
    rows = [(link, tx_ps, rx_ps) for link, window in enumerate(windows) for tx_ps, rx_ps in window]
    packets = np.array(rows, [LINK, *PACKET_FIELDS])
    packets["tx_ps"] -= np.array(tx_origins_ps, np.int64)[packets["link"]]
    packets["rx_ps"] -= np.array(rx_origins_ps, np.int64)[packets["link"]]
    return packets


def _offer(fits: _Fits, link: int, peer: ClockBelief) -> ClockBelief:
    """What a link's relation and the neighbour's time say of ours."""
    # Reference time is counted so that the neighbour's offset is 0 at the instant of its belief.
    peer_at_ps = wrapped(peer.at_ps - fits.peer_origins_ps[link])
    reference_origin_ps = peer.reference_ps - peer_at_ps
    peers_line = Lines(
        at_s=np.asarray(peer_at_ps / PS_PER_S),
        offset_s=np.asarray(0.0),
        slope=np.asarray(peer.slope),
        offset_variance_s2=np.asarray(max(peer.offset_sigma_s**2, EXACT)),
        slope_variance=np.asarray(max(peer.slope_sigma**2, EXACT)),
    )
    line = fits.relations[link].plus(peers_line)
    at_ps, offset_ps = (round(float(it) * PS_PER_S) for it in (line.at_s, line.offset_s))
    return ClockBelief(
        wrapped(fits.own_origin_ps + at_ps),
        wrapped(reference_origin_ps + at_ps - offset_ps),
        float(line.slope),
        float(line.offset_variance_s2) ** 0.5,
        float(line.slope_variance) ** 0.5,
        peer.synced,
        peer.hops + 1,
    )

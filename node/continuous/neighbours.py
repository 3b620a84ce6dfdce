"""The neighbour table: it learns neighbours by hearing them, and turns their beacons into ranges.

A beacon echoes when its sender heard our last one. With the sender's own beacons on either side of
that, the three packets are a double-sided exchange, which neither skew nor motion can spoil.
A node that only listens is never echoed, so each beacon is a pseudorange to it.
"""

from typing import NamedTuple

import numpy as np

from node.continuous.beacons import MAX_NEIGHBOURS, Beacons, Receptions
from node.links.statistics import rank_within
from node.plan import link_key, pair_key
from node.settings import Nodes, Settings, transmitting
from node.tracking.link_table import LinkTable, node_key
from node.tracking.observations import MAX_SKEW, blank_observations
from protocol.arrays import Bools, Floats, Ints, Records, look_up
from protocol.instants import M_PER_PS, PS_PER_S

SILENT_PERIODS = 10  # after which a neighbour is forgotten
SENT_KEPT = 4  # of its own beacons, that an echo can refer to
# Each neighbour's last three beacons, the newest first
_PACKETS = np.dtype([("tx_ps", "<i8", (3,)), ("rx_ps", "<i8", (3,)), ("count", "<i8")])


class _Echoes(NamedTuple):
    """For each link, what the neighbour's beacon echoes of one of ours."""

    found: Bools  # the rest means nothing without this
    records: Records
    sequence: Ints  # of our beacon
    sent_ps: Ints  # when that left
    since_s: Floats  # from then until the neighbour's beacon came


class Neighbours:
    def __init__(self, nodes: Nodes, settings: Settings, period_s: float) -> None:
        self._numbers = numbers = nodes.number
        self._settings, self._listens = settings, ~transmitting(nodes, settings)
        self._oldest_s = SILENT_PERIODS * period_s
        self._table = LinkTable(_PACKETS, self._oldest_s)
        self._sent_ps = np.zeros((len(numbers), SENT_KEPT), np.int64)
        self._sent_sequence = np.full((len(numbers), SENT_KEPT), -1)
        self._row_of = np.full(numbers.max() + 2, -1)  # the last stands for all higher numbers
        self._row_of[numbers] = np.arange(len(numbers))

    def counts(self) -> Ints:
        return np.bincount(self._table.nodes, minlength=len(self._numbers))

    def forget(self, rows: Ints) -> None:
        self._table.forget_nodes(rows)
        self._sent_sequence[rows] = -1

    def note_sent(self, sequence: Ints, tx_ps: Ints) -> None:
        at = np.arange(len(tx_ps)), sequence % SENT_KEPT
        self._sent_ps[at], self._sent_sequence[at] = tx_ps, sequence

    def newest(self, heard: Beacons, receptions: Receptions, now_ps: Ints) -> Receptions:
        """One for each link, sorted. Stamps from before a step of our own clock are of no use."""
        node, age_ps = receptions.node, now_ps[receptions.node] - receptions.rx_ps
        keys = link_key(node, heard.sender[receptions.beacon])
        order = np.lexsort((age_ps, keys))
        order = order[abs(age_ps[order]) < self._oldest_s * PS_PER_S]
        keys, first_of_link = keys[order], np.ones(len(order), bool)
        first_of_link[1:] = keys[1:] > keys[:-1]
        order = order[first_of_link]
        if len(order) > MAX_NEIGHBOURS:
            order = order[rank_within(node[order]) < MAX_NEIGHBOURS]
        range_m = None if receptions.range_m is None else receptions.range_m[order]
        return Receptions(node[order], receptions.beacon[order], receptions.rx_ps[order], range_m)

    def observe(self, heard: Beacons, new: Receptions, now_ps: Ints, now_s: float) -> Records:
        """The observations that the `newest` receptions give. Their peers are the beacons."""
        node, sender, sequence = new.node, heard.sender[new.beacon], heard.sequence[new.beacon]
        number = self._numbers[node]
        at = self._table.find(node_key(node, sender), now_s)
        rows = blank_observations(len(node))
        rows["node"], rows["peer"], rows["link"] = node, new.beacon, pair_key(number, sender)
        rows["variance_m2"] = (self._settings.sigma_m or 0.0) ** 2
        rows["after_s"] = (new.rx_ps - now_ps[node]) / PS_PER_S
        echoes = self._echoes_to_us(heard, new, sender)
        if new.range_m is not None:
            rows["range_m"], rows["serial"] = new.range_m, 2 * sequence + (sender < number)
            return _with_echoed_ranges(rows, echoes, 2 * echoes.sequence + (sender > number))

        rows["sign"], rows["own_ps"] = 1, new.rx_ps
        rows["peer_ps"] = heard.records["tx_ps"][new.beacon]
        listens = self._listens[node]
        # Both ends number an exchange by the beacon of the lower node.
        rows["serial"] = np.where((sender < number) | listens, sequence, echoes.sequence)
        ranged = self._two_way(rows, at, echoes)
        rows["after_s"] -= echoes.since_s * ranged
        rows["peer_after_s"] = -echoes.since_s * ranged
        rows["variance_m2"] /= 1 + ranged  # each period brings two new packets
        return rows.compress(ranged | listens)

    def _echoes_to_us(self, heard: Beacons, new: Receptions, sender: Ints) -> _Echoes:
        target = self._row_of.take(heard.echoes["peer"], mode="clip")
        to_us = np.flatnonzero(target >= 0)
        keys = link_key(target[to_us], heard.sender[heard.echo_of[to_us]])
        link, received = look_up(link_key(new.node, sender), keys)
        found, records = np.zeros(len(sender), bool), np.zeros(len(sender), heard.echoes.dtype)
        found[link[received]] = True
        records[link[received]] = heard.echoes.take(to_us[received])
        # An echo has only the lowest byte of our sequence number.
        slot = new.node, records["sequence"] % SENT_KEPT
        sequence, sent_ps = self._sent_sequence[slot], self._sent_ps[slot]
        since_s = (new.rx_ps - sent_ps) / PS_PER_S
        found &= (sequence >= 0) & (sequence % 256 == records["sequence"])
        found &= abs(since_s) < self._oldest_s
        return _Echoes(found, records, sequence, sent_ps, since_s)

    def _two_way(self, rows: Records, at: Ints, echoes: _Echoes) -> Bools:
        """Store the new packets, and fill in each link's skew and range. Returns those with one."""
        table = self._table.rows
        tx_ps = np.concatenate([rows["peer_ps"][:, None], table["tx_ps"][at, :2]], axis=1)
        rx_ps = np.concatenate([rows["own_ps"][:, None], table["rx_ps"][at, :2]], axis=1)
        count = np.minimum(table["count"][at] + 1, 3)
        table["tx_ps"][at], table["rx_ps"][at], table["count"][at] = tx_ps, rx_ps, count
        # Of the three, take the two that lie on either side of our own beacon.
        older_pair = (count == 3) & echoes.found & (rx_ps[:, 1] - echoes.sent_ps > 0)
        link, later = np.arange(len(at)), older_pair.astype(np.int64)
        first_tx_ps, first_rx_ps = tx_ps[link, later + 1], rx_ps[link, later + 1]
        span_ps = tx_ps[link, later] - first_tx_ps
        gained_ps = rx_ps[link, later] - first_rx_ps - span_ps
        has_skew = (count > 1) & (abs(gained_ps) < MAX_SKEW * span_ps)
        skew = gained_ps / np.where(has_skew, span_ps, np.inf)
        rows["skew"], rows["span_s"] = skew, has_skew * span_ps / PS_PER_S
        # flight = (the peer's round trip − our reply time) / 2, both on the peer's clock
        round_ps, reply_ps = echoes.records["rx_ps"] - first_tx_ps, echoes.sent_ps - first_rx_ps
        flight_ps = (round_ps - reply_ps + reply_ps * (skew / (1 + skew))) / 2
        ranged: Bools = echoes.found & has_skew & (abs(flight_ps) < MAX_SKEW * span_ps)
        rows["range_m"] = np.where(ranged, flight_ps * M_PER_PS, np.nan)
        return ranged


def _with_echoed_ranges(rows: Records, echoes: _Echoes, serial: Ints) -> Records:
    """Each range of our radio, and after it the one that the neighbour's took of our beacon."""
    both = rows.repeat(2)
    echoed = both[1::2]
    echoed["range_m"], echoed["serial"] = echoes.records["range_m"], serial
    echoed["after_s"] -= echoes.since_s
    echoed["peer_after_s"] = -echoes.since_s
    kept = np.ones(len(both), bool)
    kept[1::2] = echoes.found
    return both.compress(kept)

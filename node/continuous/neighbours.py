"""The neighbour table: it learns neighbours by hearing them, and turns their beacons into ranges.

A beacon echoes when its sender heard our last one. With the sender's own beacons on either side of
that, the three packets are a double-sided exchange, which neither skew nor motion can spoil.
A node that only listens is never echoed, so each beacon is a pseudorange to it.
"""

import numpy as np

from node.continuous.beacons import MAX_NEIGHBOURS, Beacons, Receptions
from node.plan import link_key, pair_key
from node.settings import Nodes, Settings, transmitting
from node.tracking.link_table import LinkTable
from node.tracking.observations import blank_observations
from protocol.arrays import Bools, Ints, Records
from protocol.instants import M_PER_PS, PS_PER_S

SILENT_PERIODS = 10  # after which a neighbour is forgotten
SENT_KEPT = 4  # of its own beacons, that an echo can refer to
MAX_SKEW = 0.01  # two packets that imply more lie on either side of a clock's step
# Each neighbour's last three beacons, the newest first
_PACKETS = np.dtype([("tx_ps", "<i8", (3,)), ("rx_ps", "<i8", (3,)), ("count", "<i8")])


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
        return np.bincount(self._table.keys >> 32, minlength=len(self._numbers))

    def forget(self, rows: Ints) -> None:
        self._table.keep(~np.isin(self._table.keys >> 32, rows))
        self._sent_sequence[rows] = -1

    def note_sent(self, sequence: Ints, tx_ps: Ints) -> None:
        at = np.arange(len(tx_ps)), sequence % SENT_KEPT
        self._sent_ps[at], self._sent_sequence[at] = tx_ps, sequence

    def newest(self, heard: Beacons, receptions: Receptions, now_ps: Ints) -> Receptions:
        """One for each link, sorted. Stamps from before a step of our own clock are of no use."""
        node, age_ps = receptions.node, now_ps[receptions.node] - receptions.rx_ps
        keys = link_key(node, heard.sender[receptions.beacon])
        order = np.lexsort((age_ps, keys))
        order = order[(abs(age_ps) < self._oldest_s * PS_PER_S)[order]]
        keys = keys[order]
        order = np.concatenate([order[:1], order[1:][keys[1:] > keys[:-1]]])
        if len(order) > MAX_NEIGHBOURS:
            rank = np.arange(len(order)) - np.searchsorted(node[order], node[order])
            order = order[rank < MAX_NEIGHBOURS]
        range_m = None if receptions.range_m is None else receptions.range_m[order]
        return Receptions(node[order], receptions.beacon[order], receptions.rx_ps[order], range_m)

    def observe(self, heard: Beacons, new: Receptions, now_ps: Ints, now_s: float) -> Records:
        """The observations that the `newest` receptions give. Their peers are the beacons."""
        node, sender, sequence = new.node, heard.sender[new.beacon], heard.sequence[new.beacon]
        number = self._numbers[node]
        at = self._table.find((node << 32) + sender, now_s)
        rows = blank_observations(len(node))
        rows["node"], rows["peer"], rows["link"] = node, new.beacon, pair_key(number, sender)
        rows["variance_m2"] = (self._settings.sigma_m or 0.0) ** 2
        rows["after_s"] = (new.rx_ps - now_ps[node]) / PS_PER_S
        echoed, echoes, own_sequence, sent_ps = self._echoes_to_us(heard, node, sender)
        since_s = (new.rx_ps - sent_ps) / PS_PER_S
        echoed &= abs(since_s) < self._oldest_s
        if new.range_m is not None:
            rows["range_m"], rows["serial"] = new.range_m, 2 * sequence + (sender < number)
            both = rows.repeat(2)
            told = both[1::2]
            told["range_m"], told["serial"] = (
                echoes["range_m"],
                2 * own_sequence + (sender > number),
            )
            told["after_s"] -= since_s
            told["peer_after_s"] = -since_s
            return both.compress(np.array([np.ones(len(node), bool), echoed]).T.ravel())
        rows["sign"], rows["own_ps"] = 1, new.rx_ps
        rows["peer_ps"] = heard.records["tx_ps"][new.beacon]
        listens = self._listens[node]
        rows["serial"] = np.where((sender < number) | listens, sequence, own_sequence)
        ranged = self._two_way(rows, at, sent_ps, echoes["rx_ps"], echoed)
        rows["after_s"] -= since_s * ranged
        rows["peer_after_s"] = -since_s * ranged
        rows["variance_m2"] /= 1 + ranged  # each period brings two new packets
        return rows.compress(ranged | listens)

    def _echoes_to_us(
        self, heard: Beacons, node: Ints, sender: Ints
    ) -> tuple[Bools, Records, Ints, Ints]:
        """For each link: whether it has an echo, that echo, and the beacon that it refers to."""
        echoes = np.zeros(len(node), heard.echoes.dtype)
        target = self._row_of.take(heard.echoes["peer"], mode="clip")
        ours = np.flatnonzero(target >= 0)
        keys, wanted = (
            link_key(target[ours], heard.sender[heard.echo_of[ours]]),
            link_key(node, sender),
        )
        at = np.searchsorted(wanted, keys)
        found = wanted.take(at, mode="clip") == keys if len(wanted) else at < 0
        echoed = np.zeros(len(node), bool)
        echoed[at[found]] = True
        echoes[at[found]] = heard.echoes.take(ours[found])
        slot = node, echoes["sequence"] % SENT_KEPT
        sequence = self._sent_sequence[slot]
        echoed &= (sequence >= 0) & (sequence % 256 == echoes["sequence"])
        return echoed, echoes, sequence, self._sent_ps[slot]

    def _two_way(
        self, rows: Records, at: Ints, sent_ps: Ints, echo_ps: Ints, echoed: Bools
    ) -> Bools:
        """Store the new packets, and fill in each link's skew and range. Returns those with one."""
        table = self._table.rows
        tx_ps = np.concatenate([rows["peer_ps"][:, None], table["tx_ps"][at, :2]], axis=1)
        rx_ps = np.concatenate([rows["own_ps"][:, None], table["rx_ps"][at, :2]], axis=1)
        count = np.minimum(table["count"][at] + 1, 3)
        table["tx_ps"][at], table["rx_ps"][at], table["count"][at] = tx_ps, rx_ps, count
        # The two that lie on either side of our own beacon
        late = (count == 3) & echoed & (rx_ps[:, 1] - sent_ps > 0)
        link, later = np.arange(len(at)), late.astype(np.int64)
        first_tx_ps, first_rx_ps = tx_ps[link, later + 1], rx_ps[link, later + 1]
        span_ps = tx_ps[link, later] - first_tx_ps
        gained_ps = rx_ps[link, later] - first_rx_ps - span_ps
        sound = (count > 1) & (abs(gained_ps) < MAX_SKEW * span_ps)
        skew = gained_ps / np.where(sound, span_ps, np.inf)
        rows["skew"], rows["span_s"] = skew, sound * span_ps / PS_PER_S
        # flight = (the peer's round trip − our reply time) / 2, both on the peer's clock
        round_ps, reply_ps = echo_ps - first_tx_ps, sent_ps - first_rx_ps
        flight_ps = (round_ps - reply_ps + reply_ps * (skew / (1 + skew))) / 2
        ranged: Bools = echoed & sound & (abs(flight_ps) < MAX_SKEW * span_ps)
        rows["range_m"] = np.where(ranged, flight_ps * M_PER_PS, np.nan)
        return ranged

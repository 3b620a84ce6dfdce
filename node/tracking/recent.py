"""Each node's latest measurement of each neighbour, and how fast they go out of date."""

import numpy as np

from node.model.state import Layout
from node.tracking.beliefs import Beliefs
from node.tracking.link_table import LinkTable
from node.tracking.tuning import TUNING
from protocol.arrays import Bools, Floats, Ints, Records


class Recent:
    def __init__(self, layout: Layout, count: int) -> None:
        self._layout, axes = layout, layout.dimensions
        fields = [
            ("time_s", "<f8"),
            ("value_m", "<f8"),  # a range less the peer's delay; for a packet, that delay negated
            ("first_s", "<f8"),  # an earlier time and value, for the rate
            ("first_m", "<f8"),
            ("variance_m2", "<f8"),
            ("arrival", "?"),  # the value has a bias, which all the node's arrivals share
            ("sign", "<i8"),  # of a packet of unknown flight; 0 for a range
            ("own_ps", "<i8"),
            ("reference_ps", "<i8"),  # of the peer's stamp
            ("modes", "<i8"),  # of the peer; 0 in a new row
            ("peer_m", "<f8", (2, axes)),
            ("peer_m2", "<f8", (axes, axes)),
        ]
        self._table = LinkTable(np.dtype(fields, align=True), TUNING.memory_s)
        self.m_per_s = np.full(count, TUNING.least_m_per_s)  # the speed that its ranges suggest

    def forget(self, rows: Ints) -> None:
        self._table.keep(~np.isin(self._table.keys >> 32, rows))

    def keep_up(self, beliefs: Beliefs) -> None:
        """A node is at least as fast as its track. TDoA can stay the same while it moves."""
        velocity = self._layout.velocity
        sigma = np.sqrt(np.einsum("nii->n", abs(beliefs.covariance[:, velocity, velocity])))
        tracked = np.linalg.norm(beliefs.mean[:, velocity], axis=1) - 2 * sigma
        self.m_per_s = np.maximum(self.m_per_s, tracked * (beliefs.modes > 0))

    def of(self, chosen: Bools, now_s: float) -> tuple[Ints, Records]:
        """The chosen nodes' rows, sorted by node. Their variances have grown with their age."""
        node, age_s = self._table.keys >> 32, now_s - self._table.rows["time_s"]
        used = chosen[node] & (age_s <= TUNING.memory_s) & (self._table.rows["modes"] > 0)
        links, node = self._table.rows.compress(used), node[used]
        links["variance_m2"] += (self.m_per_s[node] * age_s[used]) ** 2
        return node, links

    def add(
        self,
        observations: Records,
        peers: Beliefs,
        variance_m2: Floats,
        reference_ps: Ints | int,
        now_s: float,
    ) -> None:
        new = self._rows(observations, peers, variance_m2)
        new["time_s"] = now_s + np.minimum(observations["after_s"], 0) / 2
        new["reference_ps"] = reference_ps
        node, group = observations["node"], observations["group"]
        keys = (node << 32) + observations["link"]
        # Each group of arrivals is levelled with those before it, so they take turns.
        groups = np.cumsum(np.diff(group, prepend=0) != 0)
        turn = groups - groups[node.searchsorted(node)]
        for at in (np.flatnonzero(turn == it) for it in range(turn.max() + 1)):
            self._store(keys[at], new.take(at), now_s)

    def _rows(self, observations: Records, peers: Beliefs, variance_m2: Floats) -> Records:
        layout, position, peer = self._layout, self._layout.position, observations["peer"]
        rows, ranged = (
            np.zeros(len(peer), self._table.rows.dtype),
            ~np.isnan(observations["range_m"]),
        )
        # The peer is put where it was at the measurement.
        values = layout.values_after(peers.mean[peer], observations["peer_after_s"])
        # An error that all neighbours share tells no two places apart. A survey's error does.
        covariance = TUNING.widening * peers.covariance[peer]
        fixed = covariance[:, 0, 0] == 0
        covariance[fixed] = peers.error_covariance(peer[fixed])
        rows["value_m"] = np.where(ranged, observations["range_m"], 0.0)
        rows["variance_m2"], rows["arrival"] = variance_m2, observations["group"] > 0
        if layout.clocked:
            timed = ~ranged | rows["arrival"]
            rows["variance_m2"] += timed * covariance[:, layout.offset, layout.offset]
        if layout.calibrate:
            rows["value_m"] -= values[:, layout.delay]
        rows["sign"], rows["own_ps"] = observations["sign"] * ~ranged, observations["own_ps"]
        rows["modes"], rows["peer_m"] = peers.modes[peer], values[:, None, position]
        torn = peers.modes[peer] > 1
        rows["peer_m"][torn, 1] = peers.alternative_m[peer[torn]]
        rows["peer_m2"] = covariance[:, position, position]
        return rows

    def _store(self, keys: Ints, new: Records, now_s: float) -> None:
        node, at = keys >> 32, self._table.find(keys, now_s)
        old = self._table.rows.take(at)
        alike = (old["modes"] > 0) & (old["arrival"] == new["arrival"])
        alike &= new["time_s"] - old["time_s"] <= TUNING.memory_s
        if new["arrival"].any():
            self._level(node, old, new, alike & new["arrival"])
        self._learn_speed(node, old, new, alike)
        self._table.rows[at] = new

    def _level(self, node: Ints, old: Records, new: Records, common: Bools) -> None:
        """New arrivals take on the bias of the old ones, by their `common` links."""
        count, aged_m = len(self.m_per_s), self.m_per_s[node] * (new["time_s"] - old["time_s"])
        weight = common / (old["variance_m2"] + new["variance_m2"] + aged_m**2)
        total = np.bincount(node, weight, count)
        gap_m = np.bincount(node, weight * (old["value_m"] - new["value_m"]), count)
        new["value_m"] += new["arrival"] * (gap_m / np.maximum(total, 1e-300))[node]
        apart, rows = (
            (total == 0) & (np.bincount(node, new["arrival"], count) > 0),
            self._table.rows,
        )
        rows["modes"][apart[self._table.keys >> 32] & rows["arrival"]] = 0

    def _learn_speed(self, node: Ints, old: Records, new: Records, alike: Bools) -> None:
        """It is about twice the geometric mean of the ranges' rates, which outliers move little."""
        span_s, count = new["time_s"] - old["first_s"], len(self.m_per_s)
        waits = alike & (span_s < TUNING.rate_s)
        new["first_s"] = np.where(waits, old["first_s"], new["time_s"])
        new["first_m"] = np.where(waits, old["first_m"], new["value_m"])
        steady = (new["peer_m"] == old["peer_m"]).all(axis=(1, 2))  # or its motion would count too
        if (due := alike & steady & ~waits & (span_s < TUNING.rate_s * 5)).any():
            change_m = abs(new["value_m"] - old["first_m"]) - 3 * np.sqrt(new["variance_m2"])
            seen = np.maximum(2 * change_m[due] / span_s[due], TUNING.least_m_per_s)
            total = np.bincount(node[due], np.log(seen / self.m_per_s[node[due]]), count)
            self.m_per_s *= np.exp(total / (1 + np.bincount(node[due], minlength=count)))

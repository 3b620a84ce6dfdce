"""What a search works on: each node's latest measurement of each neighbour.

A measurement goes out of date as its node moves, so its variance grows with its age.
"""

import numpy as np

from node.model.state import Layout
from node.tracking.algebra import trace
from node.tracking.beliefs import Beliefs
from node.tracking.link_table import LinkTable, node_key
from node.tracking.observations import has_range
from node.tracking.tuning import TUNING
from protocol.arrays import Bools, Floats, Ints, Records


class RecentMeasurements:
    def __init__(self, layout: Layout, count: int) -> None:
        self._layout, axes = layout, layout.dimensions
        fields = [
            ("time_s", "<f8"),
            ("value_m", "<f8"),  # a range less the peer's delay; for a packet, that delay negated
            ("earlier_s", "<f8"),  # an earlier time and value, for the rate
            ("earlier_m", "<f8"),
            ("variance_m2", "<f8"),
            ("arrival", "?"),  # the value has a bias, which all the node's arrivals share
            ("sign", "<i8"),  # of a packet of unknown flight; 0 for a range
            ("own_ps", "<i8"),
            ("reference_ps", "<i8"),  # of the peer's stamp
            ("modes", "<i8"),  # of the peer; 0 in a row that is new or of no more use
            ("peer_m", "<f8", (2, axes)),
            ("peer_m2", "<f8", (axes, axes)),
        ]
        self._table = LinkTable(np.dtype(fields, align=True), TUNING.search_memory_s)
        self.speed_m_per_s = np.full(count, TUNING.least_m_per_s)  # as each node's ranges suggest

    def forget(self, rows: Ints) -> None:
        self._table.forget_nodes(rows)

    def raise_speeds_to_tracks(self, beliefs: Beliefs) -> None:
        """A node is at least as fast as its track. TDoA can stay the same while it moves."""
        velocity = self._layout.velocity
        sigma = np.sqrt(trace(abs(beliefs.covariance[:, velocity, velocity])))
        least = np.linalg.norm(beliefs.mean[:, velocity], axis=1) - 2 * sigma
        self.speed_m_per_s = np.maximum(self.speed_m_per_s, least * beliefs.placed)

    def of(self, chosen: Bools, now_s: float) -> tuple[Ints, Records]:
        """The chosen nodes' rows, sorted by node, with the node of each."""
        node, age_s = self._table.nodes, now_s - self._table.rows["time_s"]
        used = chosen[node] & (age_s <= TUNING.search_memory_s) & (self._table.rows["modes"] > 0)
        links, node = self._table.rows.compress(used), node[used]
        links["variance_m2"] += (self.speed_m_per_s[node] * age_s[used]) ** 2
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
        node, link = observations["node"], observations["link"]
        # Each group of arrivals is aligned with those before it, so a node's groups take turns.
        groups_so_far = np.cumsum(np.diff(observations["group"], prepend=0) != 0)
        turns = groups_so_far - groups_so_far[node.searchsorted(node)]
        for turn in range(turns.max() + 1):
            at = np.flatnonzero(turns == turn)
            self._store(node[at], link[at], new.take(at), now_s)

    def _rows(self, observations: Records, peers: Beliefs, variance_m2: Floats) -> Records:
        layout, position = self._layout, self._layout.position
        peer, ranged = observations["peer"], has_range(observations)
        # The peer is put where it was at the measurement.
        values = layout.values_after(peers.mean[peer], observations["peer_after_s"])
        # An error that all neighbours share tells no two places apart. A survey's error does.
        covariance = TUNING.prior_inflation * peers.covariance[peer]
        fixed, ambiguous = peers.fixed[peer], peers.ambiguous[peer]
        covariance[fixed] = peers.error_covariance(peer[fixed])

        rows = np.zeros(len(peer), self._table.rows.dtype)
        rows["value_m"] = np.where(ranged, observations["range_m"], 0.0)
        rows["variance_m2"] = variance_m2
        rows["arrival"] = observations["group"] > 0
        rows["sign"], rows["own_ps"] = observations["sign"] * ~ranged, observations["own_ps"]
        rows["modes"] = peers.modes[peer]
        rows["peer_m"] = values[:, None, position]
        rows["peer_m"][ambiguous, 1] = peers.alternative_m[peer[ambiguous]]
        rows["peer_m2"] = covariance[:, position, position]
        if layout.clocked:
            on_peers_clock = ~ranged | rows["arrival"]
            rows["variance_m2"] += on_peers_clock * covariance[:, layout.offset, layout.offset]
        if layout.calibrate:
            rows["value_m"] -= values[:, layout.delay]
        return rows

    def _store(self, node: Ints, link: Ints, new: Records, now_s: float) -> None:
        at = self._table.find(node_key(node, link), now_s)
        old = self._table.rows.take(at)
        comparable = (old["modes"] > 0) & (old["arrival"] == new["arrival"])
        comparable &= new["time_s"] - old["time_s"] <= TUNING.search_memory_s
        if new["arrival"].any():
            self._align_biases(node, old, new, comparable & new["arrival"])
        self._learn_speed(node, old, new, comparable)
        self._table.rows[at] = new

    def _align_biases(self, node: Ints, old: Records, new: Records, common: Bools) -> None:
        """New arrivals take on the bias of the old ones, by their `common` links."""
        count = len(self.speed_m_per_s)
        moved_m = self.speed_m_per_s[node] * (new["time_s"] - old["time_s"])
        weight = common / (old["variance_m2"] + new["variance_m2"] + moved_m**2)
        total = np.bincount(node, weight, count)
        gap_m = np.bincount(node, weight * (old["value_m"] - new["value_m"]), count)
        new["value_m"] += new["arrival"] * (gap_m / np.maximum(total, 1e-300))[node]
        # Without a link in common, the old arrivals are of no more use.
        unaligned = (total == 0) & (np.bincount(node, new["arrival"], count) > 0)
        stored = self._table.rows
        stored["modes"][unaligned[self._table.nodes] & stored["arrival"]] = 0

    def _learn_speed(self, node: Ints, old: Records, new: Records, comparable: Bools) -> None:
        """It is about twice the geometric mean of the ranges' rates, which outliers move little."""
        span_s = new["time_s"] - old["earlier_s"]
        too_soon = comparable & (span_s < TUNING.range_rate_s)
        new["earlier_s"] = np.where(too_soon, old["earlier_s"], new["time_s"])
        new["earlier_m"] = np.where(too_soon, old["earlier_m"], new["value_m"])
        # A peer's own motion would count too.
        peer_stayed = (new["peer_m"] == old["peer_m"]).all(axis=(1, 2))
        due = comparable & peer_stayed & ~too_soon & (span_s < TUNING.range_rate_s * 5)
        if not due.any():
            return
        change_m = abs(new["value_m"] - old["earlier_m"]) - 3 * np.sqrt(new["variance_m2"])
        seen_m_per_s = np.maximum(2 * change_m[due] / span_s[due], TUNING.least_m_per_s)
        node, count = node[due], len(self.speed_m_per_s)
        log_ratios = np.bincount(node, np.log(seen_m_per_s / self.speed_m_per_s[node]), count)
        self.speed_m_per_s *= np.exp(log_ratios / (1 + np.bincount(node, minlength=count)))

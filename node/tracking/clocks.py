"""Which packets a clock follows, its start from a neighbour, and its steps.

A clock follows only the neighbours that are nearest to a master, as in NTP: if all followed all,
the network's common error would swing for many seconds. Those that hear a master follow each other
only between its packets, or they would outvote it and drift off together. Once no master is heard,
the counts of hops rise without end and become alike, so that each clock follows all neighbours.
"""

import numpy as np

from node.model.state import Layout
from node.settings import Nodes, Settings
from node.tracking.beliefs import NO_CLOCK, Beliefs
from node.tracking.equations import Equations
from node.tracking.filter import Update
from node.tracking.motion import Density
from node.tracking.tuning import TUNING
from protocol.arrays import Bools, Floats, Ints, Records
from protocol.instants import PPM, PS_PER_S

MOST_HOPS = NO_CLOCK - 1
START_SIGMAS = 30.0  # a clock starts this uncertain, in units of a packet's noise


class Clocks:
    def __init__(
        self, layout: Layout, nodes: Nodes, settings: Settings, samples: int, speed: float
    ) -> None:
        self._layout, self._speed, self._anchor = layout, speed, nodes.anchor
        self.master = master = nodes.master.copy()
        self._offset_sigma_m = (settings.offset_sigma_s or np.inf) * speed
        self._skew_sigma, self._prior_sigma_m = settings.skew_sigma, settings.prior_sigma_m
        first, least, most = (
            (ppm * PPM * speed) ** 2 for ppm in (TUNING.drift_ppm, *TUNING.drifts_ppm)
        )
        self._density = Density((len(master), samples, 1), first, (least, most))
        self._states = np.array([layout.offset, layout.rate])
        self._waited, self._patience = np.zeros((2, len(master)))  # in steps without a parent
        self.strikes = np.zeros(len(master), np.int64)
        self.steps = np.zeros(len(master), np.int64)  # that each clock was seen to take

    def densities(self, beliefs: Beliefs) -> Floats:
        drifts = (beliefs.hops < NO_CLOCK) & ~self.master & (self._skew_sigma > 0)
        return np.asarray(self._density.value * drifts)

    def normalise(self, beliefs: Beliefs) -> None:
        """Move each offset into its integer origin."""
        offset_m = beliefs.mean[:, self._layout.offset]
        whole_ps = np.rint(offset_m * (PS_PER_S / self._speed))
        offset_m -= whole_ps * (self._speed / PS_PER_S)
        beliefs.origin_ps = beliefs.origin_ps + whole_ps.astype(np.int64)

    def reference_ps(self, beliefs: Beliefs, rows: Ints, local_ps: Ints) -> Ints:
        """When these nodes' clocks showed `local_ps`."""
        state, after_s = beliefs.mean[rows], (local_ps - beliefs.at_ps[rows]) / PS_PER_S
        offset_m = state[..., self._layout.offset] + state[..., self._layout.rate] * after_s
        offset_ps = np.rint(offset_m * (PS_PER_S / self._speed)).astype(np.int64)
        return local_ps - beliefs.origin_ps[rows] - offset_ps

    def follow(self, beliefs: Beliefs, peers: Beliefs, observations: Records) -> tuple[Bools, Ints]:
        """The packets that come from a parent, and each node's hops once it has taken them in."""
        node, peer_hops = observations["node"], peers.hops[observations["peer"]]
        timed = (observations["sign"] != 0) & (peer_hops < NO_CLOCK)
        timed &= ~np.isnan(observations["range_m"]) | (peers.modes[observations["peer"]] == 1)
        nearest = np.full(len(self.master), NO_CLOCK)
        np.minimum.at(nearest, node[timed], peer_hops[timed])
        hops = self._count_hops(beliefs.hops, nearest)
        # A place takes several pseudoranges, so an agent also uses anchors that are further out.
        fixed = peers.covariance[observations["peer"], 0, 0] == 0
        surveyed = np.isnan(observations["range_m"]) & fixed & ~self._anchor[node]
        parent = (peer_hops < hops[node]) | (hops[node] == MOST_HOPS)
        parent |= (hops[node] == 1) & (peer_hops == 1) & (nearest[node] == 1)
        return timed & (parent | surveyed), hops

    def _count_hops(self, hops: Ints, nearest: Ints) -> Ints:
        """The count rises by one at a time, so that a lost packet does not turn the tree round."""
        orphaned = (nearest < NO_CLOCK) & (nearest >= hops) & ~self.master
        self._waited = np.where(nearest < hops, 0, self._waited + orphaned)
        # A count that falls again rose too soon: its parent is heard only every few steps.
        fell = (nearest + 1 < hops) & (hops < NO_CLOCK)
        self._patience = self._patience * TUNING.patience_fade + fell
        rises = orphaned & (self._waited > self._patience)
        counted = np.minimum(np.where(nearest < hops, nearest + 1, hops + rises), MOST_HOPS)
        return np.where(nearest < NO_CLOCK, counted, hops)

    def start(
        self,
        beliefs: Beliefs,
        peers: Beliefs,
        observations: Records,
        variance_m2: Floats,
        random: np.random.Generator,
    ) -> None:
        """Set the clocks of these observations' nodes, each by its median packet."""
        layout, speed = self._layout, self._speed
        node, peer, span_s = observations["node"], observations["peer"], observations["span_s"]
        apart_m = (beliefs.mean[node] - peers.mean[peer])[:, layout.position]
        ranged, placed = ~np.isnan(observations["range_m"]), beliefs.modes[node] > 0
        flight_m = np.where(ranged, observations["range_m"], np.linalg.norm(apart_m, axis=1))
        # What the link's packets say of the rate, weighed against the prior
        peer_rate = peers.mean[peer, layout.rate]
        measured = speed - (speed - peer_rate) / (1 + observations["skew"])
        noise = 2 * variance_m2 + (2 * TUNING.start_m_per_s * span_s) ** 2
        prior = (self._skew_sigma * speed) ** 2 + (measured * (self._skew_sigma > 0) / 3) ** 2
        share = prior * span_s**2 / (prior * span_s**2 + noise)
        rate, rate_variance = share * measured, (1 - share) * prior
        after_s = (observations["own_ps"] - beliefs.at_ps[node]) / PS_PER_S
        offset_m = -observations["sign"] * flight_m - rate * after_s
        origin_ps = observations["own_ps"] - self.reference_ps(peers, peer, observations["peer_ps"])
        origin_ps += np.rint(offset_m * (PS_PER_S / speed)).astype(np.int64)
        rows, first, count = np.unique(node, return_index=True, return_counts=True)
        pick = np.lexsort((origin_ps, node))[first + count // 2]
        beliefs.origin_ps[rows], beliefs.mean[rows, layout.offset] = origin_ps[pick], 0
        beliefs.mean[rows, layout.rate] = rate[pick]
        flight_m2 = np.where(ranged | placed, 0, (10 * self._prior_sigma_m) ** 2)
        root = np.zeros((len(rows), 2, 2))
        root[:, 0, 0] = np.sqrt(START_SIGMAS**2 * variance_m2 + flight_m2)[pick]
        root[:, 1, 1] = np.sqrt(rate_variance[pick])
        # Clocks that are known to be closer than the packet can tell start at 0, until they step.
        close = (self._offset_sigma_m < root[:, 0, 0]) & (self.steps[rows] == 0)
        beliefs.origin_ps[rows[close]], root[close, 0, 0] = 0, self._offset_sigma_m
        beliefs.forget(rows, self._states)
        beliefs.widen(rows, self._states, root, random)
        self._density.restart(rows)
        self.strikes[rows] = 0

    def learn(self, beliefs: Beliefs, equations: Equations, update: Update) -> None:
        """A clock that misses most of its packets, several times in a row, has been stepped."""
        offset = self._layout.offset
        packets = update.total(equations.clocked)
        missed = 2 * update.total(equations.clocked & update.outlying) > packets
        self._density.learn(update, slice(offset, offset + 1))
        rows, missed = update.rows[packets > 0], missed[packets > 0]
        self.strikes[rows] = strikes = (self.strikes[rows] + 1) * missed
        stepped = rows[strikes >= TUNING.strikes]
        self.steps[stepped] += 1
        beliefs.hops[stepped] = NO_CLOCK

"""Which packets a clock follows, its start from a neighbour, and its steps.

A clock follows only the neighbours that are nearest to a master, as in NTP: if all followed all,
the network's common error would swing for many seconds. Those that hear a master follow each other
only between its packets, or they would outweigh it and drift off together. Once no master is heard,
the counts of hops rise without end and become alike, so that each clock follows all neighbours.
"""

import numpy as np

from node.model.state import Layout
from node.settings import Nodes, Settings
from node.tracking.beliefs import NO_CLOCK, Beliefs
from node.tracking.equations import Equations
from node.tracking.kalman import Update
from node.tracking.observations import has_range
from node.tracking.process_noise import ProcessNoise
from node.tracking.tuning import TUNING
from protocol.arrays import Bools, Floats, Ints, Records
from protocol.instants import PPM, PS_PER_S

MOST_HOPS = NO_CLOCK - 1


def whole_ps(length_m: Floats, speed: float) -> Ints:
    """The time in which the signal covers this length."""
    return np.rint(length_m * (PS_PER_S / speed)).astype(np.int64)


class Clocks:
    def __init__(
        self,
        layout: Layout,
        nodes: Nodes,
        settings: Settings,
        speed: float,
        random: np.random.Generator,
    ) -> None:
        self._layout, self._settings, self._speed, self._random = layout, settings, speed, random
        self._anchor, self.master = nodes.anchor, nodes.master.copy()
        first, least, most = (
            (ppm * PPM * speed) ** 2 for ppm in (TUNING.drift_ppm, *TUNING.drift_limits_ppm)
        )
        self._noise = ProcessNoise(len(nodes), 1, first, (least, most))
        self._waited = np.zeros(len(nodes))  # updates without a parent
        self._patience = np.zeros(len(nodes))  # how many of those it takes for its hops to rise
        self.misses = np.zeros(len(nodes), np.int64)  # updates in a row in which most packets did
        self.steps = np.zeros(len(nodes), np.int64)  # that each clock was seen to take

    def densities(self, beliefs: Beliefs) -> Floats:
        """(N,) of the process noise."""
        drifts = beliefs.has_clock & ~self.master & (self._settings.skew_sigma > 0)
        return np.asarray(self._noise.density * drifts)

    def normalise(self, beliefs: Beliefs) -> None:
        """Move each offset into its integer origin."""
        offset_m = beliefs.mean[:, self._layout.offset]
        moved_ps = np.rint(offset_m * (PS_PER_S / self._speed))
        offset_m -= moved_ps * (self._speed / PS_PER_S)
        beliefs.origin_ps = beliefs.origin_ps + moved_ps.astype(np.int64)

    def reference_ps(self, beliefs: Beliefs, rows: Ints, local_ps: Ints) -> Ints:
        """When these nodes' clocks showed `local_ps`."""
        state, after_s = beliefs.mean[rows], (local_ps - beliefs.at_ps[rows]) / PS_PER_S
        offset_m = state[..., self._layout.offset] + state[..., self._layout.rate] * after_s
        return local_ps - beliefs.origin_ps[rows] - whole_ps(offset_m, self._speed)

    def flight_m(self, beliefs: Beliefs, peers: Beliefs, packets: Records) -> Floats:
        """Each packet's range, or else the distance between its ends' positions."""
        apart = beliefs.mean[packets["node"]] - peers.mean[packets["peer"]]
        distance_m = np.linalg.norm(apart[:, self._layout.position], axis=1)
        return np.where(has_range(packets), packets["range_m"], distance_m)

    def choose_parents(
        self, beliefs: Beliefs, peers: Beliefs, observations: Records
    ) -> tuple[Bools, Ints]:
        """The packets to use, and each node's hops once it has taken them in."""
        node, peer, ranged = observations["node"], observations["peer"], has_range(observations)
        peer_hops = peers.hops[peer]
        usable = (observations["sign"] != 0) & (peer_hops < NO_CLOCK)
        usable &= ranged | peers.located[peer]
        nearest = np.full(len(self.master), NO_CLOCK)
        np.minimum.at(nearest, node[usable], peer_hops[usable])
        hops = self._count_hops(beliefs.hops, nearest)
        parent = (peer_hops < hops[node]) | (hops[node] == MOST_HOPS)
        parent |= (hops[node] == 1) & (peer_hops == 1) & (nearest[node] == 1)
        # A place takes several pseudoranges, so an agent also uses anchors that are further out.
        pseudorange = ~ranged & peers.fixed[peer] & ~self._anchor[node]
        return usable & (parent | pseudorange), hops

    def _count_hops(self, hops: Ints, nearest: Ints) -> Ints:
        """`nearest` are the fewest hops that each node has just heard of.

        A count rises by one at a time, so that a lost packet does not turn the tree round.
        """
        heard, has_parent = nearest < NO_CLOCK, nearest < hops
        orphaned = heard & ~has_parent & ~self.master
        self._waited = np.where(has_parent, 0, self._waited + orphaned)
        # A count that falls again rose too soon: its parent is heard only every few steps.
        fell = (nearest + 1 < hops) & (hops < NO_CLOCK)
        self._patience = self._patience * TUNING.patience_fade + fell
        rises = orphaned & (self._waited > self._patience)
        counted = np.minimum(np.where(has_parent, nearest + 1, hops + rises), MOST_HOPS)
        return np.where(heard, counted, hops)

    def start(
        self, beliefs: Beliefs, peers: Beliefs, packets: Records, variance_m2: Floats
    ) -> None:
        """Set the clocks of these packets' nodes, each by its median packet."""
        layout, settings, node = self._layout, self._settings, packets["node"]
        # What each packet says of its node's clock
        rate, rate_variance = self._first_rate(peers, packets, variance_m2)
        after_s = (packets["own_ps"] - beliefs.at_ps[node]) / PS_PER_S
        offset_m = -packets["sign"] * self.flight_m(beliefs, peers, packets) - rate * after_s
        peer_reference_ps = self.reference_ps(peers, packets["peer"], packets["peer_ps"])
        origin_ps = packets["own_ps"] - peer_reference_ps + whole_ps(offset_m, self._speed)
        known_flight = has_range(packets) | beliefs.placed[node]
        flight_m2 = np.where(known_flight, 0, (10 * settings.prior_sigma_m) ** 2)
        sigma_m = np.sqrt(TUNING.clock_start_sigmas**2 * variance_m2 + flight_m2)

        rows, first, count = np.unique(node, return_index=True, return_counts=True)
        median = np.lexsort((origin_ps, node))[first + count // 2]
        # Clocks that are known to be closer than the packet can tell start at 0, until they step.
        prior_sigma_m = (settings.offset_sigma_s or np.inf) * self._speed
        close = (prior_sigma_m < sigma_m[median]) & (self.steps[rows] == 0)
        beliefs.origin_ps[rows] = np.where(close, 0, origin_ps[median])
        beliefs.mean[rows, layout.offset] = 0
        beliefs.mean[rows, layout.rate] = rate[median]
        root = np.zeros((len(rows), 2, 2))
        root[:, 0, 0] = np.where(close, prior_sigma_m, sigma_m[median])
        root[:, 1, 1] = np.sqrt(rate_variance[median])
        states = np.array([layout.offset, layout.rate])
        beliefs.make_exact(rows, states)
        beliefs.widen(rows, states, root, self._random)
        self._noise.restart(rows)
        self.misses[rows] = 0

    def _first_rate(
        self, peers: Beliefs, packets: Records, variance_m2: Floats
    ) -> tuple[Floats, Floats]:
        """The rate and its variance: each link's measured skew, weighed against the prior."""
        speed, skew_sigma, span_s = self._speed, self._settings.skew_sigma, packets["span_s"]
        peer_rate = peers.mean[packets["peer"], self._layout.rate]
        measured = speed - (speed - peer_rate) / (1 + packets["skew"])
        # Two packets' noise, and the motion between them
        noise_m2 = 2 * variance_m2 + (2 * TUNING.start_m_per_s * span_s) ** 2
        # The prior is wide enough to hold the measured rate within three sigmas.
        prior = (skew_sigma * speed) ** 2 + (measured * (skew_sigma > 0) / 3) ** 2
        gain = prior * span_s**2 / (prior * span_s**2 + noise_m2)
        return gain * measured, (1 - gain) * prior

    def learn(self, beliefs: Beliefs, equations: Equations, update: Update) -> None:
        """A clock that misses most of its packets, several times in a row, has been stepped."""
        offset = self._layout.offset
        self._noise.learn(update, slice(offset, offset + 1))
        packets = update.total(equations.clocked)
        missed = 2 * update.total(equations.clocked & update.outlying) > packets
        rows, missed = update.rows[packets > 0], missed[packets > 0]
        self.misses[rows] = (self.misses[rows] + 1) * missed
        stepped = rows[self.misses[rows] >= TUNING.clock_misses]
        self.steps[stepped] += 1
        beliefs.hops[stepped] = NO_CLOCK

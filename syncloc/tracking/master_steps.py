"""Steps of a master's clock. The filter finds those of other clocks, but takes a master as true."""

from collections import defaultdict, deque
from functools import partial

import numpy as np

from node.tracking.beliefs import NO_CLOCK
from node.tracking.measurement_noise import PACKETS
from node.tracking.observations import has_range
from node.tracking.tracker import Tracker
from node.tracking.tuning import TUNING
from protocol.arrays import Floats, Records
from protocol.instants import PS_PER_S, to_ps, wrapped

LEAST_STEP_M = 100.0  # a packet that misses by less may have taken a longer path
KEPT_MISSES = 64  # in a row, for each node


class MasterSteps:
    """A master has stepped if its packets miss alike, while their other ends' fit elsewhere."""

    def __init__(self) -> None:
        # Each node's latest packets that missed: the peer, and how far ahead its own clock was
        self._misses: dict[int, deque[tuple[int, float]]] = defaultdict(
            partial(deque, maxlen=KEPT_MISSES)
        )

    def check(self, tracker: Tracker, packets: Records) -> None:
        """Before the tracker takes these packets in."""
        beliefs, offset, clocks = tracker.beliefs, tracker.layout.offset, tracker.clocks
        ends = np.array([packets["node"], packets["peer"]])
        stamps_ps = np.array([packets["own_ps"], packets["peer_ps"]])
        own_ps, peer_ps = clocks.reference_ps(beliefs, ends, stamps_ps)
        flight_m = clocks.flight_m(beliefs, beliefs, packets)
        ahead_m = (own_ps - peer_ps) * (tracker.speed / PS_PER_S) - packets["sign"] * flight_m
        variance_m2 = beliefs.covariance[ends, offset, offset].sum(axis=0)
        variance_m2 += tracker.noise.of_observations(packets, PACKETS)
        missed = ahead_m**2 > LEAST_STEP_M**2 + TUNING.outlying_sigmas**2 * variance_m2
        known_flight = has_range(packets) | beliefs.placed[ends].all(axis=0)
        predictable = known_flight & beliefs.has_clock[ends].all(axis=0)
        if not (self._misses or (missed & predictable).any()):
            return
        for at in np.flatnonzero(predictable).tolist():
            node, peer = ends[:, at].tolist()
            if missed[at]:
                self._misses[node].append((peer, ahead_m[at]))
                self._misses[peer].append((node, -ahead_m[at]))
            else:
                self._misses.pop(node, None)
                self._misses.pop(peer, None)
        for node, misses in list(self._misses.items()):
            peers_misses = max(len(self._misses.get(peer, ())) for peer, _ in misses)
            if clocks.master[node] and len(misses) > max(peers_misses, 1):
                self._absorb(tracker, node, np.array([miss_m for _, miss_m in misses]))
                break

    def _absorb(self, tracker: Tracker, node: int, misses_m: Floats) -> None:
        beliefs, clocks, step_m = tracker.beliefs, tracker.clocks, float(np.median(misses_m))
        if np.ptp(misses_m) > abs(step_m) / 10:
            return
        if clocks.master.sum() > 1:
            clocks.master[node], beliefs.hops[node] = False, NO_CLOCK
        else:
            # Reference time runs on as it was, so that no other clock has to follow.
            beliefs.origin_ps[[node]] += wrapped(to_ps(step_m / tracker.speed))
        clocks.steps[node] += 1
        clocks.misses[:] = 0
        self._misses.clear()

"""Each clock's reading at a window's time, its exact offset, and the steps of masters.

The tracker's stamps are int64 picoseconds, which wrap. A recording's may be of any size.
"""

from collections import defaultdict, deque
from functools import partial

import numpy as np

from node.tracking.beliefs import NO_CLOCK
from node.tracking.tracker import Tracker
from node.tracking.tuning import TUNING
from protocol.arrays import Floats, Ints, Records
from protocol.instants import PS_PER_S, to_ps
from syncloc.inputs.recordings.blocks import Block
from syncloc.inputs.tables.exact import Exact

LEAST_STEP_M = 100.0  # a packet that misses by less may have taken a detour
KEPT_MISSES = 64  # in a row, for each node


def wrapped(instants_ps: Exact) -> Ints:
    if instants_ps.dtype != object:
        return instants_ps
    return np.asarray((instants_ps + 2**63) % 2**64 - 2**63, np.int64)


class Timebase:
    def __init__(self, speed: float) -> None:
        self._speed = speed
        self.stamping = np.zeros(0, bool)  # the nodes that have given a stamp
        self.local_ps: Exact = np.zeros(0, object)  # each clock's reading now
        self._reference_ps: int | None = None  # roughly, as the wraps of offsets are counted from
        # Each node's latest packets that missed: the peer, and how far ahead its own clock was
        self._misses: dict[int, deque[tuple[int, float]]] = defaultdict(
            partial(deque, maxlen=KEPT_MISSES)
        )

    def advance(self, count: int, elapsed_ps: int, rows: Block, after_s: Floats) -> Ints:
        """Returns the `count` clocks' readings, each from its latest stamp if there is one."""
        local_ps = np.zeros(count, object)
        local_ps[: len(self.local_ps)] = self.local_ps + elapsed_ps
        ends = np.array([rows.sender, rows.receiver]).T
        since_ps = np.rint(-after_s * PS_PER_S).astype(np.int64)[:, None]
        stamped = np.array([rows.blink == 0, np.ones(len(rows), bool)]).T
        nodes, read_ps = ends[stamped], (rows.stamps_ps[:, :2].astype(object) + since_ps)[stamped]
        self.stamping = np.pad(self.stamping, (0, count - len(self.stamping)))
        local_ps[nodes], self.stamping[nodes] = read_ps, True
        self.local_ps = local_ps
        if self._reference_ps is not None:
            self._reference_ps += elapsed_ps
        return wrapped(local_ps)

    def reference_ps(self, tracker: Tracker, rows: Ints) -> Exact:
        """The reference instants of these nodes' beliefs."""
        beliefs, masters = tracker.beliefs, np.flatnonzero(tracker.clocks.master)
        unstepped = masters[beliefs.origin_ps[masters] == 0]
        if len(unstepped):
            self._reference_ps = self.local_ps[unstepped[0]]
        near_ps = self._reference_ps or 0
        instants_ps = tracker.clocks.reference_ps(beliefs, rows, beliefs.at_ps[rows])
        ahead_ps = instants_ps - wrapped(np.array([near_ps], object))
        return np.asarray(ahead_ps.astype(object) + near_ps)

    def watch_masters(self, tracker: Tracker, packets: Records) -> None:
        """A master has stepped if its packets miss alike, while their other ends' fit elsewhere."""
        beliefs, layout, master = tracker.beliefs, tracker.layout, tracker.clocks.master
        ends = np.array([packets["node"], packets["peer"]])
        own_ps, peer_ps = tracker.clocks.reference_ps(
            beliefs, ends, np.array([packets["own_ps"], packets["peer_ps"]])
        )
        ranged = ~np.isnan(packets["range_m"])
        apart_m = np.subtract(*beliefs.mean[ends])[:, layout.position]
        flight_m = np.where(ranged, packets["range_m"], np.linalg.norm(apart_m, axis=1))
        ahead_m = (own_ps - peer_ps) * (self._speed / PS_PER_S) - packets["sign"] * flight_m
        variance_m2 = beliefs.covariance[ends, layout.offset, layout.offset].sum(axis=0)
        variance_m2 += tracker.noise.of_observations(packets, 0)
        missed = ahead_m**2 > LEAST_STEP_M**2 + TUNING.outlying_sigmas**2 * variance_m2
        known = ((beliefs.hops[ends] < NO_CLOCK) & (ranged | (beliefs.modes[ends] > 0))).all(axis=0)
        if not (self._misses or (missed & known).any()):
            return
        for at in np.flatnonzero(known).tolist():
            node, peer = ends[:, at].tolist()
            if missed[at]:
                self._misses[node].append((peer, ahead_m[at]))
                self._misses[peer].append((node, -ahead_m[at]))
            else:
                self._misses.pop(node, None)
                self._misses.pop(peer, None)
        for node, misses in list(self._misses.items()):
            peers_misses = max(len(self._misses.get(peer, ())) for peer, _ in misses)
            if master[node] and len(misses) > max(peers_misses, 1):
                self._step(tracker, node, np.array([miss_m for _, miss_m in misses]))
                break

    def _step(self, tracker: Tracker, node: int, misses_m: Floats) -> None:
        beliefs, master, step_m = tracker.beliefs, tracker.clocks.master, float(np.median(misses_m))
        if np.ptp(misses_m) > abs(step_m) / 10:
            return
        if master.sum() > 1:
            master[node], beliefs.hops[node] = False, NO_CLOCK
        else:
            # Reference time runs on as it was, so that no other clock has to follow.
            step_ps = to_ps(step_m / self._speed)
            beliefs.origin_ps[node : node + 1] += wrapped(np.array([step_ps], object))
        tracker.clocks.steps[node] += 1
        tracker.clocks.strikes[:] = 0
        self._misses.clear()

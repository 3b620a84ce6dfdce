"""Each clock's reading at a window's time, and its exact offset from the reference.

The tracker's stamps are int64 picoseconds, which wrap. A recording's may be of any size.
"""

import numpy as np

from coordinator.result import Clock
from node.tracking.estimates import Estimates
from node.tracking.tracker import Tracker
from protocol.arrays import Floats, Ints
from protocol.instants import PPM, PS_PER_S, wrapped
from syncloc.inputs.recordings.blocks import Block
from syncloc.inputs.tables.values.exact import Exact


def wrapped_to_int64(instants_ps: Exact) -> Ints:
    if instants_ps.dtype != object:
        return instants_ps
    return np.asarray((instants_ps + 2**63) % 2**64 - 2**63, np.int64)


class Timebase:
    def __init__(self) -> None:
        self.stamping = np.zeros(0, bool)  # the nodes that have given a stamp
        self._local_ps: Exact = np.zeros(0, object)  # each clock's reading now
        self._rough_reference_ps: int | None = None  # which tells how often an instant has wrapped

    def advance(self, count: int, elapsed_ps: int, rows: Block, after_s: Floats) -> Ints:
        """Returns the `count` clocks' readings, each from its latest stamp if there is one."""
        local_ps = np.zeros(count, object)
        local_ps[: len(self._local_ps)] = self._local_ps + elapsed_ps
        # Each row has the sender's stamp, unless it is a blink, and the receiver's.
        stamped = np.array([rows.blink == 0, np.ones(len(rows), bool)]).T
        nodes = np.array([rows.sender, rows.receiver]).T[stamped]
        since_ps = np.rint(-after_s * PS_PER_S).astype(np.int64)[:, None]
        local_ps[nodes] = (rows.stamps_ps[:, :2].astype(object) + since_ps)[stamped]
        self._local_ps = local_ps
        self.stamping = np.pad(self.stamping, (0, count - len(self.stamping)))
        self.stamping[nodes] = True
        if self._rough_reference_ps is not None:
            self._rough_reference_ps += elapsed_ps
        return wrapped_to_int64(local_ps)

    def clocks(self, tracker: Tracker, rows: Ints, found: Estimates) -> list[Clock | None]:
        """Of these nodes, whose estimates are `found`."""
        offset, rate, speed = tracker.layout.offset, tracker.layout.rate, tracker.speed
        at_ps = self._reference_ps(tracker, rows)
        offsets_ps = (self._local_ps[rows] - at_ps).tolist()
        sigmas_ps = (
            np.sqrt(abs(found.covariance[:, offset, offset])) * (PS_PER_S / speed)
        ).tolist()
        skews_ppm = (found.skew / PPM).tolist()
        skew_sigmas_ppm = (np.sqrt(abs(found.covariance[:, rate, rate])) / speed / PPM).tolist()
        clocks: list[Clock | None] = [None] * len(rows)
        for at in np.flatnonzero(found.has_clock).tolist():
            clocks[at] = Clock(
                at_ps=at_ps[at],
                offset_ps=offsets_ps[at],
                offset_sigma_ps=round(sigmas_ps[at]),
                skew_ppm=round(skews_ppm[at], 6),
                skew_sigma_ppm=round(skew_sigmas_ppm[at], 6),
            )
        return clocks

    def _reference_ps(self, tracker: Tracker, rows: Ints) -> Exact:
        """The reference instants of these nodes' beliefs, as Python integers."""
        beliefs, masters = tracker.beliefs, np.flatnonzero(tracker.clocks.master)
        unstepped = masters[beliefs.origin_ps[masters] == 0]
        if len(unstepped):
            self._rough_reference_ps = self._local_ps[unstepped[0]]
        near_ps = self._rough_reference_ps or 0
        instants_ps = tracker.clocks.reference_ps(beliefs, rows, beliefs.at_ps[rows])
        return np.asarray((instants_ps - wrapped(near_ps)).astype(object) + near_ps)

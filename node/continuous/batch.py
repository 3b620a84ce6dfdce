"""Everything that running nodes do in one period, as arrays. Both engines drive this class."""

import numpy as np

from node.continuous.beacons import BeaconFormat, Beacons, Receptions
from node.continuous.belief_codec import BeliefCodec
from node.continuous.neighbours import Neighbours
from node.estimates import estimate_dtype
from node.settings import Nodes, Settings
from node.tracking.beliefs import NO_CLOCK
from node.tracking.tracker import Tracker
from protocol.arrays import Ints, Records
from protocol.instants import LIGHT_M_PER_S, PS_PER_S


def track_dtype(dimensions: int) -> np.dtype[np.void]:
    """An estimate, and what only a running node knows."""
    return np.dtype(
        [
            *estimate_dtype(dimensions).descr,
            ("velocity_m_per_s", "<f8", (dimensions,)),
            ("still", "u1"),
            ("neighbours", "<u2"),
            ("reference_ps", "<i8"),  # its idea of reference time, where it has an offset
        ]
    )


class ContinuousBatch:
    def __init__(
        self,
        nodes: Nodes,
        settings: Settings,
        period_s: float,
        ranging: bool,
        max_frame_bytes: int | None = None,
    ) -> None:
        self._nodes = nodes
        self._format = BeaconFormat(settings, ranging, max_frame_bytes)
        self._tracker = Tracker(nodes, settings, clocked=not ranging)
        self._codec = BeliefCodec(self._tracker.layout, self._format.belief)
        self._neighbours = Neighbours(nodes, settings, period_s)
        self._dtype = track_dtype(settings.dimensions)

    def step(
        self,
        elapsed_s: float,
        now_ps: Ints,
        tx_ps: Ints,
        sequence: Ints | int,
        heard: Beacons,
        receptions: Receptions,
    ) -> Beacons:
        """Take in what was heard since the last step, and return the beacons that leave at `tx_ps`.

        `elapsed_s` is by the nodes' timers. The instants are on their own clocks.
        """
        tracker, neighbours = self._tracker, self._neighbours
        tracker.predict(elapsed_s, now_ps)
        new = neighbours.newest(heard, receptions, now_ps)
        observations = neighbours.observe(heard, new, now_ps, tracker.now_s)
        tracker.update(observations, self._codec.decode(heard.records))
        beliefs, wait_ps = tracker.beliefs, tx_ps - now_ps
        if wait_ps.any():
            beliefs = tracker.ahead(wait_ps / PS_PER_S, tx_ps)
        sequence = sequence + np.zeros(len(tx_ps), np.int64)
        neighbours.note_sent(sequence, tx_ps)
        records = self._codec.encode(tracker.shared(beliefs))
        return Beacons(self._nodes.number, sequence, records, *self._echoes(heard, new, sequence))

    def restart(self, rows: Ints) -> None:
        self._tracker.restart(rows)
        self._neighbours.forget(rows)

    def estimates(self) -> Records:
        """Of `track_dtype`, at the last step's `now_ps`."""
        tracker, layout = self._tracker, self._tracker.layout
        beliefs, position = tracker.shared(tracker.beliefs), layout.position
        mean, covariance = beliefs.mean, tracker.reported_covariance()
        estimates = np.zeros(len(mean), self._dtype)
        estimates["neighbours"] = neighbours = self._neighbours.counts()
        # A node that hears nobody may have been carried anywhere. `Status` counts modes.
        estimates["status"] = beliefs.modes * ((neighbours > 0) | self._nodes.anchor)
        guessed = np.where(self._nodes.anchor | (covariance[:, 0, 0] > 0), 1.0, np.nan)[:, None]
        estimates["position_m"] = mean[:, position] * guessed
        estimates["covariance_m2"] = covariance[:, position, position] * guessed[:, None]
        torn, placed = beliefs.modes[:, None] > 1, beliefs.modes[:, None] > 0
        estimates["alternative_m"] = np.where(torn, beliefs.alternative_m, np.nan)
        estimates["velocity_m_per_s"] = np.where(placed, mean[:, layout.velocity], np.nan)
        estimates["still"] = tracker.motion.still | self._nodes.anchor
        estimates["delay_m"] = mean[:, layout.delay] if layout.calibrate else np.nan
        # One bad packet stops the neighbours from following a clock, but not its own user.
        timed = np.where((tracker.beliefs.hops < NO_CLOCK) & layout.clocked, 1.0, np.nan)
        offset, rate = layout.offset, layout.rate
        offset_ps = np.rint(mean[:, offset] * (PS_PER_S / LIGHT_M_PER_S)).astype(np.int64)
        offset_ps += beliefs.origin_ps
        estimates["reference_ps"] = beliefs.at_ps - offset_ps
        estimates["offset_s"] = timed * offset_ps / PS_PER_S
        estimates["offset_variance_s2"] = timed * covariance[:, offset, offset] / LIGHT_M_PER_S**2
        estimates["skew"] = timed * mean[:, rate] / (LIGHT_M_PER_S - mean[:, rate])
        estimates["skew_variance"] = timed * covariance[:, rate, rate] / LIGHT_M_PER_S**2
        return estimates

    def _echoes(self, heard: Beacons, new: Receptions, sequence: Ints) -> tuple[Records, Ints]:
        echoes, node = np.empty(len(new.node), self._format.echo), new.node
        echoes["peer"], echoes["sequence"] = heard.sender[new.beacon], heard.sequence[new.beacon]
        if new.range_m is None:
            echoes["rx_ps"] = new.rx_ps
        else:
            echoes["range_m"] = new.range_m
        if len(node) <= (most := self._format.most_echoes):
            return echoes, node
        turn = np.arange(len(node)) - np.searchsorted(node, node) + most * sequence[node]
        chosen = turn % np.bincount(node)[node] < most
        return echoes.compress(chosen), node[chosen]

"""Everything that running nodes do in one period, as arrays. Both engines drive this class."""

import numpy as np

from node.continuous.beacons import BeaconFormat, Beacons, Receptions
from node.continuous.neighbours import Neighbours
from node.estimates import estimate_dtype
from node.links.statistics import rank_within
from node.settings import Nodes, Settings
from node.tracking.clocks import whole_ps
from node.tracking.estimates import estimates_of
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
        tracker, neighbours, codec = self._tracker, self._neighbours, self._format.codec
        tracker.predict(elapsed_s, now_ps)
        new = neighbours.newest(heard, receptions, now_ps)
        observations = neighbours.observe(heard, new, now_ps, tracker.now_s)
        tracker.update(observations, codec.decode(heard.records))
        beliefs, wait_ps = tracker.beliefs, tx_ps - now_ps
        if wait_ps.any():
            beliefs = tracker.ahead(wait_ps / PS_PER_S, tx_ps)
        sequence = np.full(len(tx_ps), sequence, np.int64)
        neighbours.note_sent(sequence, tx_ps)
        records = codec.encode(tracker.for_neighbours(beliefs))
        return Beacons(self._nodes.number, sequence, records, *self._echoes(heard, new, sequence))

    def restart(self, rows: Ints) -> None:
        self._tracker.restart(rows)
        self._neighbours.forget(rows)

    def estimates(self) -> Records:
        """Of `track_dtype`, at the last step's `now_ps`."""
        beliefs, layout, anchor = self._tracker.beliefs, self._tracker.layout, self._nodes.anchor
        found, position = estimates_of(self._tracker), layout.position
        estimates = np.zeros(len(anchor), self._dtype)
        estimates["neighbours"] = neighbours = self._neighbours.counts()
        # A node that hears nobody may have been carried anywhere. `Status` counts modes.
        estimates["status"] = found.modes * ((neighbours > 0) | anchor)
        estimates["position_m"] = found.position_m
        estimates["covariance_m2"] = found.covariance[:, position, position]
        estimates["covariance_m2"][~found.has_position] = np.nan
        estimates["alternative_m"] = found.alternative_m
        estimates["velocity_m_per_s"] = found.velocity_m_per_s
        estimates["still"] = self._tracker.motion.still | anchor
        estimates["delay_m"] = found.delay_m

        offset, rate = layout.offset, layout.rate
        offset_ps = beliefs.origin_ps + whole_ps(beliefs.mean[:, offset], LIGHT_M_PER_S)
        estimates["reference_ps"] = beliefs.at_ps - offset_ps
        estimates["offset_s"] = offset_ps / PS_PER_S
        estimates["offset_variance_s2"] = found.covariance[:, offset, offset] / LIGHT_M_PER_S**2
        estimates["skew"] = found.skew
        estimates["skew_variance"] = found.covariance[:, rate, rate] / LIGHT_M_PER_S**2
        for name in ("offset_s", "offset_variance_s2", "skew_variance"):
            estimates[name][~found.has_clock] = np.nan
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
        # In a crowd, each beacon echoes the next `most` neighbours.
        turn = rank_within(node) + most * sequence[node]
        chosen = turn % np.bincount(node)[node] < most
        return echoes.compress(chosen), node[chosen]

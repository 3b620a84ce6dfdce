"""Gather the nodes' reports, which come in any order, into one snapshot for each sequence."""

from collections import Counter, deque
from dataclasses import dataclass

import numpy as np

from coordinator.engines.outcome import Follower, PeriodSnapshot, Snapshot
from coordinator.engines.processes.counters import Counters
from coordinator.network import ContinuousNetwork
from node.estimates import Status
from protocol.arrays import Ints, Records
from protocol.control import RADIO_COUNTERS, Report
from protocol.errors import PeerError


@dataclass(frozen=True)
class CollectedSnapshot(Snapshot):
    estimated_in: Ints  # (N,) the sequence of the report that each estimate is from


class Collector:
    def __init__(
        self, blank: Records, last_sequence: int, lifetime: int | None, profiled: bool = False
    ) -> None:
        """In a continuous run, an estimate stays valid for `lifetime` periods that its node skips.

        `blank` has an estimate for each node, and `profiled` says that reports have radio counters.
        """
        self.sequence = 0  # of the latest snapshot
        self.newest = 0  # the latest that any node has reported
        self.missing = 0  # sequences without a snapshot, since no node had a report of them
        self.stepped = self.skipped = 0  # sequences, summed over the nodes that were not lost
        self._last_sequence = last_sequence
        self._lifetime = lifetime
        self._estimates = blank.copy()
        self._estimated_in = np.zeros(len(blank), np.int64)
        # At most one report for each sequence waits here.
        self._waiting: list[deque[Report]] = [deque() for _ in range(len(blank))]
        self._reported = [0] * len(blank)  # each node's latest sequence
        # The traffic since the last snapshot.
        self._air_bytes: Counter[str] = Counter()
        self._air_packets = 0
        self._node_air_bytes = np.zeros(len(blank), np.int64)
        self._radio_use = np.zeros((len(blank), RADIO_COUNTERS * profiled), np.int64)

    def resume(self, sequence: int, counters: Counters) -> None:
        """Continue after `sequence`, up to which another coordinator has stored the run."""
        self.sequence = self.newest = sequence
        self._air_bytes = counters.air_bytes.copy()
        self._air_packets = counters.air_packets
        for number, use in enumerate(self._radio_use):
            use[:] = counters.radio_use.get(str(number), 0)

    def add(self, number: int, report: Report) -> None:
        if (
            len(report.estimate) != self._estimates.itemsize
            or report.estimate[0] > Status.LOST  # the first byte is the status
            or len(report.radio_use) != self._radio_use.shape[1]
            or report.sequence > self._last_sequence
        ):
            raise PeerError("malformed", "report")
        if report.sequence > self._reported[number]:
            self._reported[number] = report.sequence
            self._waiting[number].append(report)
            self.newest = max(self.newest, report.sequence)
        else:  # a restarted node repeats a round of its predecessor
            self._count(number, report)

    def waiting(self, number: int) -> int:
        return len(self._waiting[number])

    def next_snapshot(self, gone: set[int]) -> CollectedSnapshot | None:
        """The next, once every node that is not `gone` has reported it or a later one."""
        sequence = self.sequence + 1
        if self.newest < sequence or not self._behind(sequence) <= gone:
            return None
        # Jump over sequences of which no node has a report, unless the estimates last that long.
        earliest = min(
            next((it.sequence for it in waiting if it.sequence >= sequence), self.newest)
            for waiting in self._waiting
        )
        if self._lifetime is None or earliest > sequence + self._lifetime:
            self.missing += earliest - sequence
            sequence = earliest
        self.sequence = sequence
        return self._snapshot(active=self._apply_reports())

    def _apply_reports(self) -> bool:
        """Take the waiting reports up to `sequence`. Returns whether any node was active."""
        active = False
        rows = self._estimates.view(np.uint8).reshape(len(self._estimates), -1)
        for number, waiting in enumerate(self._waiting):
            if waiting and waiting[0].sequence > self.sequence:
                active = True  # it skipped this round, so it is catching up and has more to do
            while waiting and waiting[0].sequence <= self.sequence:
                report = waiting.popleft()
                rows[number] = np.frombuffer(report.estimate, np.uint8)
                self._estimated_in[number] = report.sequence
                self._count(number, report)
                active |= report.active
        return active

    def _snapshot(self, active: bool) -> CollectedSnapshot:
        lost = np.zeros(len(self._estimates), bool)
        lost[list(self._behind(self.sequence))] = True
        if self._lifetime is not None:
            lost |= self._estimated_in < max(self.sequence - self._lifetime, 1)
        stepped = self._estimated_in == self.sequence
        self.stepped += int(stepped.sum())
        self.skipped += int((~stepped & ~lost).sum())
        estimates = self._estimates.copy()
        estimates["status"][lost] = Status.LOST
        snapshot = CollectedSnapshot(
            sequence=self.sequence,
            estimates=estimates,
            active=active,
            air_bytes=self._air_bytes,
            air_packets=self._air_packets,
            node_air_bytes=self._node_air_bytes.copy(),
            radio_use=self._radio_use.copy() if self._radio_use.size else None,
            estimated_in=self._estimated_in.copy(),
        )
        self._air_bytes = Counter()
        self._air_packets = 0
        self._node_air_bytes[:] = 0
        self._radio_use[:] = 0
        return snapshot

    def _behind(self, sequence: int) -> set[int]:
        return {number for number, at in enumerate(self._reported) if at < sequence}

    def _count(self, number: int, report: Report) -> None:
        self._node_air_bytes[number] += sum(report.air_bytes.values())
        self._air_bytes.update(report.air_bytes)
        self._air_packets += report.air_packets
        if report.radio_use:
            self._radio_use[number] += report.radio_use


class PeriodTotals:
    """Hands a continuous run's snapshots to its follower, with the traffic summed so far."""

    def __init__(self, network: ContinuousNetwork, follower: Follower) -> None:
        self._medium = network.medium
        self._follower = follower
        self._air_bytes: Counter[str] = Counter()
        self._air_packets = 0
        self._node_air_bytes = np.zeros(len(network.ids), np.int64)
        self._radio_use: Ints | None = None

    def watch(self, snapshot: CollectedSnapshot) -> None:
        self._air_bytes.update(snapshot.air_bytes)
        self._air_packets += snapshot.air_packets
        self._node_air_bytes = self._node_air_bytes + snapshot.node_air_bytes
        if (added := snapshot.radio_use) is not None:
            self._radio_use = added if self._radio_use is None else self._radio_use + added
        self._follower.watch(
            PeriodSnapshot(
                snapshot.sequence,
                snapshot.estimates,
                self._medium.wake_ps(self._medium.numbers, snapshot.estimated_in.clip(1)),
                snapshot.estimates["status"] != Status.LOST,
                +self._air_bytes,
                self._air_packets,
                self._node_air_bytes,
                self._radio_use,
            )
        )

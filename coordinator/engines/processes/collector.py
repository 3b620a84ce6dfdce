"""Gather the nodes' reports, which come in any order, into one snapshot for each sequence."""

from collections import Counter, deque
from dataclasses import dataclass

import numpy as np

from coordinator.engines.outcome import Snapshot
from coordinator.engines.processes.counters import Counters
from node.estimates import Status
from protocol.arrays import Ints, Records
from protocol.control import RADIO_COUNTERS, Report
from protocol.errors import PeerError


@dataclass(frozen=True)
class Gathered(Snapshot):
    estimated_in: Ints  # (N,) the sequence of the report that each estimate is from


class Collector:
    def __init__(
        self, blank: Records, last_sequence: int, lifetime: int | None, profiled: bool = False
    ) -> None:
        """A node that skips is lost once its last report is over `lifetime` behind."""
        self.sequence = 0  # of the latest snapshot
        self.newest = 0  # the latest that any node has reported
        self.jumped = 0  # sequences without a snapshot, since no node had a report of them
        self.stepped = self.skipped = 0  # sequences, summed over the nodes that were not lost
        self._last_sequence, self._lifetime = last_sequence, lifetime
        self._estimates = blank.copy()
        self._estimated_in = np.zeros(len(blank), np.int64)
        # At most one report for each sequence waits here.
        self._waiting: list[deque[Report]] = [deque() for _ in range(len(blank))]
        self._reported = [0] * len(blank)
        self._air_bytes: Counter[str] = Counter()  # for the next snapshot
        self._air_packets = 0
        self._node_air_bytes = np.zeros(len(blank), np.int64)
        self._radio_use = np.zeros((len(blank), RADIO_COUNTERS * profiled), np.int64)

    def resume(self, sequence: int, counters: Counters) -> None:
        """Go on from there, since another coordinator has stored all that came before."""
        self.sequence = self.newest = sequence
        self._air_bytes, self._air_packets = counters.air_bytes.copy(), counters.air_packets
        for number, use in enumerate(self._radio_use):
            use[:] = counters.radio_use.get(str(number), 0)

    def add(self, number: int, report: Report) -> None:
        sound = (
            len(report.estimate) == self._estimates.itemsize and report.estimate[0] <= Status.LOST
        )
        sound &= len(report.radio_use) == self._radio_use.shape[1]
        if not sound or report.sequence > self._last_sequence:
            raise PeerError("malformed", "report")
        if report.sequence > self._reported[number]:
            self._reported[number] = report.sequence
            self._waiting[number].append(report)
            self.newest = max(self.newest, report.sequence)
        else:  # a restarted node repeats a round of its predecessor
            self._count(number, report)

    def waiting(self, number: int) -> int:
        return len(self._waiting[number])

    def next_snapshot(self, gone: set[int]) -> Gathered | None:
        """The next, once every node that is not `gone` has reported it or a later one."""
        sequence = self.sequence + 1
        if self.newest < sequence or not self._behind(sequence) <= gone:
            return None
        earliest = min(
            next((it.sequence for it in waiting if it.sequence >= sequence), self.newest)
            for waiting in self._waiting
        )
        if self._lifetime is None or earliest > sequence + self._lifetime:
            self.jumped += earliest - sequence
            sequence = earliest
        self.sequence, active = sequence, False
        rows = self._estimates.view(np.uint8).reshape(len(self._estimates), -1)
        for number, waiting in enumerate(self._waiting):
            # A node that skipped this round is catching up, and has more to do.
            active |= bool(waiting) and waiting[0].sequence > sequence
            while waiting and waiting[0].sequence <= sequence:
                report = waiting.popleft()
                rows[number] = np.frombuffer(report.estimate, np.uint8)
                self._estimated_in[number] = report.sequence
                self._count(number, report)
                active |= report.active
        return self._snapshot(active)

    def _snapshot(self, active: bool) -> Gathered:
        lost = np.zeros(len(self._estimates), bool)
        lost[list(self._behind(self.sequence))] = True
        if self._lifetime is not None:
            lost |= self._estimated_in < max(self.sequence - self._lifetime, 1)
        stepped = self._estimated_in == self.sequence
        self.stepped += int(stepped.sum())
        self.skipped += int((~stepped & ~lost).sum())
        estimates = self._estimates.copy()
        estimates["status"][lost] = Status.LOST
        radio_use = self._radio_use.copy() if self._radio_use.size else None
        counters = self._air_bytes, self._air_packets, self._node_air_bytes.copy(), radio_use
        self._radio_use[:] = 0
        self._air_bytes, self._air_packets, self._node_air_bytes[:] = Counter(), 0, 0
        return Gathered(self.sequence, estimates, active, *counters, self._estimated_in.copy())

    def _behind(self, sequence: int) -> set[int]:
        return {number for number, at in enumerate(self._reported) if at < sequence}

    def _count(self, number: int, report: Report) -> None:
        self._node_air_bytes[number] += sum(report.air_bytes.values())
        self._air_bytes.update(report.air_bytes)
        self._air_packets += report.air_packets
        if report.radio_use:
            self._radio_use[number] += report.radio_use

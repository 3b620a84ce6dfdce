"""Gather the nodes' reports, which come in any order, into one snapshot for each round."""

from collections import Counter, deque

import numpy as np

from coordinator.engines.outcome import Snapshot
from node.estimates import Status, blank_estimates
from node.settings import Nodes
from protocol.control import Report
from protocol.errors import PeerError


class Collector:
    def __init__(self, nodes: Nodes, last_sequence: int) -> None:
        self.sequence = 0  # of the latest snapshot
        self.newest = 0  # the latest round that any node has reported
        self._last_sequence = last_sequence
        self._estimates = blank_estimates(nodes)
        # At most one report for each round waits here.
        self._waiting: list[deque[Report]] = [deque() for _ in range(len(nodes))]
        self._reported = [0] * len(nodes)

    def add(self, number: int, report: Report) -> None:
        sound = (
            len(report.estimate) == self._estimates.itemsize and report.estimate[0] <= Status.LOST
        )
        if not sound or report.sequence > self._last_sequence:
            raise PeerError("malformed", "report")
        if report.sequence > self._reported[number]:
            self._reported[number] = report.sequence
            self._waiting[number].append(report)
            self.newest = max(self.newest, report.sequence)

    def next_snapshot(self, gone: set[int]) -> Snapshot | None:
        """The next round, once every node that is not `gone` has reported it."""
        sequence = self.sequence + 1
        behind = {number for number, at in enumerate(self._reported) if at < sequence}
        if self.newest < sequence or not behind <= gone:
            return None
        self.sequence = sequence
        air_bytes: Counter[str] = Counter()
        air_packets, active = 0, False
        rows = self._estimates.view(np.uint8).reshape(len(self._estimates), -1)
        for number, waiting in enumerate(self._waiting):
            # A node that skipped this round is catching up, and has more to do.
            active |= bool(waiting) and waiting[0].sequence > sequence
            while waiting and waiting[0].sequence <= sequence:
                report = waiting.popleft()
                rows[number] = np.frombuffer(report.estimate, np.uint8)
                air_bytes.update(report.air_bytes)
                air_packets += report.air_packets
                active |= report.active
        estimates = self._estimates.copy()
        estimates["status"][list(behind)] = Status.LOST
        return Snapshot(sequence, estimates, active, air_bytes, air_packets)

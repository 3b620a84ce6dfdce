"""A node's latest reports, kept for a coordinator that missed them."""

from collections import Counter
from collections.abc import Sequence

import numpy as np

from protocol.arrays import Records
from protocol.control import MAX_REPORTS, RADIO_COUNTERS, Report, report_dtype


class Backlog:
    """A ring buffer: once it is full, each report takes the place of the oldest."""

    def __init__(
        self, kinds: Sequence[str], estimate_bytes: int, size: int, profiled: bool = False
    ) -> None:
        self.kinds = tuple(kinds)  # of air bytes
        self.profiled = profiled
        self.newest = 0  # the latest sequence
        self._rows = np.empty(size, report_dtype(len(kinds), estimate_bytes, profiled))
        self._rows["sequence"] = 0  # takes all the memory now, rather than over the first minutes
        self._added = 0
        self._air_bytes: Counter[str] = Counter()
        self._air_packets = 0
        self._radio_use = [0] * (RADIO_COUNTERS * profiled)

    def add(self, report: Report) -> None:
        """A report counts one round or period, and its row holds the totals so far."""
        self._air_bytes.update(report.air_bytes)
        self._air_packets += report.air_packets
        pairs = zip(self._radio_use, report.radio_use, strict=True)
        self._radio_use = [total + added for total, added in pairs]
        self._rows[self._added % len(self._rows)] = (
            report.sequence,
            report.estimate,
            report.active,
            [self._air_bytes[kind] for kind in self.kinds],
            self._air_packets,
            self._radio_use,
        )
        self._added += 1
        self.newest = report.sequence

    def after(self, sequence: int) -> Records:
        """The oldest reports that are later than `sequence`, as many as fit in one message."""
        size = len(self._rows)
        sequences = self._rows["sequence"]
        # Sequences rise by at least 1, so the first wanted is no further back than this.
        first = max(self._added - size, self._added - (self.newest - sequence), 0)
        while first < self._added and sequences[first % size] <= sequence:
            first += 1
        return self._rows[np.arange(first, min(first + MAX_REPORTS, self._added)) % size]

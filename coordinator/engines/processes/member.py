"""What the coordinator knows of one node process, and which of its reports it still lacks."""

from collections import Counter
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from coordinator.engines.processes.counters import Counters
from protocol.arrays import Ints
from protocol.control import BACKLOG_REVISION, Hello, Report, Reports, report_dtype
from protocol.errors import PeerError

MAX_KINDS = 64  # of air bytes


@dataclass
class Member:
    """A restarted node is a new member with the same number."""

    number: int
    routing_id: bytes  # of its ZMQ connection
    hello: Hello
    revision: int
    heard_s: float  # on the server's listening clock, as are the other times here
    rejoined: bool = False  # an earlier coordinator admitted it
    ready: bool = False
    counters: Counters = field(default_factory=Counters)  # the air counters are as of `received`
    received: int = 0  # every report that it still has up to this sequence has come
    newest: int = 0  # the latest report that it has made
    finished: bool = False
    measurements: bytes | None = None  # these come last
    resend_due_s: float = 0.0  # a Resend that is still unanswered is repeated then
    # How many changes to the emulated world it has confirmed, and was last sent.
    changes_confirmed: int | None = 0  # None: not known
    changes_sent: int | None = None
    changes_due_s: float = 0.0  # unless it confirms them, they are sent again then

    @property
    def keeps_backlog(self) -> bool:
        return self.revision >= BACKLOG_REVISION

    @property
    def done(self) -> bool:
        return self.measurements is not None and self.received >= self.newest

    @property
    def has_outstanding(self) -> bool:
        """Whether it has reports or measurements that have not arrived."""
        return self.received < self.newest or (self.finished and self.measurements is None)

    def take(self, reports: Reports, estimate_bytes: int) -> list[Report]:
        """The new reports. After a gap there are none, until a Resend has filled it."""
        kinds = reports.kinds
        if len(kinds) > MAX_KINDS:
            raise PeerError("malformed", "reports")
        dtype = report_dtype(len(kinds), estimate_bytes, reports.profiled)
        if len(reports.rows) % dtype.itemsize:
            raise PeerError("malformed", "reports")
        self.newest = max(self.newest, reports.newest)
        self.finished |= reports.finished
        if reports.measurements is not None:
            self.measurements = reports.measurements
        if reports.after > self.received:
            return []
        rows = np.frombuffer(reports.rows, dtype).tolist()
        return [self._take_row(kinds, row) for row in rows if row[0] > self.received]

    def _take_row(self, kinds: tuple[str, ...], row: tuple[Any, ...]) -> Report:
        """A row holds the process's totals, and its report holds what they grew by."""
        sequence, estimate, active, byte_totals, packet_total, radio_totals = row
        counters = self.counters
        totals = Counter(dict(zip(kinds, byte_totals.tolist(), strict=True)))
        added = {kind: totals[kind] - counters.air_bytes[kind] for kind in kinds}
        report = Report(
            sequence=sequence,
            estimate=estimate,
            active=active,
            air_bytes={kind: count for kind, count in added.items() if count},
            air_packets=packet_total - counters.air_packets,
            radio_use=self._take_radio_use(radio_totals),
        )
        counters.air_bytes = totals
        counters.air_packets = packet_total
        self.received = sequence
        self.resend_due_s = 0.0
        return report

    def _take_radio_use(self, totals: Ints) -> tuple[int, ...]:
        if not len(totals):  # the radio has no profile
            return ()
        before = self.counters.radio_use.get(str(self.number), 0)
        self.counters.radio_use[str(self.number)] = totals.tolist()
        return tuple((totals - before).tolist())

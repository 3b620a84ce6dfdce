"""What the coordinator knows of one node process, and which of its reports it still lacks."""

from collections import Counter
from dataclasses import dataclass, field

import numpy as np

from coordinator.engines.processes.counters import Counters
from protocol.control import BACKLOG_REVISION, Hello, Report, Reports, report_dtype
from protocol.errors import PeerError

MAX_KINDS = 64  # of air bytes


@dataclass
class Member:
    """A restarted node is a new member with the same number."""

    number: int
    line: bytes
    hello: Hello
    revision: int
    heard_s: float  # on the controller's listening clock
    rejoined: bool = False  # an earlier coordinator admitted it
    ready: bool = False
    counters: Counters = field(default_factory=Counters)  # those of the air as of `received`
    received: int = 0  # every report that it still has up to this sequence has come
    newest: int = 0  # the latest report that it has made
    finished: bool = False
    measurements: bytes | None = None  # these come last
    asked_s: float | None = None  # when it was sent a Resend that is still unanswered
    changes: int | None = 0  # to the world, that it has confirmed; None if that is not known
    told: tuple[int, float] | None = None  # how many it was last sent, and when to repeat that

    @property
    def keeps_backlog(self) -> bool:
        return self.revision >= BACKLOG_REVISION

    @property
    def done(self) -> bool:
        return self.measurements is not None and self.received >= self.newest

    @property
    def owes(self) -> bool:
        """Whether something that it has sent, or could send, has not come."""
        return self.received < self.newest or (self.finished and self.measurements is None)

    def take(self, reports: Reports, estimate_bytes: int) -> list[Report]:
        """Those that continue what came before, with the counters of each round or period."""
        kinds = reports.kinds
        dtype = report_dtype(len(kinds), estimate_bytes) if len(kinds) <= MAX_KINDS else None
        if dtype is None or len(reports.rows) % dtype.itemsize:
            raise PeerError("malformed", "reports")
        self.newest = max(self.newest, reports.newest)
        self.finished |= reports.finished
        if reports.measurements is not None:
            self.measurements = reports.measurements
        if reports.after > self.received:
            return []
        taken, counters = [], self.counters
        for row in np.frombuffer(reports.rows, dtype).tolist():
            sequence, estimate, active, totals, packets = row
            if sequence > self.received:
                air_bytes = Counter(dict(zip(kinds, totals.tolist(), strict=True)))
                added = {kind: air_bytes[kind] - counters.air_bytes[kind] for kind in kinds}
                added = {kind: count for kind, count in added.items() if count}
                taken.append(
                    Report(sequence, estimate, active, added, packets - counters.air_packets)
                )
                counters.air_bytes, counters.air_packets = air_bytes, packets
                self.received, self.asked_s = sequence, None
        return taken

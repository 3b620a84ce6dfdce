"""What the coordinator knows of one node process, and which of its reports it still lacks."""

from collections import Counter
from dataclasses import dataclass, field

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
        taken, counters = [], self.counters
        for row in np.frombuffer(reports.rows, dtype).tolist():
            sequence, estimate, active, totals, packets, radio_totals = row
            if sequence > self.received:
                air_bytes = Counter(dict(zip(kinds, totals.tolist(), strict=True)))
                added = {kind: air_bytes[kind] - counters.air_bytes[kind] for kind in kinds}
                added = {kind: count for kind, count in added.items() if count}
                since = added, packets - counters.air_packets, self._note_radio(radio_totals)
                taken.append(Report(sequence, estimate, active, *since))
                counters.air_bytes, counters.air_packets = air_bytes, packets
                self.received, self.asked_s = sequence, None
        return taken

    def _note_radio(self, totals: Ints) -> tuple[int, ...]:
        """Returns what the radio has counted since the last report."""
        if not len(totals):
            return ()
        before = self.counters.radio_use.get(str(self.number), 0)
        self.counters.radio_use[str(self.number)] = totals.tolist()
        return tuple((totals - before).tolist())

"""A node's side of the control protocol. Once started, a node runs on without the coordinator."""

import contextlib
import sys
import time
from collections.abc import Callable

from node.console.terminal import printable
from node.process.addresses import Endpoint, Peers
from node.process.backlog import Backlog
from node.process.uplink import Uplink
from protocol import control
from protocol.control import FIRST_REVISION, HEARTBEAT_S, REVISION, Assign, Message, Start, Tally
from protocol.errors import RunError


class Session:
    """In order: `join`, `await_start`, then `report` and `serve` in turn, and `leave`."""

    def __init__(self, uplink: Uplink, endpoint: Endpoint, timeout_s: float) -> None:
        self.peers = Peers(endpoint.udp.socket.family)
        self.socket = uplink.socket  # readable when `serve` has a message to handle
        self.joined = False
        self.start: Start | None = None  # the first one; later ones only update addresses
        self.stopped = False
        self.revision = FIRST_REVISION  # the run's; the first, until a coordinator says otherwise
        self.changes: tuple[control.Change, ...] = ()  # to the emulated world
        self.heartbeat_due_s = 0.0  # when `serve` must next be called, on the monotonic clock
        self._uplink = uplink
        self._endpoint = endpoint
        self._timeout_s = timeout_s
        # `join` and `await_start` replace these three.
        self._assign = Assign(b"", b"")
        self._backlog = Backlog((), 1, 1)
        self._tally: Callable[[], Tally] = lambda: Tally(0, 0, 0, {})
        self._sent = 0  # the sequence up to which reports have gone out
        self._measurements: bytes | None = None  # once the node has finished
        self._heard_s = 0.0
        self._must_join_again = False  # the coordinator was replaced before the start
        self._warned_of = b""  # the fingerprint of another scenario

    def join(self) -> Assign:
        self._uplink.send(self._endpoint.hello(), control.Speaks(REVISION))
        give_up_s = time.monotonic() + self._timeout_s
        while time.monotonic() < give_up_s:
            match self._uplink.receive(min(HEARTBEAT_S, self._timeout_s)):
                case Assign() as assign:
                    self._assign = assign
                    self.joined = True
                    self._must_join_again = False
                    self.changes = ()
                    if self._uses_backlog:
                        self._uplink.shorten_queue()
                    return assign
                case control.Stop():
                    raise RunError("the run ended before this node joined")
        raise self._uplink.give_up(self._timeout_s)

    def await_start(self, backlog: Backlog, tally: Callable[[], Tally]) -> bool:
        """False if the node has to join again. Otherwise it has been started, or stopped."""
        self._backlog = backlog
        self._tally = tally
        self._uplink.send(control.Ready())
        self._serve_until(lambda: bool(self.start) or self.stopped or self._must_join_again)
        return not self._must_join_again

    def report(self, report: control.Report) -> None:
        """It goes out with the next `flush` or heartbeat."""
        if self._uses_backlog:
            self._backlog.add(report)
        else:
            self._uplink.send(report)

    def flush(self) -> None:
        if self._backlog.newest > self._sent:
            self._send_new_reports(None)

    def serve(self, wait_s: float = 0.0) -> None:
        """Handle what the coordinator has sent, and send a heartbeat if one is due."""
        while message := self._uplink.receive(wait_s):
            self._handle(message)
            wait_s = 0.0
        if not self._must_join_again and time.monotonic() >= self.heartbeat_due_s:
            self.heartbeat_due_s = time.monotonic() + HEARTBEAT_S
            self._send_heartbeat()

    def leave(self, measurements: bytes = b"") -> None:
        self._measurements = measurements
        if self._uses_backlog:
            self._send_new_reports(self._heartbeat(), measurements)
        else:
            self._uplink.send(control.Done(self._tally(), measurements))

    def await_stop(self) -> None:
        """After `leave`: the coordinator, or its successor, may still ask for reports."""
        self._serve_until(lambda: self.stopped)

    @property
    def _uses_backlog(self) -> bool:
        """A coordinator that sends no terms knows only Report, Tally and Done."""
        return self._assign.terms is not None

    def _serve_until(self, condition: Callable[[], bool]) -> None:
        """The timeout counts only silence, and a waiting coordinator sends heartbeats."""
        self._heard_s = time.monotonic()
        while not condition():
            left_s = self._heard_s + self._timeout_s - time.monotonic()
            if left_s <= 0:
                raise self._uplink.give_up(self._timeout_s)
            self.serve(min(left_s, HEARTBEAT_S))

    def _handle(self, message: Message) -> None:
        match message:
            case control.Identify():
                self._identify(message.fingerprint)
                return  # this coordinator has not admitted the node, so the timeout runs on
            case control.Stop():
                self.stopped = True
            case control.Speaks():
                self.revision = message.revision
            case Start():
                self.start = self.start or message
                self.peers.update(message.neighbours)
            case control.Changes():
                self.changes = message.changes
                self._uplink.send(control.Changed(len(self.changes)))
            case control.Resend():
                self._send_reports(message.after, self._heartbeat(), self._measurements)
        self._heard_s = time.monotonic()

    def _identify(self, fingerprint: bytes) -> None:
        terms = self._assign.terms
        if not self.start or not terms:
            self._must_join_again = True
            return
        rejoin = control.Rejoin(
            hello=self._endpoint.hello(),
            speaks=REVISION,
            fingerprint=terms.fingerprint,
            origin_ns=self.start.origin_ns,
            sequence=self._backlog.newest,
            revision=self.revision,
            air_key=self._assign.air_key,
        )
        self._uplink.send(rejoin)
        if fingerprint not in (terms.fingerprint, self._warned_of):
            self._warned_of = fingerprint
            warn("the coordinator now runs another scenario; this node goes on with its own")

    def _heartbeat(self) -> control.Heartbeat:
        return control.Heartbeat(self._endpoint.hello(), self._tally())

    def _send_heartbeat(self) -> None:
        self._endpoint.refresh(self._uplink.peer_host)
        if self._uses_backlog:
            self._send_new_reports(self._heartbeat())
        else:
            self._uplink.send(self._tally())

    def _send_new_reports(
        self, heartbeat: control.Heartbeat | None, measurements: bytes | None = None
    ) -> None:
        """Each is sent once. The coordinator asks for those that do not fit or do not arrive."""
        self._send_reports(self._sent, heartbeat, measurements)
        self._sent = self._backlog.newest

    def _send_reports(
        self, after: int, heartbeat: control.Heartbeat | None, measurements: bytes | None
    ) -> None:
        reports = control.Reports(
            after=after,
            newest=self._backlog.newest,
            kinds=self._backlog.kinds,
            rows=self._backlog.after(after).tobytes(),
            finished=self._measurements is not None,
            heartbeat=heartbeat,
            measurements=measurements,
            profiled=self._backlog.profiled,
        )
        self._uplink.send(reports)


def warn(text: str) -> None:
    with contextlib.suppress(OSError):  # a closed pipe must not end the node
        print(f"warning: {printable(text)}", file=sys.stderr, flush=True)

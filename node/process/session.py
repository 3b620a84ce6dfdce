"""A node's side of the control protocol. Once started, a node runs on without the coordinator."""

import contextlib
import sys
import time
from collections.abc import Callable, Mapping

from node.process.backlog import Backlog
from node.process.contact import Contact
from node.process.peers import Peers
from node.process.uplink import Uplink
from protocol import control
from protocol.arrays import Records
from protocol.control import FIRST_REVISION, HEARTBEAT_S, REVISION, Assign, Message, Start, Tally
from protocol.errors import RunError
from protocol.terminal import printable


class Session:
    """In order: `join`, `await_start`, then `report` and `serve` in turn, and `leave`."""

    def __init__(self, uplink: Uplink, contact: Contact, timeout_s: float) -> None:
        self.peers = Peers(contact.udp.socket.family)
        self.socket = uplink.socket  # readable when `serve` has something to obey
        self.joined = False
        self.start: Start | None = None  # the first
        self.stopped = False
        self.revision = FIRST_REVISION  # the run's; the first, until a coordinator says otherwise
        self.changes: tuple[control.Change, ...] = ()  # to the emulated world
        self.beat_s = 0.0  # when `serve` must next be called, on the monotonic clock
        self._uplink, self._contact, self._timeout_s = uplink, contact, timeout_s
        self._assign = Assign(b"", b"")
        self._backlog = Backlog((), 1, 1)
        self._tally: Callable[[], Tally] = lambda: Tally(0, 0, 0, {})
        self._sent = 0  # the sequence up to which reports have gone out
        self._measurements: bytes | None = None  # once the node has finished
        self._heard_s = 0.0
        self._forgotten = False  # by a coordinator that was replaced before the start
        self._warned_of = b""  # the fingerprint of another scenario

    def join(self) -> Assign:
        self._uplink.send(self._contact.hello(), control.Speaks(REVISION))
        give_up_s = time.monotonic() + self._timeout_s
        while time.monotonic() < give_up_s:
            match self._uplink.receive(min(HEARTBEAT_S, self._timeout_s)):
                case Assign() as assign:
                    self._assign, self.joined, self._forgotten = assign, True, False
                    self.changes = ()
                    if assign.terms:
                        self._uplink.shorten_queue()
                    return assign
                case control.Stop():
                    raise RunError("the run ended before this node joined")
        raise self._uplink.give_up(self._timeout_s)

    def await_start(self, backlog: Backlog, tally: Callable[[], Tally]) -> bool:
        """False if the node has to join again. Otherwise it has been started, or stopped."""
        self._backlog, self._tally = backlog, tally
        self._uplink.send(control.Ready())
        if not self._await(lambda: bool(self.start) or self.stopped or self._forgotten):
            raise self._uplink.give_up(self._timeout_s)
        return not self._forgotten

    def report(
        self,
        sequence: int,
        estimate: Records,
        active: bool,
        air_bytes: Mapping[str, int],
        air_packets: int,
        radio_use: tuple[int, ...] = (),
    ) -> None:
        """It goes out with the next `flush` or heartbeat."""
        fields = sequence, estimate.tobytes(), active, dict(air_bytes), air_packets, radio_use
        if self._assign.terms:
            self._backlog.add(*fields)
        else:
            self._uplink.send(control.Report(*fields))

    def flush(self) -> None:
        if self._backlog.newest > self._sent:
            self._sent = self._send_reports(self._sent, None)

    def serve(self, wait_s: float = 0.0) -> None:
        """Obey what the coordinator has sent, and send a heartbeat if one is due."""
        while message := self._uplink.receive(wait_s):
            self._obey(message)
            wait_s = 0.0
        if not self._forgotten and time.monotonic() >= self.beat_s:
            self.beat_s = time.monotonic() + HEARTBEAT_S
            self._beat()

    def leave(self, measurements: bytes = b"") -> None:
        self._measurements = measurements
        if self._assign.terms:
            self._sent = self._send_reports(self._sent, self._heartbeat(), measurements)
        else:
            self._uplink.send(control.Done(self._tally(), measurements))

    def await_stop(self) -> None:
        """After `leave`: the coordinator, or its successor, may still ask for reports."""
        if not self._await(lambda: self.stopped):
            raise self._uplink.give_up(self._timeout_s)

    def _await(self, happened: Callable[[], bool]) -> bool:
        """False after the timeout without a word. A waiting coordinator sends heartbeats."""
        self._heard_s = time.monotonic()
        while not happened():
            left_s = self._heard_s + self._timeout_s - time.monotonic()
            if left_s <= 0:
                return False
            self.serve(min(left_s, HEARTBEAT_S))
        return True

    def _beat(self) -> None:
        self._contact.follow(self._uplink.peer_host)
        if self._assign.terms:
            self._sent = self._send_reports(self._sent, self._heartbeat())
        else:
            self._uplink.send(self._tally())

    def _heartbeat(self) -> control.Heartbeat:
        return control.Heartbeat(self._contact.hello(), self._tally())

    def _obey(self, message: Message) -> None:
        match message:
            case control.Identify():
                self._identify(message.fingerprint)
                return  # this coordinator is not ours, or not yet
            case control.Stop():
                self.stopped = True
            case control.Speaks():
                self.revision = message.revision
            case Start():
                self.start = self.start or message
                self.peers.tell(message.neighbours)
            case control.Changes():
                self.changes = message.changes
                self._uplink.send(control.Changed(len(self.changes)))
            case control.Resend():
                self._send_reports(message.after, self._heartbeat(), self._measurements)
        self._heard_s = time.monotonic()

    def _identify(self, fingerprint: bytes) -> None:
        terms = self._assign.terms
        if not self.start or not terms:
            self._forgotten = True
            return
        rejoin = control.Rejoin(
            hello=self._contact.hello(),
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

    def _send_reports(
        self, after: int, heartbeat: control.Heartbeat | None, measurements: bytes | None = None
    ) -> int:
        """Returns the newest sequence. What does not arrive, the coordinator asks for."""
        backlog, finished = self._backlog, self._measurements is not None
        rows = backlog.after(after).tobytes()
        held = backlog.newest, backlog.kinds, rows, finished
        self._uplink.send(control.Reports(after, *held, heartbeat, measurements, backlog.profiled))
        return backlog.newest


def warn(text: str) -> None:
    with contextlib.suppress(OSError):  # a closed pipe must not end the node
        print(f"warning: {printable(text)}", file=sys.stderr, flush=True)

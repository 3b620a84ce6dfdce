"""The coordinator's side of the control protocol: answer the nodes, and take in their reports."""

import math
import time
from collections.abc import Callable

from coordinator.engines.outcome import Follower
from coordinator.engines.processes.collector import Collector
from coordinator.engines.processes.control_socket import ControlSocket
from coordinator.engines.processes.member import Member
from coordinator.engines.processes.roster import Roster
from coordinator.engines.processes.spec import RunSpec
from coordinator.scenarios.changes import ChangeLog
from protocol import control
from protocol.control import CHANGES_REVISION, HEARTBEAT_S, MAX_REPORTS, Message
from protocol.errors import InputError, PeerError, RunError

LIFETIME_S = 1.0  # of an estimate, in a continuous run, while its node skips periods
CHANGE_LEAD_S = 0.4  # a running node reads its orders four times a second
MAX_STALL_S = 0.5  # a stall of the coordinator itself adds only this much to the listening clock


class Server:
    def __init__(
        self, spec: RunSpec, control_socket: ControlSocket, announce: Callable[[str], None]
    ) -> None:
        self.spec = spec
        self.socket = control_socket
        self.roster = Roster(spec, control_socket, announce)
        lifetime = math.ceil(LIFETIME_S / spec.period_s) if spec.period_s else None
        self.collector = Collector(spec.blank, spec.last_sequence, lifetime, spec.profiled)
        self.failures: dict[str, str] = {}  # the latest reason of each node, in a continuous run
        self.unchanged: set[str] = set()  # the ids of nodes too old to follow a user's changes
        # Silence is measured on a clock that stands still while the coordinator does not listen.
        self.listened_s = 0.0
        self._announce = announce
        self._served_s = time.monotonic()
        self._heartbeat_due_s = 0.0
        self._started_s = math.inf  # the run's start on the monotonic clock
        self._stored_sequence = 0  # the last sequence that an earlier coordinator stored
        self._stored_origin_ns: int | None = None
        self._changes = control.Changes(())

    def resume(self, follower: Follower) -> None:
        self._stored_sequence = follower.period
        self._stored_origin_ns = self.roster.restore(follower.kept)
        self.collector.resume(follower.period, self.roster.counters())

    def start_nodes(self) -> None:
        self.roster.origin_ns = self._stored_origin_ns or time.time_ns()
        self._started_s = time.monotonic() - self._stored_sequence * (self.spec.period_s or 0)
        for member in self.roster.members.values():
            member.heard_s = self.listened_s
            self.roster.start(member, self._stored_sequence + 1)

    def stop_nodes(self) -> None:
        self.roster.closed = True
        for member in self.roster.members.values():
            self.socket.send(member.routing_id, control.Stop())

    def take_changes(self, changes: ChangeLog) -> None:
        """New ones begin late enough for every node to have heard of them."""
        if self.spec.period_s and self._started_s < math.inf:
            elapsed_s = time.monotonic() + CHANGE_LEAD_S - self._started_s
            changes.schedule(math.ceil(elapsed_s / self.spec.period_s) + 1)
        self._changes = changes.message

    def heard(self) -> set[int]:
        """The nodes that have not fallen silent."""
        since_s = self.listened_s - self.spec.silence_s
        return {it.number for it in self.roster.members.values() if it.heard_s > since_s}

    def serve(self, wait_s: float) -> None:
        """Handle the messages that come within `wait_s`, and send what is due."""
        for routing_id, message, revision in self.socket.receive(wait_s):
            try:
                self._dispatch(routing_id, message, revision)
            except PeerError as error:
                self.socket.count_rejected(error.reason)
        now_s = time.monotonic()
        self.listened_s += min(now_s - self._served_s, MAX_STALL_S)
        self._served_s = now_s
        for member in self.roster.members.values():
            self._request_resend(member)
            self._send_changes(member)
        if now_s > self._heartbeat_due_s:
            self._heartbeat_due_s = now_s + HEARTBEAT_S
            self._send_heartbeats()

    def _send_heartbeats(self) -> None:
        """Nodes that wait for Start or for Stop would otherwise time out."""
        for member in self.roster.members.values():
            if self.roster.origin_ns is None or (member.finished and not self.roster.closed):
                self.socket.send(member.routing_id, control.Ready())

    def _dispatch(self, routing_id: bytes, message: Message, revision: int) -> None:
        member = self.roster.by_routing_id.get(routing_id)
        if isinstance(message, control.Hello):
            self.roster.admit(routing_id, message, revision, self.listened_s)
        elif isinstance(message, control.Rejoin):
            self._readmit(routing_id, message)
        elif member:
            self._handle(member, message)
            member.heard_s = self.listened_s
        elif isinstance(message, control.Reports):
            self.socket.send(routing_id, control.Identify(self.spec.terms.fingerprint))
        else:
            raise PeerError("stranger")

    def _readmit(self, routing_id: bytes, rejoin: control.Rejoin) -> None:
        if member := self.roster.readmit(routing_id, rejoin, self.listened_s):
            if self._stored_origin_ns not in (None, rejoin.origin_ns):
                raise InputError("--out holds another run than the one that these nodes are in")
            member.received = self._stored_sequence
            self._note_progress(member, rejoin.sequence)
            self.roster.introduce(member, self._next_sequence())

    def _handle(self, member: Member, message: Message) -> None:
        match message:
            case control.Reports():
                self._take_reports(member, message)
            case control.Report():
                self.collector.add(member.number, message)
                member.newest = member.received = message.sequence
            case control.Tally():
                member.counters.set_tally(message)
            case control.Changed():
                member.changes_confirmed = message.count
            case control.Ready():
                member.ready = True
                self.roster.introduce(member, self._next_sequence())
            case control.Done():
                self._check_measurements(message.measurements)
                member.finished = True
                member.measurements = message.measurements
                member.counters.set_tally(message.tally)
            case control.Failed() if not self.roster.closed:
                if not self.spec.continuous:
                    raise RunError(f"node {member.hello.id} failed: {message.reason}")
                self.failures[member.hello.id] = message.reason
                self._announce(f"node {member.hello.id} failed: {message.reason}")

    def _take_reports(self, member: Member, reports: control.Reports) -> None:
        self._check_measurements(reports.measurements or b"")
        self._note_progress(member, reports.newest)
        for report in member.take(reports, self.spec.blank.itemsize):
            self.collector.add(member.number, report)
        if reports.heartbeat:
            self._take_heartbeat(member, reports.heartbeat)

    def _take_heartbeat(self, member: Member, heartbeat: control.Heartbeat) -> None:
        member.counters.set_tally(heartbeat.tally)
        hello = heartbeat.hello
        if not hello.has_valid_port:
            raise PeerError("malformed", "heartbeat")
        if hello != member.hello and hello.id == member.hello.id:  # its address has changed
            member.hello = hello
            self.roster.introduce(member, self._next_sequence())
        # A connection that broke may have taken a Start or a Stop with it.
        elif self.roster.closed and not member.finished:
            self.socket.send(member.routing_id, control.Stop())
        elif not member.newest or member.heard_s < self.listened_s - 2 * HEARTBEAT_S:
            self.roster.start(member, self._next_sequence())

    def _request_resend(self, member: Member) -> None:
        """For one message's worth at a time, so that a long backlog stays with its node."""
        due = self.listened_s >= member.resend_due_s
        has_room = self.collector.waiting(member.number) < MAX_REPORTS or self.roster.closed
        if member.keeps_backlog and member.has_outstanding and has_room and due:
            member.resend_due_s = self.listened_s + HEARTBEAT_S
            if self.roster.closed:  # only its measurements are still of use
                member.received = member.newest
            self.socket.send(member.routing_id, control.Resend(member.received))

    def _send_changes(self, member: Member) -> None:
        """Again each second, until the node confirms them."""
        count = len(self._changes.changes)
        if member.changes_confirmed == count or member.finished or not self.spec.continuous:
            return
        if member.revision < CHANGES_REVISION:
            if count:
                self.unchanged.add(member.hello.id)
        elif member.changes_sent != count or self.listened_s > member.changes_due_s:
            member.changes_sent = count
            member.changes_due_s = self.listened_s + HEARTBEAT_S
            self.socket.send(member.routing_id, self._changes)

    def _check_measurements(self, measurements: bytes) -> None:
        if len(measurements) % self.spec.measurement.itemsize:
            raise PeerError("malformed")

    def _note_progress(self, member: Member, sequence: int) -> None:
        if not 0 <= sequence <= self.spec.last_sequence:
            raise PeerError("malformed", "beyond the run's end")
        member.newest = max(member.newest, sequence)
        # A period is not reported before it begins, which bounds the start of the run.
        if self.spec.period_s and sequence:
            started_s = time.monotonic() - (sequence - 1) * self.spec.period_s
            self._started_s = min(self._started_s, started_s)

    def _next_sequence(self) -> int:
        """Where a node that comes now begins."""
        if self.spec.period_s and self._started_s < math.inf:
            return int((time.monotonic() - self._started_s) / self.spec.period_s) + 1
        newest = max((member.newest for member in self.roster.members.values()), default=0)
        return max(newest, self.collector.newest) + 1

"""Start the nodes, follow their reports and stop them. It relays no frames."""

import contextlib
import math
import time
from collections import Counter
from collections.abc import Callable

import numpy as np

from coordinator.engines.outcome import Follower, Outcome
from coordinator.engines.processes.collector import Collector, Gathered
from coordinator.engines.processes.control_socket import ControlSocket
from coordinator.engines.processes.member import Member
from coordinator.engines.processes.roster import Roster
from coordinator.engines.processes.spec import RunSpec
from coordinator.phrases import named
from protocol import control
from protocol.control import HEARTBEAT_S, MAX_REPORTS, Message
from protocol.errors import InputError, PeerError, RunError

POLL_S = 0.1
PARTIAL_FAREWELL_S = 2.0
REJOIN_S = 10.0  # how long an adopted run waits for the rest of its nodes
LIFETIME_S = 1.0  # of an estimate, in a continuous run, while its node skips periods
MAX_DEAF_S = 0.5  # of a time in which the coordinator itself was held up, only this much counts


class RunController:
    def __init__(
        self,
        spec: RunSpec,
        control_socket: ControlSocket,
        wait_s: float,
        exited: Callable[[], set[int]],
        announce: Callable[[str], None],
        store: Follower | None = None,
        interrupted: Callable[[], bool] = bool,
    ) -> None:
        """The run starts when all have joined, or `wait_s` has passed; others may join later.

        `exited` tells which nodes' processes have ended, where that can be known. `store` holds
        a continuous run, of which an earlier coordinator may have stored the beginning.
        """
        self._spec, self._control, self._wait_s = spec, control_socket, wait_s
        self._exited, self._announce, self._store = exited, announce, store
        self._interrupted = interrupted
        self._roster = Roster(spec, control_socket, announce)
        lifetime = math.ceil(LIFETIME_S / spec.period_s) if spec.period_s else None
        self._collector = Collector(spec.blank, spec.last_sequence, lifetime)
        self._everyone = set(range(len(spec.ids)))
        self._stored = 0  # the last sequence that an earlier coordinator stored
        self._stored_origin_ns: int | None = None
        if store and (store.kept or store.period):
            self._stored, self._stored_origin_ns = store.period, self._roster.inherit(store.kept)
            self._collector.resume(store.period, self._roster.counters())
        self._failures: dict[str, str] = {}  # the latest reason of each node, in a continuous run
        self._started_s = math.inf  # the run's start on the monotonic clock
        # Silence is measured on a clock that stands still while the coordinator does not listen.
        self._listened_s, self._served_s = 0.0, time.monotonic()
        self._beat_s = self._keep_s = 0.0

    def run(self, watch: Callable[[Gathered], None]) -> Outcome:
        try:
            self._gather()
            partial = not self._follow(watch)
        except KeyboardInterrupt:
            partial = not (self._spec.endless and self._collector.sequence)
        except Exception:
            if self._spec.period_s is None:  # running nodes outlast a coordinator that fails
                self._stop()
            raise
        self._stop()
        farewell_s = PARTIAL_FAREWELL_S if partial else self._spec.silence_s
        give_up_s = time.monotonic() + farewell_s
        with contextlib.suppress(KeyboardInterrupt):  # only the last counters are still to come
            while self._awaited() and time.monotonic() < give_up_s:
                self._serve()
        return self._outcome(partial)

    def _stop(self) -> None:
        self._roster.closed = True
        for member in self._roster.members.values():
            self._control.send(member.line, control.Stop())

    def _gather(self) -> None:
        roster, give_up_s = self._roster, time.monotonic() + self._wait_s
        while time.monotonic() < give_up_s:
            self._serve()
            ready = {number for number, member in roster.members.items() if member.ready}
            if ready | self._exited() == self._everyone:
                break
            if roster.adopted:
                give_up_s = min(give_up_s, time.monotonic() + REJOIN_S)
        if not any(member.ready for member in roster.members.values()):
            reasons = [f"no node joined within {self._wait_s:g} s", *roster.warnings()]
            raise RunError("; ".join(reasons))
        if not roster.adopted:
            roster.origin_ns = self._stored_origin_ns or time.time_ns()
            self._started_s = time.monotonic() - self._stored * (self._spec.period_s or 0)
            for member in roster.members.values():
                member.heard_s = self._listened_s
                roster.start(member, self._stored + 1)
        self._keep()

    def _follow(self, watch: Callable[[Gathered], None]) -> bool:
        """Whether the run came to its end, rather than losing every node."""
        patience_s = math.inf if self._spec.endless else self._wait_s
        awaited_s = self._listened_s
        while self._collector.sequence < self._spec.last_sequence:
            self._serve()
            awaited = self._awaited()
            if awaited:
                awaited_s = self._listened_s
            if self._spec.period_s is None or self._collector.newest == self._spec.last_sequence:
                gone = self._everyone - awaited
            else:
                # Nodes may all come back. And where they are being stopped one after another,
                # the run should end with the last period that has them all.
                gone = self._everyone - self._heard() if awaited else set()
            while snapshot := self._collector.next_snapshot(gone):
                watch(snapshot)
                if self._spec.is_last(snapshot):
                    return True
            self._keep()
            if self._everyone in (gone, self._exited()):
                return False
            if self._listened_s > awaited_s + patience_s:
                return False
        return True

    def _keep(self) -> None:
        if self._store and time.monotonic() >= self._keep_s:
            self._keep_s = time.monotonic() + HEARTBEAT_S
            self._store.keep(self._roster.checkpoint())

    def _heard(self) -> set[int]:
        since_s = self._listened_s - self._spec.silence_s
        members = self._roster.members.values()
        return {member.number for member in members if member.heard_s > since_s} - self._exited()

    def _awaited(self) -> set[int]:
        """Nodes from which more is to be expected."""
        return {number for number in self._heard() if not self._roster.members[number].done}

    def _serve(self) -> None:
        if self._interrupted() and not self._roster.closed:
            raise KeyboardInterrupt
        for line, message, revision in self._control.receive(POLL_S):
            try:
                self._dispatch(line, message, revision)
            except PeerError as error:
                self._control.rejected[f"control {error.reason}"] += 1
        now_s = time.monotonic()
        self._listened_s += min(now_s - self._served_s, MAX_DEAF_S)
        self._served_s = now_s
        for member in self._roster.members.values():
            self._ask(member)
        if now_s > self._beat_s:
            self._beat_s = now_s + HEARTBEAT_S
            for member in self._roster.members.values():
                if self._roster.origin_ns is None or (member.finished and not self._roster.closed):
                    self._control.send(member.line, control.Ready())  # keep waiting

    def _dispatch(self, line: bytes, message: Message, revision: int) -> None:
        member = self._roster.by_line.get(line)
        if isinstance(message, control.Hello):
            self._roster.admit(line, message, revision, self._listened_s)
        elif isinstance(message, control.Rejoin):
            self._readmit(line, message)
        elif member:
            self._handle(member, message)
            member.heard_s = self._listened_s
        elif isinstance(message, control.Reports):
            self._control.send(line, control.Identify(self._spec.terms.fingerprint))
        else:
            raise PeerError("stranger")

    def _readmit(self, line: bytes, rejoin: control.Rejoin) -> None:
        if member := self._roster.readmit(line, rejoin, self._listened_s):
            if self._stored_origin_ns not in (None, rejoin.origin_ns):
                raise InputError("--out holds another run than the one that these nodes are in")
            member.received = self._stored
            self._note_progress(member, rejoin.sequence)
            self._roster.introduce(member, self._next_sequence())

    def _handle(self, member: Member, message: Message) -> None:
        match message:
            case control.Reports():
                self._take(member, message)
            case control.Report():
                self._collector.add(member.number, message)
                member.newest = member.received = message.sequence
            case control.Tally():
                member.counters.note(message)
            case control.Ready():
                member.ready = True
                self._roster.introduce(member, self._next_sequence())
            case control.Done():
                self._check(message.measurements)
                member.finished, member.measurements = True, message.measurements
                member.counters.note(message.tally)
            case control.Failed() if not self._roster.closed:
                if self._spec.period_s is None:
                    raise RunError(f"node {member.hello.id} failed: {message.reason}")
                self._failures[member.hello.id] = message.reason
                self._announce(f"node {member.hello.id} failed: {message.reason}")

    def _take(self, member: Member, reports: control.Reports) -> None:
        self._check(reports.measurements or b"")
        self._note_progress(member, reports.newest)
        for report in member.take(reports, self._spec.blank.itemsize):
            self._collector.add(member.number, report)
        if reports.heartbeat is None:
            return
        member.counters.note(reports.heartbeat.tally)
        hello = reports.heartbeat.hello
        if hello != member.hello and hello.id == member.hello.id:
            member.hello = hello
            self._roster.introduce(member, self._next_sequence())
        # A connection that broke may have taken a Start or a Stop with it.
        elif self._roster.closed and not member.finished:
            self._control.send(member.line, control.Stop())
        elif not member.newest or member.heard_s < self._listened_s - 2 * HEARTBEAT_S:
            self._roster.start(member, self._next_sequence())

    def _ask(self, member: Member) -> None:
        """For one message's worth at a time, so that a long backlog stays with its node."""
        pending = member.asked_s is not None and self._listened_s < member.asked_s + HEARTBEAT_S
        has_room = self._collector.waiting(member.number) < MAX_REPORTS or self._roster.closed
        if member.keeps_backlog and member.owes and has_room and not pending:
            member.asked_s = self._listened_s
            if self._roster.closed:  # only its measurements are still of use
                member.received = member.newest
            self._control.send(member.line, control.Resend(member.received))

    def _check(self, measurements: bytes) -> None:
        if len(measurements) % self._spec.measurement.itemsize:
            raise PeerError("malformed")

    def _note_progress(self, member: Member, sequence: int) -> None:
        if not 0 <= sequence <= self._spec.last_sequence:
            raise PeerError("malformed", "beyond the run's end")
        member.newest = max(member.newest, sequence)
        if self._spec.period_s and sequence:
            started_s = time.monotonic() - (sequence - 1) * self._spec.period_s
            self._started_s = min(self._started_s, started_s)

    def _next_sequence(self) -> int:
        """Where a node that comes now begins."""
        if self._spec.period_s and self._started_s < math.inf:
            return int((time.monotonic() - self._started_s) / self._spec.period_s) + 1
        newest = max((member.newest for member in self._roster.members.values()), default=0)
        return max(newest, self._collector.newest) + 1

    def _outcome(self, partial: bool) -> Outcome:
        members, origin_ns = sorted(self._roster.members.items()), self._roster.origin_ns
        taken = b"".join(member.measurements or b"" for _, member in members)
        counters = self._roster.counters()
        return Outcome(
            np.frombuffer(taken, self._spec.measurement),
            counters.sockets + Counter(control_bytes=self._control.control_bytes),
            counters.rejected + self._control.rejected,
            partial,
            origin_ns * 1000 if origin_ns and self._spec.wall else None,
            (*self._roster.warnings(), *self._gaps()),
        )

    def _gaps(self) -> list[str]:
        """What the result lacks. A continuous run's referee tells its missing periods itself."""
        gaps = [f"node {id_} failed: {reason}" for id_, reason in self._failures.items()]
        if self._collector.jumped and self._spec.period_s is None:
            gaps.append(
                f"the history lacks {self._collector.jumped:,} rounds, whose reports no node had "
                "any more; the counters include them"
            )
        rejoined = {it.number for it in self._roster.members.values() if it.rejoined}
        absent = [id_ for number, id_ in enumerate(self._spec.ids) if number not in rejoined]
        if absent and self._roster.adopted:
            gaps.append(
                "the coordinator was restarted, and the counters may lack traffic of nodes that "
                f"were restarted too or did not rejoin it: {named(absent)}"
            )
        return gaps

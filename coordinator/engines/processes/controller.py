"""Admit nodes, start them, follow their reports and stop them. It relays no frames."""

import contextlib
import os
import secrets
import time
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from coordinator.engines.outcome import Outcome, Watcher, is_last
from coordinator.engines.processes.collector import Collector
from coordinator.engines.processes.control_socket import ControlSocket
from coordinator.network import Network
from coordinator.phrases import named
from node.plan import Pace
from node.process.orders import Orders
from protocol import control
from protocol.codec import later_fields, pack
from protocol.control import FIRST_REVISION, HEARTBEAT_S, REVISION, Message, Tally
from protocol.datagrams import AIR_KEY_BYTES
from protocol.errors import PeerError, RunError
from protocol.instants import PS_PER_S

POLL_S = 0.1
SILENT_BEATS = 3  # missed heartbeats, beyond two deadlines, before a node counts as lost
PARTIAL_FAREWELL_S = 2.0


@dataclass
class _Member:
    """One process. A restarted node is a new member with the same number."""

    number: int
    line: bytes
    hello: control.Hello
    revision: int
    heard_s: float
    ready: bool = False
    done: control.Done | None = None
    tally: Tally = field(default_factory=lambda: Tally(0, 0, 0, {}))


def default_deadline_s(nodes: int) -> float:
    """Long enough that a busy machine, with all the nodes on it, does not look like loss."""
    return 2.0 + 0.1 * nodes / (os.cpu_count() or 1)


class RunController:
    def __init__(
        self,
        network: Network,
        control_socket: ControlSocket,
        wait_s: float,
        exited: Callable[[], set[int]] = set,
    ) -> None:
        """The run starts when all have joined, or `wait_s` has passed; others may join later.

        `exited` tells which nodes' processes have ended, where that can be known.
        """
        plan = network.plan
        self._network, self._control = network, control_socket
        self._wait_s, self._exited = wait_s, exited
        self._pace = Pace(
            network.deadline_s or default_deadline_s(len(network.ids)),
            network.round_s,
            plan.schedule.step_ps / PS_PER_S * network.wall,
        )
        self._silence_s = 2 * self._pace.deadline_s + SILENT_BEATS * HEARTBEAT_S
        self._air_key = secrets.token_bytes(AIR_KEY_BYTES)
        self._numbers = {id_: number for number, id_ in enumerate(network.ids)}
        self._members: dict[int, _Member] = {}
        self._by_line: dict[bytes, _Member] = {}
        self._retired = _Totals()  # the counters of processes that were replaced
        self._collector = Collector(plan.nodes, plan.schedule.last_sequence)
        self._later_fields = ", ".join(later_fields(plan))
        self._first_release: set[str] = set()  # the ids of such nodes that have tried to join
        self._revision = REVISION  # the run's: it never rises again
        self._origin_ns: int | None = None
        self._stopping = False
        self._beat_s = 0.0

    def run(self, watch: Watcher) -> Outcome:
        try:
            self._gather()
            partial = not self._follow(watch)
        except KeyboardInterrupt:
            partial = True
        finally:
            self._stopping = True
            for member in self._members.values():
                self._control.send(member.line, control.Stop())
        give_up_s = time.monotonic() + (PARTIAL_FAREWELL_S if partial else self._silence_s)
        with contextlib.suppress(KeyboardInterrupt):  # only the last counters are still to come
            while len(self._gone()) < len(self._numbers) and time.monotonic() < give_up_s:
                self._serve()
        return self._outcome(partial)

    def _gather(self) -> None:
        give_up_s = time.monotonic() + self._wait_s
        while time.monotonic() < give_up_s:
            self._serve()
            ready = {number for number, member in self._members.items() if member.ready}
            if len(ready | self._exited()) == len(self._numbers):
                break
        if not any(member.ready for member in self._members.values()):
            raise RunError(
                "; ".join([f"no node joined within {self._wait_s:g} s", *self._warnings()])
            )
        self._origin_ns = time.time_ns()
        for member in self._members.values():
            member.heard_s = time.monotonic()
            self._start(member)

    def _follow(self, watch: Watcher) -> bool:
        """Whether the run came to its end, rather than losing every node."""
        while True:
            gone = self._gone()  # judged first: whatever they sent before is then read below
            self._serve()
            gone &= self._gone()
            while snapshot := self._collector.next_snapshot(gone):
                watch(snapshot)
                if is_last(self._network, snapshot):
                    return True
            if len(gone) == len(self._numbers):
                return False

    def _gone(self) -> set[int]:
        """Nodes from which no more reports are to be expected."""
        since_s = time.monotonic() - self._silence_s
        members = self._members.values()
        here = {m.number for m in members if not m.done and m.heard_s > since_s}
        return set(self._numbers.values()) - (here - self._exited())

    def _serve(self) -> None:
        for line, message, revision in self._control.receive(POLL_S):
            try:
                if isinstance(message, control.Hello):
                    self._admit(line, message, revision)
                else:
                    self._handle(line, message)
            except PeerError as error:
                self._control.rejected[f"control {error.reason}"] += 1
        if time.monotonic() > self._beat_s:
            self._beat_s = time.monotonic() + HEARTBEAT_S
            for member in self._members.values():
                if self._origin_ns is None or (member.done and not self._stopping):
                    self._control.send(member.line, control.Ready())  # keep waiting

    def _handle(self, line: bytes, message: Message) -> None:
        member = self._by_line.get(line)
        if member is None:
            raise PeerError("stranger")
        member.heard_s = time.monotonic()
        match message:
            case control.Report():
                self._collector.add(member.number, message)
            case Tally():
                member.tally = message
            case control.Ready():
                member.ready = True
                self._introduce(member)
            case control.Done():
                if len(message.measurements) % self._network.plan.recorded.itemsize:
                    raise PeerError("malformed")
                member.done, member.tally = message, message.tally
            case control.Failed() if not self._stopping:
                raise RunError(f"node {member.hello.id} failed: {message.reason}")

    def _admit(self, line: bytes, hello: control.Hello, revision: int) -> None:
        number = self._numbers.get(hello.id)
        if number is None or self._stopping or not 0 < hello.port < 2**16:
            reason = (
                "the run is over" if self._stopping else f"no node {hello.id!r:.80} is expected"
            )
            self._control.send(line, control.Refuse(reason))
            return
        if revision == FIRST_REVISION:
            self._first_release.add(hello.id)
            if self._later_fields:
                self._control.send(line, control.Refuse(self._needs_upgrade()))
                return
        if old := self._members.get(number):
            self._control.send(old.line, control.Refuse("another process has taken this id"))
            self._retired.add(old.tally)
            self._by_line.pop(old.line, None)
        if revision < self._revision:
            self._revision = revision
            for other in self._members.values():
                self._tell_revision(other)
        member = _Member(number, line, hello, revision, time.monotonic())
        self._members[number] = self._by_line[line] = member
        network, rows = self._network, np.array([number])
        medium = network.medium.select(rows) if network.medium else None
        orders = Orders(network.plan.select(rows), self._pace, medium, network.wall)
        self._control.send(line, control.Assign(pack(orders), self._air_key))

    def _needs_upgrade(self) -> str:
        return (
            f"this run sets {self._later_fields}, which the first release of syncloc does not "
            "know; upgrade the node"
        )

    def _tell_revision(self, member: _Member) -> None:
        """A node hears it before each Start, and whenever it falls in mid-run."""
        if member.ready and member.revision > FIRST_REVISION and self._origin_ns is not None:
            self._control.send(member.line, control.Speaks(self._revision))

    def _introduce(self, member: _Member) -> None:
        """In mid-run, start a late node and give its address to its neighbours."""
        if self._origin_ns is not None and not self._stopping:
            for told in [*self._neighbours(member), member]:
                self._start(told)

    def _start(self, member: _Member) -> None:
        if member.ready and self._origin_ns is not None:
            addresses = [(m.number, m.hello.host, m.hello.port) for m in self._neighbours(member)]
            start = control.Start(self._collector.newest + 1, self._origin_ns, tuple(addresses))
            self._tell_revision(member)
            self._control.send(member.line, start)

    def _neighbours(self, member: _Member) -> list[_Member]:
        plan = self._network.plan
        peers = plan.peer[plan.node == member.number].tolist()
        return [self._members[peer] for peer in peers if peer in self._members]

    def _outcome(self, partial: bool) -> Outcome:
        members, totals = [member for _, member in sorted(self._members.items())], self._retired
        for member in members:
            totals.add(member.tally)
        taken = b"".join(member.done.measurements for member in members if member.done)
        return Outcome(
            np.frombuffer(taken, self._network.plan.recorded.dtype),
            totals.sockets + Counter(control_bytes=self._control.control_bytes),
            totals.rejected + self._control.rejected,
            partial,
            self._origin_ns * 1000 if self._origin_ns and self._network.wall else None,
            self._warnings(),
        )

    def _warnings(self) -> tuple[str, ...]:
        if not self._first_release:
            return ()
        ids = named(sorted(self._first_release))
        if self._later_fields:
            return (f"refused {ids}: {self._needs_upgrade()}",)
        return (
            f"nodes with the first release of syncloc took part: {ids}; "
            "the run uses only the messages that they know",
        )


class _Totals:
    def __init__(self) -> None:
        self.sockets: Counter[str] = Counter()
        self.rejected: Counter[str] = Counter()

    def add(self, tally: Tally) -> None:
        counters = vars(tally).copy()
        self.rejected.update(counters.pop("rejected"))
        self.sockets.update(counters)

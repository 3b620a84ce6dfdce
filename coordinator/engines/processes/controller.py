"""A run from start to end: gather the nodes, follow their reports, stop them. It relays nothing."""

import contextlib
import math
import time
from collections import Counter
from collections.abc import Callable
from typing import cast

import numpy as np

from coordinator.engines.outcome import Follower, Outcome, Watcher
from coordinator.engines.processes.collector import CollectedSnapshot, PeriodTotals
from coordinator.engines.processes.control_socket import ControlSocket
from coordinator.engines.processes.run_warnings import run_warnings
from coordinator.engines.processes.server import Server
from coordinator.engines.processes.spec import ContinuousSpec, FiniteSpec
from coordinator.engines.stopping import stop_requests
from coordinator.network import ContinuousNetwork, Network
from protocol.errors import RunError
from protocol.instants import PS_PER_NS

POLL_S = 0.1
PARTIAL_STOP_S = 2.0  # the wait for the nodes' last counters, after a run that was cut short
REJOIN_S = 10.0  # once the first node is back after an outage, the rest are waited for this long
CHECKPOINT_S = 1.0


def coordinate(
    network: Network | ContinuousNetwork,
    watch: Watcher | Follower,
    control_socket: ControlSocket,
    wait_s: float,
    exited: Callable[[], set[int]] = set,
    announce: Callable[[str], None] = lambda line: None,
) -> Outcome:
    """A finite run has a `Watcher`, and a continuous one a `Follower`.

    The run starts when all nodes have joined, or `wait_s` has passed; others may join later.
    `exited` tells which nodes' processes have ended, where that can be known.
    """
    if isinstance(network, Network):
        server = Server(FiniteSpec(network), control_socket, announce)
        return RunController(server, wait_s, exited).run(cast(Watcher, watch))
    follower = cast(Follower, watch)
    with stop_requests() as stop:
        server = Server(ContinuousSpec(network), control_socket, announce)
        controller = RunController(server, wait_s, exited, follower, stop.is_set)
        return controller.run(PeriodTotals(network, follower).watch)


class RunController:
    def __init__(
        self,
        server: Server,
        wait_s: float,
        exited: Callable[[], set[int]],
        follower: Follower | None = None,
        interrupted: Callable[[], bool] = lambda: False,
    ) -> None:
        """An earlier coordinator may have stored the beginning of the `follower`'s run."""
        self._server = server
        self._spec = server.spec
        self._roster = server.roster
        self._collector = server.collector
        self._wait_s = wait_s
        self._exited = exited
        self._follower = follower
        self._interrupted = interrupted
        self._everyone = set(range(len(server.spec.ids)))
        self._checkpoint_due_s = 0.0
        self._outage_s = -math.inf  # when last no node was heard, on the server's listening clock
        if follower and (follower.kept or follower.period):
            server.resume(follower)

    def run(self, watch: Callable[[CollectedSnapshot], None]) -> Outcome:
        try:
            self._gather()
            partial = not self._follow(watch)
        except KeyboardInterrupt:  # the normal end of an endless run
            partial = not (self._spec.endless and self._collector.sequence)
        except Exception:
            if not self._spec.continuous:  # running nodes outlast a coordinator that fails
                self._server.stop_nodes()
            raise
        self._stop(PARTIAL_STOP_S if partial else self._spec.silence_s)
        return self._outcome(partial)

    def _gather(self) -> None:
        roster = self._roster
        give_up_s = time.monotonic() + self._wait_s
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
            self._server.start_nodes()
        self._checkpoint()

    def _follow(self, watch: Callable[[CollectedSnapshot], None]) -> bool:
        """Whether the run came to its end, rather than losing every node."""
        timeout_s = math.inf if self._spec.endless else self._wait_s
        awaited_s = self._server.listened_s  # when reports were last expected from some node
        while self._collector.sequence < self._spec.last_sequence:
            self._serve()
            gone = self._gone()
            while snapshot := self._collector.next_snapshot(gone):
                watch(snapshot)
                if self._spec.is_last(snapshot):
                    return True
            self._checkpoint()
            if self._awaited():
                awaited_s = self._server.listened_s
            timed_out = self._server.listened_s > awaited_s + timeout_s
            if timed_out or gone == self._everyone or self._exited() == self._everyone:
                return False
        return True

    def _stop(self, wait_s: float) -> None:
        """Stop the nodes, and wait for their last counters and measurements."""
        self._server.stop_nodes()
        give_up_s = time.monotonic() + wait_s
        with contextlib.suppress(KeyboardInterrupt):
            while self._awaited() and time.monotonic() < give_up_s:
                self._server.serve(POLL_S)

    def _serve(self) -> None:
        if self._interrupted():
            raise KeyboardInterrupt
        if self._follower:
            self._server.take_changes(self._follower.changes)
        self._server.serve(POLL_S)

    def _checkpoint(self) -> None:
        if self._follower and time.monotonic() >= self._checkpoint_due_s:
            self._checkpoint_due_s = time.monotonic() + CHECKPOINT_S
            self._follower.keep(self._roster.checkpoint())

    def _alive(self) -> set[int]:
        return self._server.heard() - self._exited()

    def _awaited(self) -> set[int]:
        """Nodes from which more is to be expected."""
        return {number for number in self._alive() if not self._roster.members[number].done}

    def _gone(self) -> set[int]:
        """Nodes whose reports the next snapshots do without."""
        if not self._spec.continuous:
            return self._everyone - self._awaited()
        alive = self._alive()
        if not alive:  # more likely the coordinator's own outage, and they will all be back
            self._outage_s = self._server.listened_s
        if self._server.listened_s < self._outage_s + REJOIN_S:
            return set()
        if self._collector.newest == self._spec.last_sequence:
            return self._everyone - self._awaited()
        # Where nodes are stopped one after another, the run ends with a period that has them all.
        return self._everyone - alive if self._awaited() else set()

    def _outcome(self, partial: bool) -> Outcome:
        members = sorted(self._roster.members.items())
        measurements = b"".join(member.measurements or b"" for _, member in members)
        counters = self._roster.counters()
        socket = self._server.socket
        origin_ns = self._roster.origin_ns
        return Outcome(
            measurements=np.frombuffer(measurements, self._spec.measurement),
            sockets=counters.sockets + Counter(control_bytes=socket.control_bytes),
            rejected=counters.rejected + socket.rejected,
            partial=partial,
            start_ps=origin_ns * PS_PER_NS if origin_ns and self._spec.wall else None,
            warnings=tuple(run_warnings(self._server)),
        )

"""A run from start to end: gather the nodes, follow their reports, stop them. It relays nothing."""

import contextlib
import math
import time
from collections import Counter
from collections.abc import Callable
from statistics import median_low

import numpy as np

from coordinator.engines.outcome import Follower, Outcome
from coordinator.engines.processes.collector import Gathered
from coordinator.engines.processes.control_socket import ControlSocket
from coordinator.engines.processes.server import Server
from coordinator.engines.processes.spec import RunSpec
from coordinator.phrases import named
from protocol.errors import RunError

POLL_S = 0.1
PARTIAL_FAREWELL_S = 2.0
REJOIN_S = 10.0  # once the first node is back after an outage, the rest are waited for this long
CHECKPOINT_S = 1.0
OVERLOAD_SHARE, OVERLOAD_PERIODS = 0.05, 50  # skipped by nodes; one short stall is no overload


class RunController:
    def __init__(
        self,
        spec: RunSpec,
        control_socket: ControlSocket,
        wait_s: float,
        exited: Callable[[], set[int]],
        announce: Callable[[str], None],
        store: Follower | None = None,
        interrupted: Callable[[], bool] = lambda: False,
    ) -> None:
        """The run starts when all have joined, or `wait_s` has passed; others may join later.

        `exited` tells which nodes' processes have ended, where that can be known. `store` holds
        a continuous run, of which an earlier coordinator may have stored the beginning.
        """
        self._spec, self._wait_s, self._store = spec, wait_s, store
        self._exited, self._interrupted = exited, interrupted
        self._server = Server(spec, control_socket, announce)
        self._roster, self._collector = self._server.roster, self._server.collector
        self._everyone = set(range(len(spec.ids)))
        self._checkpoint_s = 0.0
        self._outage_s = -math.inf  # when last no node was heard, on the server's listening clock
        if store and (store.kept or store.period):
            self._server.resume(store)

    def run(self, watch: Callable[[Gathered], None]) -> Outcome:
        try:
            self._gather()
            partial = not self._follow(watch)
        except KeyboardInterrupt:
            partial = not (self._spec.endless and self._collector.sequence)
        except Exception:
            if self._spec.period_s is None:  # running nodes outlast a coordinator that fails
                self._server.stop_nodes()
            raise
        self._server.stop_nodes()
        give_up_s = time.monotonic() + (PARTIAL_FAREWELL_S if partial else self._spec.silence_s)
        with contextlib.suppress(KeyboardInterrupt):  # only the last counters are still to come
            while self._awaited() and time.monotonic() < give_up_s:
                self._server.serve(POLL_S)
        return self._outcome(partial)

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
            self._server.start_nodes()
        self._checkpoint()

    def _follow(self, watch: Callable[[Gathered], None]) -> bool:
        """Whether the run came to its end, rather than losing every node."""
        patience_s = math.inf if self._spec.endless else self._wait_s
        awaited_s = self._server.listened_s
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
            deserted = self._server.listened_s > awaited_s + patience_s
            if deserted or self._everyone in (gone, self._exited()):
                return False
        return True

    def _serve(self) -> None:
        if self._interrupted():
            raise KeyboardInterrupt
        if self._store:
            self._server.take_changes(self._store.changes)
        self._server.serve(POLL_S)

    def _checkpoint(self) -> None:
        if self._store and time.monotonic() >= self._checkpoint_s:
            self._checkpoint_s = time.monotonic() + CHECKPOINT_S
            self._store.keep(self._roster.checkpoint())

    def _awaited(self) -> set[int]:
        """Nodes from which more is to be expected."""
        heard = self._server.heard() - self._exited()
        return {number for number in heard if not self._roster.members[number].done}

    def _gone(self) -> set[int]:
        """Nodes whose reports the next snapshots do without."""
        if self._spec.period_s is None:
            return self._everyone - self._awaited()
        heard = self._server.heard() - self._exited()
        if not heard:  # more likely the coordinator's own outage, and they will all be back
            self._outage_s = self._server.listened_s
        if self._server.listened_s < self._outage_s + REJOIN_S:
            return set()
        if self._collector.newest == self._spec.last_sequence:
            return self._everyone - self._awaited()
        # Where nodes are stopped one after another, the run ends with a period that has them all.
        return self._everyone - heard if self._awaited() else set()

    def _outcome(self, partial: bool) -> Outcome:
        members, origin_ns = sorted(self._roster.members.items()), self._roster.origin_ns
        taken = b"".join(member.measurements or b"" for _, member in members)
        counters = self._roster.counters()
        return Outcome(
            np.frombuffer(taken, self._spec.measurement),
            counters.sockets + Counter(control_bytes=self._server.socket.control_bytes),
            counters.rejected + self._server.socket.rejected,
            partial,
            origin_ns * 1000 if origin_ns and self._spec.wall else None,
            (*self._roster.warnings(), *self._gaps()),
        )

    def _gaps(self) -> list[str]:
        """What the result lacks. A continuous run's referee tells its missing periods itself."""
        gaps = [f"node {id_} failed: {reason}" for id_, reason in self._server.failures.items()]
        if self._server.unchanged:
            gaps.append(
                "nodes of an earlier release did not follow the changes from the live map: "
                f"{named(sorted(self._server.unchanged))}"
            )
        if self._collector.jumped and self._spec.period_s is None:
            gaps.append(
                f"the history lacks {self._collector.jumped:,} rounds, whose reports no node had "
                "any more; the counters include them"
            )
        if self._spec.period_s:
            gaps += self._overloads(self._spec.period_s)
        rejoined = {it.number for it in self._roster.members.values() if it.rejoined}
        absent = [id_ for number, id_ in enumerate(self._spec.ids) if number not in rejoined]
        if absent and self._roster.adopted:
            gaps.append(
                "the coordinator was restarted, and the counters may lack traffic of nodes that "
                f"were restarted too or did not rejoin it: {named(absent)}"
            )
        return gaps

    def _overloads(self, period_s: float) -> list[str]:
        found, skipped = [], self._collector.skipped
        share = skipped / max(skipped + self._collector.stepped, 1)
        if skipped >= OVERLOAD_PERIODS and share >= OVERLOAD_SHARE:
            found.append(
                f"nodes woke too late for {share:.0%} of their periods, which adds to the errors: "
                "their hosts are too busy; raise exchange.spacing_s, or use --engine simulation"
            )
        reached = [member.newest for member in self._roster.members.values()]
        behind = median_low(reached or [0]) - self._collector.sequence
        if behind * period_s > self._spec.silence_s:
            found.append(
                f"the coordinator was stopped {behind * period_s:,.0f} s behind the nodes: their "
                f"last {behind:,} periods are not scored, and are only in the socket counters"
            )
        return found

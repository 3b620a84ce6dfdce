"""Who takes part in a run: admit nodes, adopt a run that is under way, and hand out addresses."""

import secrets
from collections.abc import Callable
from typing import Any

from coordinator.engines.processes.control_socket import ControlSocket
from coordinator.engines.processes.counters import Counters
from coordinator.engines.processes.member import Member
from coordinator.engines.processes.spec import RunSpec
from coordinator.formatting import named
from protocol import control
from protocol.control import (
    BACKLOG_REVISION,
    COMPACT_REVISION,
    FIRST_REVISION,
    REVISION,
    Hello,
    Rejoin,
)
from protocol.datagrams import AIR_KEY_BYTES
from protocol.errors import InputError, PeerError

MAX_FOREIGN_IDS = 1000  # of nodes that run another scenario


class Roster:
    def __init__(
        self, spec: RunSpec, control_socket: ControlSocket, announce: Callable[[str], None]
    ) -> None:
        self.members: dict[int, Member] = {}  # by number
        self.by_routing_id: dict[bytes, Member] = {}
        self.origin_ns: int | None = None  # once the run has started
        self.adopted = False  # it was another coordinator that started it
        self.closed = False  # the nodes have been told to stop
        self._spec = spec
        self._control = control_socket
        self._announce = announce
        self._numbers = {id_: number for number, id_ in enumerate(spec.ids)}
        self._air_key = secrets.token_bytes(AIR_KEY_BYTES)
        self._revision = REVISION  # the run's: it never rises again
        self._retired = Counters()  # of processes that were replaced
        # The routing id and counters of each process in the checkpoint that has not rejoined.
        self._stored: dict[int, tuple[bytes, Counters]] = {}
        self._refused_ids: set[str] = set()  # of nodes whose release is too old
        self._older_ids: set[str] = set()  # of nodes of an earlier release that took part
        self._foreign_ids: set[str] = set()  # of nodes that run another scenario

    def admit(self, routing_id: bytes, hello: Hello, revision: int, now_s: float) -> None:
        number = self._numbers.get(hello.id)
        if self.closed:
            self._refuse(routing_id, "the run is over")
        elif number is None or not hello.has_valid_port:
            self._refuse(routing_id, f"no node {hello.id!r:.80} is expected")
        elif revision < self._spec.least_revision:
            self._refused_ids.add(hello.id)
            self._refuse(routing_id, self._spec.refusal)
        else:
            if old := self.members.get(number):
                self._refuse(old.routing_id, "another process has taken this id")
                self._retire(old)
            if revision < COMPACT_REVISION and not self._spec.continuous:
                self._older_ids.add(hello.id)
            self._lower_revision(revision)
            self._add(Member(number, routing_id, hello, revision, now_s))
            terms = self._spec.terms if revision >= BACKLOG_REVISION else None
            orders = self._spec.orders(number)
            self._control.send(routing_id, control.Assign(orders, self._air_key, terms))

    def readmit(self, routing_id: bytes, rejoin: Rejoin, now_s: float) -> Member | None:
        """Admit a running node. The first to come brings the run's origin, key and revision."""
        number = self._numbers.get(rejoin.hello.id)
        well_formed = len(rejoin.air_key) == AIR_KEY_BYTES and rejoin.hello.has_valid_port
        if not well_formed or rejoin.speaks < BACKLOG_REVISION:
            raise PeerError("malformed", "rejoin")
        if number is None or rejoin.fingerprint != self._spec.terms.fingerprint:
            self._note_foreign(rejoin.hello.id)
            return None
        if routing_id in self.by_routing_id:  # it has answered more than one Identify
            return None
        if self.origin_ns is None:
            if self.closed:
                return None
            self._adopt(rejoin)
        if (rejoin.origin_ns, rejoin.air_key) != (self.origin_ns, self._air_key):
            self._refuse(routing_id, "another run of this scenario has begun; start the node again")
        elif number in self.members:
            self._refuse(routing_id, "another process has taken this id")
        else:
            self._lower_revision(rejoin.revision)
            member = Member(number, routing_id, rejoin.hello, rejoin.speaks, now_s, rejoined=True)
            member.ready = True
            member.changes_confirmed = None
            return self._add(member)
        return None

    def start(self, member: Member, sequence: int) -> None:
        self._send_start(member, sequence, self._neighbours(member))

    def introduce(self, member: Member, sequence: int) -> None:
        """In mid-run, start a late node and give its address to its neighbours."""
        for neighbour in self._neighbours(member):
            self._send_start(neighbour, sequence, [member])
        self.start(member, sequence)

    def counters(self) -> Counters:
        """Of every process that has taken part."""
        stored = [counters for _, counters in self._stored.values()]
        present = [member.counters for member in self.members.values()]
        return sum(stored + present, self._retired)

    def checkpoint(self) -> dict[str, Any]:
        """As JSON data, for `restore`. It holds no key."""
        present = {number: (it.routing_id, it.counters) for number, it in self.members.items()}
        processes = [
            [number, routing_id.hex(), counters.to_json()]
            for number, (routing_id, counters) in (self._stored | present).items()
        ]
        return {
            "origin_ns": self.origin_ns,
            "retired": self._retired.to_json(),
            "processes": processes,
        }

    def restore(self, checkpoint: dict[str, Any]) -> int:
        """Returns the run's origin. A process that never returns still counts."""
        try:
            self._retired = Counters.from_json(checkpoint["retired"])
            for number, routing_id, counters in checkpoint["processes"]:
                self._stored[number] = bytes.fromhex(routing_id), Counters.from_json(counters)
            return int(checkpoint["origin_ns"])
        except (LookupError, TypeError, ValueError):
            raise InputError("--out holds an unfinished run, but not one of processes") from None

    def warnings(self) -> list[str]:
        warnings = []
        if self._refused_ids:
            ids = named(sorted(self._refused_ids))
            warnings.append(f"refused {ids}: {self._spec.refusal}")
        if self._older_ids:
            ids = named(sorted(self._older_ids))
            warnings.append(
                f"nodes with an earlier release of syncloc took part: {ids}; "
                "the run uses only the messages that the first release knows"
            )
        if self._foreign_ids:
            ids = named(sorted(self._foreign_ids))
            warnings.append(f"nodes that run another scenario were left out: {ids}")
        return warnings

    def _adopt(self, rejoin: Rejoin) -> None:
        # Nodes that came first hold the wrong key. Once unknown, they join again by themselves.
        for member in self.members.values():
            if not member.keeps_backlog:
                reason = "the run was already under way; start the node again"
                self._refuse(member.routing_id, reason)
        self.members.clear()
        self.by_routing_id.clear()
        self.origin_ns = rejoin.origin_ns
        self._air_key = rejoin.air_key
        self.adopted = True
        self._announce("taking over the run that these nodes are already in")

    def _note_foreign(self, id_: str) -> None:
        if id_[:80] not in self._foreign_ids and len(self._foreign_ids) < MAX_FOREIGN_IDS:
            self._foreign_ids.add(id_[:80])
            self._announce(f"node {id_!r:.80} runs another scenario; stop it, or give that one")

    def _add(self, member: Member) -> Member:
        routing_id, counters = self._stored.pop(member.number, (None, Counters()))
        if routing_id == member.routing_id:  # the same process, whose totals go on from there
            member.counters = counters
        else:
            self._retired += counters
        self.members[member.number] = self.by_routing_id[member.routing_id] = member
        return member

    def _retire(self, member: Member) -> None:
        self._retired += member.counters
        self.by_routing_id.pop(member.routing_id, None)
        del self.members[member.number]

    def _send_start(self, member: Member, sequence: int, neighbours: list[Member]) -> None:
        """A node that is already running takes only the addresses from it."""
        if member.ready and self.origin_ns is not None and not self.closed:
            addresses = tuple((it.number, it.hello.host, it.hello.port) for it in neighbours)
            start = control.Start(sequence, self.origin_ns, addresses)
            self._send_revision(member)
            self._control.send(member.routing_id, start)

    def _refuse(self, routing_id: bytes, reason: str) -> None:
        self._control.send(routing_id, control.Refuse(reason))

    def _lower_revision(self, revision: int) -> None:
        if revision < self._revision:
            self._revision = revision
            for member in self.members.values():
                self._send_revision(member)

    def _send_revision(self, member: Member) -> None:
        """A node hears it before each Start, and whenever it falls in mid-run."""
        if member.ready and member.revision > FIRST_REVISION and self.origin_ns is not None:
            self._control.send(member.routing_id, control.Speaks(self._revision))

    def _neighbours(self, member: Member) -> list[Member]:
        peers = self._spec.peers(member.number)
        return [self.members[peer] for peer in peers if peer in self.members]

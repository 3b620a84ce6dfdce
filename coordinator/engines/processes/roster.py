"""Who takes part in a run: admit nodes, adopt a run that is under way, and hand out addresses."""

import secrets
from collections.abc import Callable
from typing import Any

from coordinator.engines.processes.control_socket import ControlSocket
from coordinator.engines.processes.counters import Counters
from coordinator.engines.processes.member import Member
from coordinator.engines.processes.spec import RunSpec
from coordinator.phrases import named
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

MAX_FOREIGN_IDS = 1000


class Roster:
    def __init__(
        self, spec: RunSpec, control_socket: ControlSocket, announce: Callable[[str], None]
    ) -> None:
        self.members: dict[int, Member] = {}  # by number
        self.by_line: dict[bytes, Member] = {}
        self.origin_ns: int | None = None  # once the run has started
        self.adopted = False  # it was another coordinator that started it
        self.closed = False
        self._spec, self._control, self._announce = spec, control_socket, announce
        self._numbers = {id_: number for number, id_ in enumerate(spec.ids)}
        self._air_key = secrets.token_bytes(AIR_KEY_BYTES)
        self._revision = REVISION  # the run's: it never rises again
        self._retired = Counters()  # of processes that were replaced
        self._earlier: dict[int, tuple[bytes, Counters]] = {}  # of inherited ones, with their lines
        self._too_old: set[str] = set()  # the ids of nodes that were refused for their release
        self._older: set[str] = set()  # and of such nodes that took part
        self._foreign: set[str] = set()  # and of nodes that run another scenario

    def admit(self, line: bytes, hello: Hello, revision: int, now_s: float) -> None:
        number = self._numbers.get(hello.id)
        if self.closed:
            self._refuse(line, "the run is over")
        elif number is None or not 0 < hello.port < 2**16:
            self._refuse(line, f"no node {hello.id!r:.80} is expected")
        elif revision < self._spec.least_revision:
            self._too_old.add(hello.id)
            self._refuse(line, self._spec.needs_upgrade)
        else:
            if old := self.members.get(number):
                self._refuse(old.line, "another process has taken this id")
                self._retire(old)
            if revision < COMPACT_REVISION and not self._spec.terms.continuous:
                self._older.add(hello.id)
            self._lower_revision(revision)
            self._add(Member(number, line, hello, revision, now_s))
            terms = self._spec.terms if revision >= BACKLOG_REVISION else None
            orders = self._spec.orders(number)
            self._control.send(line, control.Assign(orders, self._air_key, terms))

    def readmit(self, line: bytes, rejoin: Rejoin, now_s: float) -> Member | None:
        """A running node. The first to come brings the run's origin, key and revision."""
        id_, number = rejoin.hello.id, self._numbers.get(rejoin.hello.id)
        if len(rejoin.air_key) != AIR_KEY_BYTES or rejoin.speaks < BACKLOG_REVISION:
            raise PeerError("malformed", "rejoin")
        if number is None or rejoin.fingerprint != self._spec.terms.fingerprint:
            self._note_foreign(id_)
            return None
        if line in self.by_line:  # it has answered more than one Identify
            return None
        if self.origin_ns is None:
            if self.closed:
                return None
            self._adopt(rejoin)
        if (rejoin.origin_ns, rejoin.air_key) != (self.origin_ns, self._air_key):
            self._refuse(line, "another run of this scenario has begun; start the node again")
        elif number in self.members:
            self._refuse(line, "another process has taken this id")
        else:
            self._lower_revision(rejoin.revision)
            member = Member(number, line, rejoin.hello, rejoin.speaks, now_s, rejoined=True)
            member.ready, member.changes = True, None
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
        earlier = [counters for _, counters in self._earlier.values()]
        return sum([*earlier, *(it.counters for it in self.members.values())], self._retired)

    def checkpoint(self) -> dict[str, Any]:
        """As JSON data, for `inherit`. It holds no key."""
        present = {n: (it.line, it.counters) for n, it in self.members.items()}
        processes = (self._earlier | present).items()
        return {
            "origin_ns": self.origin_ns,
            "retired": vars(self._retired + Counters()),
            "processes": [[n, line.hex(), vars(it + Counters())] for n, (line, it) in processes],
        }

    def inherit(self, checkpoint: dict[str, Any]) -> int:
        """Returns the run's origin. A process that never returns still counts."""
        try:
            self._retired = Counters.from_json(checkpoint["retired"])
            for number, line, counters in checkpoint["processes"]:
                self._earlier[number] = bytes.fromhex(line), Counters.from_json(counters)
            return int(checkpoint["origin_ns"])
        except (LookupError, TypeError, ValueError):
            raise InputError("--out holds an unfinished run, but not one of processes") from None

    def warnings(self) -> list[str]:
        warnings = []
        if self._too_old:
            warnings.append(f"refused {named(sorted(self._too_old))}: {self._spec.needs_upgrade}")
        if self._older:
            warnings.append(
                f"nodes with an earlier release of syncloc took part: "
                f"{named(sorted(self._older))}; "
                "the run uses only the messages that the first release knows"
            )
        if self._foreign:
            ids = named(sorted(self._foreign))
            warnings.append(f"nodes that run another scenario were left out: {ids}")
        return warnings

    def _adopt(self, rejoin: Rejoin) -> None:
        # Nodes that came first hold the wrong key. Once unknown, they join again by themselves.
        for member in self.members.values():
            if not member.keeps_backlog:
                self._refuse(member.line, "the run was already under way; start the node again")
        self.members.clear()
        self.by_line.clear()
        self.origin_ns, self._air_key, self.adopted = rejoin.origin_ns, rejoin.air_key, True
        self._announce("taking over the run that these nodes are already in")

    def _note_foreign(self, id_: str) -> None:
        if id_[:80] not in self._foreign and len(self._foreign) < MAX_FOREIGN_IDS:
            self._foreign.add(id_[:80])
            self._announce(f"node {id_!r:.80} runs another scenario; stop it, or give that one")

    def _add(self, member: Member) -> Member:
        line, counters = self._earlier.pop(member.number, (None, Counters()))
        if line == member.line:
            member.counters = counters
        else:
            self._retired += counters
        self.members[member.number] = self.by_line[member.line] = member
        return member

    def _retire(self, member: Member) -> None:
        self._retired += member.counters
        self.by_line.pop(member.line, None)
        del self.members[member.number]

    def _send_start(self, member: Member, sequence: int, neighbours: list[Member]) -> None:
        """To a running node, this is only news of addresses."""
        if member.ready and self.origin_ns is not None and not self.closed:
            addresses = tuple((it.number, it.hello.host, it.hello.port) for it in neighbours)
            self._tell_revision(member)
            self._control.send(member.line, control.Start(sequence, self.origin_ns, addresses))

    def _refuse(self, line: bytes, reason: str) -> None:
        self._control.send(line, control.Refuse(reason))

    def _lower_revision(self, revision: int) -> None:
        if revision < self._revision:
            self._revision = revision
            for member in self.members.values():
                self._tell_revision(member)

    def _tell_revision(self, member: Member) -> None:
        """A node hears it before each Start, and whenever it falls in mid-run."""
        if member.ready and member.revision > FIRST_REVISION and self.origin_ns is not None:
            self._control.send(member.line, control.Speaks(self._revision))

    def _neighbours(self, member: Member) -> list[Member]:
        peers = self._spec.peers(member.number)
        return [self.members[peer] for peer in peers if peer in self.members]

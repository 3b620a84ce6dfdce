"""Messages between a node and the coordinator, over ZMQ. `docs/protocol.md` gives their order."""

from dataclasses import dataclass, field
from functools import cache
from typing import ClassVar, get_args

import numpy as np

from protocol.codec import convert, pack, unpack_plain
from protocol.errors import PeerError
from protocol.frames import WIRE_VERSION

MAX_MESSAGE_BYTES = 64 * 2**20
HEARTBEAT_S = 1.0
# The wire's version stays 1 as long as things are only added. Each addition is a revision.
FIRST_REVISION = 1
REVISION = 5  # of this release
BACKLOG_REVISION = 3  # from here on, nodes keep their reports, rejoin, and know continuous runs
DEPARTURE_REVISION = 3  # and under wall timing, they tell when their frames really left
CHANGES_REVISION = 4  # the emulated world of a continuous run may be changed while it runs
COMPACT_REVISION = 5  # a finite run that falls below it sends only the first release's messages
PROFILE_REVISION = 5  # radios may have a profile
MAX_REPORTS = 250  # in one message
# What a radio with a profile counts: the nanoseconds that it sent for; those and the nanoseconds of
# all frames that reached it; and the receptions that it lost.
RADIO_COUNTERS = 3
AIRTIME, BUSY, COLLISIONS = range(RADIO_COUNTERS)


@dataclass(frozen=True)
class Hello:
    """A node asks to join."""

    id: str
    host: str  # where neighbours reach this node
    port: int

    @property
    def has_valid_port(self) -> bool:
        return 0 < self.port < 2**16


@dataclass(frozen=True)
class Terms:
    """What identifies a run, and the origins of its coordinates and its time."""

    fingerprint: bytes  # of the scenario
    origin_m: tuple[float, ...]  # added to an estimate, it gives the user's coordinates
    origin_s: int  # reference time at the start, unless that is the host's
    continuous: bool


@dataclass(frozen=True)
class Assign:
    """The coordinator admits a node."""

    _first_release_fields: ClassVar[int] = 2  # see `protocol.codec`

    orders: bytes  # a packed `Orders` or `ContinuousOrders` of `node.process.orders`
    air_key: bytes = field(repr=False)  # new for each run
    terms: Terms | None = None  # where both ends speak BACKLOG_REVISION


@dataclass(frozen=True)
class Refuse:
    reason: str


@dataclass(frozen=True)
class Ready:
    """A node can start. From the coordinator, it is a heartbeat for nodes that are waiting."""


@dataclass(frozen=True)
class Start:
    """Sent again whenever a neighbour's address changes."""

    sequence: int  # the round to begin with
    origin_ns: int  # Unix time at the start of the run
    neighbours: tuple[tuple[int, str, int], ...]  # number, host, port


@dataclass(frozen=True)
class Report:
    """A node's estimate and counters after one round or period."""

    _first_release_fields: ClassVar[int] = 5  # see `protocol.codec`

    sequence: int
    estimate: bytes  # one record of `node.estimates.estimate_dtype`
    active: bool
    air_bytes: dict[str, int]  # in this round, by kind
    air_packets: int
    radio_use: tuple[int, ...] = ()  # the `RADIO_COUNTERS`, likewise, with a profile


@dataclass(frozen=True)
class Tally:
    """A process's counters so far. Also its heartbeat."""

    socket_bytes: int
    socket_datagrams: int
    emulation_bytes: int
    rejected: dict[str, int]


@dataclass(frozen=True)
class Stop:
    """The coordinator ends the run."""


@dataclass(frozen=True)
class Done:
    """A node has finished."""

    tally: Tally
    measurements: bytes  # records of `PACKET` or `RANGE`


@dataclass(frozen=True)
class Failed:
    reason: str


@dataclass(frozen=True)
class Speaks:
    """From a node, the latest revision that it knows. From the coordinator, the one to use."""

    revision: int


@dataclass(frozen=True)
class Heartbeat:
    hello: Hello  # with the node's present address
    tally: Tally


@dataclass(frozen=True)
class Reports:
    """From BACKLOG_REVISION on, in place of Report, Tally and Done."""

    _first_release_fields: ClassVar[int] = 7  # see `protocol.codec`

    after: int  # `rows` are the first that the node still has after this sequence
    newest: int  # the sequence of its latest report
    kinds: tuple[str, ...]  # of the air bytes
    rows: bytes  # records of `report_dtype`
    finished: bool  # none will follow the newest
    heartbeat: Heartbeat | None
    measurements: bytes | None  # as in Done: once it has finished, and again when asked
    profiled: bool = False  # the rows end with the `RADIO_COUNTERS`


@dataclass(frozen=True)
class Resend:
    """The coordinator asks for the reports that follow the sequence `after`."""

    after: int


@dataclass(frozen=True)
class Identify:
    """A restarted coordinator asks a node that it does not know for a Rejoin or a Hello."""

    fingerprint: bytes


@dataclass(frozen=True)
class Rejoin:
    """All that a new coordinator needs to adopt the run."""

    hello: Hello
    speaks: int
    fingerprint: bytes
    origin_ns: int
    sequence: int  # of its latest report
    revision: int  # the run's
    air_key: bytes = field(repr=False)


@dataclass(frozen=True)
class Change:
    period: int  # the first in which it holds
    kind: str
    node: int | None
    values: tuple[float, ...]


@dataclass(frozen=True)
class Changes:
    """All that a user has changed in the emulated world, in place of any earlier list."""

    changes: tuple[Change, ...]


@dataclass(frozen=True)
class Changed:
    count: int  # of the changes that the node now has


# A message's place in this union is its kind on the wire, so new ones go last.
_FirstMessage = Hello | Assign | Refuse | Ready | Start | Report | Tally | Stop | Done | Failed
Message = _FirstMessage | Speaks | Reports | Resend | Identify | Rejoin | Changes | Changed
_KINDS: tuple[type[Message], ...] = get_args(Message)


@cache
def report_dtype(kinds: int, estimate_bytes: int, profiled: bool = False) -> np.dtype[np.void]:
    """The counters are the process's totals so far, so a lost report loses no bytes."""
    return np.dtype(
        [
            ("sequence", "<i8"),
            ("estimate", f"V{estimate_bytes}"),
            ("active", "?"),
            ("air_bytes", "<i8", (kinds,)),
            ("air_packets", "<i8"),
            ("radio_use", "<i8", (RADIO_COUNTERS * profiled,)),
        ]
    )


def encode(message: Message) -> bytes:
    return pack([WIRE_VERSION, _KINDS.index(type(message)), message])


def decode(data: bytes) -> Message:
    match unpack_plain(data):
        case [int(version), *_] if version != WIRE_VERSION:
            raise PeerError("version", f"the peer speaks version {version}, not {WIRE_VERSION}")
        case [int(), int(kind), fields] if 0 <= kind < len(_KINDS):
            return convert(_KINDS[kind], fields)
    raise PeerError("malformed", "not a control message")

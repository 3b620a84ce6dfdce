"""Messages between a node and the coordinator, over ZMQ. `docs/protocol.md` gives their order."""

from dataclasses import dataclass, field
from typing import get_args

from protocol.codec import convert, pack, unpack_plain
from protocol.errors import PeerError
from protocol.frames import WIRE_VERSION

MAX_MESSAGE_BYTES = 64 * 2**20
HEARTBEAT_S = 1.0
# The wire's version stays 1 while it only grows. Each growth is a revision.
FIRST_REVISION, REVISION = 1, 2


@dataclass(frozen=True)
class Hello:
    id: str
    host: str  # where neighbours reach this node
    port: int


@dataclass(frozen=True)
class Assign:
    orders: bytes  # a packed `node.process.orders.Orders`
    air_key: bytes = field(repr=False)  # new for each run


@dataclass(frozen=True)
class Refuse:
    reason: str


@dataclass(frozen=True)
class Ready:
    pass


@dataclass(frozen=True)
class Start:
    """Sent again whenever a neighbour's address changes."""

    sequence: int  # the round to begin with
    origin_ns: int  # Unix time at the start of the run
    neighbours: tuple[tuple[int, str, int], ...]  # number, host, port


@dataclass(frozen=True)
class Report:
    sequence: int
    estimate: bytes  # one record of `node.estimates.estimate_dtype`
    active: bool
    air_bytes: dict[str, int]  # in this round, by kind
    air_packets: int


@dataclass(frozen=True)
class Tally:
    """A process's counters so far. Also its heartbeat."""

    socket_bytes: int
    socket_datagrams: int
    emulation_bytes: int
    rejected: dict[str, int]


@dataclass(frozen=True)
class Stop:
    pass


@dataclass(frozen=True)
class Done:
    tally: Tally
    measurements: bytes  # records of `PACKET` or `RANGE`


@dataclass(frozen=True)
class Failed:
    reason: str


@dataclass(frozen=True)
class Speaks:
    """From a node, the latest revision that it knows. From the coordinator, the one to use."""

    revision: int


Message = Hello | Assign | Refuse | Ready | Start | Report | Tally | Stop | Done | Failed | Speaks
_KINDS: tuple[type[Message], ...] = get_args(Message)


def encode(message: Message) -> bytes:
    return pack([WIRE_VERSION, _KINDS.index(type(message)), message])


def decode(data: bytes) -> Message:
    match unpack_plain(data):
        case [int(version), *_] if version != WIRE_VERSION:
            raise PeerError("version", f"the peer speaks version {version}, not {WIRE_VERSION}")
        case [int(), int(kind), fields] if 0 <= kind < len(_KINDS):
            return convert(_KINDS[kind], fields)
    raise PeerError("malformed", "not a control message")

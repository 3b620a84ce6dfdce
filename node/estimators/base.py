"""The interface of an algorithm: array code over a batch of nodes and their links."""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from node.estimates import blank_estimates
from node.links.measured import Links
from node.settings import Nodes, Option, Settings
from protocol.arrays import Bools, Floats, Ints, Records
from protocol.records import Layout


@dataclass(frozen=True)
class Mail:
    """One kind of message, a row for each sender or link. `mail["field"]` is (rows, limit, ...)."""

    records: Records  # (rows, limit), at wire precision
    count: Ints  # (rows,) how many records are filled; 0 is no message

    @classmethod
    def empty(cls, layout: Layout, rows: int) -> "Mail":
        return cls(np.zeros((rows, layout.limit), layout.dtype), np.zeros(rows, np.int64))

    @classmethod
    def from_fields(cls, layout: Layout, count: Bools | Ints, fields: Mapping[str, Any]) -> "Mail":
        mail = cls.empty(layout, len(count))
        mail.count[:] = count
        records = mail.records[:, 0] if layout.limit == 1 else mail.records
        with np.errstate(over="ignore"):  # a message that is not finite is withheld later
            for field, values in fields.items():
                records[field] = values
        return mail

    def __getitem__(self, field: str) -> Floats:
        return self.records[field].astype(np.float64)

    def select(self, rows: Ints) -> "Mail":
        records = self._row_bytes.take(rows).view(self.records.dtype)
        return Mail(records.reshape(len(rows), self.records.shape[1]), self.count.take(rows))

    def put(self, rows: Ints, other: "Mail") -> None:
        self._row_bytes[rows] = other._row_bytes
        self.count[rows] = other.count

    def differs(self, other: "Mail") -> Bools:
        """Which rows hold another message than `other`'s."""
        word = f"u{math.gcd(self._row_bytes.itemsize, 8)}"
        unlike = self._row_bytes[:, None].view(word) != other._row_bytes[:, None].view(word)
        # A product of booleans is `any`, and several times faster along a short axis.
        changed: Bools = (self.count != other.count) | (unlike @ np.ones(unlike.shape[1], bool))
        return changed

    @property
    def _row_bytes(self) -> Any:
        """Each row as one string of bytes: far faster to copy than records."""
        return self.records.view(f"S{self.records.itemsize * self.records.shape[1]}")[:, 0]


class Estimator(ABC):
    """A node process runs a batch of one; the simulation engine, one batch of all nodes.

    So a node's results may depend only on its own row, its own links and their inbox: never on a
    maximum, a mean or a stopping test over the batch. In each round, `send` is called, then
    `update`, then `estimates`. A message equal to the last one is not sent again, and a run ends
    when no node has anything new to send and none is `busy`.

    Messages get lost, measurements arrive late, and a restarted node begins in mid-run. So read
    `self.links` anew in each round, and do not rely on having seen round 1.
    """

    summary: ClassVar[str] = ""  # one line for `syncloc algorithms`
    locates: ClassVar[bool] = True
    synchronises: ClassVar[bool] = False
    needs_stamps: ClassVar[bool] = False  # it cannot work from ranges
    needs_echo: ClassVar[bool] = True  # False if a node uses only what it heard itself
    locates_listeners: ClassVar[bool] = False  # it works where agents send nothing
    masterless: ClassVar[bool] = False  # clocks agree with each other, not with a master
    default_rounds: ClassVar[int] = 100
    options: ClassVar[Mapping[str, Option]] = {}  # names and defaults of its `[options]` keys
    newer_parts: ClassVar[tuple[str, ...]] = ()  # layouts that the first release does not know

    def __init__(self, nodes: Nodes, links: Links, settings: Settings) -> None:
        self.nodes = nodes
        self.links = links  # replaced whenever measurements arrive
        self.settings = settings
        self.round = 0  # the network's round of messages in this time step, from 1
        self._layouts = self.layouts(settings)
        self.reset()

    @classmethod
    @abstractmethod
    def layouts(cls, settings: Settings) -> dict[str, Layout]:
        """The kinds of message, by name."""

    @classmethod
    def check_options(cls, settings: Settings) -> None:
        """Raise `InputError` for a value out of range. Names and types are already checked."""
        return

    @classmethod
    def total_rounds(cls, settings: Settings) -> int:
        return settings.rounds or cls.default_rounds

    @abstractmethod
    def reset(self) -> None:
        """Set up the state of a cold start. The links have no measurements yet."""

    @abstractmethod
    def send(self) -> dict[str, Mail]:
        """This round's messages: a row per node, or per link where the layout is per neighbour."""

    @abstractmethod
    def update(self, inbox: Mapping[str, Mail]) -> None:
        """Take in the latest message of each kind that each link has brought in this time step."""

    @abstractmethod
    def estimates(self) -> Records:
        """`self.blank()`, filled in."""

    def busy(self) -> Bools:
        """Nodes whose estimate will still change even if nobody sends anything."""
        return np.zeros(len(self.nodes), bool)

    def advance(self, elapsed_s: float, travelled_m: Floats) -> None:
        """Begin a new time step. `travelled_m` is each node's odometer distance, or NaN."""
        self.reset()

    def blank(self) -> Records:
        return blank_estimates(self.nodes)

    def mail(self, name: str, count: Bools | Ints, **fields: Any) -> Mail:
        """Round `fields` to wire precision. With a limit of one record, leave that axis out."""
        return Mail.from_fields(self._layouts[name], count, fields)

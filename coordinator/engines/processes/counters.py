"""The traffic of node processes, which survives their restarts and the coordinator's."""

from collections import Counter
from dataclasses import dataclass, field
from typing import Any

from protocol.control import Tally


@dataclass
class Counters:
    air_bytes: Counter[str] = field(default_factory=Counter)  # by kind
    air_packets: int = 0
    sockets: Counter[str] = field(default_factory=Counter)  # the result's other traffic counters
    rejected: Counter[str] = field(default_factory=Counter)  # datagrams, by reason

    @classmethod
    def from_json(cls, data: dict[str, Any]) -> "Counters":
        air_bytes, sockets, rejected = (
            Counter({name: int(count) for name, count in dict(data[group]).items()})
            for group in ("air_bytes", "sockets", "rejected")
        )
        return cls(air_bytes, int(data["air_packets"]), sockets, rejected)

    def __add__(self, other: "Counters") -> "Counters":
        return Counters(
            self.air_bytes + other.air_bytes,
            self.air_packets + other.air_packets,
            self.sockets + other.sockets,
            self.rejected + other.rejected,
        )

    def note(self, tally: Tally) -> None:
        sockets = vars(tally).copy()
        self.rejected = Counter(sockets.pop("rejected"))
        self.sockets = Counter(sockets)

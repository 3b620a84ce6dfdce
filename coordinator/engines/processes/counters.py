"""Traffic counters of node processes. They are summed over restarts, and stored in checkpoints."""

from collections import Counter
from dataclasses import dataclass, field
from typing import Any

from protocol.control import RADIO_COUNTERS, Tally


@dataclass
class Counters:
    air_bytes: Counter[str] = field(default_factory=Counter)  # by kind
    air_packets: int = 0
    sockets: Counter[str] = field(default_factory=Counter)  # the result's other traffic counters
    rejected: Counter[str] = field(default_factory=Counter)  # datagrams, by reason
    # With a profile, the `RADIO_COUNTERS` of each node. Its number is text, as JSON has it.
    radio_use: dict[str, list[int]] = field(default_factory=dict)

    @classmethod
    def from_json(cls, data: dict[str, Any]) -> "Counters":
        air_bytes, sockets, rejected = (
            Counter({name: int(count) for name, count in dict(data[group]).items()})
            for group in ("air_bytes", "sockets", "rejected")
        )
        radio_use = {
            str(int(number)): [int(use[place]) for place in range(RADIO_COUNTERS)]
            for number, use in dict(data.get("radio_use", {})).items()
        }
        return cls(air_bytes, int(data["air_packets"]), sockets, rejected, radio_use)

    def to_json(self) -> dict[str, Any]:
        return vars(self + Counters())  # the sum is a copy, without the counts that are 0

    def __add__(self, other: "Counters") -> "Counters":
        radio_use = self.radio_use | other.radio_use
        for number in self.radio_use.keys() & other.radio_use.keys():
            pairs = zip(self.radio_use[number], other.radio_use[number], strict=True)
            radio_use[number] = [sum(pair) for pair in pairs]
        return Counters(
            self.air_bytes + other.air_bytes,
            self.air_packets + other.air_packets,
            self.sockets + other.sockets,
            self.rejected + other.rejected,
            radio_use,
        )

    def set_tally(self, tally: Tally) -> None:
        self.rejected = Counter(tally.rejected)
        self.sockets = Counter(
            socket_bytes=tally.socket_bytes,
            socket_datagrams=tally.socket_datagrams,
            emulation_bytes=tally.emulation_bytes,
        )

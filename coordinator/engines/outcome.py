"""What an engine hands to the referee."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field

from coordinator.network import Network
from node.radio.faults import Fault
from node.rounds.trickle import QUICK_REPEATS, recovery_rounds
from protocol.arrays import Records
from protocol.frames import MAX_SEQUENCE


@dataclass(frozen=True)
class Snapshot:
    """The whole network at the end of one round."""

    sequence: int
    estimates: Records  # (N,)
    active: bool  # some node had something to do
    air_bytes: Counter[str]  # sent in this round, by kind of message
    air_packets: int


@dataclass(frozen=True)
class Outcome:
    measurements: Records  # of the last step: PACKET or RANGE rows, as their receivers took them
    sockets: Counter[str] = field(default_factory=Counter)  # the result's other traffic counters
    rejected: Counter[str] = field(default_factory=Counter)  # datagrams, by reason
    partial: bool = False
    start_ps: int | None = None  # with wall timing, the host's time at the start
    warnings: tuple[str, ...] = ()


Watcher = Callable[[Snapshot], None]


def is_last(network: Network, snapshot: Snapshot) -> bool:
    """A run ends at its limit, or in a quiet round once every scheduled fault has played out."""
    if snapshot.sequence >= network.plan.schedule.last_sequence:
        return True
    faults = network.medium.faults if network.medium else ()
    return not snapshot.active and all(snapshot.sequence > _played_out(it) for it in faults)


def _played_out(fault: Fault) -> int:
    """The last round that the fault may still affect, with no node knowing of it."""
    if fault.last == MAX_SEQUENCE:
        return fault.first + QUICK_REPEATS + 1
    if fault.kind in ("partition", "one-way", "loss"):
        return fault.last + recovery_rounds(fault.last - fault.first + 1)
    return fault.last + QUICK_REPEATS + 1  # a node that comes back asks for what it missed

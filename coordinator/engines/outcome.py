"""What an engine hands to the referee."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np

from coordinator.network import ContinuousNetwork, Network
from coordinator.scenarios.changes import ChangeLog
from node.radio.faults import LOSS_FAULTS, Fault
from node.rounds.trickle import QUICK_REPEATS, recovery_rounds
from protocol.arrays import Bools, Ints, Records
from protocol.frames import MAX_SEQUENCE
from protocol.records import RANGE


@dataclass(frozen=True)
class Snapshot:
    """The whole network at the end of one round."""

    sequence: int
    estimates: Records  # (N,)
    active: bool  # some node had something to do
    air_bytes: Counter[str]  # sent in this round, by kind of message
    air_packets: int
    node_air_bytes: Ints  # (N,) sent in this round
    radio_use: Ints | None  # (N, RADIO_COUNTERS) in this round, with a profile


@dataclass(frozen=True)
class Outcome:
    # Of a finite run's last step: PACKET or RANGE rows, as their receivers took them.
    measurements: Records = field(default_factory=lambda: np.zeros(0, RANGE))
    sockets: Counter[str] = field(default_factory=Counter)  # the result's other traffic counters
    rejected: Counter[str] = field(default_factory=Counter)  # datagrams, by reason
    partial: bool = False
    start_ps: int | None = None  # with wall timing, the host's time at the start
    warnings: tuple[str, ...] = ()


Watcher = Callable[[Snapshot], None]


@dataclass(frozen=True)
class PeriodSnapshot:
    """The whole network in one period of a continuous run."""

    period: int  # from 1
    estimates: Records  # (N,) of `track_dtype`
    at_ps: Ints  # (N,) the true instant that each refers to
    reported: Bools  # (N,) the other rows mean nothing: the node is down, or was not heard from
    air_bytes: Counter[str]  # sent since the start of the run, by kind of message
    air_packets: int
    node_air_bytes: Ints | None = None  # (N,) sent since this engine started
    radio_use: Ints | None = None  # (N, RADIO_COUNTERS) since the start of the run, with a profile


class Follower(Protocol):
    """Takes a continuous run from its engine. It may go on from where a killed coordinator was."""

    @property
    def changes(self) -> ChangeLog:
        """The engine schedules those that are requested, and has its nodes follow them."""

    @property
    def period(self) -> int:
        """The latest that it has seen; 0 in a new run."""

    @property
    def kept(self) -> dict[str, Any]:
        """What the engine last gave to `keep`, perhaps before the coordinator was killed."""

    def keep(self, state: dict[str, Any]) -> None:
        """Store JSON data with the run's next checkpoint; the first time, at once."""

    def watch(self, snapshot: PeriodSnapshot) -> None:
        """Periods ascend. Those left out count as missing, and old ones are passed over."""


ContinuousRunner = Callable[[ContinuousNetwork, Follower], Outcome]


def is_last(network: Network, snapshot: Snapshot) -> bool:
    """A run ends at its limit, or in a quiet round that no scheduled fault can follow or affect."""
    if snapshot.sequence >= network.plan.schedule.last_sequence:
        return True
    if snapshot.active:
        return False
    return all(snapshot.sequence > _last_affected(fault) for fault in network.faults)


def _last_affected(fault: Fault) -> int:
    """The last round that the fault may still affect, with no node knowing of it."""
    if fault.last == MAX_SEQUENCE:  # it never ends, so only its beginning is news
        return fault.first + QUICK_REPEATS + 1
    if fault.kind in LOSS_FAULTS:
        return fault.last + recovery_rounds(fault.length)
    return fault.last + QUICK_REPEATS + 1  # a node that comes back asks for what it missed

"""What the control protocol needs to know of a run."""

import hashlib
import os
from abc import ABC, abstractmethod
from collections.abc import Iterable

import numpy as np

from coordinator.engines.outcome import Snapshot, is_last
from coordinator.network import Network
from node.estimates import blank_estimates
from node.plan import Pace
from node.process.orders import Orders
from protocol.arrays import Records
from protocol.codec import later_fields, pack
from protocol.control import FIRST_REVISION, HEARTBEAT_S, Terms
from protocol.instants import PS_PER_S

SILENT_BEATS = 3  # missed heartbeats, beyond two deadlines, before a node counts as lost


class RunSpec(ABC):
    ids: tuple[str, ...]
    terms: Terms
    blank: Records  # (N,) the estimates before any report
    last_sequence: int
    silence_s: float  # after which a node counts as lost
    measurement: np.dtype[np.void]
    least_revision: int
    needs_upgrade: str  # why a node of an earlier revision is refused
    period_s: float | None = None  # of a continuous run
    endless = False
    wall = False

    @abstractmethod
    def orders(self, number: int) -> bytes: ...

    @abstractmethod
    def peers(self, number: int) -> Iterable[int]:
        """The nodes whose addresses this one needs."""

    @abstractmethod
    def is_last(self, snapshot: Snapshot) -> bool: ...


class FiniteSpec(RunSpec):
    def __init__(self, network: Network) -> None:
        plan = network.plan
        self._network = network
        self._pace = Pace(
            network.deadline_s or default_deadline_s(len(network.ids)),
            network.round_s,
            plan.schedule.step_ps / PS_PER_S * network.wall,
        )
        self.ids, self.wall = network.ids, network.wall
        world = network.ids, plan, network.medium, network.origin_m, network.wall
        self.terms = Terms(fingerprint(*world), tuple(network.origin_m.tolist()), continuous=False)
        self.blank = blank_estimates(plan.nodes)
        self.last_sequence = plan.schedule.last_sequence
        self.silence_s = 2 * self._pace.deadline_s + SILENT_BEATS * HEARTBEAT_S
        self.measurement = plan.recorded.dtype
        later = ", ".join(later_fields(plan))
        self.least_revision = FIRST_REVISION + bool(later)
        self.needs_upgrade = (
            f"this run sets {later}, which the first release of syncloc does not know; "
            "upgrade the node"
        )

    def orders(self, number: int) -> bytes:
        network, rows = self._network, np.array([number])
        medium = network.medium.select(rows) if network.medium else None
        return pack(Orders(network.plan.select(rows), self._pace, medium, network.wall))

    def peers(self, number: int) -> Iterable[int]:
        plan = self._network.plan
        peers: list[int] = plan.peer[plan.node == number].tolist()
        return peers

    def is_last(self, snapshot: Snapshot) -> bool:
        return is_last(self._network, snapshot)


def default_deadline_s(nodes: int) -> float:
    """Long enough that a busy machine, with all the nodes on it, does not look like loss."""
    return 2.0 + 0.1 * nodes / (os.cpu_count() or 1)


def fingerprint(*world: object) -> bytes:
    """Tells one scenario from another, by all that its nodes are given."""
    return hashlib.blake2s(pack(world), digest_size=16).digest()

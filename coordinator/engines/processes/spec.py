"""What the control protocol needs to know of a run."""

import hashlib
import os
from abc import ABC, abstractmethod
from collections.abc import Iterable

import numpy as np

from coordinator.engines.outcome import Snapshot, is_last
from coordinator.network import ContinuousNetwork, Network
from node.continuous.batch import track_dtype
from node.estimates import blank_estimates
from node.plan import Pace
from node.process.orders import ContinuousOrders, Orders
from protocol.arrays import Records
from protocol.codec import later_fields, pack
from protocol.control import BACKLOG_REVISION, FIRST_REVISION, HEARTBEAT_S, PROFILE_REVISION, Terms
from protocol.frames import MAX_PERIODS
from protocol.instants import PS_PER_S
from protocol.records import RANGE

MISSED_HEARTBEATS = 3  # beyond two deadlines, before a node counts as lost
CONTINUOUS_SILENCE_S = 5.0


class RunSpec(ABC):
    ids: tuple[str, ...]
    terms: Terms
    blank: Records  # (N,) the estimates before any report
    last_sequence: int
    silence_s: float  # after which a node counts as lost
    measurement: np.dtype[np.void]  # of the records that a node sends when it has finished
    least_revision: int
    refusal: str  # why a node of an earlier revision is refused
    period_s: float | None = None  # of a continuous run
    endless = False
    wall = False
    profiled = False  # its radios have a profile

    @property
    def continuous(self) -> bool:
        return self.terms.continuous

    @abstractmethod
    def orders(self, number: int) -> bytes: ...

    @abstractmethod
    def peers(self, number: int) -> Iterable[int]:
        """The nodes whose addresses this one needs."""

    @abstractmethod
    def is_last(self, snapshot: Snapshot) -> bool: ...

    def _require_profile(self) -> None:
        self.profiled = True
        self.least_revision = PROFILE_REVISION
        self.refusal = (
            "this run sets radio.profile, which this node's release does not know; upgrade it"
        )


class FiniteSpec(RunSpec):
    def __init__(self, network: Network) -> None:
        plan = network.plan
        self._network = network
        self._pace = Pace(
            deadline_s=network.deadline_s or default_deadline_s(len(network.ids)),
            round_s=network.round_s,
            step_s=plan.schedule.step_ps / PS_PER_S if network.wall else 0.0,
        )
        self.ids = network.ids
        self.wall = network.wall
        world = network.ids, plan, network.medium, network.origin_m, network.wall
        origin_m = tuple(network.origin_m.tolist())
        origin_s = 0 if network.wall else network.origins_ps[0] // PS_PER_S
        self.terms = Terms(fingerprint(*world), origin_m, origin_s, continuous=False)
        self.blank = blank_estimates(plan.nodes)
        self.last_sequence = plan.schedule.last_sequence
        self.silence_s = 2 * self._pace.deadline_s + MISSED_HEARTBEATS * HEARTBEAT_S
        self.measurement = plan.recorded.dtype
        later = ", ".join(later_fields(plan))
        self.least_revision = FIRST_REVISION + 1 if later else FIRST_REVISION
        self.refusal = (
            f"this run sets {later}, which the first release of syncloc does not know; "
            "upgrade the node"
        )
        if network.profile:
            self._require_profile()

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


class ContinuousSpec(RunSpec):
    silence_s = CONTINUOUS_SILENCE_S
    measurement = RANGE  # there are none
    least_revision = BACKLOG_REVISION
    refusal = "this run is continuous, which this node's release does not know; upgrade it"

    def __init__(self, network: ContinuousNetwork) -> None:
        self._network = network
        self.ids = network.ids
        self.period_s = network.medium.period_s
        world = network.ids, network.nodes, network.settings, network.medium, network.periods
        origin_m = tuple(network.origin_m.tolist())
        origin_s = network.origin_ps // PS_PER_S
        digest = fingerprint(*world, origin_m, origin_s)
        self.terms = Terms(digest, origin_m, origin_s, continuous=True)
        self.blank = np.zeros(len(network.ids), track_dtype(network.settings.dimensions))
        self.last_sequence = network.periods or MAX_PERIODS
        self.endless = not network.periods
        if network.medium.profile:
            self._require_profile()

    def orders(self, number: int) -> bytes:
        network = self._network
        node = network.nodes.select(np.array([number]))
        return pack(ContinuousOrders(node, network.settings, network.periods, network.medium))

    def peers(self, number: int) -> Iterable[int]:
        """Any node may come into range."""
        return (peer for peer in range(len(self.ids)) if peer != number)

    def is_last(self, snapshot: Snapshot) -> bool:
        return snapshot.sequence >= self.last_sequence


def default_deadline_s(nodes: int) -> float:
    """Long enough that a busy machine, with all the nodes on it, does not look like loss."""
    return 2.0 + 0.1 * nodes / (os.cpu_count() or 1)


def fingerprint(*world: object) -> bytes:
    """Tells one scenario from another, by all that its nodes are given."""
    return hashlib.blake2s(pack(world), digest_size=16).digest()

"""Put a controller between a control socket and the referee of either kind of run."""

from collections import Counter
from collections.abc import Callable
from typing import cast

import numpy as np

from coordinator.engines.outcome import Follower, Outcome, PeriodSnapshot, Watcher
from coordinator.engines.processes.collector import Gathered
from coordinator.engines.processes.control_socket import ControlSocket
from coordinator.engines.processes.controller import RunController
from coordinator.engines.processes.spec import ContinuousSpec, FiniteSpec
from coordinator.engines.stopping import stop_requests
from coordinator.network import ContinuousNetwork, Network
from node.estimates import Status
from protocol.arrays import Ints


def coordinate(
    network: Network | ContinuousNetwork,
    watch: Watcher | Follower,
    control_socket: ControlSocket,
    wait_s: float,
    exited: Callable[[], set[int]] = set,
    announce: Callable[[str], None] = lambda line: None,
) -> Outcome:
    """A finite run has a `Watcher`, and a continuous one a `Follower`."""
    how = control_socket, wait_s, exited, announce
    if isinstance(network, Network):
        return RunController(FiniteSpec(network), *how).run(cast(Watcher, watch))
    follower = cast(Follower, watch)
    with stop_requests() as stop:
        controller = RunController(ContinuousSpec(network), *how, follower, stop.is_set)
        return controller.run(_Periods(network, follower).watch)


class _Periods:
    def __init__(self, network: ContinuousNetwork, follower: Follower) -> None:
        self._medium, self._follower = network.medium, follower
        self._air_bytes: Counter[str] = Counter()
        self._air_packets = 0
        self._node_air_bytes = np.zeros(len(network.ids), np.int64)
        self._radio_use: Ints | None = None

    def watch(self, gathered: Gathered) -> None:
        self._air_bytes.update(gathered.air_bytes)
        self._air_packets += gathered.air_packets
        self._node_air_bytes = self._node_air_bytes + gathered.node_air_bytes
        if (added := gathered.radio_use) is not None:
            self._radio_use = added if self._radio_use is None else self._radio_use + added
        self._follower.watch(
            PeriodSnapshot(
                gathered.sequence,
                gathered.estimates,
                self._medium.wake_ps(self._medium.numbers, gathered.estimated_in.clip(1)),
                gathered.estimates["status"] != Status.LOST,
                +self._air_bytes,
                self._air_packets,
                self._node_air_bytes,
                self._radio_use,
            )
        )

"""Coordinate nodes that someone else starts: by hand, on other hosts, or in containers."""

import contextlib
from collections.abc import Callable
from pathlib import Path

from coordinator.engines.outcome import Follower, Outcome, Watcher
from coordinator.engines.processes.children import allow_open_files
from coordinator.engines.processes.control_socket import ControlSocket
from coordinator.engines.processes.controller import coordinate
from coordinator.network import ContinuousNetwork, Network
from protocol.addresses import DEFAULT_PORT, bind_address, check_exposure
from protocol.keys import read_keys

LISTED_IDS = 60


def run_remotely(
    network: Network | ContinuousNetwork,
    watch: Watcher | Follower,
    *,
    bind: str,
    key_path: Path | None,
    insecure: bool,
    wait_s: float,
    announce: Callable[[str], None],
) -> Outcome:
    keys = read_keys(key_path, "coordinator") if key_path else None
    address = bind_address(bind, DEFAULT_PORT)
    check_exposure(address, keys is not None, insecure)
    allow_open_files(len(network.ids), f"{len(network.ids):,} nodes", "run fewer")
    with contextlib.closing(ControlSocket(address, keys)) as control_socket:
        ids = " ".join(network.ids[:LISTED_IDS])
        if len(network.ids) > LISTED_IDS:
            ids += " …"
        announce(f"waiting at {control_socket.address} for {len(network.ids)} nodes: {ids}")
        return coordinate(network, watch, control_socket, wait_s, announce=announce)

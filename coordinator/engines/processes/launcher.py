"""Start a network's nodes as processes on this machine, and leave none of them behind."""

import contextlib
import os
import subprocess
import tempfile
import time
from typing import IO

from coordinator.engines.outcome import Follower, Outcome, Watcher
from coordinator.engines.processes.children import allow_open_files, start_module
from coordinator.engines.processes.control_socket import ControlSocket
from coordinator.engines.processes.controller import POLL_S, coordinate
from coordinator.network import ContinuousNetwork, Network
from node.estimators.registry import files_in
from protocol.addresses import LOOPBACK, Address
from protocol.errors import InputError, RunError
from protocol.keys import make_keys

MAX_PROCESSES = 400  # each takes about 35 MB, and two of the launcher's open files
START_S = 60.0  # the wait for the nodes to join
START_EACH_S = 1.0  # and this much more for each node
MAX_ERROR_BYTES = 2**20  # read from the nodes' standard error


def run_locally(network: Network | ContinuousNetwork, watch: Watcher | Follower) -> Outcome:
    count = len(network.ids)
    if count > MAX_PROCESSES:
        raise InputError(
            f"{count:,} nodes are over the limit of {MAX_PROCESSES} processes; "
            "use --engine simulation"
        )
    allow_open_files(2 * count, f"{count:,} node processes", "use --engine simulation")
    coordinator_keys, node_keys = make_keys()
    with (
        contextlib.closing(ControlSocket(Address(LOOPBACK, 0), coordinator_keys)) as control_socket,
        tempfile.TemporaryFile() as errors,
        contextlib.closing(_NodeProcesses(network.ids, errors)) as nodes,
    ):
        files = files_in(network.plan.algorithm) if isinstance(network, Network) else []
        for id_ in network.ids:
            nodes.start(id_, [str(control_socket.address), *files], node_keys.to_json())
        wait_s = START_S + START_EACH_S * count
        return coordinate(network, watch, control_socket, wait_s, exited=nodes.exited)


class _NodeProcesses:
    def __init__(self, ids: tuple[str, ...], errors: IO[bytes]) -> None:
        self._ids = ids
        self._errors = errors  # the standard error of all of them
        self._processes: list[subprocess.Popen[bytes]] = []
        self._exited: set[int] = set()
        self._checked_s = 0.0

    def start(self, id_: str, arguments: list[str], key: str) -> None:
        in_utf8 = os.fsdecode(id_.encode())  # whatever the locale
        try:
            process = start_module("node", [in_utf8, *arguments], subprocess.DEVNULL, self._errors)
            self._processes.append(process)
            assert process.stdin
            process.stdin.write(key.encode())
            process.stdin.flush()
        except OSError as error:
            raise RunError(f"cannot start node {id_}: {error.strerror}") from error

    def exited(self) -> set[int]:
        """Nodes that were killed, which the run survives. One that failed ends the run."""
        if time.monotonic() > self._checked_s + POLL_S:
            self._checked_s = time.monotonic()
            for number, process in enumerate(self._processes):
                status = process.poll() or 0
                if status > 0:
                    raise RunError(f"node {self._ids[number]} failed: {self._last_error()}")
                if status < 0:
                    self._exited.add(number)
        return self._exited

    def close(self) -> None:
        for process in self._processes:
            process.kill()
        for process in self._processes:
            process.wait()
            assert process.stdin
            with contextlib.suppress(OSError):  # a key that it never read
                process.stdin.close()

    def _last_error(self) -> str:
        self._errors.seek(0)
        lines = self._errors.read(MAX_ERROR_BYTES).decode(errors="replace").splitlines()
        return lines[-1] if lines else ""

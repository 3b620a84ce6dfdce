"""The processes engine against its floor, and at 250 nodes. Linux only, for the kernel's counters.

The floor is as many bare Python processes, with a node's imports, passing as many datagrams.
"""

import json
import subprocess
import sys
import time
from pathlib import Path
from typing import Any

from benchmarks.targets import Targets
from coordinator.engines.processes.children import node_environment

REPEATS = 3  # the quickest counts, on both sides
BARE = """
import os, socket, sys
import node.process.lifecycle, node.estimators.positions.clbp
count, size = map(int, sys.argv[1:])
with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as own:
    own.bind(("127.0.0.1", 0))
    address, data = own.getsockname(), bytes(size)
    for _ in range(count):
        own.sendto(data, address)
        own.recv(2048)
os._exit(0)
"""


def run(*arguments: str) -> tuple[float, Any]:
    command, start_s = [sys.executable, "-m", "syncloc", "run", *arguments], time.perf_counter()
    done = subprocess.run([*command, "--json"], capture_output=True, check=True)
    return time.perf_counter() - start_s, json.loads(done.stdout)


def floor_s(result: Any) -> float:
    nodes, traffic = len(result["nodes"]), result["traffic"]
    datagrams = traffic["socket_datagrams"]
    each = [str(datagrams // nodes), str(traffic["socket_bytes"] // datagrams)]
    command, start_s = [sys.executable, "-c", BARE, *each], time.perf_counter()
    for process in [subprocess.Popen(command, env=node_environment()) for _ in range(nodes)]:
        if process.wait():
            raise SystemExit("a bare process failed")
    return time.perf_counter() - start_s


def overflows() -> int:
    names, values = (
        line.split() for line in Path("/proc/net/snmp").read_text().splitlines() if "Udp:" in line
    )
    return int(values[names.index("RcvbufErrors")])


def main() -> None:
    targets = Targets("The processes engine")
    times_s = []
    for _ in range(REPEATS):
        seconds, result = run("grid50", "--algorithm=clbp", "--rounds=100")
        times_s.append((seconds, floor_s(result)))
    ours_s, bare_s = map(min, zip(*times_s, strict=True))
    sent = f"{result['rounds']} rounds, {result['traffic']['socket_datagrams']:,} datagrams"
    targets.note("grid50 with clbp", f"{ours_s:.1f} s, floor {bare_s:.1f} s; {sent}")
    targets.at_most("time, over the floor", ours_s / bare_s, 3)

    before = overflows()
    seconds, result = run("grid50", "--set=network.size_m=[100,100]", "--set=network.agents=225")
    located = sum(node["status"] == "located" for node in result["nodes"])
    targets.note(f"{len(result['nodes'])} node processes", f"{seconds:.0f} s, {located} located")
    targets.at_most("datagrams lost to a full buffer", overflows() - before, 0)
    targets.at_most("nodes lost", sum(node["status"] == "lost" for node in result["nodes"]), 0)
    targets.finish()


if __name__ == "__main__":
    main()

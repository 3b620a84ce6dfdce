"""Local runs: what they count, what they survive, and what they leave behind."""

import json
import math
import os
import re
import signal
import socket
import subprocess
import sys
import time
from pathlib import Path

import pytest

import syncloc

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="processes are read from /proc")

# Two nodes that would go on for minutes: with loss, they never stop asking each other.
ENDLESS = [
    *("--set", "network.anchors_m=[[0, 0]]", "--set", "network.agents=1"),
    *("--set", "run.round_s=0.05", "--set", "mobility.steps=100"),
]


def nodes_of(pid):
    """The process id and the arguments of each node that `pid` has started, by its id."""
    children = " ".join(path.read_text() for path in Path(f"/proc/{pid}/task").glob("*/children"))
    found = {}
    for child in children.split():
        arguments = Path(f"/proc/{child}/cmdline").read_text().split("\0")
        if arguments[2:4] == ["-m", "node"]:
            found[arguments[4]] = int(child), arguments
    return found


def is_running(pid):
    try:
        return "State:\tZ" not in Path(f"/proc/{pid}/status").read_text()
    except OSError:
        return False


def test_killed_nodes_are_lost_and_the_rest_located(rig):
    killed = []

    def kill_two(progress):
        if not killed:
            killed.extend(nodes_of(os.getpid())[id_][0] for id_ in ("A1", "a2"))
            for pid in killed:
                os.kill(pid, signal.SIGKILL)

    overrides = {"run.deadline_s": 0.4, "run.round_s": 0.05}
    result = syncloc.run(rig.scenario, overrides=overrides, on_progress=kill_two)
    nodes = {node.id: node for node in result.nodes}
    assert not result.partial
    assert {id_ for id_, node in nodes.items() if node.status != "located"} == {"A1", "a2"}
    assert nodes["A1"].status == nodes["a2"].status == "lost"
    assert math.dist(nodes["a1"].position, nodes["a1"].true_position) < 0.5


@pytest.mark.parametrize("sign", [signal.SIGINT, signal.SIGTERM, signal.SIGKILL], ids=str)
def test_a_signal_leaves_no_process_or_port(rig, tmp_path, sign):
    launcher = rig.start("run", rig.scenario, *ENDLESS, "--out", tmp_path / "run")
    assert all("round" in launcher.stderr.readline() for _ in range(2))
    nodes = nodes_of(launcher.pid)
    assert set(nodes) == {"A1", "a1"}
    launcher.send_signal(sign)
    _, errors = launcher.communicate(timeout=60)
    for _ in range(600):
        if not any(is_running(pid) for pid, _ in nodes.values()):
            break
        time.sleep(0.05)
    else:
        pytest.fail("a node outlived its launcher")
    host, port = nodes["a1"][1][5].split(":")
    socket.create_server((host, int(port))).close()
    if sign != signal.SIGKILL:
        kept = syncloc.open_run(tmp_path / "run")
        assert launcher.returncode == 1 and "Traceback" not in errors
        assert kept.partial and len(kept.history) >= 2
        assert kept.traffic.air_bytes > 0 and kept.traffic.socket_datagrams > 0


def test_an_error_in_a_node_ends_the_run_and_every_node(rig, tmp_path):
    broken = tmp_path / "broken.py"
    broken.write_text(
        "from node.estimators.positions import clbp\n"
        "class Broken(clbp.Clbp):\n"
        "    def update(self, inbox):\n"
        "        if not self.nodes.anchor[0]:\n"
        "            raise ValueError('out of order')\n"
    )
    overrides = {"network.anchors_m": [[0, 0]], "network.agents": 1}
    with pytest.raises(syncloc.RunError, match=r"node a1 failed: .*out of order"):
        syncloc.run(rig.scenario, algorithm=str(broken), overrides=overrides)
    assert not nodes_of(os.getpid())


def test_two_runs_at_once_do_not_meet(rig):
    overrides = {"network.anchors_m": [[0, 0], [20, 0]], "network.agents": 1}
    results = {}

    def run_another(progress):
        if not results:
            results[2] = syncloc.run(rig.scenario, seed=2, overrides=overrides)

    results[1] = syncloc.run(rig.scenario, seed=1, overrides=overrides, on_progress=run_another)
    for seed, result in results.items():
        alone = syncloc.run(rig.scenario, seed=seed, overrides=overrides, engine="simulation")
        assert result.nodes[-1].position == pytest.approx(alone.nodes[-1].position, abs=1e-3)
        assert result.traffic.air_bytes == alone.traffic.air_bytes
        assert not result.traffic.rejected
    assert results[1].nodes[-1].position != results[2].nodes[-1].position


def test_a_node_of_the_default_algorithm_stays_under_45_mb():
    peaks_kb = []

    def measure(progress):
        for pid, _ in nodes_of(os.getpid()).values():
            status = Path(f"/proc/{pid}/status").read_text()
            peaks_kb.extend(map(int, re.findall(r"VmHWM:\s*(\d+)", status)))

    syncloc.run("small", overrides={"network.agents": 3}, on_progress=measure)
    assert 10e6 < max(peaks_kb) * 1024 < 45e6


def test_socket_datagrams_agree_with_the_kernel(rig):
    # In a network namespace of its own, the kernel counts this run's datagrams and no others.
    script = 'ip link set lo up && "$@" && grep Udp: /proc/net/snmp'
    alone = ["sh", "-c", f"unshare -rn sh -c '{script}' sh \"$@\"", "sh"]
    if subprocess.run([*alone, "true"], capture_output=True).returncode:
        pytest.skip("needs unshare, ip, and permission to make a network namespace")
    command = [*alone, sys.executable, "-m", "syncloc", "run", rig.scenario, "--json"]
    output = subprocess.run(command, capture_output=True, text=True, check=True, timeout=120)
    result, names, values = output.stdout.splitlines()
    kernel = dict(zip(names.split()[1:], map(int, values.split()[1:]), strict=True))
    assert kernel["OutDatagrams"] > 50 and kernel["RcvbufErrors"] == 0
    reported = json.loads(result)["traffic"]["socket_datagrams"]
    assert reported == pytest.approx(kernel["OutDatagrams"], rel=0.01)

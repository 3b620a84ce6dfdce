"""Continuous runs as processes, whose nodes do not depend on the coordinator."""

import contextlib
import csv
import json
import os
import select
import signal
import socket
import subprocess
import sys
import threading
import time

import pytest

import syncloc
from protocol.addresses import parse_address
from syncloc._container import unfinished_folder

IDS = ("A1", "A2", "A3", "a1")
PAIR = {"network.anchors_m": [[0, 0]]}


def await_time(rows, time_s):
    """The first printed row from then on."""
    return next(row for row in rows if float(row["time"]) >= time_s)


def await_progress(coordinator, time_s):
    for line in coordinator.stderr:
        if "located" in line and float(line.split()[0]) >= time_s:
            return
    pytest.fail("the coordinator ended")


def test_nodes_run_on_without_the_coordinator_and_the_next_one_gets_every_period(moving):
    overrides = PAIR | {"run.duration_s": 2}
    first = moving.coordinator(overrides)
    nodes = [moving.node("A1"), moving.node("a1", "--print")]
    rows = csv.DictReader(nodes[1].stdout)
    await_time(rows, 0.3)
    first.kill()
    first.wait()
    await_time(rows, 1)
    nodes[1].stdout.close()  # nor does it depend on its reader
    result = moving.coordinate(overrides)
    assert [node.wait(60) for node in nodes] == [0, 0]
    assert not result.partial and not result.missing_periods and result.rounds == 20
    assert result.traffic.air_bytes_by_kind["echoes"] > 0


@pytest.mark.slow
def test_a_stored_run_goes_on_after_a_kill_and_another_scenario_is_told_apart(moving, tmp_path):
    out = f"--out={tmp_path / 'run'}"
    first = moving.coordinator({}, out)
    nodes = {id_: moving.node(id_, "--print") for id_ in IDS}
    rows = csv.DictReader(nodes["a1"].stdout)
    await_progress(first, 3)
    first.kill()
    first.wait()
    assert unfinished_folder(tmp_path, moving.scenario) == tmp_path / "run"

    other = moving.coordinator({"run.seed": 9})
    assert any("runs another scenario" in line for line in other.stderr)
    assert "goes on with its own" in nodes["a1"].stderr.readline()
    other.terminate()
    other.wait(60)

    second = moving.coordinator({}, out)
    assert any("taking over" in line for line in second.stderr)
    await_progress(second, 10)
    second.terminate()
    printed = list(rows)
    assert [process.wait(60) for process in (second, *nodes.values())] == [0] * 5
    assert {row["status"] for row in printed if float(row["time"]) > 1.5} == {"located"}
    result = syncloc.open_run(tmp_path / "run")
    assert not result.partial and not result.missing_periods and not result.traffic.rejected
    assert [it.round for it in result.history] == list(range(1, result.rounds + 1))
    assert result.score.position_rmse_m < 0.3 and not result.warnings
    # Each period in which a node woke is one packet, counted once.
    assert 0.8 * 4 * result.rounds < result.traffic.air_packets <= 4 * result.rounds
    stored = {round(point.time_s, 4): point for point in result.tracks}
    row = printed[len(printed) // 2]
    point = min(
        stored.values(), key=lambda it: abs(it.x - float(row["x"])) + abs(it.y - float(row["y"]))
    )
    assert [point.x, point.y] == pytest.approx([float(row["x"]), float(row["y"])], abs=2e-4)
    assert abs(point.time_s - float(row["time"])) <= 0.1
    assert unfinished_folder(tmp_path, moving.scenario) is None


@pytest.mark.slow
def test_a_stored_run_goes_on_with_its_counters_after_every_process_was_killed(moving, tmp_path):
    overrides, out = PAIR | {"run.duration_s": 6}, f"--out={tmp_path / 'run'}"
    processes = [moving.coordinator(overrides, out), moving.node("A1"), moving.node("a1")]
    await_progress(processes[0], 3.5)
    for process in processes:
        process.kill()
        process.wait()
    processes = [moving.coordinator(overrides, out), moving.node("A1"), moving.node("a1")]
    assert [process.wait(120) for process in processes] == [0] * 3
    result = syncloc.open_run(tmp_path / "run")
    assert result.rounds == 60 and not result.missing_periods
    # The counters of the killed nodes are those of the last checkpoint, up to a second old.
    assert 90 <= result.traffic.air_packets <= 130 and result.traffic.socket_datagrams >= 70


@pytest.mark.slow
def test_nodes_that_are_restarted_or_frozen_are_heard_again(moving):
    nodes = {id_: moving.node(id_) for id_ in IDS}
    first = nodes["a1"]

    def disturb(progress):
        if progress.round >= 10 and nodes["a1"] is first:
            first.kill()
            nodes["a1"] = moving.node("a1")
            nodes["A1"].send_signal(signal.SIGSTOP)
            time.sleep(3)
            nodes["A1"].send_signal(signal.SIGCONT)

    result = moving.coordinate({"run.duration_s": 15}, disturb)
    assert [node.wait(60) for node in nodes.values()] == [0] * 4
    assert {node.status for node in result.nodes} == {"located"}
    assert result.history[-1].position_rmse_m < 0.5
    assert set(result.traffic.rejected) == {"stale"}  # what waited for the frozen node
    assert any("A1" in warning and "a1" in warning for warning in result.warnings)


@pytest.mark.slow
def test_nodes_end_by_themselves_without_a_coordinator(moving):
    coordinator = moving.coordinator(PAIR | {"run.duration_s": 3})
    nodes = [moving.node(id_, "--timeout=8", "--print") for id_ in ("A1", "a1")]
    await_progress(coordinator, 0)
    coordinator.kill()
    for node in nodes:
        printed, said = node.communicate(timeout=60)
        assert node.returncode == 0 and "may be missing" in said
        assert float(printed.splitlines()[-1].split(",")[0]) >= 2.9


@pytest.mark.slow
def test_a_run_whose_nodes_are_stopped_first_ends_with_all_of_them_located(moving):
    coordinator = moving.coordinator({}, "--json")
    nodes = [moving.node(id_) for id_ in IDS]
    await_progress(coordinator, 2)
    for node in nodes:  # as Compose stops them
        node.terminate()
        time.sleep(0.3)
    assert [node.wait(60) for node in nodes] == [0] * 4
    time.sleep(7)
    coordinator.terminate()
    result = json.loads(coordinator.communicate(timeout=60)[0])
    assert coordinator.returncode == 0 and not result["partial"]
    assert {node["status"] for node in result["nodes"]} == {"located"}


@pytest.mark.slow
def test_a_coordinator_that_is_stopped_while_behind_says_so(moving):
    coordinator = moving.coordinator(PAIR, "--json")
    nodes = [moving.node(id_, "--print") for id_ in ("A1", "a1")]
    await_progress(coordinator, 0)
    coordinator.send_signal(signal.SIGSTOP)
    await_time(csv.DictReader(nodes[1].stdout), 10)
    coordinator.terminate()
    coordinator.send_signal(signal.SIGCONT)
    result = json.loads(coordinator.communicate(timeout=60)[0])
    behind = any("behind the nodes" in warning for warning in result["warnings"])
    assert behind or result["duration_s"] > 5


class TcpProxy:
    """Carries one node's connection to the coordinator, and drops it during an outage."""

    def __init__(self, coordinator):
        self.down_until_s = 0.0
        self._coordinator = tuple(parse_address(coordinator, 0))
        self._listener = socket.create_server(("127.0.0.1", 0))
        self.option = f"--coordinator=127.0.0.1:{self._listener.getsockname()[1]}"
        threading.Thread(target=self._accept, daemon=True).start()

    def close(self):
        self._listener.shutdown(socket.SHUT_RDWR)
        self._listener.close()

    def _accept(self):
        with contextlib.suppress(OSError):
            while near := self._listener.accept()[0]:
                with (
                    near,
                    contextlib.suppress(OSError),
                    socket.create_connection(self._coordinator) as far,
                ):
                    self._carry({near: far, far: near})

    def _carry(self, other):
        while True:
            source = select.select(list(other), [], [])[0][0]
            if not (data := source.recv(65_536)) or time.monotonic() < self.down_until_s:
                return
            other[source].sendall(data)


@pytest.mark.slow
def test_no_period_is_missing_when_connections_break_and_return_one_by_one(moving):
    with (
        contextlib.closing(TcpProxy(moving.address)) as one,
        contextlib.closing(TcpProxy(moving.address)) as two,
    ):
        nodes = [moving.node("A1", one.option), moving.node("a1", two.option)]

        def cut(progress):
            if progress.round == 10:
                one.down_until_s, two.down_until_s = time.monotonic() + 7, time.monotonic() + 10

        result = moving.coordinate(PAIR | {"run.duration_s": 14}, cut)
        assert [node.wait(60) for node in nodes] == [0, 0]
    assert result.rounds == 140 and not result.missing_periods
    assert not any("report" in warning for warning in result.warnings), result.warnings
    assert 0.9 * 280 < result.traffic.air_packets <= 280


# The agent has a network namespace of its own. Its address changes while no coordinator runs.
MOVE = r"""
set -e
trap 'kill $(jobs -p) 2>/dev/null' EXIT
run="$1 -m syncloc"; node="$run node --coordinator=10.9.0.1 --keys=$2"
hub="$run coordinator $3 --bind=10.9.0.1 --keys=$2 --duration=30 --json"
await() { until awk -F, -v t=$1 '$1 + 0 > t {f = 1} END {exit !f}' rows.csv; do sleep 0.2; done; }
ip link set lo up
unshare -n sleep 200 & far=$!
while [ $(readlink /proc/$far/ns/net) = $(readlink /proc/$$/ns/net) ]; do sleep 0.1; done
there="nsenter -t $far -n"
ip link add near type veth peer name far netns $far
ip address add 10.9.0.1/24 dev near; ip link set near up
$there ip address add 10.9.0.2/24 dev far; $there ip link set far up
$hub >/dev/null & first=$!
for id in A1 A2 A3; do $node --id=$id & done
touch rows.csv; $there $node --id=a1 --print >rows.csv &
await 2
kill -9 $first
$there ip address flush dev far; $there ip address add 10.9.0.3/24 dev far
await 12
$hub
"""


@pytest.mark.slow
def test_a_node_whose_address_changes_is_heard_again(moving, tmp_path):
    if os.name != "posix" or subprocess.run("unshare -rn ip link", shell=True).returncode:
        pytest.skip("needs unshare, ip, and permission to make a network namespace")
    arguments = sys.executable, moving.keys, moving.scenario
    command = ["unshare", "-rn", "timeout", "150", "bash", "-c", MOVE, "bash", *arguments]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=180)
    assert done.stdout, done.stderr
    result = json.loads(done.stdout)
    with (tmp_path / "rows.csv").open() as file:
        alone = [row for row in csv.DictReader(file) if 9 < float(row["time"]) < 12]
    assert alone and all(it["status"] == "located" and float(it["sigma_x"]) < 0.3 for it in alone)
    assert {node["status"] for node in result["nodes"]} == {"located"}
    assert not result["missing_periods"] and not result["partial"]


@pytest.mark.slow
def test_a_restarted_coordinator_counts_each_collision_once(moving, tmp_path):
    slow_radio = {"radio.profile": "dw1000", "radio.data_bit_s": 5e-6, "run.duration_s": 7}
    out, keys = f"--out={tmp_path / 'run'}", slow_radio | {"radio.collisions": "true"}
    first = moving.coordinator(keys, out)
    nodes = [moving.node(id_) for id_ in IDS]
    await_progress(first, 3)
    first.kill()
    first.wait()
    second = moving.coordinator(keys, out)
    assert [process.wait(60) for process in (second, *nodes)] == [0] * 5
    real = syncloc.open_run(tmp_path / "run").traffic
    keys["radio.collisions"] = True
    simulated = syncloc.run(moving.scenario, engine="simulation", overrides=keys).traffic
    for name in ("airtime_s", "channel_load", "collisions"):
        assert getattr(real, name) == pytest.approx(getattr(simulated, name), rel=0.2)

"""Changes to the emulated world reach every node process, whatever is restarted."""

import math
import re
import socket

import pytest

import syncloc
from benchmarks.live_client import Client, until

pytestmark = pytest.mark.slow
TO_M = [12, 4]


def coordinator(rig, *options):
    process = rig.coordinator({}, f"--live={rig.free_port(socket.SOCK_STREAM)}", *options)
    return process, Client(re.search(r"http://\S+", process.stderr.readline())[0])


def knows_its_place(client):
    node = client.node("a1")
    return (
        node.get("status") == "located" and math.dist(node["position"], node["true_position"]) < 0.3
    )


def test_restarted_nodes_and_coordinators_agree_on_the_changed_world(moving, tmp_path):
    out = f"--out={tmp_path / 'run'}"
    process, client = coordinator(moving, out)
    nodes = {id_: moving.node(id_) for id_ in ("A1", "A2", "A3", "a1")}
    until(lambda: knows_its_place(client))
    assert client.change(kind="move", node="a1", to_m=TO_M)[0] == 202
    until(lambda: client.node("a1")["moved"] and knows_its_place(client))

    nodes["a1"].kill()
    until(lambda: client.node("a1")["status"] == "lost")
    assert not client.node("a1")["off"]
    moving.node("a1")
    until(lambda: knows_its_place(client))

    until(lambda: syncloc.open_run(tmp_path / "run").changes)
    process.kill()
    process.wait()
    process, client = coordinator(moving, out)
    until(lambda: knows_its_place(client))
    assert client.node("a1")["true_position"] == TO_M

    # One without the folder knows of no change, and takes the nodes back to the scenario's world.
    process.kill()
    process.wait()
    process, client = coordinator(moving)
    until(lambda: client.state()["changeable"] and client.change(kind="on", node="A1")[0] == 202)
    until(lambda: client.state()["changes"])  # so it has caught up with the nodes
    until(lambda: knows_its_place(client) and math.dist(client.node("a1")["position"], TO_M) > 1)

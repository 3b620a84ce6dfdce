"""The live map of a network of containers."""

import math
import re
import socket

import pytest

from benchmarks.live_client import Client, until

pytestmark = pytest.mark.docker


def test_the_map_is_on_the_hosts_loopback_and_its_changes_reach_the_containers(testbed):
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    keys = ["network.agents=2", "network.range_m=30", "exchange.spacing_s=0.2"]
    testbed.generate("small", "--duration=inf", f"--live={port}", *(f"--set={it}" for it in keys))
    testbed.compose("up", "--detach")
    coordinator = testbed.containers()["coordinator"]
    testbed.await_log(coordinator["Id"], "located")
    published = coordinator["NetworkSettings"]["Ports"][f"{port}/tcp"]
    assert published == [{"HostIp": "127.0.0.1", "HostPort": str(port)}]
    log = testbed.call("docker", "logs", coordinator["Id"])
    client = Client(re.search(r"live map: (\S+)", log)[1])
    assert client.address == ("127.0.0.1", port)
    assert client.request(f"/?token={client.token}")[0] == 200
    assert client.request("/api/state")[0] == 403  # other containers could reach it too

    assert client.change(kind="move", node="a1", to_m=[3, 16])[0] == 202
    until(lambda: math.dist(client.node("a1")["position"] or [0, 0], [3, 16]) < 0.3)
    testbed.compose("stop")
    assert set(testbed.wait().values()) == {0}
    assert [change.kind for change in testbed.result().changes] == ["move"]

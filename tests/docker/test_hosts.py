"""Containers that stand for separate hosts, with every command typed by hand."""

import json
import math
import os
import secrets
import sys

import pytest

pytestmark = pytest.mark.docker


class Hosts:
    def __init__(self, testbed):
        self._testbed, self._call = testbed, testbed.call
        self._containers, self._networks = [], []
        self._keys = testbed.folder / "keys"
        self._call(sys.executable, "-m", "syncloc", "keygen", self._keys)
        for path in self._keys.iterdir():
            os.chown(path, 10001, 10001)
        testbed.ensure_image()

    def network(self, *options):
        name = f"{self._testbed.name}-{len(self._networks)}"
        self._call("docker", "network", "create", "--internal", *options, name)
        self._networks.append(name)
        return name

    def start(self, networks, role, *arguments):
        """`networks` gives the options with which to join each."""
        key, scenario = self._keys / f"{role}.key", self._testbed.folder / "examples/wall.toml"
        volumes = [f"--volume={key}:/key:ro", f"--volume={scenario}:/wall.toml:ro"]
        (first, options), *others = networks.items()
        command = [self._testbed.image, role, "--keys=/key", *arguments]
        container = self._call(
            "docker", "create", f"--network={first}", *options, *volumes, *command
        )
        self._containers.append(container)
        for network, options in others:
            self._call("docker", "network", "connect", *options, network, container)
        self._call("docker", "start", container)
        return container

    def result(self, coordinator):
        statuses = self._call("docker", "wait", *self._containers).split()
        logs = {each: self._call("docker", "logs", each) for each in self._containers}
        assert set(statuses) == {"0"}, logs
        return json.loads(next(line for line in logs[coordinator].split("\n") if line[0] == "{"))

    def close(self):
        self._call("docker", "rm", "--force", *self._containers, check=False)
        self._call("docker", "network", "rm", *self._networks)


@pytest.fixture
def hosts(testbed):
    hosts = Hosts(testbed)
    yield hosts
    hosts.close()


def test_nodes_join_before_and_after_the_coordinator_over_ipv6(hosts, testbed):
    # Control traffic has one network and frames another, so only advertised addresses will do.
    control, air = (f"fd{secrets.token_hex(1)}:{secrets.token_hex(2)}:{k}::" for k in (1, 2))
    control_net, air_net = (hosts.network("--ipv6", f"--subnet={at}/64") for at in (control, air))

    def node(number, id_):
        own = f"{air}1{number}"
        networks = {control_net: [f"--ip6={control}1{number}"], air_net: [f"--ip6={own}"]}
        options = [f"--bind=[{own}]"] if number % 2 else ["--bind=[::]:5000", f"--advertise={own}"]
        hosts.start(networks, "node", f"--id={id_}", f"--coordinator=[{control}99]:7000", *options)

    for number, id_ in enumerate(["a1", "A1", "A2"]):
        node(number, id_)
    options = ["small", "--set=network.agents=2", "--set=network.range_m=30", "--json"]
    networks = {control_net: [f"--ip6={control}99"]}
    coordinator = hosts.start(networks, "coordinator", *options, "--bind=[::]:7000")
    testbed.await_log(coordinator, "waiting at [::]:7000")
    for number, id_ in enumerate(["A3", "A4", "a2"], 3):
        node(number, id_)
    nodes = hosts.result(coordinator)["nodes"]
    assert [node["status"] for node in nodes] == ["located"] * 6
    assert max(math.dist(node["position"], node["true_position"]) for node in nodes) < 0.5


def test_wall_timing_synchronises_clocks_over_three_hops(hosts):
    network = hosts.network()
    options = ["/wall.toml", "--bind=0.0.0.0", "--json"]
    coordinator = hosts.start({network: ["--network-alias=hub"]}, "coordinator", *options)
    for id_ in ("master", "hop1", "hop2", "hop3"):
        hosts.start({network: []}, "node", f"--id={id_}", "--coordinator=hub")
    result = hosts.result(coordinator)
    assert result["traffic"]["emulation_bytes"] == 0
    assert any("cannot range" in warning for warning in result["warnings"])
    # The clocks start a good part of a second apart. How close they end is the benchmark's to say.
    for node in result["nodes"][1:]:
        assert abs(node["clock"]["offset_ps"]) > 5e10 and abs(node["clock_error_s"]) < 5e-3

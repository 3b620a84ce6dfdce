"""Stand-alone nodes in containers, with keys, each fed by a made-up radio of its own."""

import csv
import math
import os
import sys

import pytest

from examples.radios import fleet
from tests.live import until

pytestmark = pytest.mark.docker


@pytest.fixture
def vehicles(testbed):
    """Starts a vehicle's container, in which the others reach it by its id."""
    call, keys, network = testbed.call, testbed.folder / "keys", f"{testbed.name}-air"
    call(sys.executable, "-m", "syncloc", "keygen", keys)
    os.chown(keys / "node.key", 10001, 10001)
    testbed.ensure_image()
    # An internal network's firewall drops multicast. This one has no masquerading instead.
    closed = "--opt=com.docker.network.bridge.enable_ip_masquerade=false"
    call("docker", "network", "create", closed, network)
    containers = []

    def start(id_, ahead_s, *flags):
        node = f"syncloc node --id={id_} --source=- --nodes=floor.csv --keys=/key"
        line = f"python3 fleet.py {id_} {ahead_s} | {node} {' '.join(flags)}"
        options = [f"--network={network}", f"--network-alias={id_}", "--entrypoint=sh"]
        options += [f"--volume={keys}/node.key:/key:ro", "--workdir=/radios"]
        options += [f"--volume={testbed.folder}/examples/radios:/radios:ro"]
        containers.append(call("docker", "run", "--detach", *options, testbed.image, "-c", line))
        return containers[-1]

    yield start
    for container in containers:
        lines = call("docker", "logs", container, check=False).splitlines()
        print(*(it for it in lines if not it[:1].isdigit()), *lines[-3:], sep="\n")
    call("docker", "rm", "--force", *containers, check=False)
    call("docker", "network", "rm", network)


def test_a_node_with_one_anchor_is_located_and_follows_a_peer_to_its_new_address(vehicles, testbed):
    def rows(container):
        lines = testbed.call("docker", "logs", container).splitlines()
        return list(csv.DictReader(it for it in lines if it[:1].isdigit() or it[:5] == "time,"))

    def located(container):
        latest = rows(container)[-50:]
        return [row.get("status") for row in latest] == ["located"] * 50 and latest

    def rmse_m():
        latest = until(lambda: located(cart), every_s=0.5)[10:]
        true_m = [fleet.place_m("cart", float(row["time"])) for row in latest]
        found_m = [(float(row["x"]), float(row["y"])) for row in latest]
        return math.hypot(*map(math.dist, true_m, found_m)) / len(latest) ** 0.5

    # The cart finds the robot by its name alone, and the forklift through the group.
    cart = vehicles("cart", 0, "--peers=robot", "--group=239.255.74.48")
    robot = vehicles("robot", 3600, "--bind=0.0.0.0")
    forklift = vehicles("forklift", 86_400, "--group=239.255.74.48")
    before_m = rmse_m()
    address = testbed.address_of(robot)
    testbed.call("docker", "pause", robot)  # so that its address is not free
    moved = vehicles("robot", 7, "--bind=0.0.0.0")
    testbed.call("docker", "rm", "--force", robot)
    assert testbed.address_of(moved) != address
    until(lambda: rows(moved), every_s=0.5)
    # Without the forklift, the cart stays located only if it hears the new robot.
    testbed.call("docker", "kill", forklift)
    count = len(rows(cart))
    until(lambda: len(rows(cart)) > count + 80, every_s=0.5)
    after_m = rmse_m()
    print(f"RMSE {before_m:.3f} m before the restart, and {after_m:.3f} m after it")
    assert max(before_m, after_m) < 0.2

"""Real faults, done to the containers of a paced run."""

import contextlib
import math
import os
import re
import time

import pytest

pytestmark = pytest.mark.docker
DEADLINE_S = 1.0


def start(testbed, *options):
    """Ten agents and four anchors, caught in the middle of their timing exchange."""
    keys = ["network.agents=10", "run.round_s=0.25", f"run.deadline_s={DEADLINE_S}"]
    keys += ["exchange.count=20", "exchange.piggyback_after=2"]
    testbed.generate("small", *(f"--set={key}" for key in keys), *options)
    testbed.compose("up", "--detach")
    containers = testbed.containers()
    testbed.await_log(containers["coordinator"]["Id"], "round   0")
    return containers


def assert_located_but(testbed, lost=()):
    result = testbed.result()
    assert not result.partial
    others = {node.id: node.status for node in result.nodes if node.status != "located"}
    assert others == dict.fromkeys(lost, "lost")
    agents = [node for node in result.nodes if node.role == "agent" and node.id not in lost]
    assert max(math.dist(node.position, node.true_position) for node in agents) < 0.5
    return result


def test_a_tenth_of_the_agents_and_an_anchor_are_killed(testbed):
    containers, killed = start(testbed, "--rounds=40"), ("anchor-a1", "agent-a3")
    testbed.call("docker", "kill", *(containers[name]["Id"] for name in killed))
    assert testbed.wait() == dict.fromkeys(containers, 0) | dict.fromkeys(killed, 137)
    assert_located_but(testbed, lost=("A1", "a3"))


def test_a_restarted_container_rejoins(testbed):
    containers = start(testbed, "--rounds=160")
    testbed.call("docker", "kill", containers["agent-a3"]["Id"])
    testbed.await_log(containers["coordinator"]["Id"], "round  12")  # by now it counts as lost
    testbed.call("docker", "start", containers["agent-a3"]["Id"])
    assert testbed.wait() == dict.fromkeys(containers, 0)
    assert_located_but(testbed)


def test_a_container_is_cut_off_and_returns_with_a_new_address(testbed):
    containers = start(testbed, "--rounds=160")

    def away():
        testbed.await_log(containers["coordinator"]["Id"], "round  12")
        time.sleep(12)  # long enough for its control connection to be given up too

    testbed.move(containers["agent-a3"]["Id"], away)
    assert testbed.wait() == dict.fromkeys(containers, 0)
    assert assert_located_but(testbed).traffic.air_bytes_by_kind["retries"] > 0


def test_nftables_drops_three_datagrams_in_ten(testbed):
    containers = start(testbed, "--rounds=60")
    # The rules go in each node's own network namespace, which an open file keeps for us to read.
    rules = """table inet test { chain input {
        type filter hook input priority 0; meta l4proto udp numgen random mod 10 < 3 counter drop; }
    }"""
    with contextlib.ExitStack() as stack:
        nfts = []
        for name, container in containers.items():
            if name != "coordinator":
                held = stack.enter_context(open(f"/proc/{container['State']['Pid']}/ns/net"))
                nfts.append(["nsenter", f"--net=/proc/{os.getpid()}/fd/{held.fileno()}", "nft"])
                testbed.call(*nfts[-1], "--file=-", input=rules)
        assert testbed.wait() == dict.fromkeys(containers, 0)
        listed = "".join(testbed.call(*nft, "list", "table", "inet", "test") for nft in nfts)
    dropped = sum(map(int, re.findall(r"counter packets (\d+)", listed)))
    assert dropped > 0.2 * assert_located_but(testbed).traffic.socket_datagrams

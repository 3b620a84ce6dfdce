"""A network of containers that keeps running."""

import time

import pytest

import syncloc

pytestmark = pytest.mark.docker
WAIT_S = 120


def await_stored(testbed, duration_s):
    """How much of the run is stored, once that is more than `duration_s`."""
    give_up_s = time.monotonic() + WAIT_S
    while time.monotonic() < give_up_s:
        for path in (testbed.folder / "runs").glob("*/checkpoint.json"):
            if (stored_s := syncloc.open_run(path.parent).duration_s) > duration_s:
                return stored_s
        time.sleep(0.5)
    pytest.fail(f"no run of over {duration_s} s was stored")


def test_nodes_outlast_a_coordinator_that_returns_at_a_new_address(testbed):
    keys = ["network.agents=2", "network.range_m=30", "exchange.spacing_s=0.2"]
    testbed.generate("small", "--duration=inf", *(f"--set={key}" for key in keys))
    testbed.compose("up", "--detach")
    before = testbed.containers()
    coordinator = before["coordinator"]["Id"]
    stored_s = await_stored(testbed, 3)
    testbed.call("docker", "kill", coordinator)
    testbed.take_free_address()
    testbed.move(before["agent-a1"]["Id"])
    testbed.call("docker", "start", coordinator)
    testbed.await_log(coordinator, "taking over")
    await_stored(testbed, await_stored(testbed, stored_s + 1) + 5)
    after = testbed.containers()
    testbed.compose("stop")

    assert set(testbed.wait().values()) == {0} and len(testbed.runs()) == 1
    restarted = [name for name in before if started_at(before[name]) != started_at(after[name])]
    assert restarted == ["coordinator"]
    assert address_of(before["coordinator"]) != address_of(after["coordinator"])
    result = testbed.result()
    assert not result.partial and not result.missing_periods
    assert {node.status for node in result.nodes} == {"located"}
    assert result.history[-1].position_rmse_m < 0.5
    assert (testbed.runs()[0] / "report.html").exists()


def started_at(container):
    return container["State"]["StartedAt"]


def address_of(container):
    (network,) = container["NetworkSettings"]["Networks"].values()
    return network["IPAddress"]

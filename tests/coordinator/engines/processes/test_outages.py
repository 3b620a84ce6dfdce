"""Finite runs whose coordinator stalls, or is killed and started again."""

import json
import time

import pytest

import syncloc

pytestmark = pytest.mark.slow
TRIANGLE = {"network.anchors_m": [[0, 0], [20, 0], [10, 20]], "network.agents": 1}
IDS = ("A1", "A2", "A3", "a1")


def test_air_counters_are_exact_after_a_stall_that_breaks_the_connections(rig):
    overrides = TRIANGLE | {"mobility.steps": 300, "run.rounds": 8, "run.round_s": 0.005}
    stalls = [40]

    def stall(progress):
        time.sleep(stalls.pop() if stalls else 0)

    result = syncloc.run(rig.scenario, overrides=overrides, on_progress=stall)
    expected = syncloc.run(rig.scenario, overrides=overrides, engine="simulation")
    assert result.steps == 300 and not result.partial
    assert result.traffic.air_bytes_by_kind == expected.traffic.air_bytes_by_kind
    assert [it.air_bytes for it in result.history] == [it.air_bytes for it in expected.history]
    assert not result.traffic.rejected and result.warnings == expected.warnings


@pytest.mark.parametrize("dead", [None, "A3"])
def test_a_restarted_coordinator_gives_the_whole_result_or_says_what_it_lacks(rig, dead):
    overrides = TRIANGLE | {"mobility.steps": 20, "run.rounds": 8, "run.round_s": 0.02}
    overrides |= {"run.deadline_s": 1 if dead else 20}
    first = rig.coordinator(overrides)
    nodes = {id_: rig.node(id_) for id_ in IDS}
    assert "waiting" in first.stderr.readline() and "round" in first.stderr.readline()
    first.kill()
    first.wait()
    if dead:
        nodes.pop(dead).kill()
    out, said = rig.coordinator(overrides, "--json").communicate(timeout=120)
    result = json.loads(out)
    assert "taking over" in said and not result["partial"]
    assert [node.wait(60) for node in nodes.values()] == [0] * len(nodes)
    if dead:
        assert any("did not rejoin it: A3" in warning for warning in result["warnings"])
        assert [it["id"] for it in result["nodes"] if it["status"] == "lost"] == ["A3"]
    else:
        expected = syncloc.run(rig.scenario, overrides=overrides, engine="simulation")
        assert result["traffic"]["air_bytes"] == expected.traffic.air_bytes
        assert result["nodes"][-1]["position"] == pytest.approx(expected.nodes[-1].position)
        assert result["warnings"] == expected.warnings and not result["traffic"]["rejected"]


def test_nodes_that_were_waiting_join_the_next_coordinator(rig):
    first = rig.coordinator(TRIANGLE)
    nodes = [rig.node(id_) for id_ in IDS[:-1]]
    assert "waiting" in first.stderr.readline()
    time.sleep(5)  # nothing shows that they have joined
    first.kill()
    first.wait()
    nodes.append(rig.node("a1", "--print"))
    agent = rig.coordinate(TRIANGLE).nodes[-1]
    assert [node.wait(60) for node in nodes] == [0] * 4 and agent.status == "located"
    header, *_, last = (line.split(",") for line in nodes[-1].stdout.read().splitlines())
    row = dict(zip(header, last, strict=True))
    assert (row["id"], row["status"], row["role"]) == ("a1", "located", "agent")
    assert [float(row["x"]), float(row["y"])] == pytest.approx(agent.position, abs=0.01)

"""Each fault is a few overrides on one scenario, with a numeric limit. Some must fail."""

import pytest

from tests.helpers import by_id, network_of, simulated, snapshots_of

WEST = ["A1", "A3", "a1", "a2", "a3", "a4"]


def faulty(*faults, **overrides):
    return simulated("small", {"faults": list(faults), **overrides}, rounds=60)


@pytest.mark.parametrize(
    "fault",
    [
        {"kind": "loss", "probability": 0.4},
        {"kind": "loss", "probability": 0.4, "rounds": 5},
        {"kind": "delay", "probability": 0.5, "rounds": 4},
        {"kind": "duplicate"},
        {"kind": "one-way", "nodes": ["a1"], "peers": ["a2", "A1"]},
        {"kind": "partition", "nodes": WEST, "until": 20},
        {"kind": "partition", "nodes": WEST, "at": 3, "until": 30},
        {"kind": "crash", "nodes": ["a1", "A2"], "at": 4, "until": 25},
        {"kind": "late-join", "nodes": ["a5"], "at": 45},
    ],
    ids=lambda fault: fault["kind"],
)
def test_the_network_recovers(fault):
    result = faulty(fault)
    assert {node.status for node in result.nodes} == {"located"}
    assert result.score.position_rmse_m < 0.12
    assert result.score.clock_rmse_s < 0.3e-9


def test_a_crashed_node_is_lost_and_still_scored():
    result = faulty({"kind": "crash", "nodes": ["a1"], "at": 2})
    assert [node.id for node in result.nodes if node.status != "located"] == ["a1"]
    assert by_id(result)["a1"].status == "lost"
    assert result.score.outage_1m == 1 / 8


def test_nothing_is_located_behind_a_partition_that_never_heals():
    result = faulty({"kind": "partition", "nodes": ["a1", "a2", "a3"]})
    cut_off = [node for node in result.nodes if node.status != "located"]
    assert [(node.id, node.position, node.clock) for node in cut_off] == [
        (id_, None, None) for id_ in ("a1", "a2", "a3")
    ]


def test_lost_exchanges_are_retried_unless_that_is_turned_off():
    taken = {}
    for retries in (0, 30):
        network = network_of("small", channel__loss=0.5, exchange__retries=retries)
        taken[retries] = len(snapshots_of(network)[1].measurements) / network.plan.to_hear.sum()
    assert taken[30] == 1 and taken[0] < 0.9


def test_loss_comes_at_its_rate_and_in_bursts():
    medium = network_of("grid50", faults=[{"kind": "loss", "probability": 0.3, "rounds": 5}]).medium
    lost = [medium.delivery(sequence).lost for sequence in range(1, 41)]
    assert sum(map(sum, lost)) / (40 * len(lost[0])) == pytest.approx(0.3, abs=0.02)
    again = sum((now & before).sum() for now, before in zip(lost[1:], lost, strict=False))
    assert again / sum(map(sum, lost[:-1])) == pytest.approx(0.8 + 0.2 * 0.3, abs=0.02)


def test_missed_updates_slow_convergence_and_lose_no_measurement():
    runs = [simulated("small", {"channel.miss": miss}, algorithm="clbp") for miss in (0.0, 0.6)]
    prompt, tardy = ([step.position_rmse_m for step in run.history] for run in runs)
    assert tardy[8] > prompt[8] and tardy[-1] < 0.15
    assert "retries" not in runs[1].traffic.air_bytes_by_kind


@pytest.mark.parametrize("at", [5, 30])  # inside the first timing exchange, and after convergence
def test_a_stepped_clock_relocks_and_drags_nobody(at):
    step = {"kind": "clock-step", "nodes": ["a1"], "at": at, "step_s": 60}
    keys = {"faults": [step], "mobility.steps": 3, "exchange.count": 12}
    result = simulated("small", keys, rounds=20)
    assert by_id(result)["a1"].clock.offset_ps == pytest.approx(60e12, abs=1e6)
    assert result.score.clock_rmse_s < 0.1e-9
    assert max(step.position_rmse_m for step in result.history if step.round == 20) < 0.1

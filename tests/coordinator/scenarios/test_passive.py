"""Agents that only listen."""

import numpy as np
import pytest

import syncloc
from benchmarks import accuracy
from coordinator.engines.continuous import play_periods
from tests.helpers import network_of, simulated, snapshots_of

PASSIVE = {"exchange.kind": "passive", "clocks.masters": "first", "network.range_m": 35}
ANCHORS = 4  # of `small`
FAULTS = [
    {"kind": "crash", "nodes": ["A2", "a1"], "at": 4, "until": 7},
    {"kind": "late-join", "nodes": ["a2"], "at": 3},
]


def clock_errors_in_sigmas(result):
    agents = [node for node in result.nodes if node.role == "agent" and node.status == "located"]
    return np.array([it.clock_error_s * 1e12 / it.clock.offset_sigma_ps for it in agents])


@pytest.mark.parametrize("algorithm", ["multimode", "central", "jnce"])
def test_agents_send_nothing_whatever_they_miss(algorithm):
    keys = {"channel.loss": 0.3, "exchange.count": 3, "faults": FAULTS, "run.rounds": 20}
    snapshots, outcome = snapshots_of(
        network_of("small", **PASSIVE, **keys, run__algorithm=algorithm)
    )
    sent = sum(snapshot.node_air_bytes for snapshot in snapshots)
    assert sent[:ANCHORS].all() and not sent[ANCHORS:].any()
    assert outcome.measurements["sender"].max() < ANCHORS <= outcome.measurements["receiver"].max()


@pytest.mark.parametrize("keys", [{"channel.loss": 0.2}, {"clocks.masters": "anchors"}])
def test_a_thousand_agents_cost_no_more_air_than_one(keys):
    one, many = (
        simulated("grid50", PASSIVE | keys | {"network.agents": count}, rounds=5).traffic
        for count in (1, 1000)
    )
    assert many.air_packets == one.air_packets > 0
    # The anchors' slots, and so their stamps, differ. Compact echoes follow those by a few bits.
    assert many.air_bytes == pytest.approx(one.air_bytes, rel=0.03)


@pytest.mark.parametrize("loss", [0, 0.3])
def test_free_running_agents_find_their_places_and_clocks(loss):
    clocks = {"clocks.offset_s": 10, "clocks.skew_sigma_ppm": 50, "exchange.count": 4}
    result = simulated("grid50", PASSIVE | clocks | {"channel.sigma_m": 0.1, "channel.loss": loss})
    misses = clock_errors_in_sigmas(result)
    assert len(misses) >= 48 and 0.3 < np.sqrt(np.mean(misses**2)) < 1.6
    assert result.score.position_rmse_m < 0.2 and result.score.coverage_95 > 0.88


def test_moving_agents_are_followed_in_silence():
    keys = PASSIVE | {"run.duration_s": 4, "network.agents": 20}
    result = simulated("swarm50", keys)
    assert result.score.position_rmse_m < 0.4 and result.score.coverage_95 > 0.8
    assert len(clock_errors_in_sigmas(result)) == 20 and result.score.clock_rmse_s < 2e-9
    first = next(play_periods(network_of("swarm50", **keys))).snapshot
    assert np.flatnonzero(first.node_air_bytes).tolist() == list(range(9))


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"run.algorithm": "spawn"}, "spawn needs .* choose from multimode, central, jnce"),
        ({"run.algorithm": "coop-sync+clbp"}, "agents send nothing"),
        ({"nodes": [{"id": "x", "position_m": [1, 1], "master": True}]}, "'x' is none"),
        ({"timing": "wall"}, "wall timing cannot range"),
    ],
)
def test_what_needs_the_agents_frames_is_refused(keys, message):
    with pytest.raises(syncloc.InputError, match=message):
        network_of("small", **PASSIVE | keys)


def test_anchors_that_hear_no_other_are_named():
    assert not network_of("grid50", **PASSIVE).warnings
    (warning,) = network_of("grid50", **PASSIVE | {"network.range_m": 20}).warnings
    assert "reach no master" in warning and "A2, A3" in warning


@pytest.mark.slow
def test_the_error_is_near_the_oracles():
    figures = accuracy.pooled([accuracy.trial("passive", seed) for seed in range(1001, 1021)])
    assert figures["RMSE over the oracle's"] < 1.15 and figures["inside it"] > 0.9


@pytest.mark.slow
@pytest.mark.parametrize("run", [{"channel.loss": 0.2}, {"run.duration_s": 4}])
def test_node_processes_count_the_same_air(run):
    keys = PASSIVE | run | {"network.agents": 3, "exchange.spacing_s": 0.2}
    real, model = syncloc.run("small", overrides=keys), simulated("small", keys)
    assert real.score.position_rmse_m < 0.5
    if "run.duration_s" in run:  # the engines' steps differ in phase, and so do their echoes
        assert 0.8 * model.traffic.air_packets <= real.traffic.air_packets <= ANCHORS * 20
    else:
        assert real.traffic.air_bytes_by_kind == model.traffic.air_bytes_by_kind
        assert real.traffic.air_packets == model.traffic.air_packets
        assert real.nodes == model.nodes

"""Radio profiles and collisions, against theory and on both engines."""

import numpy as np
import pytest

import syncloc
from coordinator.engines.continuous import play_periods
from coordinator.scenarios.files import dump_scenario, load_scenario
from node.channel.profile import Profile
from node.process.continuous.node import RunningNode
from node.process.continuous.radio import EmulatedRadio
from protocol.control import AIRTIME, COLLISIONS
from protocol.datagrams import Sealer
from tests.helpers import network_of, simulated, snapshots_of
from tests.loopless import KEY, Loopless

DW1000 = {"radio.profile": "dw1000"}
ALOHA = DW1000 | {"radio.collisions": True}


def room(nodes, **more):
    """All hear each other."""
    network = {"size_m": [10, 10], "anchors_m": [[0, 0], [10, 0], [0, 10]], "agents": nodes - 3}
    return {"network": network, **more}


@pytest.mark.parametrize("spacing_s", [0.01, 0.03, 0.1])
def test_beacons_get_through_as_the_aloha_formula_says(spacing_s):
    """Stamped beacons are all of one length T. One survives n − 1 others by (1 − 2T/P)ⁿ⁻¹."""
    nodes, rounds = 30, 100
    exchange = {"count": rounds, "spacing_s": spacing_s}
    scenario = room(nodes, exchange=exchange, clocks={"masters": "first"}, run={"rounds": 1})
    network = network_of(scenario, **ALOHA, exchange__retries=0)
    snapshots, outcome = snapshots_of(network)
    assert len(network.plan.node) == nodes * (nodes - 1)
    use = sum(it.radio_use for it in snapshots[:rounds])
    length_s = use[:, AIRTIME].sum() / 1e9 / nodes / rounds
    assert length_s == Profile().packet_ns(np.array([29]))[0] / 1e9
    offered = rounds * len(network.plan.node)
    survival = (1 - 2 * length_s / spacing_s) ** (nodes - 1)
    assert 1 - use[:, COLLISIONS].sum() / offered == pytest.approx(survival, abs=0.025)
    measured = outcome.measurements["tx_ps"] < rounds * spacing_s * 1e12
    assert measured.sum() == offered - use[:, COLLISIONS].sum()


def test_a_continuous_run_loses_what_its_channel_load_predicts():
    nodes, periods = 20, 150
    scenario = room(nodes, run={"duration_s": periods * 0.05}, exchange={"spacing_s": 0.05})
    traffic = simulated(scenario, ALOHA).traffic
    assert traffic.channel_load == pytest.approx(traffic.airtime_s / (periods * 0.05))
    survival = (1 - 2 * traffic.channel_load / nodes) ** (nodes - 1)  # about exp(−2G)
    lost = traffic.collisions / (periods * nodes * (nodes - 1))
    assert 1 - lost == pytest.approx(survival, abs=0.025)


CRASH = [{"kind": "crash", "nodes": ["a2"], "at": 4, "until": 7}]
DELAY = [{"kind": "delay", "probability": 0.3, "rounds": 3}]


@pytest.mark.parametrize(
    ("algorithm", "keys"),
    [
        ("multimode", DW1000),
        ("multimode", ALOHA | {"faults": CRASH + DELAY, "channel.loss": 0.1}),
        ("multimode", ALOHA | {"exchange.kind": "passive", "exchange.count": 4}),
        ("clbp", ALOHA | {"channel.miss": 0.1}),
        ("spawn", ALOHA | {"options.particles": 50, "options.samples": 50}),
    ],
)
def test_nodes_with_their_own_radios_agree_with_the_simulation(algorithm, keys):
    network, sizes = network_of("small", run__algorithm=algorithm, run__rounds=8, **keys), []
    snapshots, _ = snapshots_of(network)
    nodes = Loopless(network, lambda it, to: sizes.append(len(it)) or [it]).play(len(snapshots))
    for snapshot in snapshots:
        estimates, by_kind, packets = nodes.at(snapshot.sequence)
        use = [station.radio_use[snapshot.sequence] for station in nodes.stations.values()]
        assert np.array(use).tolist() == snapshot.radio_use.tolist()
        assert (by_kind, packets) == (snapshot.air_bytes, snapshot.air_packets)
    np.testing.assert_allclose(estimates["position_m"], snapshot.estimates["position_m"], atol=1e-3)
    assert max(sizes) - nodes.stations[0].radio.trailer_bytes <= 127
    assert any(it.radio_use[:, COLLISIONS].any() for it in snapshots) == (keys != DW1000)


def test_running_nodes_lose_the_same_frames_as_the_simulation():
    keys = {"run.duration_s": 1, "exchange.spacing_s": 0.04, "faults": CRASH, "channel.loss": 0.1}
    network = network_of("warehouse", **ALOHA, **keys)
    medium, count = network.medium, len(network.ids)
    radios = [EmulatedRadio(medium, number) for number in range(count)]
    nodes = [
        RunningNode(own, network.settings, medium.period_s, radio, Sealer(KEY), count)
        for own, radio in zip(
            map(network.nodes.select, medium.numbers[:, None]), radios, strict=True
        )
    ]
    *_, last = play_periods(network)
    for period in range(1, network.periods + 1):
        for node, radio in zip(nodes, radios, strict=True):
            for datagram in node.step(period).datagrams:
                assert len(datagram) <= 127
                for peer in radio.audience(period):
                    nodes[peer].receive(datagram, period)
    for radio in radios:
        radio.heard(network.periods + 1)
    use = np.array([radio.take_use() for radio in radios])
    assert use[:, COLLISIONS].sum() > 250
    np.testing.assert_allclose(use, last.snapshot.radio_use, rtol=0.02)


@pytest.mark.slow
def test_node_processes_report_their_radios():
    ours, theirs = (
        syncloc.run("small", engine=engine, rounds=12, overrides=ALOHA)
        for engine in ("processes", "simulation")
    )
    figures = {"airtime_s", "channel_load", "collisions", "air_bytes", "air_packets"}
    assert ours.traffic.model_dump(include=figures) == theirs.traffic.model_dump(include=figures)
    assert ours.traffic.collisions > 0


def test_a_profile_alone_changes_the_cost_and_no_estimate():
    plain, timed = simulated("small"), simulated("small", DW1000 | {"radio.max_frame_bytes": 60})
    assert timed.score == plain.score
    assert timed.traffic.air_packets > plain.traffic.air_packets
    assert (plain.traffic.airtime_s, plain.traffic.collisions) == (None, None)
    assert timed.traffic.collisions == 0
    assert timed.history[-1].airtime_s == timed.traffic.airtime_s
    slow = simulated("small", DW1000 | {"radio.max_frame_bytes": 60, "radio.data_bit_s": 1e-4})
    assert slow.traffic.airtime_s > 10 * timed.traffic.airtime_s
    assert any("raise exchange.spacing_s" in warning for warning in slow.warnings)
    assert not any("channel load" in warning for warning in timed.warnings)


def test_swarm50_keeps_track_on_a_dw1000_with_collisions():
    result = simulated("swarm50", ALOHA, seed=1001, duration=6)
    assert result.score.position_rmse_m < 0.2
    assert result.traffic.channel_load < 0.25
    assert result.traffic.air_packets <= 2 * len(result.nodes) * result.rounds


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"radio.collisions": True}, "radio: `collisions` needs a profile"),
        ({"radio.max_frame_bytes": 60}, "radio: `max_frame_bytes` needs a profile"),
        ({"radio.profile": "dw9"}, "radio.profile: .*dw1000"),
        (DW1000 | {"radio.max_frame_bytes": 20}, "radio.max_frame_bytes: .*48"),
        (DW1000 | {"timing": "wall"}, "radio.profile: wall timing"),
    ],
)
def test_bad_keys_are_named(keys, message):
    with pytest.raises(syncloc.InputError, match=message):
        load_scenario("small", keys)


def test_only_a_scenario_with_a_profile_stores_its_radio():
    assert "[radio]" not in dump_scenario(load_scenario("small"))
    assert "max_frame_bytes = 127" in dump_scenario(load_scenario("small", DW1000))

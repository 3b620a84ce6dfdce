"""Repeats back off, and still bring every message to every neighbour."""

import numpy as np
import pytest

from coordinator.engines import simulation
from coordinator.engines.outcome import is_last
from node.rounds import trickle
from tests.helpers import network_of, simulated, snapshots_of
from tests.loopless import Loopless

SLOW = pytest.mark.slow
WEST = ["A1", "A3", "a1", "a2", "a3", "a4"]
# Each node says one thing until round 50, and another from then on. It reports how many neighbours'
# latest word it holds, and how many links it has a range for.
CENSUS = """
import numpy as np
from syncloc.estimator import Estimator, Layout

class Census(Estimator):
    needs_echo = {echo}

    @classmethod
    def layouts(cls, settings):
        return {{"word": Layout([("value", "u1")])}}

    def reset(self):
        self.held = np.zeros(len(self.nodes))

    def busy(self):
        return np.full(len(self.nodes), self.round < 50)

    def send(self):
        return {{"word": self.mail("word", np.ones(len(self.nodes), bool), value=self.round >= 50)}}

    def update(self, inbox):
        self.held = self.links.total(inbox["word"]["value"][:, 0])

    def estimates(self):
        estimates = self.blank()
        estimates["position_m"][:, 0] = self.held
        ranged = np.isfinite(self.links.fit.range_variance_m2)
        estimates["position_m"][:, 1] = self.links.total(ranged)
        return estimates
"""


@pytest.fixture
def census(tmp_path):
    def network(*faults, echo=True, **keys):
        (path := tmp_path / "census.py").write_text(CENSUS.format(echo=echo))
        keys = {"run__algorithm": str(path), "run__rounds": 700, "faults": list(faults), **keys}
        return network_of("small", **keys)

    return network


def assert_complete(network, estimates):
    neighbours = np.bincount(network.plan.node).tolist()
    assert estimates["position_m"].T.tolist() == [neighbours, neighbours]


def test_each_interval_has_one_repeat_and_an_outage_is_made_up_for_in_time():
    numbers, ages = np.arange(50), range(4096)
    due = np.array([trickle.is_due(np.full(50, age), numbers, age + 17) for age in ages])
    edges = [4, 8, 16, 32, 64, 128, 256, 512, 1024, 2048, 3072]
    assert not due[:4].any() and (np.add.reduceat(due.astype(int), edges) == 1).all()
    assert np.diff(np.flatnonzero(due[128:512].any(axis=1))).max() < 16  # nodes take turns
    for outage in (1, 5, 30, 61, 700, 2000):
        age = outage + trickle.QUICK_REPEATS
        assert due[age : age + trickle.recovery_rounds(outage)].any(axis=0).all()


@pytest.mark.parametrize(
    "fault",
    [
        {"kind": "partition", "nodes": WEST, "until": 100},
        pytest.param({"kind": "partition", "nodes": WEST, "at": 45, "until": 90}, marks=SLOW),
        pytest.param({"kind": "one-way", "nodes": ["a1"], "until": 100}, marks=SLOW),
        {"kind": "one-way", "nodes": ["a1"], "at": 45, "until": 90},
        {"kind": "loss", "probability": 1, "at": 45, "until": 60},
        {"kind": "crash", "nodes": ["a1", "A2"], "at": 45, "until": 150},
    ],
    ids=lambda fault: f"{fault['kind']}-{fault.get('at', 1)}",
)
def test_the_run_lasts_until_every_message_has_come(census, fault):
    network = census(fault)
    snapshots, _ = snapshots_of(network)
    assert len(snapshots) < 400
    assert_complete(network, snapshots[-1].estimates)


@pytest.mark.slow
def test_a_long_partition_heals_far_sooner_than_its_length(census):
    network = census({"kind": "partition", "nodes": WEST, "until": 250}, run__rounds=300)
    assert_complete(network, snapshots_of(network)[0][-1].estimates)


@pytest.mark.parametrize("kind", ["two-way", pytest.param("range", marks=SLOW)])
def test_anchors_that_join_at_round_300_are_measured_and_heard(census, kind):
    late = {"kind": "late-join", "nodes": ["A1", "A2", "A3", "A4"], "at": 300}
    network = census(late, channel__loss=0.3, exchange__kind=kind)
    snapshots, _ = snapshots_of(network)
    assert len(snapshots) < 350
    assert_complete(network, snapshots[-1].estimates)


def test_a_late_anchor_is_measured_without_echoes_too(census):
    late = {"kind": "late-join", "nodes": ["A1"], "at": 80}
    network = census(late, echo=False, channel__loss=0.3, exchange__kind="range")
    snapshots, outcome = snapshots_of(network)
    assert len(outcome.measurements) == network.plan.to_hear.sum()
    assert (snapshots[-1].estimates["position_m"][:, 0] == np.bincount(network.plan.node)).all()


def test_both_engines_repeat_alike(census):
    faults = [
        {"kind": "partition", "nodes": ["a1"], "until": 55},
        {"kind": "late-join", "nodes": ["A1"], "at": 60},
        {"kind": "delay", "probability": 0.2, "rounds": 2},
    ]
    network = census(*faults, channel__loss=0.3, network__agents=1, run__rounds=80)
    snapshots, _ = snapshots_of(network)
    net = Loopless(network).play(len(snapshots))
    for snapshot in snapshots:
        estimates, *traffic = net.at(snapshot.sequence)
        assert traffic == [snapshot.air_bytes, snapshot.air_packets]
        assert estimates.tobytes() == snapshot.estimates.tobytes()
        ended = [station.ended[snapshot.sequence][0] for station in net.stations.values()]
        assert any(it.active for it in ended) == snapshot.active
    assert_complete(network, estimates)


@pytest.mark.parametrize("until", [60, 80])
@pytest.mark.slow
def test_nodes_outlast_a_real_outage_that_no_scenario_tells_of(census, until):
    network, cut = census(network__agents=2), False
    net = Loopless(network, lambda datagram, to: [datagram] * (not cut or to != 5))
    for sequence in range(1, 130):
        cut = 45 <= sequence < until
        net.play(sequence)
        if not any(station.ended[sequence][0].active for station in net.stations.values()):
            break
    assert until < sequence < 129
    assert_complete(network, net.at(sequence)[0])


@pytest.mark.slow
def test_a_settled_network_goes_quiet_without_a_coordinator(monkeypatch):
    network = network_of("grid50", channel__loss=0.3, run__rounds=1000)
    monkeypatch.setattr(simulation, "is_last", lambda *_: False)
    snapshots, _ = snapshots_of(network)
    sent = np.cumsum([snapshot.air_bytes.total() for snapshot in snapshots])
    stopped = next(at for at, snapshot in enumerate(snapshots) if is_last(network, snapshot))
    assert stopped < 100 and len(sent) > 1000
    assert sent[-1] <= 1.5 * sent[stopped]


@pytest.mark.slow
def test_anchors_that_join_late_are_as_good_as_those_that_were_always_there():
    late = {"kind": "late-join", "nodes": [f"A{k}" for k in range(1, 10)], "at": 300}
    runs = [simulated("grid50", {"faults": faults}, rounds=700) for faults in ([late], [])]
    assert runs[0].score.position_rmse_m <= 1.2 * runs[1].score.position_rmse_m

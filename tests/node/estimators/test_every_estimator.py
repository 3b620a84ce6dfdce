"""What the interface demands of every algorithm."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.sparse import coo_array
from scipy.sparse.csgraph import shortest_path

from node.estimators.registry import BUILT_IN, load
from protocol.errors import InputError
from tests.helpers import network_of, snapshots_of
from tests.loopless import Loopless

NAMES = [*(name for name in BUILT_IN if name != "central"), "lp-sync+clbp", "examples/spring.py"]
FEW = {"network__agents": 4, "exchange__count": 2, "clocks__skew_sigma_ppm": 1, "run__rounds": 3}
FAULTS = [
    {"kind": "delay", "probability": 0.2, "rounds": 2},
    {"kind": "duplicate", "probability": 0.2},
    {"kind": "crash", "nodes": ["a2"], "at": 4, "until": 6},
    {"kind": "late-join", "nodes": ["a3"], "at": 3},
]

FROM_A_LOCAL_MAP = {"network__range_m": 9, "network__agents": 18, "run__seed": 3}


def assert_a_batch_of_one_equals_a_batch_of_all(network):
    snapshots, _ = snapshots_of(network)
    net = Loopless(network).play(len(snapshots))
    for snapshot in snapshots:
        estimates, air_bytes, air_packets = net.at(snapshot.sequence)
        assert (air_bytes, air_packets) == (snapshot.air_bytes, snapshot.air_packets)
        np.testing.assert_array_equal(estimates["status"], snapshot.estimates["status"])
        for name, tolerance in (("position_m", 1e-3), ("offset_s", 3e-12)):
            np.testing.assert_allclose(estimates[name], snapshot.estimates[name], 0, tolerance)


@pytest.mark.parametrize("name", NAMES)
def test_state_machines_agree_with_the_simulation(name):
    assert_a_batch_of_one_equals_a_batch_of_all(network_of("small", run__algorithm=name, **FEW))


@pytest.mark.parametrize(
    "overrides",
    [
        {"channel__loss": 0.2, "channel__miss": 0.1, "faults": FAULTS},
        {"exchange__kind": "one-way", "clocks__masters": "first"},
        {"exchange__kind": "passive", "clocks__masters": "first", "channel__loss": 0.2},
        {"exchange__kind": "range", "prior__know_noise": False, "prior__calibrate": True},
        {"mobility__steps": 2, "mobility__step_sigma_m": 1, "run__rounds": 4},
        pytest.param(FROM_A_LOCAL_MAP, marks=pytest.mark.slow),
    ],
)
def test_they_agree_in_every_mode_of_the_default(overrides):
    network = network_of("small", **{"run__rounds": 12, **overrides})
    assert_a_batch_of_one_equals_a_batch_of_all(network)


@pytest.mark.parametrize("name", NAMES)
def test_nothing_travels_faster_than_one_hop_a_round(name):
    """Two runs on a corridor differ only in the noise on one link at its end."""
    anchors_m = [[x, y] for x in range(0, 61, 10) for y in (0, 6)]
    layout = {"network__size_m": [60, 6], "network__anchors_m": anchors_m, "network__range_m": 12}
    keys = FEW | layout | {"network__agents": 12, "network__anchor_spacing_m": None}
    network = network_of("small", run__algorithm=name, clocks__masters="anchors", **keys)
    plan, paths = network.plan, network.medium.paths.copy()
    changed = 14 + int(np.argmin(network.truth.position_m[0, 14:, 0]))
    paths["sigma_m"][plan.node == changed] *= 3
    other = replace(network, medium=replace(network.medium, paths=paths))
    graph = coo_array((np.ones(len(plan.node)), (plan.node, plan.peer))).tocsr()
    hops = shortest_path(graph, unweighted=True, indices=changed)
    rounds = list(zip(snapshots_of(network)[0], snapshots_of(other)[0], strict=False))
    for ours, theirs in rounds:
        far = hops > max(ours.sequence - plan.schedule.beacons, 0)
        assert ours.estimates[far].tobytes() == theirs.estimates[far].tobytes()
    assert hops.max() >= 5
    assert ours.estimates[changed].tobytes() != theirs.estimates[changed].tobytes()


@pytest.mark.parametrize(
    ("name", "cause"),
    [("nope", "unknown algorithm"), ("clbp+coop-sync", "a pair is"), ("gone.py", "no such")],
)
def test_a_wrong_name_is_explained(name, cause):
    with pytest.raises(InputError, match=cause):
        load(name)

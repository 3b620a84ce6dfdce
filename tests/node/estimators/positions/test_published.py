"""The papers' settings over many random networks, with squared errors pooled."""

import numpy as np
import pytest

from coordinator.engines.simulation import simulate
from coordinator.referee.oracle import oracle
from coordinator.referee.scoring import errors_of, rms
from coordinator.scenarios.files import load_scenario
from coordinator.scenarios.finite import build_network

pytestmark = pytest.mark.slow
RANGES = {"exchange.kind": "range"}


def trials(name, algorithm, networks, overrides):
    """For each seed: the network, its measurements, and the errors at the end."""
    for seed in range(networks):
        keys = {"run.algorithm": algorithm, "run.seed": seed, **overrides}
        network, snapshots = build_network(load_scenario(name, keys)), []
        rows = simulate(network, snapshots.append).measurements
        step = network.plan.schedule.steps - 1
        yield network, rows, errors_of(network, snapshots[-1].estimates, step)


def distances_m(*setting):
    pooled_m = np.concatenate([errors.distance_m for *_, errors in trials(*setting)])
    return pooled_m[~np.isnan(pooled_m)]


def test_clbp_on_ranges(record_property):
    record_property("rmse_m", rmse_m := rms(distances_m("grid50", "clbp", 100, RANGES)))
    assert rmse_m < 0.85


def test_jnce(record_property):
    errors = [errors for *_, errors in trials("grid50-anchors", "jnce", 100, {})]
    record_property("rmse_m", rmse_m := rms(np.array([each.distance_m for each in errors])))
    record_property("rmse_s", rmse_s := rms(np.array([each.offset_s for each in errors])))
    assert rmse_m < 1.2 and rmse_s < 2.2e-9


def test_spawn_is_near_central_least_squares(record_property):
    own_m, best_m = [], []
    for network, rows, errors in trials("grid50", "spawn", 8, RANGES):
        own_m.append(errors.distance_m)
        best_m.append(errors_of(network, oracle(network, rows), 0).distance_m)
    record_property("ratio", ratio := rms(np.array(own_m)) / rms(np.array(best_m)))
    assert ratio < 1.2


@pytest.mark.parametrize(
    ("algorithm", "networks", "rounds", "least", "most"),
    [("spawn", 3, 5, 0, 0.02), ("coop-ls", 8, 200, 0.2, 0.5), ("noncoop-mmse", 3, 1, 0.85, 0.97)],
)
def test_outage_on_floor100(algorithm, networks, rounds, least, most, record_property):
    """Published: under 1%, 40% and about 90%. Local minima make coop-ls vary most by network."""
    outage = np.mean(distances_m("floor100", algorithm, networks, {"run.rounds": rounds}) > 1)
    record_property("outage", float(outage))
    assert least <= outage <= most


def test_cooperation_keeps_moving_agents_located(record_property):
    paper = {"run.rounds": 1, "mobility.surveyed_start": True, "mobility.steps": 7}
    together, alone = (
        np.mean(distances_m("floor100-mobile", algorithm, 1, paper) > 1)
        for algorithm in ("spawn", "noncoop-mmse")
    )
    record_property("outages", (float(together), float(alone)))
    assert together < 0.1 and alone > 0.3

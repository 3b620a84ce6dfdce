import numpy as np
import pytest
from scipy.optimize import least_squares

import syncloc
from coordinator.engines.simulation import simulate
from coordinator.scenarios.files import load_scenario
from coordinator.scenarios.finite import build_network
from node.channel import uwb
from node.estimators.positions.descent import CoopMl
from node.links.measured import links_from
from protocol.errors import InputError

RANGES = {"exchange.kind": "range"}
ROOM = {**RANGES, "network.size_m": [20, 20, 20], "network.range_m": 40, "network.agents": 4}
WALL = {**RANGES, "channel.model": "lids-los", "channel.walls_m": [[10, -1, 10, 21]]}


def run(algorithm, overrides, name="small", rounds=None):
    return syncloc.run(
        name, engine="simulation", algorithm=algorithm, rounds=rounds, overrides=overrides
    )


def play(algorithm, overrides):
    """The network, its measurements, and the estimates of every round."""
    network = build_network(load_scenario("small", {"run.algorithm": algorithm, **overrides}))
    snapshots = []
    rows = simulate(network, snapshots.append).measurements
    return network, rows, [snapshot.estimates for snapshot in snapshots]


def test_clbp_follows_the_papers_equations_one_scalar_at_a_time():
    network, rows, history = play("clbp", {**RANGES, "run.rounds": 8})
    anchor, noise = network.plan.nodes.anchor, 0.1**2
    z = {(row["sender"], row["receiver"]): float(row["range_m"]) for row in rows}
    z |= {(j, i): value for (i, j), value in z.items()}
    prior_mean, prior_variance = np.nan_to_num(network.plan.nodes.position_m), ~anchor * 10.0**2
    mean, cavity = prior_mean.copy(), {(i, j): (prior_mean[i], prior_variance[i]) for i, j in z}
    for _ in range(8):
        to = {}
        for i, j in z:
            along = (mean[i] - mean[j]) / (np.linalg.norm(mean[i] - mean[j]) or 1)  # (17)
            to[i, j] = cavity[j, i][0] + z[i, j] * along, cavity[j, i][1] + noise  # (22) to (25)
        for i in np.flatnonzero(~anchor):
            own = {j: message for (k, j), message in to.items() if k == i}
            variance = 1 / (1 / prior_variance[i] + sum(1 / v for _, v in own.values()))  # (21)
            mean[i] = variance * sum(m / v for m, v in own.values())  # (20)
            for j, (m, v) in own.items():  # (26) and (27)
                gap = v - variance
                cavity[i, j] = (mean[i] * v - m * variance) / gap, v * variance / gap
    assert history[-1]["position_m"] == pytest.approx(mean, abs=1e-4)


@pytest.mark.parametrize("algorithm", ["coop-ls", "coop-ml"])
def test_descent_ends_at_scipys_least_squares(algorithm):
    network, rows, history = play(algorithm, RANGES)
    position_m, free = network.truth.position_m[0].copy(), ~network.plan.nodes.anchor

    def misses(values):
        position_m[free] = values.reshape(-1, 2)
        apart_m = position_m[rows["sender"]] - position_m[rows["receiver"]]
        return np.linalg.norm(apart_m, axis=1) - rows["range_m"]

    best_m = least_squares(misses, position_m[free].ravel()).x
    assert history[-1]["position_m"][free].ravel() == pytest.approx(best_m, abs=1e-3)


def test_coop_ml_climbs_the_slope_of_the_mixture_likelihood():
    keys = {**RANGES, "channel.model": "lids-los", "channel.nlos_share": 0.3, "run.rounds": 1}
    network, rows, _ = play("coop-ml", keys)
    links, true_m = links_from(network.plan, rows), network.truth.position_m[0]
    estimator = CoopMl(network.plan.nodes, links, network.plan.settings)
    miss_m, weight = estimator.misses(true_m[links.node], true_m[links.peer])

    def log_likelihood(d):
        total = 0
        for name, share in (("lids-los", 0.7), ("lids-nlos", 0.3)):
            _, bias_m, variance_m2 = (part[:, 0] for part in uwb.model(name).errors(d))
            exponent = -0.5 * (links.fit.range_m - d - bias_m) ** 2 / variance_m2
            total += share * np.exp(exponent) / variance_m2**0.5
        return np.log(total)

    d = np.linalg.norm(true_m[links.node] - true_m[links.peer], axis=1)
    derivative = (log_likelihood(d + 1e-6) - log_likelihood(d - 1e-6)) / 2e-6
    assert np.linalg.norm(weight * miss_m - derivative) < 0.05 * np.linalg.norm(derivative)


@pytest.mark.parametrize("algorithm", ["clbp", "spawn", "noncoop-mmse", "coop-ls", "coop-ml"])
@pytest.mark.parametrize("heights", [False, True])
def test_three_dimensions(algorithm, heights):
    rounds = 3 if algorithm == "spawn" else 30
    result = run(algorithm, {**ROOM, "network.known_heights": heights}, rounds=rounds)
    assert result.score.position_rmse_m < 2 * result.score.position_bound_m
    for node in result.nodes:
        assert node.status == "located"
        assert not heights or node.position[2] == pytest.approx(node.true_position[2], abs=1e-9)


@pytest.mark.parametrize("algorithm", ["clbp", "spawn", "noncoop-mmse", "coop-ls", "coop-ml"])
def test_agents_with_one_link_or_none_are_not_located(algorithm):
    nodes = [{"id": "one", "position_m": [-19, 0]}, {"id": "none", "position_m": [-90, 0]}]
    keys = {**RANGES, "network.agents": 0, "nodes": nodes, "prior.know_area": False}
    one, none, *_ = run(algorithm, keys, rounds=5).nodes
    assert (one.status, none.status, none.position) == ("unlocated", "unlocated", None)


def test_spawn_sends_its_particles_and_noncoop_does_not():
    def sent(algorithm, keys):
        return run(algorithm, RANGES | keys, rounds=2).traffic.air_bytes_by_kind["particles"]

    assert sent("spawn", {"options.particles": 700}) == 8 * (4 + 8 * 700)
    assert sent("noncoop-mmse", {}) == 8 * 4


@pytest.mark.parametrize("likelihood", ["mixture", "map", "detector"])
def test_each_likelihood_removes_the_bias_of_a_wall(likelihood):
    aware = run("spawn", {**WALL, "options.likelihood": likelihood}, rounds=4)
    assert aware.score.position_rmse_m < 0.06
    assert run("clbp", WALL, rounds=40).score.position_rmse_m > 0.2


def test_spawn_sees_through_outliers():
    keys = {**RANGES, "channel.model": "lids-los", "channel.outliers": True, "network.range_m": 30}
    assert run("spawn", keys, rounds=4).score.position_rmse_m < 0.1
    assert run("coop-ls", keys, rounds=40).score.position_rmse_m > 0.5


@pytest.mark.parametrize(("odometry", "walk"), [(True, None), (False, 1.0)])
def test_prediction_spreads_a_belief_by_the_step(odometry, walk):
    # After the surveyed start nobody is in range, so the second belief is the prediction alone.
    keys = {**RANGES, "network.range_m": 0.01, "mobility.surveyed_start": True, "run.rounds": 1}
    keys |= {"mobility.steps": 2, "mobility.step_sigma_m": 1.0, "mobility.odometry": odometry}
    network, _, history = play("spawn", keys | {"channel.sigma_m": 0.01})
    free = ~network.plan.nodes.anchor
    spread_m = np.einsum("nii->n", history[-1]["covariance_m2"][free]) ** 0.5
    expected_m = walk or network.plan.travelled_m[1, free]
    assert spread_m == pytest.approx(expected_m, rel=0.12 if walk else 0.01, abs=0.015)
    assert history[-1]["position_m"] == pytest.approx(network.truth.position_m[0], abs=0.2)


@pytest.mark.parametrize(
    ("algorithm", "key", "value"),
    [
        ("spawn", "particles", 3),
        ("noncoop-mmse", "samples", 10**9),
        ("spawn", "likelihood", "best"),
        ("spawn", "likelihood", "map"),
        ("coop-ls", "step", 0.0),
    ],
)
def test_bad_options_are_named(algorithm, key, value):
    with pytest.raises(InputError, match=f"options.{key}"):
        run(algorithm, {f"options.{key}": value})


def test_clbp_locates_the_factory(field_data):
    ranges, nodes, truth = (
        field_data / f"plant/{name}.csv" for name in ("ranges", "nodes", "truth")
    )
    result = syncloc.solve(ranges, nodes, algorithm="clbp", sigma=0.2, truth=truth)
    assert result.score.horizontal_rmse_m < 0.55

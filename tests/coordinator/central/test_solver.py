from dataclasses import replace

import numpy as np
import pytest

import syncloc
from coordinator.central.solver import solve_centrally
from coordinator.engines.simulation import simulate
from coordinator.network import both_ways
from coordinator.referee.oracle import oracle
from coordinator.referee.scoring import errors_of
from coordinator.scenarios.files import load_scenario
from coordinator.scenarios.finite import build_network
from node.estimates import Status
from node.plan import Plan, Schedule
from node.settings import Nodes, Settings
from protocol.records import RANGE

RANGES = {"exchange.kind": "range"}
FREE_CLOCKS = {"clocks.offset_s": 10, "clocks.skew_sigma_ppm": 100, "channel.sigma_m": 0.1}
CORNERS = {"network.size_m": [100, 100], "network.anchor_spacing_m": 100, "network.agents": 150}
CASES = {
    "two-way": ("grid50", {}),
    "one-way": ("grid50", {"exchange.kind": "one-way"}),
    "ranges": ("grid50", RANGES),
    "corner anchors": ("grid50", RANGES | CORNERS | {"channel.sigma_m": 0.3}),
    "unknown noise": ("grid50", {"prior.know_noise": False, "prior.know_area": False}),
    "free clocks, one exchange": ("grid50", FREE_CLOCKS),
    "one master": (
        "grid50",
        FREE_CLOCKS | {"exchange.count": 4, "exchange.spacing_s": 0.04, "clocks.masters": "first"},
    ),
    "clocks10": ("clocks10", {}),
}
SQUARE = [[0, 0], [20, 0], [20, 20], [0, 20]]


def measured(scenario, overrides, seed=0):
    keys = overrides | {"run.algorithm": "central", "run.seed": seed}
    network = build_network(load_scenario(scenario, keys))
    return network, simulate(network, lambda snapshot: None).measurements


def against_oracle(case, seeds):
    """Pooled ratios of errors, and each located agent's squared error in its own sigmas."""
    squares, sigmas = {}, []
    for seed in seeds:
        network, rows = measured(*CASES[case], seed)
        estimates = solve_centrally(network.plan, rows)
        ours, best = (errors_of(network, one, 0) for one in (estimates, oracle(network, rows)))
        for name, value in ours.summary().items():
            if value and "rmse" in name:
                squares[name] = squares.get(name, 0) + np.square([value, best.summary()[name]])
        for k in np.flatnonzero((estimates["status"] == 1) & ~network.plan.nodes.anchor):
            error_m = ours.position_m[k]
            sigmas.append(error_m @ np.linalg.solve(estimates["covariance_m2"][k], error_m))
    if case == "clocks10":  # one anchor places nobody
        assert not sigmas
        del squares["position_rmse_m"]
    return {name: (ours / best) ** 0.5 for name, (ours, best) in squares.items()}, np.array(sigmas)


@pytest.mark.parametrize("case", ["one-way", "corner anchors", "free clocks, one exchange"])
def test_matches_the_oracle(case):
    assert max(against_oracle(case, [0])[0].values()) < 1.1


@pytest.mark.slow
@pytest.mark.parametrize("case", [case for case in CASES if case != "free clocks, one exchange"])
def test_matches_the_oracle_with_honest_ellipses(case):
    # A few networks in a hundred have another mode that fits as well, so it takes many seeds.
    networks = 100 if case in ("two-way", "ranges", "unknown noise") else 20
    ratios, sigmas = against_oracle(case, range(networks))
    # These two reach 1.12: the first in position, the second in skew.
    assert max(ratios.values()) < (1.2 if case in ("unknown noise", "one master") else 1.1)
    if len(sigmas):
        assert 0.91 < np.mean(sigmas < 5.99) < 0.98


@pytest.mark.slow
def test_a_local_minimum_of_weakly_linked_nodes_is_left():
    """In this network, path lengths leave four agents folded over near a corner."""
    assert against_oracle("corner anchors", [70])[0]["position_rmse_m"] < 1.1


def solve_ranges(true_m, anchors, pairs, extra_m=0.0, heights=False, **settings):
    true_m, (first, second) = np.array(true_m, float), np.array(pairs, int).reshape(-1, 2).T
    count, axes = true_m.shape
    rows = np.zeros(len(first), RANGE)
    rows["sender"], rows["receiver"] = first, second
    rows["range_m"] = np.linalg.norm(true_m[first] - true_m[second], axis=1) + extra_m
    rows["range_m"] += np.random.default_rng(1).normal(0, 0.02, len(rows))
    known_m = true_m.copy()
    known_m[anchors:, : 2 if heights else axes] = np.nan
    node, peer = both_ways(first, second)
    counts = np.ones((1, len(node)), int)
    plan = Plan(
        "central",
        Settings(axes, (10.0, 10.0, 2.0)[:axes], 20.0, **{"sigma_m": 0.02} | settings),
        Schedule(0, 0, 0),
        Nodes(np.arange(count), known_m, np.arange(count) == 0),
        *(node, peer, counts, counts, counts == 0, np.zeros((1, count)), rows),
    )
    return solve_centrally(plan, rows)


def all_pairs(count):
    return np.transpose(np.triu_indices(count, 1))


def assert_modes(estimate, *places_m):
    assert estimate["status"] == Status.AMBIGUOUS
    modes_m = np.array([estimate["position_m"], estimate["alternative_m"]])
    for place_m in places_m:
        assert np.linalg.norm(modes_m - place_m, axis=1).min() < 0.5


def test_a_tag_under_level_anchors_may_be_above_them_unless_its_height_is_known():
    true_m = [[0, 0, 2], [6, 0, 2], [6, 6, 2], [0, 6, 2], [2, 3, 0.5]]
    assert_modes(solve_ranges(true_m, 4, all_pairs(5))[4], [2, 3, 0.5], [2, 3, 3.5])
    tag = solve_ranges(true_m, 4, all_pairs(5), heights=True)[4]
    assert tag["status"] == Status.LOCATED
    assert tag["position_m"] == pytest.approx(true_m[4], abs=0.1)


def test_three_dimensions():
    true_m = np.random.default_rng(2).uniform(0, 20, (14, 3))
    estimates = solve_ranges(true_m, 5, all_pairs(14))
    assert (estimates["status"] == Status.LOCATED).all()
    assert estimates["position_m"] == pytest.approx(true_m, abs=0.15)


def test_two_neighbours_leave_a_mirror_image_unless_it_is_outside_the_area():
    arguments = [*SQUARE, [8, 5]], 4, [(0, 4), (1, 4)]
    assert_modes(solve_ranges(*arguments)[4], [8, 5], [8, -5])
    agent = solve_ranges(*arguments, area_m=(0, 0, 20, 20))[4]
    assert agent["status"] == Status.LOCATED
    assert agent["position_m"] == pytest.approx([8, 5], abs=0.2)


def test_anchors_on_a_line_mirror_the_whole_network():
    true_m = [[0, 0], [10, 0], [20, 0], [4, 6], [12, 9], [17, 4], [9, 14]]
    estimates = solve_ranges(true_m, 3, all_pairs(7))
    for estimate, (x, y) in zip(estimates[3:], true_m[3:], strict=True):
        assert_modes(estimate, [x, y], [x, -y])


@pytest.mark.parametrize(("hinges", "status"), [(1, Status.UNLOCATED), (2, Status.AMBIGUOUS)])
def test_a_rigid_cluster_is_no_surer_than_its_hinges(hinges, status):
    true_m = [*SQUARE, [18, 5], [18, 15], [26, 6], [30, 13], [25, 17], [33, 8]]
    held = [(anchor, agent) for anchor in range(4) for agent in (4, 5)]
    cluster = all_pairs(4 + hinges) + 6 - hinges
    estimates = solve_ranges(true_m, 4, [*held, *cluster])
    assert estimates["status"].tolist() == [Status.LOCATED] * 6 + [status] * 4


def test_a_leaf_does_not_vouch_for_its_neighbour():
    estimates = solve_ranges([*SQUARE, [8, 5], [9, 9]], 4, [(0, 4), (1, 4), (4, 5)])
    assert estimates["status"][4:].tolist() == [Status.AMBIGUOUS, Status.UNLOCATED]


def test_one_range_and_islands_are_unlocated_and_harm_nobody():
    true_m = [*SQUARE, [5, 7], [25, 3], [60, 60], [65, 60], [60, 66], [90, 90]]
    estimates = solve_ranges(true_m, 4, [*all_pairs(5), (1, 5), *(all_pairs(3) + 6)])
    assert estimates["status"][4:].tolist() == [Status.LOCATED] + [Status.UNLOCATED] * 5
    assert estimates["position_m"][4] == pytest.approx([5, 7], abs=0.1)
    assert np.isnan(estimates["position_m"][6:]).all()


@pytest.mark.parametrize(("anchors", "pairs"), [(0, all_pairs(4)), (3, []), (3, all_pairs(3))])
def test_nothing_to_locate(anchors, pairs):
    estimates = solve_ranges(SQUARE, anchors, pairs)
    assert estimates["status"].tolist() == [1] * anchors + [0] * (4 - anchors)


CROWD_M = np.r_[SQUARE, np.random.default_rng(3).uniform(0, 20, (12, 2))]


def crowd_error_m(**keys):
    estimates = solve_ranges(CROWD_M, 4, all_pairs(16), **keys)
    return np.sqrt(np.mean((estimates["position_m"] - CROWD_M)[4:] ** 2)), estimates


@pytest.mark.parametrize("long_m", [0.5, 4, 25, 338e3, -4500])
def test_a_tenth_of_the_links_may_be_wrong(long_m):
    extra_m = long_m * (np.random.default_rng(4).random(120) < 0.1)
    assert crowd_error_m(extra_m=extra_m, sigma_m=None)[0] < 2 * crowd_error_m()[0]


def test_calibration_finds_the_common_delay_and_one_faulty_node():
    delay_m = np.where(np.arange(16) == 9, 77.7, 77.0)
    error_m, estimates = crowd_error_m(extra_m=delay_m[all_pairs(16)].sum(axis=1), calibrate=True)
    assert error_m < 0.03
    assert estimates["delay_m"] == pytest.approx(delay_m, abs=0.05)


def test_queued_packets_give_clocks_and_no_positions():
    network, rows = measured("small", {"exchange.count": 4})
    plan = replace(network.plan, settings=replace(network.plan.settings, queued=True))
    estimates, agent = solve_centrally(plan, rows), ~plan.nodes.anchor
    assert np.isnan(estimates["position_m"][agent]).all()
    assert (estimates["status"][agent] == Status.UNLOCATED).all()
    assert estimates["offset_s"] == pytest.approx(network.truth.offset_s[0], abs=1e-9)


@pytest.mark.slow
def test_clock_variances_cover_the_errors_and_a_clock_cut_off_from_the_masters_is_unknown():
    network, rows = measured("grid50", FREE_CLOCKS | {"exchange.count": 3})
    inside = [rows[end] >= 54 for end in ("sender", "receiver")]
    estimates = solve_centrally(network.plan, rows[inside[0] == inside[1]])
    assert np.isnan(estimates["offset_s"][54:]).all()
    errors = errors_of(network, estimates, 0)
    for error, name in ((errors.offset_s, "offset_variance_s2"), (errors.skew, "skew_variance")):
        assert 0.5 < np.mean(error[9:54] ** 2 / estimates[name][9:54]) < 1.8


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "file", "options", "limit_m"),
    [
        ("plant", "ranges.csv", {}, 0.25),
        ("plant", "ranges.csv", {"sigma": 0.2}, 0.25),
        ("uncalibrated", "ranges.csv", {"calibrate": True}, 0.27),
        ("robots-still", "ranges.csv", {"calibrate": True}, 0.17),
        ("lab-ticks", "exchanges.csv", {"calibrate": True, "tick": "dw1000"}, 0.09),
    ],
)
def test_real_recordings(field_data, name, file, options, limit_m):
    folder = field_data / name
    result = syncloc.solve(
        folder / file,
        nodes=folder / "nodes.csv",
        truth=folder / "truth.csv",
        algorithm="central",
        **options,
    )
    assert result.score.horizontal_rmse_m < limit_m

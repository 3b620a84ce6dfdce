"""Faults planted in generated recordings are named, and clean runs raise no alarm."""

from ast import literal_eval
from dataclasses import replace
from itertools import combinations

import numpy as np
import pytest

import syncloc
from benchmarks import layouts
from coordinator.central import solver
from coordinator.engines.simulation import simulate
from coordinator.referee.diagnosis import refits
from coordinator.referee.diagnosis.diagnose import diagnose
from coordinator.referee.oracle import oracle
from node.estimates import blank_estimates
from tests.helpers import network_of

ANCHORS_M = np.array([(0, 0), (30, 2), (27, 24), (-2, 19), (14, 11)], float)


def recording(seed, agents=8, repeats=1):
    """Nodes n0 to n4 are anchors, and everyone hears everyone."""
    rng = np.random.default_rng(seed)
    position_m = np.r_[ANCHORS_M, rng.uniform(0, 25, (agents, 2))]
    rows = [
        {
            "from": f"n{a}",
            "to": f"n{b}",
            "range": np.linalg.norm(position_m[a] - position_m[b]) + noise_m,
        }
        for a, b in combinations(range(len(position_m)), 2)
        for noise_m in rng.normal(0, 0.05, repeats)
        if b >= len(ANCHORS_M)
    ]
    return rows, [{"id": f"n{k}", "x": x, "y": y} for k, (x, y) in enumerate(ANCHORS_M)]


def solve(rows, nodes, **options):
    return syncloc.solve(rows, nodes, algorithm="central", **options)


def lengthen(rows, by_m, *ids):
    for row in rows:
        row["range"] += by_m * (set(ids) <= {row["from"], row["to"]})


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("id_", ["n1", "n7"])
def test_a_node_that_reads_long_is_named(seed, id_):
    rows, nodes = recording(seed)
    lengthen(rows, 0.7, id_)
    assert f"all their links: {id_} (+0." in solve(rows, nodes).warnings[0]


def test_a_common_delay_is_named_and_calibration_clears_it():
    rows, nodes = recording(1, repeats=8)
    lengthen(rows, 0.7)
    assert "--calibrate" in solve(rows, nodes).warnings[0]
    result = solve(rows, nodes, calibrate=True)
    assert not result.warnings
    assert max(abs(link.residual_m) for link in result.links) < 0.1


def test_a_blocked_link_is_the_only_poor_one():
    rows, nodes = recording(2)
    lengthen(rows, 4, "n6", "n9")
    result = solve(rows, nodes)
    (poor,) = [link for link in result.links if link.poor]
    assert (poor.first, poor.second) == ("n6", "n9")
    assert poor.residual_m == pytest.approx(4, abs=0.2)
    (warning,) = result.warnings
    assert "n6–n9" in warning


@pytest.mark.parametrize(("one", "other"), [(0, 1), (0, 2), (1, 3), (3, 4)])
def test_swapped_anchors_are_named(one, other):
    rows, nodes = recording(one + other)
    nodes[one]["id"], nodes[other]["id"] = nodes[other]["id"], nodes[one]["id"]
    assert solve(rows, nodes).warnings == [
        f"the surveyed positions of anchors n{other} and n{one} seem to be swapped"
    ]


@pytest.mark.slow
def test_swapped_anchors_are_named_in_a_large_network():
    site = layouts.measured(
        random := np.random.default_rng(0),
        np.array([(x, y) for x in range(0, 126, 25) for y in range(0, 126, 25)]),
        random.uniform(0, 125, (320, 2)),
        20,
    )
    site.surveyed_m[[7, 20]] = site.surveyed_m[[20, 7]]
    assert len(site.pairs) > refits.MAX_LINKS
    (warning,) = solve(site.ranges(), site.nodes(), rounds=30).warnings
    assert "swapped" in warning and {"7", "20"} < set(warning.split())


def test_one_misplaced_anchor_is_no_swap():
    rows, nodes = recording(3)
    nodes[2]["x"] += 9
    (warning,) = solve(rows, nodes).warnings
    assert warning.startswith("anchor n2 seems to be 9.0 m from its surveyed position")
    assert literal_eval(warning.split(" at ")[1]) == pytest.approx(ANCHORS_M[2], abs=0.2)


@pytest.mark.parametrize("estimator", ["least squares", "moves the anchor"])
def test_a_misplaced_anchor_is_named_whatever_the_estimator_made_of_it(estimator):
    keys = {"exchange__kind": "range", "channel__sigma_m": 0.1, "run__algorithm": "central"}
    network = network_of("grid50", **keys)
    rows = simulate(network, lambda snapshot: None).measurements
    truth = replace(network.truth, position_m=network.truth.position_m.copy())
    network = replace(network, truth=truth)
    network.plan.nodes.position_m[3] += (1.8, -2.4)
    estimates = oracle(network, rows)
    if estimator == "moves the anchor":
        estimates["position_m"] = truth.position_m[0]
    (warning,) = diagnose(network, rows, estimates).warnings
    assert warning.startswith(f"anchor {network.ids[3]} seems to be")
    assert float(warning.split()[5]) == pytest.approx(3, abs=0.2)


def test_a_misplaced_anchor_with_two_links_is_named_without_a_place():
    rows, nodes = recording(3)
    rows = [row for row in rows if row["from"] != "n0" or row["to"] in ("n5", "n6")]
    nodes[0] |= {"x": 2, "y": 2}
    (warning,) = solve(rows, nodes).warnings
    assert warning.startswith("anchor n0 misses its 2 ranges")


@pytest.mark.parametrize("networks", [1, pytest.param(20, marks=pytest.mark.slow)])
@pytest.mark.parametrize("family", [layouts.blocked, layouts.survey])
def test_blocked_links_and_stated_survey_errors_blame_no_anchor(family, networks):
    for seed in range(networks):
        site = family(np.random.default_rng(seed))
        warnings = solve(site.ranges(), site.nodes()).warnings
        assert not [it for it in warnings if "anchor" in it or "read long" in it]


def test_ranges_that_no_place_fits_are_named_whatever_the_status(monkeypatch):
    nodes = [{"id": f"n{k}", "x": x, "y": y} for k, (x, y) in enumerate(ANCHORS_M[:3])]
    rows = [{"from": "tag", "to": f"n{k}", "range": it} for k, it in enumerate((5, 14, 30))]
    result = solve(rows, nodes)
    assert "tag" in result.warnings[-1]
    tag = result.nodes[-1]
    assert tag.status != "located" or np.trace(tag.covariance) > 3**2
    monkeypatch.setattr(solver, "solve_centrally", lambda plan, _: blank_estimates(plan.nodes))
    (warning,) = solve(rows, nodes).warnings
    assert warning.startswith("nodes whose ranges contradict each other: tag (by 1")


def test_rows_that_the_fit_left_out_are_counted():
    rows, nodes = recording(4, repeats=30)
    for row in rows[:700:100]:
        row["range"] += 25
    assert 7 <= solve(rows, nodes, sigma=0.05).set_aside["outlying ranges"] <= 8


def test_each_unlocated_node_has_its_reason():
    rows, nodes = recording(5)
    rows += [{"from": a, "to": b, "range": 3} for a, b in [("leaf", "n5"), "xy", "yz", "zx"]]
    result = solve(rows, [*nodes, {"id": "mute"}])
    reasons = {node.id: node.reason for node in result.nodes if node.reason}
    assert set(reasons) == {"leaf", "mute", "x", "y", "z"}
    assert "one range" in reasons["leaf"]
    assert "no measurements" in reasons["mute"]
    assert "island of 3" in reasons["x"]
    result = solve(rows, None)
    assert "positions need" in result.warnings[0]
    assert {node.reason for node in result.nodes} == {"there are no anchors"}


@pytest.mark.parametrize("kind", ["range", "one-way", "two-way"])
@pytest.mark.parametrize("know_noise", [True, False])
@pytest.mark.parametrize("scenario", ["small", pytest.param("grid50", marks=pytest.mark.slow)])
def test_clean_runs_raise_no_alarm(scenario, know_noise, kind):
    overrides = {"exchange.kind": kind, "prior.know_noise": know_noise}
    for seed in range(2):
        result = syncloc.run(
            scenario, algorithm="central", engine="simulation", seed=seed, overrides=overrides
        )
        assert (result.warnings, result.set_aside) == ([], {})
        assert abs(np.mean([link.residual_m for link in result.links])) < 0.5


def test_a_synchroniser_says_nothing_about_positions():
    result = syncloc.run("small", algorithm="coop-sync", engine="simulation")
    assert not result.warnings
    assert (
        {node.reason for node in result.nodes}
        == {link.residual_m for link in result.links}
        == {None}
    )

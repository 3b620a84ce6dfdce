"""On networks that fold, mislead or were surveyed badly, the default is right or says so."""

from dataclasses import replace

import numpy as np
import pytest

import syncloc
from benchmarks import families, layouts, robustness
from tests.helpers import by_id, distance, ranges_between, simulated, survey_of


@pytest.mark.slow
@pytest.mark.parametrize("family", layouts.FAMILIES)
def test_every_family_is_near_the_oracle_with_honest_ellipses(family):
    found = families.pooled(
        [families.trial("multimode", family, seed) for seed in range(1001, 1031)]
    )
    for name, (least, most) in families.limits(family).items():
        assert least <= found[name] <= most, name


@pytest.mark.parametrize("family", ["c-shape", pytest.param("corridor", marks=pytest.mark.slow)])
def test_where_no_agent_hears_three_anchors_a_local_map_places_them(family):
    site = layouts.FAMILIES[family](np.random.default_rng(1))
    result = syncloc.solve(site.ranges(), site.nodes(), rounds=40)
    found = families.judge(site, result)
    assert result.traffic.air_bytes_by_kind["control points"] > 0
    assert np.sum(found.error_m < 3) > 0.9 * found.agents  # it takes longer to turn into place


@pytest.mark.parametrize("heights", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_a_local_map_works_in_three_dimensions(heights):
    random = np.random.default_rng(0)
    corners_m = np.array([(0, 0, 0), (30, 0, 12), (30, 30, 0), (0, 30, 12)])
    site = layouts.measured(random, corners_m, random.uniform(0, (30, 30, 12), (50, 3)), 14.9, 0.05)
    places = {str(k): place for k, place in enumerate(site.true_m)}
    nodes = survey_of(places, "0123")
    nodes += [{"id": id_, "z": place[2]} for id_, place in list(places.items())[4:] if heights]
    result = syncloc.solve(site.ranges(), nodes, truth=survey_of(places, places), rounds=40)
    errors_m = [
        distance(it.position, it.true_position) for it in result.nodes if it.status == "located"
    ]
    assert len(errors_m) > 45 and max(errors_m) < 1


@pytest.mark.slow
def test_simulated_errors_stay_bounded_next_to_ambiguous_nodes():
    site = layouts.corridor(np.random.default_rng(204))
    nodes = syncloc.solve(site.ranges(), relative=True).nodes
    assert any(node.status == "ambiguous" for node in nodes)
    assert max(np.trace(it.covariance) for it in nodes if it.status == "located") < 50**2


def test_a_survey_error_widens_every_ellipse():
    site = layouts.survey(np.random.default_rng(1))
    widths_m = []
    for it in (site, replace(site, surveyed_m=site.true_m[:9], survey_sigma_m=0.0)):
        nodes = syncloc.solve(it.ranges(), it.nodes(), sigma=0.05, rounds=30).nodes
        widths_m.append(np.median([np.trace(node.covariance) for node in nodes[9:]]) ** 0.5)
    assert widths_m[0] > 0.2 / 3 > 1.5 * widths_m[1]


def test_repeats_do_not_average_out_a_stated_link_sigma():
    places = {"A": (0, 0), "B": (10, 0), "C": (10, 10), "D": (0, 10), "t": (5, 5)}
    rows = ranges_between(places, [("t", id_) for id_ in "ABCD"], 0.1, repeats=100)
    for link_sigma_m in (0.0, 0.3):
        tag = by_id(syncloc.solve(rows, survey_of(places, "ABCD"), link_sigma=link_sigma_m))["t"]
        # Four links at right angles
        assert np.trace(tag.covariance) == pytest.approx(link_sigma_m**2 + 0.1**2 / 100, rel=0.3)


def test_a_misplaced_anchor_is_named_and_does_no_harm():
    moved_m2, without_m2, named = robustness.moved_anchor(4)
    assert named and moved_m2 < 1.5**2 * without_m2


@pytest.mark.parametrize("rooms", [4, pytest.param(40, marks=pytest.mark.slow)])
def test_link_offsets_do_not_put_a_tag_above_the_ceiling(rooms):
    assert sum(map(robustness.is_fooled_by_ceiling, range(rooms))) <= rooms // 40


def test_circles_that_miss_each_other_locate_nobody():
    places = {"A": (0, 0), "B": (20, 5), "C": (0, 30)}
    rows = {"from": ["t"] * 3, "to": list("ABC"), "range": [30, 42, 5]}
    result = syncloc.solve(rows, survey_of(places, "ABC"))
    assert by_id(result)["t"].status != "located" and "contradict" in result.warnings[0]


def test_a_network_that_starts_late_does_just_the_same():
    ids = [node.id for node in simulated("small", rounds=1).nodes]
    early, late = (
        simulated(
            "small",
            {"exchange.kind": "range", "channel.sigma_m": 1e-3, "faults": [join]},
            rounds=400,
        )
        for join in ({"kind": "late-join", "nodes": ids, "at": at} for at in (5, 300))
    )
    assert late.rounds - early.rounds == pytest.approx(295, abs=2)
    assert late.score.position_rmse_m < 0.002


def test_a_stated_noise_that_is_too_low_is_still_found_out():
    sites = [layouts.grid(np.random.default_rng(seed)) for seed in (1, 2, 3, 4)]
    results = [syncloc.solve(site.ranges(), site.nodes(), sigma=0.03) for site in sites]
    squares = np.concatenate([it.square for it in map(families.judge, sites, results)])
    assert np.mean(squares < 5.991) > 0.85

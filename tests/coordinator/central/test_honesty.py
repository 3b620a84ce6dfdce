"""On networks that fold, mislead or were surveyed badly, `central` is right or says so."""

from dataclasses import replace

import numpy as np
import pytest

import syncloc
from benchmarks import families, layouts, robustness
from tests.helpers import by_id, distance, ranges_between, survey_of


def solve(site, **options):
    return syncloc.solve(site.ranges(), site.nodes(), algorithm="central", **options)


def figures(family, seeds):
    return families.pooled([families.trial("central", family, seed) for seed in seeds])


@pytest.mark.slow
def test_a_c_shape_is_not_folded():
    """Path lengths fold this one."""
    found = figures("c-shape", [1])
    assert found["confidently wrong"] == 0
    assert found["located"] > 0.95


@pytest.mark.slow
@pytest.mark.parametrize("family", layouts.FAMILIES)
def test_every_family_is_near_the_oracle_with_honest_ellipses(family):
    found = figures(family, range(10, 25))
    for name, (least, most) in families.limits(family).items():
        assert least <= found[name] <= most, name


def test_an_anchor_with_a_survey_error_is_refined_and_widens_the_agents_ellipses():
    site = layouts.survey(np.random.default_rng(1))
    loose, exact = (by_id(solve(it)) for it in (site, replace(site, survey_sigma_m=0.0)))
    refined_m = np.array([loose[str(k)].position for k in range(site.anchors)])
    true_m = site.true_m[: site.anchors]
    assert np.linalg.norm(refined_m - true_m) < 0.6 * np.linalg.norm(site.surveyed_m - true_m)
    # Ranges cannot see a shift of all nine anchors, whose variance is 0.2² / 9 on each axis.
    for node in loose.values():
        assert 0.2**2 / 9 < np.linalg.eigvalsh(node.covariance)[0] < 0.2**2
    assert exact["4"].position == pytest.approx(site.surveyed_m[4])


def test_repeats_do_not_average_out_a_stated_link_sigma():
    places = {"A": (0, 0), "B": (10, 0), "C": (10, 10), "D": (0, 10), "tag": (5, 5)}
    rows = ranges_between(places, [("tag", it) for it in "ABCD"], sigma_m=0.02, repeats=50)
    result = syncloc.solve(rows, survey_of(places, "ABCD"), algorithm="central", link_sigma=0.3)
    assert np.diag(by_id(result)["tag"].covariance) == pytest.approx([0.3**2 / 2] * 2, rel=0.1)


@pytest.mark.parametrize("rooms", [4, pytest.param(40, marks=pytest.mark.slow)])
def test_link_offsets_do_not_put_a_tag_above_the_ceiling(rooms):
    fooled = [robustness.is_fooled_by_ceiling(seed, "central") for seed in range(rooms)]
    assert sum(fooled) <= rooms // 40


@pytest.mark.parametrize("algorithm", ["central", "multimode"])
def test_three_anchors_with_link_offsets_locate_a_tag(algorithm):
    places = {"A": (0, 0), "B": (9, 0), "C": (9, 8), "tag": (3, 6)}
    rows = ranges_between(places, [("tag", it) for it in "ABC"], sigma_m=0.03, repeats=10)
    for row in rows:
        row["range"] += {"A": 0.1, "B": -0.12, "C": 0.08}[row["to"]]
    tag = by_id(syncloc.solve(rows, survey_of(places, "ABC"), algorithm=algorithm))["tag"]
    assert tag.status == "located"
    assert distance(tag.position, (3, 6)) < 0.25

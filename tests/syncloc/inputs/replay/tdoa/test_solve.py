"""`solve` on differences, blinks and overheard packets."""

import numpy as np
import pytest

import syncloc
from tests.tdoa_sites import KINDS, Site, recording

ALGORITHMS = ["multimode", "central"]


def by_id(result):
    return {node.id: node for node in result.nodes}


def misses_m(site, result):
    tags = [by_id(result)[it] for it in site.tags]
    assert {tag.status for tag in tags} == {"located"}
    return np.array([np.linalg.norm(tag.position - site.place[tag.id]) for tag in tags])


@pytest.mark.parametrize(
    ("kind", "algorithm"),
    [(it, "multimode") for it in KINDS] + [(it, "central") for it in ("ring", "calibrated")],
)
def test_every_kind_is_located(kind, algorithm):
    site, arguments = recording(kind, 1, tags=2)
    result = syncloc.solve(**arguments, algorithm=algorithm)
    assert misses_m(site, result).max() < (0.3 if kind in ("one epoch", "reference tag") else 0.1)
    assert not result.warnings
    assert (by_id(result)["t1"].clock is not None) == (kind == "listening")


@pytest.mark.parametrize("kind", ["drifting", "listening"])
def test_clocks_are_their_means_and_their_sigmas_hold_the_wander(kind):
    site, arguments = recording(kind, 2, tags=1)
    for node in syncloc.solve(**arguments).nodes[1:6]:
        true_s = site.lead_s(node.id, node.clock.at_ps / 1e12)
        assert abs(node.clock.offset_ps - true_s * 1e12) < 4 * node.clock.offset_sigma_ps < 2e5


def test_antenna_delay_is_found_where_anchors_hear_each_other_and_else_not_applied():
    site, arguments = recording("calibrated", 3, tags=1)
    found = by_id(syncloc.solve(**arguments))
    errors_m = np.array([found[it].antenna_delay_m - site.delay_m[it] for it in site.anchors])
    assert abs(errors_m.mean()) < 0.03 and abs(errors_m).max() < 0.15
    assert "use --calibrate" in syncloc.solve(**arguments | {"calibrate": False}).warnings[0]
    (warning,) = syncloc.solve(**recording("free", 3)[1] | {"calibrate": True}).warnings
    assert "no two anchors hear each other" in warning


@pytest.mark.parametrize("kind", ["base", "ring", "synchronised", "drifting"])
def test_gross_errors_are_set_aside(kind):
    site, arguments = recording(kind, 4, tags=1)
    spoilt = arguments["measurements"][10::17]
    for row, error_m in zip(spoilt, np.geomspace(3, 3000, len(spoilt)), strict=True):
        row["rx" if "rx" in row else "difference"] += round(error_m * (213 if "rx" in row else 1))
    result = syncloc.solve(**arguments)
    assert misses_m(site, result).max() < 0.12
    assert sum(result.set_aside.values()) >= 0.7 * len(spoilt)


def test_unmarked_receivers_share_a_clock_unless_their_stamps_refute_it():
    site = Site(5, free=False)
    result = syncloc.solve(site.packets([], site.tags), site.nodes(marked=False), tick="dw1000")
    assert misses_m(site, result).max() < 0.1 and "share one clock" in result.warnings[0]
    site = Site(5)
    with pytest.raises(syncloc.InputError, match="nothing ties the clocks of A1, A2"):
        syncloc.solve(site.packets([], site.tags), site.nodes(marked=False), tick="dw1000")


def test_missed_blinks_do_not_join_their_neighbours():
    site = Site(11, tags=1, free=False)
    rows = site.packets([], site.tags, loss=0.3)
    result = syncloc.solve(rows, site.nodes(), tick="dw1000")
    assert misses_m(site, result).max() < 0.1 and sum(result.set_aside.values()) < 5


def test_a_single_blink_far_from_the_middle_is_located():
    site = Site(6, tags=1)
    rows = site.packets(["A0"], site.tags)
    rows = [row for at, row in enumerate(rows) if row["tx"] or at < 11]
    assert misses_m(site, syncloc.solve(rows, site.nodes(), tick="dw1000")).max() < 0.3


@pytest.mark.parametrize("algorithm", ALGORITHMS)
def test_one_difference_locates_nothing(algorithm):
    site = Site(7, tags=1)
    rows = [row for row in site.differences("base") if row["b"] == "A1"]
    assert by_id(syncloc.solve(rows, site.nodes(), algorithm=algorithm))["t0"].status == "unlocated"


def test_differences_of_the_other_sign_are_suspected():
    site = Site(1, tags=1)
    rows = [row | {"difference": -row["difference"]} for row in site.differences("base")]
    warnings = " ".join(syncloc.solve(rows, site.nodes()).warnings)
    assert "check the sign" in warnings and "--calibrate" not in warnings


def test_anchors_that_hear_each_other_need_no_survey():
    site, arguments = recording("calibrated", 12, tags=1)
    truth = [{"id": id_, "x": x, "y": y} for id_, (x, y) in site.place.items()]
    result = syncloc.solve(**arguments | {"nodes": None, "truth": truth}, relative=True)
    assert result.score.position_rmse_m < 0.25 and not result.warnings


def test_pairs_with_no_receiver_in_common_are_named():
    site = Site(8, tags=1)
    rows = [row for row in site.differences("ring") if row["a"] not in ("A3", "A5")]
    result = syncloc.solve(rows, site.nodes())
    assert "no receiver in common" in result.warnings[0] and 20 in result.set_aside.values()
    assert misses_m(site, result).max() < 0.5


def test_an_algorithm_without_tdoa_says_so():
    with pytest.raises(syncloc.InputError, match="clbp does not take TDoA; choose from multimode"):
        syncloc.solve(**recording("base", 9)[1], algorithm="clbp")
    result = syncloc.solve(**recording("calibrated", 9)[1], algorithm="coop-sync")
    assert "does not take TDoA" in result.warnings[0] and by_id(result)["A3"].clock


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["ring", "drifting", "listening"])
def test_node_processes_agree_with_the_simulation(kind):
    arguments = recording(kind, 10, anchors=4, tags=1)[1]
    assert syncloc.solve(**arguments, engine="processes").nodes == syncloc.solve(**arguments).nodes


@pytest.mark.slow
@pytest.mark.parametrize("algorithm", ALGORITHMS)
def test_the_ellipses_are_honest(algorithm):
    cases = [recording(kind, seed)[1] for kind in KINDS for seed in range(1001, 1011)]
    scores = [syncloc.solve(**it, algorithm=algorithm).score for it in cases]
    assert np.mean([it.coverage_95 for it in scores]) > 0.9

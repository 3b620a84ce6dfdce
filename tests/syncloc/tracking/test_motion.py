"""`track` on ranges: motion, silence, mirror images, outliers and limits."""

import gc
import itertools
import math
import tracemalloc

import numpy as np
import pytest

import syncloc
from syncloc.inputs.recordings.checks import assumptions, failed_rangings, screening
from syncloc.tracking import batch
from syncloc.tracking.results import thinning
from tests.syncloc.tracking.world import World, rms, sigma_m


@pytest.mark.parametrize("noise_m", [0.1, pytest.param(2.0, marks=pytest.mark.slow)])
def test_noise_is_learnt_and_the_covariance_is_honest(noise_m):
    world = World(sigma_m=noise_m)
    result = syncloc.track(world.measure("ranges", 25), world.nodes)
    error_m = rms(world.errors_m(result, since=5))
    assert result.noise_m == pytest.approx(noise_m, rel=0.2)
    assert error_m < 0.8 * noise_m  # one round alone gives about 1.0
    assert 0.6 < error_m / rms([sigma_m(row) for row in result.rows[50:]]) < 1.5
    assert np.diff([row.time for row in result.rows]).max() < 0.1001
    assert not result.warnings


@pytest.mark.slow
def test_a_fast_turning_tag_is_followed():
    world = World(agents={"tag": lambda t: (10 + 6 * math.cos(t), 10 + 6 * math.sin(t))})
    result = syncloc.track(world.measure("ranges", 15), world.nodes)
    assert rms(world.errors_m(result, since=8)) < 0.15


def test_a_prefix_of_the_input_gives_a_prefix_of_the_rows(world):
    rows = world.measure(3, 4)
    whole = syncloc.track(rows, world.nodes).rows
    part = syncloc.track(rows[:100], world.nodes).rows
    assert len(part) > 100
    assert part == whole[: len(part)]


@pytest.mark.parametrize("heard_in_silence", ["", pytest.param("A", marks=pytest.mark.slow)])
def test_uncertainty_covers_a_silence_and_the_track_recovers(world, heard_in_silence):
    rows = world.measure(
        "ranges", 40, heard=lambda t, _, to: not 5 < t < 35 or to == heard_in_silence
    )
    result = syncloc.track(rows, world.nodes)
    ratios = world.errors_m(result, since=0) / [sigma_m(row) for row in result.rows]
    assert ratios.max() < 4
    assert world.errors_m(result, since=36).max() < 0.25
    assert result.rows[-1].status == "located"
    if heard_in_silence:
        assert all(row.status != "located" for row in result.rows if 20 < row.time < 35)


def test_a_silent_tag_is_lost_while_others_go_on():
    world = World(agents={"tag": lambda t: (5, 5), "other": lambda t: (9, 3)})
    rows = world.measure("ranges", 9, heard=lambda t, first, _: first == "other" or t < 2)
    result = syncloc.track(rows, world.nodes)
    assert [row.status for row in result.rows if row.id == "tag"][-2:] == ["located", "lost"]


def test_anchors_that_start_one_by_one(world):
    rows = world.measure("ranges", 12, heard=lambda t, _, to: t >= 3 * "ABCD".index(to))
    result = syncloc.track(rows, world.nodes)
    states = [{r.status for r in result.rows if a < r.time < a + 1.5} for a in (1.4, 4.4, 7.4)]
    assert states == [{"unlocated"}, {"ambiguous"}, {"located"}]
    for row in result.rows:
        true_m = world.place("tag", row.time)
        error_m = min(math.dist(it, true_m) for it in [row.position, *row.alternatives])
        assert error_m < 4 * sigma_m(row)
    assert world.errors_m(result, since=7.5).max() < 0.25


def test_a_tag_below_level_anchors_has_both_heights():
    anchors = {"A": (0, 0, 2), "B": (6, 0, 2), "C": (6, 6, 2), "D": (0, 6, 2)}
    world = World(anchors, {"tag": lambda t: (2 + t / 4, 3, 0.5)}, sigma_m=0.03)
    rows = world.measure("ranges", 6)
    for row in syncloc.track(rows, world.nodes).rows[15:]:
        assert row.status == "ambiguous"
        assert [row.position[2], row.alternatives[0][2]] == pytest.approx([0.5, 3.5], abs=0.25)
    known = syncloc.track(rows, [*world.nodes, {"id": "tag", "z": 0.5}])
    assert {(row.status, row.position[2]) for row in known.rows[5:]} == {("located", 0.5)}
    assert world.errors_m(known).max() < 0.15


def test_crossing_the_line_of_the_anchors_makes_a_tag_ambiguous():
    anchors = {"A": (0, 0), "B": (10, 0), "C": (20, 0), "D": (10, 20)}
    world = World(anchors, {"tag": lambda t: (7, abs(6 - t))})
    rows = world.measure("ranges", 12, heard=lambda t, _, to: to != "D" or t < 1)
    result = syncloc.track(rows, world.nodes)
    last = result.rows[-1]
    assert (result.rows[20].status, last.status) == ("located", "ambiguous")
    assert sorted([last.position[1], last.alternatives[0][1]]) == pytest.approx([-6, 6], abs=0.4)


def test_an_area_chooses_between_mirror_images():
    world = World({"A": (0, 0), "B": (20, 0)})
    result = syncloc.track(world.measure("ranges", 3), world.nodes, area=[0, 0, 20, 20])
    assert result.rows[-1].status == "located"
    assert world.errors_m(result).max() < 0.3


def test_a_tag_that_jumps_is_found_again():
    world = World(agents={"tag": lambda t: (4, 4) if t < 5 else (15, 12)})
    result = syncloc.track(world.measure("ranges", 9), world.nodes)
    assert world.errors_m(result, since=6.5).max() < 0.25


@pytest.mark.parametrize(
    "long_m", [4, *(pytest.param(it, marks=pytest.mark.slow) for it in (0.5, 25))]
)
def test_long_ranges_at_most_double_the_error(world, long_m):
    rows = world.measure("ranges", 12)
    clean_m = rms(world.errors_m(syncloc.track(rows, world.nodes)))
    for at in world.rng.choice(len(rows), len(rows) // 10, replace=False):
        rows[at]["range"] += long_m
    assert rms(world.errors_m(syncloc.track(rows, world.nodes))) < 2 * clean_m


def test_wild_ranges_and_times_are_set_aside(world):
    rows = world.measure("ranges", 6)
    for at, range_m in {1: 9e4, 100: -4500, 110: 338e3, 120: -300, 130: 5e3}.items():
        rows[at]["range"] = range_m
    rows[150]["time"] = "0.5"
    result = syncloc.track(rows, world.nodes)
    expected = {"with an impossible range": 2, "outlying ranges": 3, "out of time order": 1}
    assert result.set_aside == expected
    assert world.errors_m(result).max() < 0.2


def test_tracking_goes_on_after_the_time_is_set_back(world):
    rows = world.measure("ranges", 8)
    for row in rows[:160]:
        row["time"] = f"{float(row['time']) + 3600:.6f}"
    result = syncloc.track(rows, world.nodes)
    assert world.errors_m(result, since=6, until=8).max() < 0.25
    assert "time ran backward" in result.warnings[0]


def test_cooperation_locates_a_node_that_hears_one_anchor():
    paths = {"p": lambda t: (3 + t / 2, 14), "q": lambda t: (16, 4 + t / 2)}
    world = World(agents=paths | {"tag": lambda t: (6 + t / 3, 6)})
    alone = [*itertools.product("pq", "ABCD"), ("tag", "A")]
    result = syncloc.track(world.measure("ranges", 3, alone), world.nodes)
    assert result.nodes[-1].status == "unlocated"
    result = syncloc.track(
        world.measure("ranges", 8, [*alone, ("tag", "p"), ("q", "tag")]), world.nodes
    )
    assert result.nodes[-1].status == "located"
    assert rms(world.errors_m(result)) < 0.12


@pytest.mark.parametrize("delay_m", [0.7, 154.7])
def test_calibration_finds_a_common_delay(world, delay_m):
    world.delay_m = delay_m
    result = syncloc.track(world.measure("ranges", 8), world.nodes, calibrate=True)
    assert 2 * result.rows[-1].antenna_delay_m == pytest.approx(delay_m, abs=0.15)
    assert rms(world.errors_m(result)) < 0.12


def test_a_blocked_link_is_named():
    world = World({"A": (0, 0), "B": (20, 0), "C": (20, 20), "D": (0, 20), "E": (9, -5)})
    rows = world.measure("ranges", 10)
    for row in rows:
        row["range"] += 1.5 * (row["to"] == "C")
    result = syncloc.track(rows, world.nodes)
    assert [link.second for link in result.links if link.poor] == ["C"]
    assert "tag–C" in result.warnings[0]
    assert rms(world.errors_m(result)) < 0.15


def test_nodes_beyond_the_limit_are_counted(world, monkeypatch):
    monkeypatch.setattr(batch, "MAX_TRACKED_NODES", 4)
    result = syncloc.track(world.measure("ranges", 1), world.nodes)
    assert result.set_aside == {"beyond the limit on nodes or links": 10}


@pytest.mark.slow
def test_an_endless_iterator_takes_bounded_memory(world, monkeypatch):
    monkeypatch.setattr(thinning, "MAX_POINTS", 20)
    monkeypatch.setattr(screening, "REMEMBERED_ROWS", 20)
    monkeypatch.setattr(failed_rangings, "REMEMBERED_ROWS", 20)
    monkeypatch.setattr(assumptions, "SAMPLE_ROWS", 48)
    used = []

    def endless():
        for step in itertools.count():
            for id_ in "ABC":
                range_m = world.flight_m("tag", id_, step / 10)
                yield {"time": step / 10, "from": "tag", "to": id_, "range": range_m}

    def on_row(row):
        if round(row.time * 10) in (100, 250):
            gc.collect()
            used.append(tracemalloc.get_traced_memory()[0])
        if len(used) == 2:
            raise KeyboardInterrupt

    tracemalloc.start()
    try:
        result = syncloc.track(endless(), world.nodes, on_row=on_row)
    finally:
        tracemalloc.stop()
    assert (result.partial, result.rows) == (True, [])
    assert used[1] - used[0] < 40_000  # keeping the 150 rows would take 120 kB


def test_a_misspelt_first_row_does_not_take_an_anchors_place(world):
    rows = world.measure("ranges", 1)
    result = syncloc.track([rows[0] | {"to": rows[0]["to"].lower()}, *rows], world.nodes)
    assert {node.id for node in result.nodes if node.role == "agent"} == {"a", "tag"}
    assert any("different nodes: a, A" in warning for warning in result.warnings)


@pytest.mark.parametrize("anchor_from_s", [0, 1])
def test_an_agent_is_not_taken_for_the_anchor_of_its_name(anchor_from_s):
    world = World(agents={"a": lambda t: (3.5, 2)})
    rows = world.measure("ranges", 3, heard=lambda t, _, to: to != "A" or t >= anchor_from_s)
    result = syncloc.track(rows, world.nodes)
    assert world.errors_m(result, "a").max() < 0.15
    assert not any("read A as" in warning for warning in result.warnings)

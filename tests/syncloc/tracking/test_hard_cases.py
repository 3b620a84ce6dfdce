"""`track` on the faults and layouts that real recordings have shown."""

import math
from decimal import Decimal

import numpy as np
import pytest

import syncloc
from tests.syncloc.tracking.world import World, rms


def test_a_link_that_repeats_its_last_range_is_set_aside(world):
    rows = world.measure("ranges", 9)
    stuck = [row for row in rows if row["to"] == "B" and 4 <= float(row["time"]) < 7]
    for row in stuck:
        row["range"] = stuck[0]["range"]
    result = syncloc.track(rows, world.nodes)
    assert 20 < result.set_aside["frozen ranges"] < 30
    assert world.errors_m(result).max() < 0.2


def test_a_still_tag_with_coarse_ranges_is_not_frozen():
    world = World(agents={"tag": lambda t: (7, 5)}, sigma_m=0.002)
    rows = [row | {"range": round(row["range"], 1)} for row in world.measure("ranges", 4)]
    result = syncloc.track(rows, world.nodes)
    assert (result.set_aside, result.rows[-1].status) == ({}, "located")


def test_anchors_a_metre_apart_locate_a_tag():
    anchors = {"A": (0, 0), "B": (1, 0), "C": (0.5, 0.9)}
    world = World(anchors, {"tag": lambda t: (4 * math.cos(t / 8), 4 * math.sin(t / 8))}, 0.03)
    result = syncloc.track(world.measure("ranges", 10), world.nodes)
    assert np.mean([row.status == "located" for row in result.rows]) > 0.9
    assert rms(world.errors_m(result)) < 0.4


def test_ntp_exchanges_with_milliseconds_of_jitter_give_offset_and_skew():
    random, epoch, rows = np.random.default_rng(1), Decimal(3_990_000_000), []
    for start_s in range(0, 320, 8):
        up_s, down_s = 0.01 + random.exponential(0.002, 2)
        served_s = start_s + up_s
        back_s = served_s + 1e-4 + down_s
        times_s = [start_s + 0.25 + 20e-6 * start_s, served_s, served_s + 1e-4]
        times_s.append(back_s + 0.25 + 20e-6 * back_s)
        stamps = {f"t{n}": epoch + Decimal(f"{it:.9f}") for n, it in enumerate(times_s, 1)}
        rows.append({"from": "client", "to": "server", **stamps})
    result = syncloc.track(rows, [{"id": "server", "x": 0, "y": 0, "master": True}])
    clock = result.nodes[-1].clock
    error_s = clock.offset_ps / 1e12 - 0.25 - 20e-6 * (clock.at_ps / 1e12 - float(epoch))
    assert abs(error_s) < min(1.5e-3, 4e-12 * clock.offset_sigma_ps)
    assert clock.skew_ppm == pytest.approx(20, abs=15)
    assert sum(result.set_aside.values()) <= 2


@pytest.mark.parametrize("scale", [1, 1.07])
def test_calibration_finds_a_scale_error_only_where_there_is_one(world, scale):
    rows = [row | {"range": scale * row["range"]} for row in world.measure("ranges", 12)]
    result = syncloc.track(rows, world.nodes, calibrate=True)
    assert result.range_scale == (1 if scale == 1 else pytest.approx(scale, abs=0.015))
    assert rms(world.errors_m(result, since=8)) < 0.15


def test_a_tag_level_with_its_anchors_keeps_its_track():
    anchors = {"A": (0, 0, 2), "B": (7, 0, 2.1), "C": (7, 7, 2), "D": (0, 7, 1.9)}
    path = lambda t: (3.5 + 2 * math.cos(t / 3), 3.5 + 2 * math.sin(t / 3), 2)  # noqa: E731
    world = World(anchors, {"tag": path}, sigma_m=0.1)
    rows = world.measure(
        "ranges", 60, heard=lambda t, _, to: round(t * 10) % 8 == 2 * "ABCD".index(to)
    )
    result = syncloc.track(rows, world.nodes)
    late = [row for row in result.rows if row.time > 5]
    assert all(row.status != "unlocated" for row in late)
    assert rms([math.dist(row.position[:2], path(row.time)[:2]) for row in late]) < 0.35

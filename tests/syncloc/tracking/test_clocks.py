"""`track` on stamps: drifting clocks, their steps, and counters that wrap."""

import itertools

import numpy as np
import pytest

import syncloc
from tests.syncloc.tracking.world import World

TICKS_PER_S = 499_200_000 * 128
MESH = list(itertools.combinations(["A", "B", "C", "D", "tag"], 2))
STAMPS = [f"t{n}" for n in range(1, 7)]


@pytest.mark.parametrize(
    ("packets", "pairs"), [(3, None), (2, None), (1, [*MESH, *(pair[::-1] for pair in MESH)])]
)
def test_two_way_stamps_give_the_path_and_drifting_clocks(world, packets, pairs):
    result = syncloc.track(world.measure(packets, 8, pairs), world.nodes)
    assert world.errors_m(result).max() < 0.25
    for id_ in ("B", "tag"):
        assert world.clock_errors_s(result, id_).max() < 1e-9
    assert result.stamp_miss_s < 0.5e-9
    assert not result.warnings


@pytest.mark.parametrize("upward", [True, False])
def test_one_way_packets_with_synchronised_anchors(upward):
    anchors = {"A": (0, 0), "B": (20, 0), "C": (20, 20), "D": (0, 20), "E": (10, -3)}
    world = World(anchors, masters="ABCDE")
    pairs = [("tag", id_)[:: 1 if upward else -1] for id_ in anchors]
    result = syncloc.track(world.measure(1, 8, pairs), world.nodes)
    assert world.errors_m(result).max() < 0.25
    assert world.clock_errors_s(result, "tag").max() < 1e-9


def test_anchors_that_hear_a_beacon_locate_a_blinking_tag(world):
    pairs = [*(("A", id_) for id_ in "BCD"), *(("tag", id_) for id_ in "ABCD")]
    rows = world.measure(1, 8, pairs)
    result = syncloc.track(rows, world.nodes)
    assert world.errors_m(result, since=3).max() < 0.35
    unsynchronised = syncloc.track([row for row in rows if row["from"] == "tag"][:80], world.nodes)
    assert unsynchronised.nodes[-1].status == "unlocated"


def test_priors_of_a_synchronised_tag_let_three_anchors_do():
    world = World({"A": (0, 0), "B": (20, 0), "C": (10, 20)}, masters="ABC")
    world.clocks["tag"] = None
    result = syncloc.track(world.measure(1, 4), world.nodes, offset_sigma=1e-10, skew_sigma=0)
    assert world.errors_m(result).max() < 0.2
    assert result.rows[-1].clock.skew_ppm == 0


@pytest.mark.parametrize(
    ("stepper", "step_s", "timed"),
    [("B", 60, True), ("tag", 60, False), ("tag", None, True), ("B", None, False), ("A", 60, True)],
)
def test_a_stepped_or_rebooted_clock_relocks_alone(world, stepper, step_s, timed):
    world.steps[stepper] = 4.05, step_s or -world.offset_s(stepper, 4) - 4
    rows = world.measure(3, 7)
    if not timed:
        rows = [{key: it for key, it in row.items() if key != "time"} for row in rows]
    result = syncloc.track(rows, world.nodes)
    start_ps = result.rows[0].time_ps - 22_500_000_000
    for row in result.rows:
        object.__setattr__(row, "time_ps", row.time_ps - start_ps)
    for id_ in ("A", "B", "C", "tag"):
        since = 5 if id_ == stepper else 2
        assert world.clock_errors_s(result, id_, since).max() < 2e-9 * (1 + 2 * (id_ != stepper))
    assert world.errors_m(result).max() < 0.25
    assert result.warnings == [f"clocks stepped or restarted, and were locked again: {stepper}"]


def test_a_one_way_tag_relocks_after_a_step():
    world = World(masters="ABCD")
    world.steps["tag"] = 4.05, 60
    result = syncloc.track(world.measure(1, 8), world.nodes)
    assert world.clock_errors_s(result, "tag", since=5.5).max() < 1.5e-9
    assert world.errors_m(result).max() < 0.35
    assert {row.clock.offset_ps for row in result.rows[10:] if row.role == "anchor"} == {0}


@pytest.mark.slow
def test_clock_uncertainty_covers_a_silence(world):
    result = syncloc.track(world.measure(3, 38, heard=lambda t, *_: not 5 < t < 35), world.nodes)
    sigmas_ps = [
        row.clock.offset_sigma_ps for row in result.rows if row.id == "B" and row.time > 35
    ]
    assert (world.clock_errors_s(result, "B", since=35) < 5e-12 * np.array(sigmas_ps)).all()
    assert world.errors_m(result, since=36).max() < 0.25


def test_a_packet_that_arrives_twice_changes_nothing(world):
    rows = world.measure(3, 2)
    twice = syncloc.track([*rows[:30], rows[27], *rows[30:]], world.nodes)
    assert twice.rows == syncloc.track(rows, world.nodes).rows
    assert twice.set_aside == {"duplicate": 1}


@pytest.mark.parametrize("bits", [pytest.param(40, marks=pytest.mark.slow), 32])
def test_wraps_change_no_range_and_no_skew(world, bits):
    rows = world.measure(3, 19 if bits == 40 else 3)

    def last_rows(wrap):
        ticks = [row | {t: int(row[t] * TICKS_PER_S) % 2**wrap for t in STAMPS} for row in rows]
        return syncloc.track(ticks, world.nodes, tick="dw1000", wrap=wrap).rows[-5:]

    for wrapped, plain in zip(last_rows(bits), last_rows(60), strict=True):
        assert wrapped.position == pytest.approx(plain.position, abs=2e-3)
        assert wrapped.clock.skew_ppm == pytest.approx(plain.clock.skew_ppm, abs=1e-4)


def test_sound():
    world = World(agents={"tag": lambda t: (6, 9)}, speed=343.0)
    result = syncloc.track(world.measure(3, 6, gap=0.1), world.nodes, speed=343)
    assert world.errors_m(result).max() < 0.2
    assert world.clock_errors_s(result, "tag").max() < 3e-4


@pytest.mark.slow
def test_without_anchors_clocks_are_relative_and_coarse_stamps_are_learnt():
    world = World(sigma_m=6000)  # 20 µs, as software stamps have
    result = syncloc.track(world.measure(3, 15, [("A", "B"), ("A", "tag"), ("B", "tag")]))
    assert world.clock_errors_s(result, "tag", since=10).max() < 15e-6
    assert "positions need anchors" in result.warnings[0]
    assert {node.reason for node in result.nodes} == {"no anchors"}

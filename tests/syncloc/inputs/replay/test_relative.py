"""`solve --relative`: maps from ranges alone."""

import csv
import json
from itertools import combinations

import numpy as np
import pytest
from scipy.spatial.distance import pdist
from typer.testing import CliRunner

import syncloc
from syncloc.cli import app
from syncloc.inputs.recordings.options import Options
from syncloc.inputs.replay.network import build_replay
from syncloc.inputs.tables.csv_text import write_rows
from tests.helpers import by_id, distance, ranges_between, survey_of

ROOM = {"a": (3, 1), "b": (17, 4), "c": (8, 14), "d": (16, 13), "=e": (1, 9), "f": (10, 6)}
HALL = {id_: (*ROOM[id_], z) for id_, z in zip(ROOM, (0, 1, 2, 9, 8, 5), strict=True)}
HALL |= {"g": (5, 5, 11), "h": (14, 9, 0)}


def solve(places, nodes=None, rows=None, **options):
    options = {"algorithm": "central", "truth": survey_of(places, places), **options}
    rows = rows or ranges_between(places, sigma_m=0.01)
    return syncloc.solve(rows, nodes, relative=True, sigma=0.01, **options)


def heights(ids):
    return [{"id": id_, "x": None, "y": None, "z": HALL[id_][2]} for id_ in ids]


def assert_congruent(result, places, within_m=0.1):
    nodes = [by_id(result)[id_] for id_ in places]
    assert {node.status for node in nodes} == {"located"}
    apart_m = pdist([node.position for node in nodes])
    np.testing.assert_allclose(apart_m, pdist(list(places.values())), atol=within_m)


def gauge_of(rows, nodes=None, **options):
    network = build_replay(rows, nodes, None, Options(relative=True, **options))
    numbers, plan = network.gauge.nodes, network.plan
    place_m = plan.nodes.position_m[numbers] + network.origin_m
    return [network.ids[k] for k in numbers], place_m, plan.nodes.sigma_m[numbers]


@pytest.mark.parametrize(("algorithm", "mirror"), [("central", 1), ("multimode", -1), ("clbp", 1)])
def test_a_map_needs_no_anchors(algorithm, mirror):
    places = {id_: (500 + mirror * x, y - 70) for id_, (x, y) in ROOM.items()}
    result = solve(places, algorithm=algorithm)
    nodes, frame = by_id(result), result.frame
    assert (frame.origin, frame.x_axis, frame.y_side, frame.z_side) == ("a", "b", "c", None)
    assert nodes["a"].position == pytest.approx([0, 0], abs=1e-4)
    assert nodes["b"].position == pytest.approx([14.32, 0], abs=0.05) and nodes["c"].position[1] > 9
    assert {node.role for node in result.nodes} == {"agent"} and result.history[-1].located == 6
    assert_congruent(result, places)
    errors_m = [distance(node.position, node.true_position) for node in result.nodes]
    assert result.score.position_rmse_m == pytest.approx(np.sqrt(np.mean(np.square(errors_m))))
    assert result.score.position_rmse_m < 0.03 and not result.warnings


def test_alignment_does_not_forgive_a_wrong_scale():
    larger = {id_: (1.1 * x, 1.1 * y) for id_, (x, y) in ROOM.items()}
    score = solve(ROOM, truth=survey_of(larger, larger)).score
    spread_m = np.sqrt(np.var(list(ROOM.values()), axis=0).sum())
    assert score.position_rmse_m == pytest.approx(0.1 * spread_m, abs=0.01)
    assert score.coverage_95 == 0


@pytest.mark.parametrize("anchors", [["d"], ["d", "=e"]])
def test_one_or_two_anchors_fix_what_they_can(anchors):
    result = solve(ROOM, survey_of(ROOM, anchors))
    assert [result.frame.origin, result.frame.x_axis][: len(anchors)] == anchors
    for node in result.nodes:
        assert (node.role == "anchor") == (node.id in anchors)
        assert node.id not in anchors or node.position == pytest.approx(ROOM[node.id], abs=1e-4)
    assert_congruent(result, ROOM)


def test_anchors_on_a_line_leave_a_side_and_three_others_leave_nothing():
    places = ROOM | {"m": (10, 2.5)}
    result = solve(places, survey_of(places, "amb"))
    assert (result.frame.origin, result.frame.x_axis) == ("a", "b")
    assert_congruent(result, places)
    result = solve(ROOM, survey_of(ROOM, "abc"))
    assert result.frame is None and "--relative is not needed" in result.warnings[0]
    assert by_id(result)["d"].position == pytest.approx(ROOM["d"], abs=0.05)


@pytest.mark.parametrize(
    ("nodes", "tilts"),
    [
        (heights(HALL), False),
        (survey_of(HALL, "d") + heights(["a", "b", "c", "=e", "f", "g"]), False),
        (heights("c"), True),
        (heights("cd"), True),
        (survey_of(HALL, "cd"), True),
    ],
    ids=["all heights", "most heights", "one height", "two heights", "two anchors"],
)
def test_maps_in_three_dimensions(nodes, tilts):
    result = solve(HALL, nodes)
    assert (result.frame.z_side is not None) == tilts
    for row in nodes:
        assert by_id(result)[row["id"]].position[2] == pytest.approx(row["z"], abs=1e-4)
    assert_congruent(result, HALL, 0.15)
    assert result.score.position_rmse_m < 0.08


def test_a_level_frame_is_made_of_nodes_of_known_height():
    ids, place_m, sigma_m = gauge_of(ranges_between(HALL), heights("dgh"))
    assert ids == ["d", "g", "h"] and not sigma_m[:, 2].any()
    np.testing.assert_allclose(pdist(place_m), pdist([HALL[id_] for id_ in ids]), 1e-5)


def test_the_estimators_are_told_only_what_fixes_the_frame_exactly():
    _, place_m, sigma_m = gauge_of(ranges_between(ROOM))
    rough_m = distance(ROOM["a"], ROOM["b"]) / 10
    np.testing.assert_allclose(sigma_m, [[0, 0], [rough_m, 0], [rough_m, rough_m]], 1e-5)
    np.testing.assert_allclose(pdist(place_m), pdist([ROOM[id_] for id_ in "abc"]), 1e-5)
    assert np.sum(gauge_of(ranges_between(HALL), heights("c"))[2] == 0) == 6


@pytest.mark.parametrize("blocked", ["ab", "ac", "bc"])
@pytest.mark.parametrize("excess_m", [1, 30])
def test_a_blocked_link_is_kept_out_of_the_frame(blocked, excess_m):
    rows = ranges_between(ROOM | {"g": (5, 5), "h": (14, 9)}, sigma_m=0.03)
    next(row for row in rows if row["from"] + row["to"] == blocked)["range"] += excess_m
    assert not set(blocked) <= set(gauge_of(rows)[0])


def test_early_nodes_are_preferred_unless_their_triangle_is_flat():
    listed = [{"id": id_, "x": None, "y": None} for id_ in ("d", "=e", "b")]
    assert gauge_of(ranges_between(ROOM), listed)[0] == ["d", "=e", "b"]
    assert gauge_of(ranges_between({"m": (10, 2.6)} | ROOM))[0][:3] != ["m", "a", "b"]


def test_nodes_on_a_line_get_a_warning():
    line = {str(k): (3 * k, 0) for k in range(5)}
    assert "the nodes lie on one line" in solve(line).warnings[0]


def test_a_long_narrow_map_says_that_it_may_bend():
    places = {f"n{k}": (5 * k, 4 * (k % 2)) for k in range(14)}
    rows = [row for row in ranges_between(places, sigma_m=0.1) if row["range"] < 18]
    result = syncloc.solve(rows, relative=True, algorithm="central")
    assert any("hold this map loosely" in warning for warning in result.warnings)


def test_a_common_delay_of_150_m_is_taken_off():
    rows = [row | {"range": row["range"] + 150} for row in ranges_between(ROOM, sigma_m=0.01)]
    ids, place_m, _ = gauge_of(rows, calibrate=True)
    np.testing.assert_allclose(pdist(place_m), pdist([ROOM[id_] for id_ in ids]), atol=0.15)
    assert solve(ROOM, rows=rows, calibrate=True).score.position_rmse_m < 0.1


def test_anchors_without_a_common_neighbour_get_a_side_from_path_lengths():
    places = {f"{x}/{y}": (5 * x + y % 2, 5 * y + x % 2) for x in range(8) for y in range(4)}
    pairs = [pair for pair in combinations(places, 2) if distance(*map(places.get, pair)) < 13]
    rows, nodes = ranges_between(places, pairs, 0.01), survey_of(places, ["0/0", "7/0"])
    ids, place_m, sigma_m = gauge_of(rows, nodes)
    assert distance(place_m[2], places[ids[2]]) < sigma_m[2, 0] < place_m[2, 1]
    assert "path lengths" in build_replay(rows, nodes, None, Options(relative=True)).warnings[0]


def test_an_island_is_unlocated_and_the_stored_map_serves_track(tmp_path):
    island = {"p": (90, 0), "q": (95, 0), "r": (90, 7)}
    rows = ranges_between(island) + ranges_between(ROOM, sigma_m=0.01)
    result = solve(ROOM | island, rows=rows, out=tmp_path / "run")
    assert_congruent(result, ROOM)
    assert distance(by_id(result)["d"].position, by_id(result)["d"].true_position) < 0.05
    for node in map(by_id(result).get, island):
        assert node.status == "unlocated" and "island of 3 nodes, with no range" in node.reason
    assert syncloc.open_run(tmp_path / "run").frame == result.frame
    page = (tmp_path / "run/report.html").read_text()
    assert "origin a; baseline to b; c on its left" in page and "rigid alignment" in page
    stored = list(csv.DictReader((tmp_path / "run/nodes.csv").read_text().splitlines()))
    assert [row["x"] for row in stored[:3]] == [""] * 3 and stored[7]["id"] == "'=e"
    assert 0 < float(stored[7]["sigma"]) < 0.5
    visit = ranges_between(ROOM | {"tag": (6, 8)}, [("tag", id_) for id_ in ROOM])
    tracked = syncloc.track([row | {"time": 0} for row in visit], tmp_path / "run/nodes.csv")
    assert_congruent(tracked, ROOM | {"tag": (6, 8)})


@pytest.mark.slow
def test_the_command_shows_the_frame_and_both_engines_agree(tmp_path):
    places = {id_: ROOM[id_] for id_ in "abcd"}
    tables = {"ranges": ranges_between(places, sigma_m=0.01), "truth": survey_of(places, places)}
    for name, rows in tables.items():
        with (tmp_path / name).open("w") as file:
            write_rows(file, [list(rows[0]), *(row.values() for row in rows)])
    command = ["solve", str(tmp_path / "ranges"), "--relative", f"--truth={tmp_path / 'truth'}"]
    shown = CliRunner().invoke(app, command).stdout
    assert "origin a; baseline to b" in shown and "rigid alignment" in shown
    assert "in 95% ellipse" in shown
    ours, theirs = (
        json.loads(CliRunner().invoke(app, [*command, "--json", f"--engine={engine}"]).stdout)
        for engine in ("simulation", "processes")
    )
    assert ours["frame"] == theirs["frame"]
    assert ours["traffic"]["air_bytes"] == theirs["traffic"]["air_bytes"]
    for one, other in zip(ours["nodes"], theirs["nodes"], strict=True):
        assert one["position"] == pytest.approx(other["position"], abs=1e-3)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"area": [0, 0, 20, 20]}, "--area cannot go with --relative"),
        ({"algorithm": "coop-sync"}, "finds no positions"),
        ({"rows": ranges_between(ROOM, [("f", id_) for id_ in "abcd"])}, "needs 3 nodes that all"),
        ({"rows": [{"from": "a", "to": "b", "tx": 1, "rx": 2}]}, "packets in both directions"),
    ],
)
def test_what_cannot_make_a_map_is_refused(options, cause):
    with pytest.raises(syncloc.InputError, match=cause):
        solve(ROOM, **options)


def test_truth_that_cannot_be_aligned_is_not_scored():
    for result in (
        solve(ROOM, truth=survey_of(ROOM, "d")),
        solve(HALL, heights("a"), truth=survey_of(ROOM, ROOM)),
    ):
        assert result.score.position_rmse_m is None and "not scored" in result.warnings[0]


def test_real_robots_are_mapped_without_a_survey(field_data):
    ranges, truth = (field_data / "robots-still" / name for name in ("ranges.csv", "truth.csv"))
    result = syncloc.solve(ranges, relative=True, calibrate=True, truth=truth, algorithm="central")
    assert result.score.position_rmse_m <= 0.17

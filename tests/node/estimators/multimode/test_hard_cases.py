"""Inputs that break positioning software in the field, through `solve` with its defaults."""

import numpy as np
import pytest

import syncloc
from tests.helpers import by_id, distance, ranges_between, survey_of

CORNERS = {"A": (0, 0), "B": (12, 0), "C": (12, 9), "D": (0, 9)}


def room(seed, agents=10):
    places = np.random.default_rng(seed).uniform((1, 1), (11, 8), (agents, 2))
    return CORNERS | {f"t{k}": tuple(place) for k, place in enumerate(places)}


def rmse_m(result, places):
    agents = [node for node in result.nodes if node.role == "agent"]
    return np.sqrt(np.mean([distance(node.position, places[node.id]) ** 2 for node in agents]))


def both_places(node):
    assert node.status == "ambiguous"
    return np.array(sorted([node.position, *node.alternatives], key=lambda place: place[-1]))


@pytest.mark.parametrize("sigma", [None, 0.02])
def test_a_tag_below_a_plane_of_anchors_may_be_above_it(sigma):
    places = {id_: (*place, 2) for id_, place in CORNERS.items()} | {"t": (4, 3, 0.5)}
    rows = ranges_between(places, [("t", id_) for id_ in CORNERS], 0.02, repeats=5)
    tag = by_id(syncloc.solve(rows, survey_of(places, CORNERS), sigma=sigma))["t"]
    assert both_places(tag) == pytest.approx(np.array([[4, 3, 0.5], [4, 3, 3.5]]), abs=0.15)


@pytest.mark.parametrize("anchors", ["AB", "ABCD"])
def test_anchors_on_a_line_leave_both_mirror_images(anchors):
    places = {"A": (0, 0), "B": (10, 0), "C": (4, 0), "D": (15, 0), "t": (6, 5), "u": (9, 3)}
    pairs = [(tag, id_) for tag in "tu" for id_ in anchors] + [("t", "u")]
    nodes = by_id(syncloc.solve(ranges_between(places, pairs, 0.02), survey_of(places, anchors)))
    assert both_places(nodes["t"]) == pytest.approx(np.array([[6, -5], [6, 5]]), abs=0.15)
    assert both_places(nodes["u"]) == pytest.approx(np.array([[9, -3], [9, 3]]), abs=0.15)


def test_an_area_settles_the_mirror():
    places = {"A": (0, 0), "B": (10, 0), "t": (6, -5)}
    rows = ranges_between(places, [("t", "A"), ("t", "B")])
    tag = by_id(syncloc.solve(rows, survey_of(places, "AB"), area=(0, -10, 10, 0)))["t"]
    assert (tag.status, tag.position) == ("located", pytest.approx([6, -5], abs=0.05))


def test_one_range_and_an_island_are_unlocated_and_harm_nobody():
    places = room(1)
    rows = ranges_between(places, sigma_m=0.05)
    clean = by_id(syncloc.solve(rows, survey_of(places, CORNERS)))
    strays = {"leaf": (20, 20), "x": (50, 50), "y": (55, 50), "z": (50, 56)}
    rows += ranges_between(places | strays, [("leaf", "t0"), ("x", "y"), ("y", "z"), ("x", "z")])
    nodes = by_id(syncloc.solve(rows, survey_of(places, CORNERS)))
    assert {nodes[id_].status for id_ in strays} == {"unlocated"}
    assert "one range" in nodes["leaf"].reason and "no anchor" in nodes["x"].reason
    assert nodes["x"].position is None
    for id_ in places:
        assert nodes[id_].position == pytest.approx(clean[id_].position, abs=0.01)


def test_without_anchors_there_are_clocks_and_a_message():
    offsets_ns = {"a": 0, "b": 400, "c": -250}
    rows = [
        {
            "from": a,
            "to": b,
            "tx": f"{k}.{500 + offsets_ns[a]:09}",
            "rx": f"{k}.{530 + offsets_ns[b]:09}",
        }
        for k, (a, b) in enumerate(["ab", "ba", "bc", "cb"], 1)
    ]
    result = syncloc.solve(rows)
    assert {n.id: round(n.clock.offset_ps / 1000) for n in result.nodes} == offsets_ns
    assert any("no anchors" in warning for warning in result.warnings)


def test_wild_ranges_are_set_aside_and_touching_nodes_are_not():
    places = room(2) | {"twin": room(2)["t0"]}
    rows = [row for row in ranges_between(places, sigma_m=0.03) if row["range"] > 0.2]
    rows += [{"from": "t0", "to": "twin", "range": -0.05}]
    rows += [{"from": "t1", "to": "A", "range": wild} for wild in (-4500, 338_000)]
    result = syncloc.solve(rows, survey_of(places, CORNERS))
    assert sum(result.set_aside.values()) == 2
    assert rmse_m(result, places) < 0.05


@pytest.mark.parametrize("sigma", [pytest.param(None, marks=pytest.mark.slow), 0.1])
@pytest.mark.parametrize(
    "long_m", [0.5, *(pytest.param(it, marks=pytest.mark.slow) for it in (4, 25))]
)
def test_a_tenth_of_ranges_long_at_most_doubles_the_error(long_m, sigma):
    errors_m = []
    for seed in range(3):
        places = room(seed, 14)
        rows = ranges_between(places, sigma_m=0.1, seed=seed)
        long = np.random.default_rng(seed).random(len(rows)) < 0.1
        dirty = [
            row | {"range": row["range"] + long_m * is_long}
            for row, is_long in zip(rows, long, strict=True)
        ]
        survey = survey_of(places, CORNERS)
        errors_m.append(
            [rmse_m(syncloc.solve(it, survey, sigma=sigma), places) for it in (rows, dirty)]
        )
    clean_m, dirty_m = np.sqrt(np.mean(np.square(errors_m), axis=0))
    assert dirty_m < 2 * clean_m


@pytest.mark.parametrize("odd", [pytest.param("t3", marks=pytest.mark.slow), "B"])
def test_a_node_that_reads_long_is_calibrated_or_pointed_at(odd):
    places = room(3)
    rows = ranges_between(places, sigma_m=0.03, repeats=4)
    for row in rows:
        row["range"] += 0.7 * (odd in (row["from"], row["to"]))
    plain = syncloc.solve(rows, survey_of(places, CORNERS))
    assert any(f"{odd} (+0." in warning and "nodes" in warning for warning in plain.warnings)
    result = syncloc.solve(rows, survey_of(places, CORNERS), calibrate=True)
    for node in result.nodes:
        assert node.antenna_delay_m == pytest.approx(0.7 * (node.id == odd), abs=0.07)
    assert rmse_m(result, places) < 0.06


@pytest.mark.parametrize(
    "anchors_range_each_other", [pytest.param(True, marks=pytest.mark.slow), False]
)
def test_a_huge_common_delay_is_calibrated(anchors_range_each_other):
    places = room(4)
    rows = [
        row | {"range": row["range"] + 150}
        for row in ranges_between(places, sigma_m=0.03)
        if anchors_range_each_other or row["to"] not in CORNERS
    ]
    result = syncloc.solve(rows, survey_of(places, CORNERS), calibrate=True)
    assert [node.antenna_delay_m for node in result.nodes] == pytest.approx([75] * 14, abs=0.1)
    assert rmse_m(result, places) < 0.1


def test_swapped_anchors_are_named():
    places = room(5) | {"E": (5, -3), "F": (7, 12)}
    wrong = places | {"A": places["B"], "B": places["A"]}
    result = syncloc.solve(ranges_between(places, sigma_m=0.03), survey_of(wrong, "ABCDEF"))
    assert any("A and B" in warning and "swapped" in warning for warning in result.warnings)


def test_one_way_packets_reach_anchors_that_are_not_masters():
    """Anchors synchronise both ways; the tag only blinks. All clocks run free, in Unix time."""
    random, places = np.random.default_rng(6), CORNERS | {"E": (6, -2), "tag": (4, 3)}
    offset_ps = {id_: int(random.uniform(-9, 9) * 1e12) * (id_ != "A") for id_ in places}
    skew = {id_: random.normal(0, 20e-6) * (id_ != "A") for id_ in places}

    def stamp(id_, at_ps):
        local_ps = 1_790_000_000 * 10**12 + round(at_ps * (1 + skew[id_])) + offset_ps[id_]
        return "{}.{:012}".format(*divmod(local_ps, 10**12))

    rows = []
    for turn, sender in enumerate(list(places) * 5):
        for receiver in "ABCDE".replace(sender, ""):
            flight_ps = distance(places[sender], places[receiver]) / 2.99792458e-4
            rx = stamp(receiver, turn * 1e10 + flight_ps + random.normal(0, 100))
            rows.append(
                {"from": sender, "to": receiver, "tx": stamp(sender, turn * 1e10), "rx": rx}
            )
    tag = by_id(syncloc.solve(rows, survey_of(places, "ABCDE")))["tag"]
    assert (tag.status, tag.position) == ("located", pytest.approx([4, 3], abs=0.1))
    since_ps = tag.clock.at_ps - 1_790_000_000 * 10**12
    assert tag.clock.offset_ps == pytest.approx(offset_ps["tag"] + skew["tag"] * since_ps, abs=500)
    assert tag.clock.skew_ppm == pytest.approx(skew["tag"] * 1e6, abs=0.01)


def test_an_agent_with_one_link_is_guessed_at_its_neighbour():
    places = {"A": (0, 0), "B": (100, 0), "C": (0, 100), "tag": (2, 1)}
    tag = by_id(syncloc.solve(ranges_between(places, [("A", "tag")]), survey_of(places, "ABC")))
    assert tag["tag"].status == "unlocated" and distance(tag["tag"].position, (0, 0)) < 0.01

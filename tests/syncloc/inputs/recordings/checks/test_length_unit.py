"""Lengths in another unit than was assumed."""

import numpy as np
import pytest

import syncloc
from protocol.errors import InputError
from syncloc.inputs.recordings.reader import Reader
from tests.helpers import ranges_between, survey_of
from tests.recorded_rows import NODES, TAG_M, rounds_m, table_of


def scaled(factor):
    return [node | {"x": node["x"] * factor, "y": node["y"] * factor} for node in NODES]


def warnings_of(rows, nodes, live=False):
    reader = Reader(iter(rows) if live else rows, nodes, streaming=True)
    list(reader.blocks())
    return reader.notes.warnings


@pytest.mark.parametrize("live", [False, True])
@pytest.mark.parametrize("place_m", [TAG_M, (11, 7), (20, -3)])
@pytest.mark.parametrize(("unit", "per_m"), [("mm", 1000), ("cm", 100), ("in", 1 / 0.0254)])
def test_another_unit_is_refused_with_its_fix(unit, per_m, place_m, live):
    range_m = rounds_m([place_m] * 10)
    with pytest.raises(InputError, match=f"{per_m:,.4g} times too long.*range_{unit}"):
        warnings_of(table_of(range_m * per_m), NODES, live)
    with pytest.raises(InputError, match=f"too short.*x_{unit} and y_{unit}"):
        warnings_of(table_of(range_m), scaled(per_m), live)


def test_the_suggested_fix_works():
    result = syncloc.solve(table_of(rounds_m() * 1000), NODES, columns={"range_mm": "range"})
    assert result.nodes[-1].position == pytest.approx(TAG_M, abs=0.05)


def test_feet_are_mentioned_and_no_antenna_is_blamed():
    for command in (syncloc.solve, syncloc.track):
        warnings = command(table_of(rounds_m() / 0.3048), NODES).warnings
        assert "range_ft" in warnings[0]
        assert "--calibrate" not in "".join(warnings)


def test_units_are_checked_where_no_agent_hears_three_anchors():
    places = {"a": (0, 0), "b": (30, 0), "u": (8, 4), "v": (21, -3)}
    rows = ranges_between(places, [("a", "u"), ("u", "v"), ("v", "b")])
    in_mm = [row | {"range": row["range"] * 1000} for row in rows]
    assert "range_mm" in warnings_of(in_mm, survey_of(places, "ab"))[0]
    delayed = [row | {"range": row["range"] + 155} for row in rows]
    assert warnings_of(delayed, survey_of(places, "ab")) == []


def test_differences_are_checked_too():
    range_m = rounds_m()[0]
    rows = [
        {"id": "t", "a": "A0", "b": f"A{k}", "difference": (range_m[k] - range_m[0]) * 1000}
        for k in (1, 2, 3)
    ]
    with pytest.raises(InputError, match="difference_mm"):
        warnings_of(rows, NODES)


def test_delays_heights_blocked_paths_and_far_tags_are_not_taken_for_units():
    random = np.random.default_rng(1001)
    for _ in range(60):
        span_m = 10 ** random.uniform(0, 2)
        anchors_m = random.uniform(0, span_m, (random.integers(3, 7), 2))
        tag_m = random.uniform(0, span_m, 2) + random.choice([0, 0, 60]) * random.normal(size=2)
        range_m = np.hypot(np.linalg.norm(anchors_m - tag_m, axis=1), random.uniform(0, 3))
        range_m += random.choice([0, 0.5, 155]) + random.normal(0, 0.15, len(range_m))
        range_m[0] += random.choice([0, 3])
        rows = [{"from": "t", "to": k, "range": it} for k, it in enumerate(range_m)]
        nodes = [{"id": k, "x": x, "y": y} for k, (x, y) in enumerate(anchors_m)]
        assert warnings_of(rows, nodes) == []

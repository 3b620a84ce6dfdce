"""A failed ranging is no range, however often it repeats. A true range of 0 still is one."""

import numpy as np
import pytest

import syncloc
from syncloc.inputs.recordings.checks import failed_rangings
from syncloc.inputs.recordings.reader import Reader
from tests.recorded_rows import NODES, ROOM, TAG_M, rounds_m, rows_read, table_of


def failed(rows, nodes=NODES, live=False):
    reader = Reader(iter(rows) if live else rows, nodes, streaming=True)
    list(rows_read(reader))
    return reader.notes.set_aside["failed rangings"]


@pytest.mark.parametrize("live", [False, True])
@pytest.mark.parametrize("code", [0, -1, 65535, 65.535, 655.35, -0.001, 2**32 - 1, 999, 100, -999])
def test_a_code_is_set_aside_from_the_first_row_on(code, live):
    range_m = rounds_m()
    range_m[1:, 1][::2] = range_m[1:, 2] = code
    range_m[0, 3] = code
    assert failed(table_of(range_m), live=live) == 15


@pytest.mark.parametrize("command", [syncloc.solve, syncloc.track])
def test_zeros_that_outvote_their_link_do_not_move_the_tag(command):
    range_m = rounds_m([TAG_M] * 30)
    lost = np.random.default_rng(2).random((30, 2)) < 0.7
    range_m[:, :2][lost] = 0
    result = command(table_of(range_m), NODES[:3])
    assert result.set_aside["failed rangings"] == lost.sum()
    assert result.nodes[3].position == pytest.approx(TAG_M, abs=0.1)


def test_a_link_that_never_works_and_a_round_of_zeros_are_set_aside():
    range_m = rounds_m()
    range_m[:, 0] = range_m[:3] = 0
    assert failed(table_of(range_m)) == 19
    assert failed(table_of(range_m), nodes=None) == 19


def test_a_tag_on_top_of_an_anchor_keeps_its_zeros():
    range_m = rounds_m([ROOM["A1"]] * 10)
    range_m[:, 1] = 0
    result = syncloc.solve(table_of(range_m), NODES)
    assert "failed rangings" not in result.set_aside
    assert result.nodes[-1].position == pytest.approx(ROOM["A1"], abs=0.05)
    # Without a survey, the anchors' own ranges bear witness.
    apart = [
        {"time": 0, "from": "A1", "to": to, "range": it} for to, it in (("A0", 12.5), ("A2", 8.25))
    ]
    assert failed(apart + table_of(range_m), nodes=None) == 0


@pytest.mark.parametrize("live", [False, True])
def test_zeros_are_true_only_while_the_tag_rests_on_the_anchor(live):
    x_m = np.r_[np.linspace(5, 0, 21), np.zeros(20), np.linspace(0, 5, 21)]
    range_m = rounds_m(np.c_[x_m, x_m / 2])
    range_m[x_m == 0, 0] = range_m[[2, -2], 0] = 0
    assert failed(table_of(range_m), live=live) == 2


def test_round_and_negative_ranges_that_fit_are_kept():
    typed = [{"time": 0, "from": "t", "to": "a", "range": 100}]
    negative = [{"time": k, "from": "t", "to": "b", "range": -1.02 + k / 100} for k in range(4)]
    assert failed(typed + negative, nodes=None) == 0


def test_failed_rangings_of_ever_new_ids_take_bounded_memory(monkeypatch):
    monkeypatch.setattr(failed_rangings, "MAX_NODES", 10)
    finder = failed_rangings.FailedRangings(lambda id_: None)
    for k in range(50):
        assert finder.find([f"t{k}", "a"], np.array([[0], [1]]), np.zeros(1), np.ones(1, bool))
    assert len(finder._latest_m) == 10

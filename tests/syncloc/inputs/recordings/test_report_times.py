"""Rows without a time: an interval apart when saved, and as they arrive when live."""

import json
from types import SimpleNamespace

import numpy as np
import pytest

import syncloc
from protocol.errors import InputError
from syncloc.inputs.recordings import report_times
from syncloc.inputs.recordings.reader import Reader
from syncloc.inputs.streams.stream import LineBatch, Stream
from tests.recorded_rows import NODES, ROOM, TAG_M, rounds_m, rows_read, table_of, walk_m

LINKS = '{"links":[{"A":"1782","R":"2.3"}]}'


def untimed(range_m):
    return [{key: row[key] for key in ("from", "to", "range")} for row in table_of(range_m)]


def les_log(range_m):
    entries = [f"000{k}[{x:.2f},{y:.2f},0.00]={{:.2f}}" for k, (x, y) in enumerate(ROOM.values())]
    return "".join(" ".join(entries).format(*row) + "\n" for row in range_m)


def error_m(result, path_m):
    found_m = np.array([row.position[:2] for row in result.rows])
    return np.sqrt(np.mean(np.sum((found_m - path_m)[2:] ** 2, axis=1)))


def test_makerfabs_reports_are_a_second_apart(saved):
    path_m = walk_m(40, 1)
    reports = [
        json.dumps(
            {"links": [{"A": id_, "R": f"{it:.1f}"} for id_, it in zip(ROOM, row, strict=True)]}
        )
        for row in rounds_m(path_m)
    ]
    result = syncloc.track(saved("".join(reports)), NODES)
    assert (result.duration_s, error_m(result, path_m) < 0.3) == (39, True)
    assert ["1 s apart" in it and "--interval" in it for it in result.warnings] == [True]


def test_motion_refutes_a_wrong_default_and_no_right_one(saved):
    path_m = walk_m(60, 1)
    path = saved(les_log(rounds_m(path_m)))
    nodes = [node | {"id": f"000{k}"} for k, node in enumerate(NODES)]
    assert any("motion refutes" in it for it in syncloc.track(path, nodes).warnings)
    result = syncloc.track(path, nodes, interval=1)
    assert (result.warnings, error_m(result, path_m) < 0.3) == ([], True)
    noisy_m = rounds_m([TAG_M] * 60) + np.random.default_rng(1).normal(0, 0.6, (60, 4))
    for range_m in (rounds_m(walk_m(60, 0.2)), noisy_m):
        reader = Reader(saved(les_log(range_m)))
        list(rows_read(reader))
        assert [
            "0.1 s apart" in it and "motion refutes" not in it for it in reader.notes.warnings
        ] == [True]


def test_a_saved_table_needs_an_interval_or_times():
    with pytest.raises(InputError, match=r"no column time.*--interval"):
        syncloc.track(untimed(rounds_m()), NODES)
    assert syncloc.track(untimed(rounds_m()), NODES, interval=0.5).duration_s == 4.5
    assert "is not used" in syncloc.track(table_of(rounds_m()), NODES, interval=0.5).warnings[0]
    with pytest.raises(InputError, match="interval"):
        syncloc.track(untimed(rounds_m()), NODES, interval=0)


def arrived(arrivals, **options):
    """The times of reports that came as (seconds, tag, how many)."""

    class Played(Stream):
        def batches(self, begins):
            for at_s, tag, count in arrivals:
                self.latest = LineBatch(500 + at_s, tag, [LINKS] * count)
                yield self.latest.lines

    reader = Reader(Played("radio"), streaming=True, **options)
    return [row.time_ps / 1e12 for row in rows_read(reader)], reader.notes.warnings


def test_live_reports_are_timed_on_arrival_whatever_the_default():
    at_s = [0, 0.03, 0.1, 0.13, 0.2, 0.23, 7, 7.1]
    found_s, warnings = arrived([(it, "uv"[k % 2], 1) for k, it in enumerate(at_s)])
    assert (found_s, warnings) == (pytest.approx(at_s), [])


def test_reports_that_were_held_up_are_spread_over_the_wait():
    found_s, _ = arrived([(0, "u", 1), (0.1, "u", 1), (0.5, "u", 4), (0.6, "u", 1)])
    assert found_s == pytest.approx(np.arange(7) / 10)


def test_a_stated_interval_paces_a_quick_replay_but_hides_no_pause():
    found_s, _ = arrived([(0, "u", 1), (0.02, "u", 1), (0.04, "u", 1), (9, "u", 1)], interval=1)
    assert found_s[:3] == [0, 1, 2]
    assert found_s[3] >= 9


@pytest.mark.parametrize(("wait_s", "step_s"), [(0.0, 0.1), (0.25, 0.25)])
def test_a_pipe_is_timed_by_its_waits_and_not_by_our_work(monkeypatch, wait_s, step_s):
    clock = SimpleNamespace(now_s=0.0, monotonic=lambda: clock.now_s)
    monkeypatch.setattr(report_times, "time", clock)

    def rows():
        for k, row in enumerate(untimed(rounds_m())):
            clock.now_s += wait_s * (k % 4 == 0)
            yield row

    found_s = []
    for row in rows_read(Reader(rows(), streaming=True)):
        clock.now_s += 0.5 * (not wait_s)
        found_s.append(row.time_ps / 1e12)
    assert found_s == pytest.approx(np.arange(40) // 4 * step_s)

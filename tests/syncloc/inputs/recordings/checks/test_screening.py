"""Rows that are set aside, and duplicates."""

from syncloc.inputs.recordings.checks import screening
from syncloc.inputs.recordings.reader import Reader
from syncloc.inputs.tables.layouts import memory
from tests.recorded_rows import rows_read


def test_only_the_latest_rows_are_remembered(monkeypatch):
    monkeypatch.setattr(screening, "REMEMBERED_ROWS", 10)
    monkeypatch.setattr(memory, "MEMORY_BLOCK_ROWS", 5)
    times = [*range(50), 45, 0]
    reader = Reader({"time": times, "from": "a" * 52, "to": "b" * 52, "range": [1] * 52})
    assert [row.time_ps // 10**12 for row in rows_read(reader)] == [*range(50), 0]


def test_rows_are_set_aside_by_reason():
    ranges = [-4500, 338e3, -0.05, None, "n/a", 3, 3]
    reader = Reader({"time": [1] * 7, "from": "aaaaaba", "to": "bbbbbbb", "range": ranges})
    assert [row.range_m for row in rows_read(reader)] == [-0.05, 3]
    reasons = {"with an impossible range": 2, "with a missing value": 2, "from a node to itself": 1}
    assert reader.notes.set_aside == reasons
    stamps = [(0, 5, 6, 1, None, None), (2, 0, 8, 3, 4, 9), (4, 9, 8, 5, 6, 10), (0, 5, 6, 2, 3, 9)]
    names = ["from", "to", "t1", "t2", "t3", "t4", "t5", "t6"]
    reader = Reader([dict(zip(names, ("a", "b", *row), strict=True)) for row in stamps])
    assert [len(row.stamps_ps) for row in rows_read(reader)] == [4]
    reasons = {"with a stamp of 0": 1, "with stamps out of order": 1, "duplicate": 1}
    assert reader.notes.set_aside == reasons

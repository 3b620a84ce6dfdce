"""Rows one by one: from devices, from a live pipe, and from counters that wrap."""

import csv
import os
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from protocol.instants import M_PER_PS
from syncloc.inputs.recordings import screening
from syncloc.inputs.recordings.reader import Reader
from syncloc.inputs.tables import memory
from syncloc.tracking.exchanges import PACKET, double_sided_ps
from tests.recorded_rows import rows_read

LES = "0A1F[0.00,0.00,2.20]=3.41 12C4[6.00,0.00,2.20]=4.87 le_us=2410 est[2.10,2.35,0.95,88]"
LEC = "DIST,2,AN0,0A1F,0.00,0.00,2.20,3.41,AN1,12C4,6.00,0.00,2.20,4.87,POS,2.10,2.35,0.95,88"
LINKS = '{"links":[{"A":"1782","R":"2.3"}]}'
TICKS_PER_S = 63_897_600_000


def read(tmp_path, text):
    (tmp_path / "log.txt").write_text(text)
    reader = Reader(tmp_path / "log.txt")
    return reader, [row[1:5] for row in rows_read(reader)]


@pytest.mark.parametrize(("line", "position"), [(LES, " le_us"), (LEC, ",POS")])
def test_dwm1001_reports_survive_prompts_and_spliced_lines(tmp_path, line, position):
    lines = ["dwm> les", f"dwm> {line}", line[:32] + line, line.partition(position)[0], "dwm> "]
    reader, rows = read(tmp_path, "\r\n".join(lines))
    ranges = [("0A1F", 3.41), ("12C4", 4.87)]
    assert rows == [(at_ps, "tag", *it) for at_ps in (0, 2 * 10**11) for it in ranges]
    assert reader.anchors == {"0A1F": (0, 0, 2.2), "12C4": (6, 0, 2.2)}
    assert reader.notes.set_aside == {"unreadable": 1}


@pytest.mark.parametrize("between", ["", "\r\n"])
def test_makerfabs_objects_need_no_delimiter(tmp_path, between):
    objects = [LINKS, '{"links":[]}', LINKS.replace("2.3", "x"), LINKS]
    reader, rows = read(tmp_path, between.join(objects))
    assert rows == [(0, "tag", "1782", 2.3), (3 * 10**12, "tag", "1782", 2.3)]
    assert reader.notes.set_aside == {"unreadable": 1}


@pytest.mark.parametrize(
    ("first", "second", "set_aside"),
    [
        (
            "time,from,to,range\n1,a,b,2.3\n",
            '2,a,b,x\n2,"a,b,1\n3,a,b,2.3\r',
            {"unreadable": 2},
        ),
        (LINKS, LINKS, {}),
        (LINKS + "\r", "\n" + LINKS + "\n", {}),
    ],
)
def test_a_live_row_waits_for_no_more_input(monkeypatch, first, second, set_aside):
    out, into = os.pipe()
    with open(out) as stdin, ThreadPoolExecutor(1) as pool, open(into, "wb", 0) as feed:
        monkeypatch.setattr(sys, "stdin", stdin)
        feed.write(first.encode())
        reader = pool.submit(Reader, "-", streaming=True).result(20)
        rows = rows_read(reader)
        assert pool.submit(next, rows).result(20).range_m == 2.3
        feed.write(second.encode())
        assert pool.submit(next, rows).result(20).range_m == 2.3
    assert reader.notes.set_aside == set_aside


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


@given(st.integers(0, 2**32), st.sampled_from([32, 40]), st.booleans())
def test_wrapped_counters_continue_in_step(seed, bits, timed):
    rng, wrap_s = np.random.default_rng(seed), 2**bits / TICKS_PER_S
    start, rate = rng.integers(0, 2**40, 4), 1 + rng.normal(0, 2e-5, 4)
    gaps_s = rng.uniform(0.1, 9 if timed else 0.4, 30) * wrap_s
    rows, whole = [], []
    for time_s in np.cumsum(gaps_s):
        a, b = rng.choice([0, 1, 2, 3], 2, replace=False) if timed else (0, rng.integers(1, 4))
        at_s = time_s + np.array([0, 0, 0.05, 0.05, 0.08, 0.08]) * wrap_s
        node = np.array([a, b, b, a, a, b])
        counts = start[node] + np.round(at_s * rate[node] * TICKS_PER_S).astype(int)
        signed = (counts + 2 ** (bits - 1)) % 2**bits - 2 ** (bits - 1)
        row = {"from": a, "to": b, **{f"t{k + 1}": it for k, it in enumerate(signed)}}
        rows.append(row | ({"time": time_s + rng.uniform(0, 0.01)} if timed else {}))
        whole.append((node, counts))
    found_ps = np.array(
        [row.stamps_ps for row in rows_read(Reader(rows, tick="dw1000", wrap=bits))]
    )
    node, counts = map(np.array, zip(*whole, strict=True))
    shift_ps = found_ps - counts * (1e12 / TICKS_PER_S)
    assert max(np.ptp(shift_ps[node == it]) for it in np.unique(node)) < 1.5


def test_each_field_exchange_matches_the_firmware(field_data):
    path = field_data / "wrapping-ticks" / "exchanges.csv"
    firmware_m = [float(row["firmware_m"]) for row in csv.DictReader(path.read_text().splitlines())]
    reader = Reader(path, tick="dw1000")
    rows = list(rows_read(reader))
    packets = np.zeros((3, len(rows)), PACKET)
    packets["tx_ps"], packets["rx_ps"] = np.reshape([row.stamps_ps for row in rows], (-1, 3, 2)).T
    errors_m = double_sided_ps(*packets) * M_PER_PS - [firmware_m[row.line - 2] for row in rows]
    assert len(errors_m) + reader.notes.set_aside["duplicate"] == len(firmware_m)
    assert max(map(abs, errors_m)) < 0.002

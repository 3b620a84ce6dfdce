"""The reader on a live pipe."""

import os
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest

from syncloc.inputs.recordings.reader import Reader
from tests.recorded_rows import rows_read

LINKS = '{"links":[{"A":"1782","R":"2.3"}]}'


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

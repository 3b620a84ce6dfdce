"""Standard input that pauses."""

import os
import sys
from concurrent.futures import ThreadPoolExecutor

import syncloc
from tests.live import NODES, until


def test_a_pause_on_standard_input_closes_the_window(monkeypatch):
    (out, into), rows = os.pipe(), []
    with open(out) as stdin, ThreadPoolExecutor(1) as pool, open(into, "wb", 0) as feed:
        monkeypatch.setattr(sys, "stdin", stdin)
        feed.write(b"time,from,to,range\n1,t,A,5\n1,t,B,5\n1,t,C,5\n")
        pool.submit(syncloc.track, "-", NODES, sigma=0.05, on_row=rows.append)
        assert until(lambda: rows)[0].status == "located"

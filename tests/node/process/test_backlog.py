import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from node.process.backlog import Backlog
from protocol.control import Report


@given(st.lists(st.integers(1, 4), max_size=40), st.integers(1, 12), st.integers(0, 100))
def test_the_ring_gives_the_reports_that_it_still_has(steps, size, after):
    backlog, sequences = Backlog(["headers"], 1, size), np.cumsum(steps).tolist()
    for sequence in sequences:
        backlog.add(Report(sequence, b"e", True, {"headers": 20}, 1))
    assert backlog.after(after)["sequence"].tolist() == [k for k in sequences[-size:] if k > after]

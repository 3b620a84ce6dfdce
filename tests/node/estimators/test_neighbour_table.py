import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from node.estimators.base import Mail
from node.estimators.neighbour_table import NeighbourTable
from protocol.records import Layout


@given(st.integers(0, 2**32))
def test_it_reads_as_a_row_for_each_link_and_tells_what_changed(seed):
    random, layout = np.random.default_rng(seed), Layout([("value", "<f4")])
    table, plain = NeighbourTable.silent(layout, 6), Mail.empty(layout, 6)
    for _ in range(8):
        links = np.flatnonzero(random.random(6) < random.choice([0.5, 1]))
        mail, source = Mail.empty(layout, 3), random.integers(0, 3, len(links))
        mail.count[:], mail.records["value"] = 1, random.integers(0, 3, (3, 1))
        before = plain.select(np.arange(6))
        plain.put(links, mail.select(source))
        table = table.stale().receive(links, mail, source)
        np.testing.assert_array_equal(table["value"], plain["value"])
        np.testing.assert_array_equal(table.count, plain.count)
        np.testing.assert_array_equal(table.fresh, plain.differs(before))
        assert len(table.messages.count) <= 6

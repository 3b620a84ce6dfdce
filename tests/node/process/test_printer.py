import csv
import io
import os

import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from node.continuous.batch import track_dtype
from node.estimates import Status, blank_estimates
from node.process import printer
from node.process.printer import Printer, RowFormat
from node.settings import Nodes
from protocol.control import Terms
from syncloc.inputs.tables.csv_text import read_rows

AGENT = Nodes(np.array([4]), np.full((1, 2), np.nan), np.array([False]))
TERMS = Terms(b"", (1000.0, -50.0), origin_s=1_700_000_000, continuous=True)


def test_a_row_is_in_the_users_coordinates_and_time():
    estimate = np.zeros(1, track_dtype(2))
    covariance, nothing = np.diag([0.04, 0.09]), [np.nan] * 2
    clock = 2.5, 1e-18, 20e-6, 1e-16
    estimate[0] = Status.LOCATED, [1, 2], covariance, nothing, *clock, 0.25, [0.5, -1], 0, 3, 0
    rows = RowFormat("cart", AGENT, TERMS, stamped=True, calibrate=True)
    assert rows.header == (
        "time,id,x,y,status,role,sigma_x,sigma_y,vx,vy,other_x,other_y,"
        "at_ps,offset_ps,offset_sigma_ps,skew_ppm,skew_sigma_ppm,antenna_delay_m\n"
    )
    assert rows.line(1_500_000_000_001, 7, estimate) == (
        "1.500000000001,cart,1001.0000,-48.0000,located,agent,0.2000,0.3000,0.5000,-1.0000,,,"
        "1700000000000000000007,2500000000000,1000,20.000000,0.010000,0.2500\n"
    )


@given(st.text("a=+-@'\", é\t", min_size=1))
@example("=1+1")
def test_an_id_stays_text_and_the_unknown_stays_empty(id_):
    rows = RowFormat(id_, AGENT, TERMS, stamped=True, calibrate=False)
    text = rows.header + rows.line(0, 0, blank_estimates(AGENT))
    (row,) = read_rows(io.StringIO(text))
    known = {name: cell for name, cell in row.items() if cell}
    assert known == {"time": "0.0", "id": id_, "status": "unlocated", "role": "agent"}
    assert list(csv.reader(io.StringIO(text)))[1][1][0] not in "=+-@\t"


@pytest.mark.parametrize("closed", [False, True], ids=["stalled", "closed"])
def test_no_reader_holds_up_the_node(closed, monkeypatch):
    monkeypatch.setattr(printer, "MAX_WAITING_ROWS", 5)
    reading, writing = os.pipe()
    if closed:
        os.close(reading)
    rows = Printer(RowFormat("a" * 10_000, AGENT, TERMS, False, False), writing)
    for time_ps in range(200):  # far more than a pipe holds
        rows.print(time_ps, 0, blank_estimates(AGENT))
    if closed:
        rows.close()
        assert not rows._thread.is_alive()
    else:
        assert rows._lines.qsize() <= 5
        with open(reading) as file:
            assert file.readline().startswith("time,id,") and file.readline().startswith("0.0,aaa")
        rows.close()
    os.close(writing)

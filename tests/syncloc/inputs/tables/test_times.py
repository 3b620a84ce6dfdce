"""Dates in any order, and the units and rollovers of times."""

import numpy as np
import pytest

import syncloc
from protocol.errors import InputError
from syncloc.inputs.recordings.reader import Reader
from tests.recorded_rows import NODES, TAG_M, rounds_m, rows_read, table_of

NOON_S = 1_797_768_000  # on 20 December 2026


def times_s(cells, title="time"):
    count = len(cells)
    reader = Reader({title: cells, "from": "a" * count, "to": "b" * count, "range": [2] * count})
    return [row.time_ps / 10**12 for row in rows_read(reader)], reader.notes.warnings


@pytest.mark.parametrize(
    "cell",
    [
        "20.12.2026 12:00:00,250",
        "20.12.26 12:00:00.25",
        "12/20/2026 12:00:00.25 PM",
        "20/12/2026, 12:00:00.25",
        "20-12-2026 12:00:00:250",
        "20-Dec-2026 13:00:00.25 +0100",
        "Sun Dec 20 12:00:00.25 2026",
        "December 20, 2026 06:30:00.25-05:30",
        "2026/12/20 12:00:00.25 UTC",
        f"{NOON_S}250",
        f"{NOON_S}250000",
        f"{NOON_S}250000000",
    ],
)
def test_one_instant_in_many_spellings(cell):
    assert times_s([cell])[0] == [NOON_S + 0.25]


@pytest.mark.parametrize(
    ("dates", "days"),
    [
        (["01/02/2026", "01/02/2026"], 0),
        (["01/02/2026", "02/02/2026"], 1),
        (["01/02/2026", "01/03/2026"], 1),
        (["01/02/2026", "01/20/2026"], 18),
        (["20/01/2026", "01/02/2026"], 12),
        (["01.02.2026", "01.03.2026"], 28),
    ],
)
def test_the_file_settles_the_order_of_day_and_month(block_rows, dates, days):
    found_s, warnings = times_s([f"{date} 10:00:0{k}" for k, date in enumerate(dates)])
    assert found_s[1] - found_s[0] == days * 86_400 + 1
    assert days or "01/02/2026 was read as day first" in warnings[0]


def test_an_unsettled_order_is_refused_only_where_it_matters():
    rows = table_of(rounds_m()[:1])
    rows = [row | {"time": f"0{k + 1}/0{2 * k + 3}/2026 10:00"} for k, row in enumerate(rows)]
    assert syncloc.solve(rows, NODES).nodes[-1].status == "located"
    with pytest.raises(InputError, match=r"row 2: .*day or its month first"):
        syncloc.track(rows, NODES)


@pytest.mark.parametrize(
    ("title", "cells", "steps_s"),
    [
        ("time", ["23:59:59.5", "00:00:00.5", "23:59:59.9", "00:00:01.5"], [1, -0.6, 1.6]),
        ("time", ["23:00:00", "03:00:00", "14:00:00", "01:00:00"], [14_400, 39_600, 39_600]),
        ("time", ["12:59:59", "01:00:00"], [1]),
        ("time", ["59:59.5", "00:00.5"], [1]),
        ("time", ["86399.5", "0.5"], [1]),
        ("time", ["604799.5", "0.5"], [1]),
        ("time", ["4294.9", "0.032704"], [0.1]),
        ("millis", [2**32 - 60, 40, 140], [0.1, 0.1]),
        ("time_ms", [65_500, 64, 65_000, 464], [0.1, -0.6, 1]),
        ("time_us", [2**31 - 10**5, -(2**31)], [0.1]),
        ("time", ["59.9", "0.0"], [-59.9]),
        ("time", ["5000.5", "3.5"], [-4997]),
    ],
)
def test_times_run_on_past_a_rollover_and_no_other_step(block_rows, title, cells, steps_s):
    assert np.diff(times_s(cells, title)[0]) == pytest.approx(steps_s)


def test_a_track_and_its_truth_pass_midnight():
    def clock(time_s):
        return f"23:59:{58.5 + time_s:04.1f}" if time_s < 1.45 else f"00:00:{time_s - 1.5:04.1f}"

    rows = [row | {"time": clock(row["time"])} for row in table_of(rounds_m([TAG_M] * 30))]
    truth = [{"time": clock(it), "id": "tag", "x": 3.5, "y": 2} for it in (0.0, 2.5)]
    result = syncloc.track(rows, NODES, truth=truth)
    assert (len(result.rows), result.duration_s, result.set_aside) == (30, 2.9, {})
    assert result.score.horizontal_rmse_m < 0.1


def test_milliseconds_are_not_taken_for_seconds():
    rows = table_of(rounds_m(), interval_s=100)
    with pytest.raises(InputError, match=r"every 100 s.*time_ms"):
        syncloc.track(rows, NODES)
    assert syncloc.track(rows, NODES, columns={"time_ms": "time"}).duration_s == 0.9
    assert syncloc.track(rows, NODES, columns={"time_s": "time"}).duration_s == 900
    assert syncloc.solve(rows, NODES).warnings == []
    assert "time_ms" in syncloc.track(table_of(rounds_m(), 60), NODES).warnings[0]
    assert syncloc.track(table_of(rounds_m(), 1), NODES).warnings == []

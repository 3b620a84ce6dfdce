"""Counters that wrap: their width, and their stamps unwrapped."""

import csv

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import syncloc
from protocol.instants import M_PER_PS
from syncloc.inputs.recordings.reader import Reader
from syncloc.tracking.exchanges import PACKET, double_sided_ps
from tests.recorded_rows import NODES, ROOM, TAG_M, rows_read

TICKS_PER_S = 63_897_600_000


def exchanges(write, gap_s=0.05, start_s=0.0, timed=True):
    """A tag polls each anchor in turn. `write` turns a clock's seconds into a stamp."""
    random, rows = np.random.default_rng(4), []
    offset_s, skew = start_s + random.uniform(0, 0.3, 5), random.normal(0, 1e-5, 5)
    for k in range(40):
        id_, time_s = list(ROOM)[k % 4], k * gap_s
        flight_s = np.hypot(*np.subtract(ROOM[id_], TAG_M)) / 299_792_458
        at_s = (
            time_s + np.array([0, 0, 3, 3, 6, 6]) * 1e-3 + np.array([0, 1, 1, 2, 2, 3]) * flight_s
        )
        node = np.array([4, k % 4, k % 4, 4, 4, k % 4])
        stamps = {
            f"t{n}": write(it) for n, it in enumerate(offset_s[node] + at_s * (1 + skew[node]), 1)
        }
        rows.append({"from": "tag", "to": id_, **stamps} | ({"time": time_s} if timed else {}))
    return rows


def ticks(bits):
    return lambda at_s: round(at_s * TICKS_PER_S) % 2**bits


@pytest.mark.parametrize("command", [syncloc.solve, syncloc.track])
def test_32_bit_stamps_are_noticed(command):
    result = command(exchanges(ticks(32), gap_s=0.3), NODES, tick="dw1000")
    assert result.nodes[-1].position == pytest.approx(TAG_M, abs=0.05)
    assert ["32 bits" in it for it in result.warnings] == [True]


def test_a_wide_counter_that_begins_at_0_stays_wide(block_rows):
    rows = exchanges(ticks(40), start_s=-0.05)
    rows = [row | {f"t{n}": 10**6 * n + 7 for n in range(1, 7)} for row in rows[:1]] + rows[4:]
    reader = Reader(rows, tick="dw1000")
    list(rows_read(reader))
    assert reader.notes.warnings == []


def test_a_width_or_a_time_that_the_stamps_refute_is_named():
    reader = Reader(exchanges(ticks(32)), tick="dw1000", wrap=40)
    list(rows_read(reader))
    assert "--wrap 32" in reader.notes.warnings[0]
    rows = [row | {"time": row["time"] * 100.1} for row in exchanges(ticks(40))]
    reader = Reader(rows, tick="dw1000")
    list(rows_read(reader))
    assert "time does not follow" in reader.notes.warnings[0]


def test_clocks_stay_in_step_where_the_times_are_off_by_wraps():
    jitter_s = np.random.default_rng(5).uniform(0, 0.2, 40)
    rows = exchanges(ticks(32), gap_s=0.3)
    rows = [row | {"time": row["time"] + it} for row, it in zip(rows, jitter_s, strict=True)]
    stamps_ps = np.array([row.stamps_ps for row in rows_read(Reader(rows, tick="dw1000"))])
    lag_ps = (stamps_ps[:, 1] - stamps_ps[:, 0]).reshape(-1, 4)
    assert np.ptp(lag_ps, axis=0).max() < 1e9  # by skew alone; a wrap is 67e9


@pytest.mark.parametrize("timed", [False, True])
@pytest.mark.parametrize(
    ("write", "options", "period_s"),
    [
        (lambda it: round(it * 1e9), {"tick": 1e-9}, 2**32 / 1e9),
        (lambda it: round(it * 1e12), {"tick": 1e-12}, 2**48 / 1e12),
        (lambda it: f"{it:.12f}", {}, 2**40 / TICKS_PER_S),
        (lambda it: f"{it:.9f}", {}, 86_400),
    ],
)
def test_a_rollover_that_no_option_named_is_followed(block_rows, write, options, period_s, timed):
    def read(write):
        reader = Reader(exchanges(write, start_s=period_s - 1, timed=timed), **options)
        return {row.line: row.stamps_ps for row in rows_read(reader)}, reader.notes.warnings

    (plain, none), (rolled, warnings) = read(write), read(lambda it: write(it % period_s))
    assert (none, ["roll over" in it for it in warnings]) == ([], [True])
    assert len(rolled) >= len(plain) - 1
    assert max(abs(np.subtract(it, plain[line])).max() for line, it in rolled.items()) <= 1000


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

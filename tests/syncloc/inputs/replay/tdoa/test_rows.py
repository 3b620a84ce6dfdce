"""Differences and blinks, as the reader gives them."""

import numpy as np
import pytest

from syncloc.inputs.recordings.blocks import Block
from syncloc.inputs.recordings.reader import Reader
from syncloc.inputs.tables.layouts import memory

TICKS_PER_S = 63_897_600_000


def table(header, rows):
    return [dict(zip(header.split(","), row, strict=True)) for row in rows]


def whole(reader):
    return Block.joined(list(reader.blocks(timed=True)))


def test_differences_name_three_nodes_and_are_screened():
    rows = [(0, "t", "a", "b", -1500), (0, "t", "a", "b", -1500), (0, "t", "b", "a", 0)]
    rows += [(1, "t", "a", "a", 0), (1, "t", "t", "b", 1), (1, "t", "a", "t", 1)]
    rows += [(1, "t", "", "b", 1), (1, "t", "a", "b", None)]
    reader = Reader(table("time,id,a,b,difference_mm", rows))
    block, ids = whole(reader), np.array(list(reader.ids))
    assert ids[[block.sender, block.base, block.receiver]].T.tolist() == [[*"tab"], [*"tba"]]
    assert block.range_m.tolist() == [-1.5, 0]
    assert reader.notes.set_aside == {
        "duplicate": 1,
        "from a node to itself": 3,
        "with a missing value": 2,
    }


@pytest.mark.parametrize("block_rows", [1, 100])
def test_a_blink_ends_with_its_sender_its_time_or_a_repeated_receiver(monkeypatch, block_rows):
    monkeypatch.setattr(memory, "MEMORY_BLOCK_ROWS", block_rows)
    rows = [("t", "a", None, 0), ("t", "b", None, 0), ("t", "a", None, 0), ("t", "b", None, 1)]
    rows += [("u", "c", None, 1), ("a", "b", 1.5, 1), ("u", "a", None, 1)]
    rows = [(*row, 1.25 + at) for at, row in enumerate(rows)]
    block = whole(Reader(table("from,to,tx,time,rx", rows)))
    assert block.blink.tolist() == [1, 1, 2, 3, 4, 0, 5]
    assert block.base.tolist() == [-1] * 7


def test_seq_joins_interleaved_rows_until_it_comes_round():
    rows = [("t", "a", 7), ("u", "a", 7), ("t", "a", 8), ("t", "b", 7), ("u", "b", 7)]
    rows += [("t", "a", seq % 256) for seq in range(9, 263)] + [("t", "c", 7)]
    rows = [(*row, None, 1.25 + at) for at, row in enumerate(rows)]
    blink = whole(Reader(table("from,to,seq,tx,rx", rows))).blink
    assert blink[:5].tolist() == [1, 2, 3, 1, 2]
    assert blink[-1] == blink.max() == 258


@pytest.mark.parametrize("synchronised", [True, False])
def test_blinks_alone_continue_counters_and_tell_the_time(synchronised):
    start = np.random.default_rng(3).integers(0, 2**40, 4) * (not synchronised) + 2**39
    heard = [(k, node) for k in range(30) for node in range(4) if node < 3 or k > 12]
    counts = np.array([start[node] + 3 * k * TICKS_PER_S + node for k, node in heard])
    rows = [("t", node, None, it % 2**40) for (_, node), it in zip(heard, counts, strict=True)]
    block = whole(Reader(table("from,to,tx,rx", rows), tick="dw1000"))
    shift_ps = block.stamps_ps[:, 1] - counts * (1e12 / TICKS_PER_S)
    clocks = [slice(None)] if synchronised else [block.receiver == it for it in range(1, 5)]
    assert max(np.ptp(shift_ps[it]) for it in clocks) < 1.5
    assert not block.stamps_ps[:, 0].any()
    elapsed_s = (block.time_ps - block.time_ps[0]) / 1e12
    np.testing.assert_allclose(elapsed_s.astype(float), [3 * k for k, _ in heard], atol=1e-6)

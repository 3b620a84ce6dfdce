"""The input cut into short windows. Each is one step of the tracker, and one row for each node."""

import time
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from protocol.instants import to_ps
from syncloc.inputs.recordings.blocks import Block
from syncloc.inputs.tables.exact import Exact, compact
from syncloc.inputs.tables.notes import Notes

WINDOW_PS = to_ps(0.08)  # under 0.1 s, so that rounds at 10 Hz stay whole despite jitter
MAX_WINDOW_ROWS = 20_000
LATE_PS = to_ps(1.0)  # a row may be this much older than the newest
SET_BACK_ROWS = 20  # after so many older rows in a row, it is the time that was wrong
LOST_S = 5.0  # without a measurement
LATE = "out of time order"


class Window(NamedTuple):
    now_ps: int  # the latest time so far
    rows: Block


class _Run(NamedTuple):
    """Rows in which time does not run backward."""

    rows: Block
    base_ps: int
    now_ps: Exact  # the latest time up to each row, less `base_ps`
    set_back: bool  # before the first row


def windows(blocks: Iterable[Block | None], reports: bool, notes: Notes) -> Iterator[Window]:
    """`reports` means that each line is a device's report, which closes a window at once.

    So does None, which is a pause in a live input. One of `LOST_S` gives a window without rows.
    """
    pieces: list[Block] = []
    closes_ps = now_ps = count = 0
    silence: tuple[float, Block] | None = None  # when that window is due, and its rows
    for run in _runs(blocks, notes):
        if run is None:
            if pieces:
                yield Window(now_ps, Block.joined(pieces))
                pieces = []
            if silence and time.monotonic() > silence[0]:
                yield Window(now_ps, silence[1])
                silence = None
            continue
        (rows, base_ps, nows_ps, set_back), first = run, 0
        silence = time.monotonic() + LOST_S, rows[:0]
        while first < len(rows):
            next_ps = base_ps + int(nows_ps[first])
            if pieces and (next_ps >= closes_ps or (set_back and not first)):
                yield Window(now_ps, Block.joined(pieces))
                pieces = []
            if not pieces:
                closes_ps, count = next_ps + WINDOW_PS, 0
            last = int(nows_ps.searchsorted(closes_ps - base_ps))
            last = min(last, first + MAX_WINDOW_ROWS - count)
            if reports:
                last = min(last, int(rows.line.searchsorted(rows.line[first], "right")))
            pieces.append(rows[first:last])
            now_ps, count, first = base_ps + int(nows_ps[last - 1]), count + last - first, last
            if reports or count == MAX_WINDOW_ROWS:
                yield Window(now_ps, Block.joined(pieces))
                pieces = []
    if pieces:
        yield Window(now_ps, Block.joined(pieces))


def _runs(blocks: Iterable[Block | None], notes: Notes) -> Iterator[_Run | None]:
    """Without the late rows."""
    latest_ps: int | None = None
    late_before = 0  # late rows in a row, at the end of the last block
    for rows in blocks:
        if rows is None:
            yield None
            continue
        set_back = False
        while len(rows):
            assert rows.time_ps is not None
            base_ps = int(rows.time_ps[0]) if latest_ps is None else latest_ps
            time_ps = compact(rows.time_ps - base_ps)
            now_ps = np.maximum.accumulate(np.maximum(time_ps, 0))
            late, at = time_ps < now_ps - LATE_PS, np.arange(len(rows))
            in_a_row = at - np.maximum.accumulate(np.where(late, -1 - late_before, at))
            end = int(np.append(in_a_row > SET_BACK_ROWS, True).argmax())
            kept = np.flatnonzero(~late[:end])
            notes.count(LATE, end - len(kept))
            yield _Run(rows[kept], base_ps, now_ps[kept], set_back)
            latest_ps, late_before = base_ps + int(now_ps[-1]), int(in_a_row[-1])
            rows, set_back = rows[end:], end < len(rows)
            if set_back:
                notes.warn(
                    "time ran backward and tracking went on from there; are the rows sorted?"
                )
                latest_ps, late_before = None, 0

"""The input cut into short windows. Each is one step of the tracker, and one row for each node."""

import time
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from protocol.instants import to_ps
from syncloc.inputs.notes import Notes
from syncloc.inputs.recordings.blocks import Block
from syncloc.inputs.tables.values.exact import Exact, compact

WINDOW_PS = to_ps(0.08)  # under 0.1 s, so that rounds at 10 Hz stay whole despite jitter
MAX_WINDOW_ROWS = 20_000
LATE_PS = to_ps(1.0)  # a row may be this much older than the newest
SET_BACK_ROWS = 20  # after so many older rows in a row, it is the time that was wrong
LOST_S = 5.0  # without a measurement
LATE = "out of time order"


class Window(NamedTuple):
    now_ps: int  # the latest time so far
    rows: Block


class _Stretch(NamedTuple):
    """Rows in which time does not run backward."""

    rows: Block
    base_ps: int
    now_ps: Exact  # the latest time up to each row, less `base_ps`
    set_back: bool  # before the first row


class _Cutter:
    """Gathers rows in an open window."""

    def __init__(self, reports: bool) -> None:
        self._reports = reports
        self._pieces: list[Block] = []
        self._room = 0  # for further rows
        self._closes_ps = self.now_ps = 0

    def add(self, stretch: _Stretch) -> Iterator[Window]:
        """Yields the windows that these rows close."""
        rows, base_ps, now_ps, set_back = stretch
        first = 0
        while first < len(rows):
            next_ps = base_ps + int(now_ps[first])
            if next_ps >= self._closes_ps or (set_back and not first):
                yield from self.close()
            if not self._pieces:
                self._closes_ps, self._room = next_ps + WINDOW_PS, MAX_WINDOW_ROWS
            end = min(int(now_ps.searchsorted(self._closes_ps - base_ps)), first + self._room)
            if self._reports:
                end = min(end, int(rows.line.searchsorted(rows.line[first], "right")))
            self._pieces.append(rows[first:end])
            self._room -= end - first
            self.now_ps, first = base_ps + int(now_ps[end - 1]), end
            if self._reports or not self._room:
                yield from self.close()

    def close(self) -> Iterator[Window]:
        if self._pieces:
            yield Window(self.now_ps, Block.joined(self._pieces))
            self._pieces = []


def windows(blocks: Iterable[Block | None], reports: bool, notes: Notes) -> Iterator[Window]:
    """`reports` means that each line is a device's report, which closes a window at once.

    So does None, which is a pause in a live input. One of `LOST_S` gives a window without rows.
    """
    cutter = _Cutter(reports)
    no_rows: Block | None = None  # for that window, until it has been given
    lost_at_s = 0.0
    for stretch in _stretches(blocks, notes):
        if stretch:
            no_rows, lost_at_s = stretch.rows[:0], time.monotonic() + LOST_S
            yield from cutter.add(stretch)
            continue
        yield from cutter.close()
        if no_rows is not None and time.monotonic() > lost_at_s:
            yield Window(cutter.now_ps, no_rows)
            no_rows = None
    yield from cutter.close()


def _stretches(blocks: Iterable[Block | None], notes: Notes) -> Iterator[_Stretch | None]:
    """Late rows are left out. A new stretch begins with each block, and where time was set back."""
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
            last_in_time = np.maximum.accumulate(np.where(late, -1 - late_before, at))
            late_in_a_row = at - last_in_time
            too_many = np.flatnonzero(late_in_a_row > SET_BACK_ROWS)
            end = int(too_many[0]) if len(too_many) else len(rows)
            kept = np.flatnonzero(~late[:end])
            notes.count(LATE, end - len(kept))
            yield _Stretch(rows[kept], base_ps, now_ps[kept], set_back)
            latest_ps, late_before = base_ps + int(now_ps[-1]), int(late_in_a_row[-1])
            rows, set_back = rows[end:], end < len(rows)
            if set_back:
                notes.warn(
                    "time ran backward and tracking went on from there; are the rows sorted?"
                )
                latest_ps, late_before = None, 0

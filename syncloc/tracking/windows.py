"""The input cut into short windows. Each is one step of the tracker, and one row for each node."""

from collections.abc import Iterable, Iterator

from protocol.instants import to_ps
from syncloc.inputs.recordings.blocks import Row
from syncloc.inputs.tables.notes import Notes

WINDOW_PS = to_ps(0.08)  # under 0.1 s, so that rounds at 10 Hz stay whole despite jitter
MAX_WINDOW_ROWS = 20_000
LATE_PS = to_ps(1.0)  # a row may be this much older than the newest
SET_BACK_ROWS = 20  # after so many older rows in a row, it is the time that was wrong
LATE = "out of time order"


def windows(rows: Iterable[Row], notes: Notes) -> Iterator[tuple[int, list[Row]]]:
    """The time of each window, which is the latest so far, and its rows."""
    window: list[Row] = []
    start_ps = now_ps = late = 0
    for count, row in enumerate(rows):
        set_back = count > 0 and row.time_ps < now_ps - LATE_PS
        late = (late + 1) * set_back
        if 0 < late <= SET_BACK_ROWS:
            notes.count(LATE)
            continue
        if window and (set_back or row.time_ps >= start_ps + WINDOW_PS):
            yield now_ps, window
            window = []
        if set_back:
            notes.warn("time ran backward and tracking went on from there; are the rows sorted?")
        now_ps = row.time_ps if set_back or not count else max(now_ps, row.time_ps)
        start_ps, late = start_ps if window else now_ps, 0
        window.append(row)
        if row.ends_report or len(window) >= MAX_WINDOW_ROWS:
            yield now_ps, window
            window = []
    if window:
        yield now_ps, window

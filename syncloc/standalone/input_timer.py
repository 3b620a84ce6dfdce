"""When a row was measured, by this host's timer: the input's own times may have any origin."""

from collections import deque
from collections.abc import Callable

from protocol.instants import PS_PER_S
from syncloc.inputs.recordings.blocks import Block

MEMORY_S = 2.0  # short, so that it follows an input whose time is set back or runs slow


class InputTimer:
    """The row that waited least on its way tells the offset, so a backlog is seen to be old."""

    def __init__(self, arrival_s: Callable[[int], float]) -> None:
        self._arrival_s = arrival_s  # of a line, by its number
        self._recent: deque[tuple[float, float]] = deque()  # arrivals, with rising offsets
        self._offset_s = 0.0

    def note(self, rows: Block) -> Block:
        """As soon as they have been read."""
        assert rows.time_ps is not None
        recent, arrival_s = self._recent, self._arrival_s(int(rows.line[-1]))
        offset_s = arrival_s - int(rows.time_ps[-1]) / PS_PER_S
        # A sliding minimum: an offset that a later one undercuts can never be the least.
        while recent and recent[-1][1] >= offset_s:
            recent.pop()
        recent.append((arrival_s, offset_s))
        while recent[0][0] < arrival_s - MEMORY_S:
            recent.popleft()
        self._offset_s = recent[0][1]
        return rows

    def at_s(self, time_ps: int) -> float:
        return time_ps / PS_PER_S + self._offset_s

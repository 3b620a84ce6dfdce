"""When a node's periods fall due. `now_s` is monotonic, so setting the clock has no effect."""

import math


class Timer:
    def __init__(self, period_s: float, phase_s: float, sequence: int, now_s: float) -> None:
        """Period `sequence` begins now. The node steps `phase_s` into each period."""
        self._period_s = period_s
        self._phase_s = phase_s
        self._origin_s = now_s - (sequence - 1) * period_s

    def due_s(self, sequence: int) -> float:
        return self._origin_s + (sequence - 1) * self._period_s + self._phase_s

    def latest(self, now_s: float) -> int:
        """The latest period whose step has fallen due. A node that wakes late skips to it."""
        return math.floor((now_s - self._origin_s - self._phase_s) / self._period_s) + 1

    def catch_up(self, sequence: int, phase_s: float, now_s: float) -> None:
        """Move forward if a neighbour's frame has come before it was due to be sent.

        Then this host's clock is slow, or the host was suspended.
        """
        self._origin_s = min(self._origin_s, now_s - (sequence - 1) * self._period_s - phase_s)

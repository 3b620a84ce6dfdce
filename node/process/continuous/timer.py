"""When a node's periods fall due. `now_s` is monotonic, so a step of the host's clock is unseen."""

import math


class Timer:
    def __init__(self, period_s: float, phase_s: float, sequence: int, now_s: float) -> None:
        """Period `sequence` begins now. The node steps `phase_s` into each period."""
        self._period_s, self._phase_s = period_s, phase_s
        self._origin_s = now_s - (sequence - 1) * period_s

    def due_s(self, sequence: int) -> float:
        return self._origin_s + (sequence - 1) * self._period_s + self._phase_s

    def latest(self, now_s: float) -> int:
        """The latest period whose step has fallen due. A node that wakes late skips to it."""
        return math.floor((now_s - self._origin_s - self._phase_s) / self._period_s) + 1

    def catch_up(self, sequence: int, phase_s: float, now_s: float) -> None:
        """A frame cannot come before it was sent, so this host is slow, or it was suspended."""
        self._origin_s = min(self._origin_s, now_s - (sequence - 1) * self._period_s - phase_s)

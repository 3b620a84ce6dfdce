"""Hold a simulation or a saved file to real time."""

import math
import time


class Pace:
    def __init__(self, longest_s: float = math.inf) -> None:
        """A longer pause is cut down to `longest_s`."""
        self._longest_s = longest_s
        self._last: tuple[float, float] | None = None  # a time of the run, and when it was due

    def wait(self, time_s: float) -> None:
        """What falls behind goes on from there, and does not race to catch up."""
        now_s = due_s = time.monotonic()
        if self._last:
            last_s, last_due_s = self._last
            due_s = max(last_due_s + min(time_s - last_s, self._longest_s), now_s)
        self._last = time_s, due_s
        time.sleep(due_s - now_s)

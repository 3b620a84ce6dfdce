"""A live input: lines from a transport's thread, through a bounded queue, to the reader."""

import logging
import threading
import time
from collections import deque
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor, wait
from typing import NamedTuple, TypeVar

from syncloc.inputs.tables.notes import Notes

MAX_QUEUED_BYTES = 2**23
LINE_OVERHEAD_BYTES = 64
SAME_BATCH_S = 0.005  # lines that arrive so close together share one time of arrival
PAUSE_S = 0.05  # shorter than a window of `track`
SILENT_S = 3.0
OVERFLOW = "dropped from a full queue"
TAG = "tag"

log = logging.getLogger("syncloc")
Item = TypeVar("Item")


class Arrival(NamedTuple):
    at_s: float  # by `time.monotonic`
    tag: str  # the id of a device that does not print its own
    lines: list[str]

    @property
    def size(self) -> int:
        return sum(map(len, self.lines)) + LINE_OVERHEAD_BYTES * len(self.lines)


class Stream:
    """A transport calls `put` from its thread. The reader takes `batches()`, once."""

    def __init__(self, name: str) -> None:
        self.name, self.notes = name, Notes()
        self.advice = ""  # what to check if nothing arrives
        self.connected = True  # a transport that is not says so itself
        self.closed = threading.Event()
        self.latest = Arrival(time.monotonic(), TAG, [])  # the batch that is being read
        self._queue: deque[Arrival] = deque()
        self._queued_bytes = 0
        self._changed = threading.Condition()
        self._error: Exception | None = None
        self._measured_s = self.latest.at_s
        self._hinted = False

    def put(self, lines: list[str], tag: str = TAG, patient: bool = False) -> None:
        """A full queue holds up a `patient` transport, and otherwise loses its oldest lines."""
        arrival = Arrival(time.monotonic(), tag, lines)
        with self._changed:
            while self._queue and self._queued_bytes + arrival.size > MAX_QUEUED_BYTES:
                if patient and not self.closed.is_set():
                    self._changed.wait()
                else:
                    self.notes.count(OVERFLOW, len(self._pop().lines))
            if lines:
                self._queue.append(arrival)
                self._queued_bytes += arrival.size
                self._changed.notify_all()

    def close(self, error: Exception | None = None) -> None:
        """The reader gets what is queued, and then the end or the `error`."""
        with self._changed:
            self._error = self._error or error
            self.closed.set()
            self._changed.notify_all()

    def say(self, text: str) -> None:
        log.warning("%s: %s", self.name, text)

    def batches(self) -> Iterator[list[str]]:
        """Each is from one device, and `latest` tells which, and when it arrived."""
        while True:
            self._hint_if_silent()
            with self._changed:
                self._changed.wait_for(lambda: self._queue or self.closed.is_set(), SILENT_S / 10)
                arrival = self._take() if self._queue else None
                if not arrival and self.closed.is_set():
                    break
            if arrival:
                self.latest = arrival
                yield arrival.lines
        if self._error:
            raise self._error

    def with_pauses(self, measurements: Iterator[Item]) -> Iterator[Item | None]:
        """What the reader makes of the batches, and None whenever it has had to wait `PAUSE_S`."""
        reading = ThreadPoolExecutor(1, "reader")
        try:
            while True:
                if self._hinted:
                    self.say("measurements are arriving")
                self._measured_s, self._hinted = time.monotonic(), False
                coming = reading.submit(lambda: next(measurements, None))
                while not wait([coming], PAUSE_S).done:
                    yield None
                if (item := coming.result()) is None:
                    return
                yield item
        finally:
            reading.shutdown(wait=False)  # its thread ends when the stream is closed

    def _take(self) -> Arrival:
        first = self._pop()
        while self._queue and self._queue[0].tag == first.tag:
            if self._queue[0].at_s > first.at_s + SAME_BATCH_S:
                break
            first.lines.extend(self._pop().lines)
        self._changed.notify_all()
        return first

    def _pop(self) -> Arrival:
        arrival = self._queue.popleft()
        self._queued_bytes -= arrival.size
        return arrival

    def _hint_if_silent(self) -> None:
        if self._hinted or not self.connected or time.monotonic() < self._measured_s + SILENT_S:
            return
        self._hinted, hint = True, self.advice
        if self.latest.at_s > self._measured_s:
            line = max(self.latest.lines, key=len)
            hint = f"lines arrive, such as {line[:60]!r}; rows need a header first, or --header"
        self.say(f"no measurement for {SILENT_S:g} s; {hint}")

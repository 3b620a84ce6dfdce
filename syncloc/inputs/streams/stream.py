"""A live input: lines from a transport's thread, through a bounded queue, to the reader."""

import logging
import re
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor, wait
from itertools import dropwhile, takewhile
from typing import NamedTuple, TypeVar

from node.console.terminal import printable
from protocol.errors import InputError
from syncloc.inputs.notes import Notes

MAX_QUEUED_BYTES = 2**23
LINE_OVERHEAD_BYTES = 64
SAME_BATCH_S = 0.005  # lines that arrive so close together share one time of arrival
PAUSE_S = 0.05  # shorter than a window of `track`
SILENT_S = 3.0
POLL_S = 0.1  # a thread that waits looks this often whether the stream was closed
REMEMBERED_BATCHES = 1000
MAX_HINTS = 100
OVERFLOW = "dropped from a full queue"
NO_HEADER = "before the header"
DEFAULT_TAG = "tag"
_ROW = re.compile(r"[,;\t].*[,;\t]\s*-?\d")  # tells a row of a table from a device's banner

log = logging.getLogger("syncloc")
Item = TypeVar("Item")


class LineBatch(NamedTuple):
    at_s: float  # by `time.monotonic`
    tag: str  # the id of a device that does not print its own
    lines: list[str]

    @property
    def size(self) -> int:
        return sum(map(len, self.lines)) + LINE_OVERHEAD_BYTES * len(self.lines)


class Stream:
    """A transport calls `put` from its thread. The reader takes `batches()`, once."""

    def __init__(self, name: str, own_id: str | None = None) -> None:
        """With an `own_id`, every device that prints no id is that node."""
        self.name, self.notes, self._own_id = name, Notes(), own_id
        self.advice = ""  # what to check if nothing arrives
        self.closed = threading.Event()
        self.latest = LineBatch(time.monotonic(), DEFAULT_TAG, [])  # the batch that is being read
        self._queue: deque[LineBatch] = deque()
        self._queued_bytes = 0
        self._changed = threading.Condition()
        self._error: Exception | None = None
        self._last_measurement_s = self.latest.at_s
        self._lost = self._waiting = False
        self._hints_given: set[bool] = set()  # for silence (False), and for other lines (True)
        self._logged: set[str] = set()
        # Each recent batch's last line and its time, the newest first
        self._arrivals: deque[tuple[int, float]] = deque(maxlen=REMEMBERED_BATCHES)

    def put(self, lines: list[str], tag: str = DEFAULT_TAG, block: bool = False) -> None:
        """If the queue is full, wait for room if `block`, and otherwise drop the oldest lines."""
        batch = LineBatch(time.monotonic(), self._own_id or tag, lines)
        with self._changed:
            while self._queue and self._queued_bytes + batch.size > MAX_QUEUED_BYTES:
                if block and not self.closed.is_set():
                    self._changed.wait()
                else:
                    self.notes.count(OVERFLOW, len(self._pop().lines))
            if lines:
                self._queue.append(batch)
                self._queued_bytes += batch.size
                self._changed.notify_all()

    def close(self, error: Exception | None = None) -> None:
        """The reader gets what is queued, and then the end or the `error`."""
        with self._changed:
            self._error = self._error or error
            self.closed.set()
            self._changed.notify_all()

    def say(self, text: str, about: str | None = None) -> None:
        log.warning("%s: %s", about or self.name, printable(text))

    def say_once(self, text: str, about: str | None = None) -> None:
        """It stays among the result's warnings too."""
        if text not in self._logged and len(self._logged) < MAX_HINTS:
            self._logged.add(text)
            self.notes.warn(text)
            self.say(text, about)

    def lose(self, text: str) -> None:
        """The connection is lost, so silence needs no hint until `regain`."""
        self._lost = True
        self.say(text)

    def regain(self, text: str) -> None:
        if self._lost:
            self._restart_silence_timer()
            self._lost = False
            self.say(text)

    def arrival_s(self, line: int) -> float:
        """When a recent line arrived, by its number."""
        with self._changed:
            times_s = [at_s for _, at_s in takewhile(lambda it: it[0] >= line, self._arrivals)]
        return times_s[-1] if times_s else self.latest.at_s

    def batches(self, begins: Callable[[str], object] = bool) -> Iterator[list[str]]:
        """From the first line that `begins` a table, however long that takes to come.

        Each batch is from one device, and `latest` tells which, and when it arrived.
        """
        count = 0
        while batch := self._next():
            self.latest, lines = batch, batch.lines
            if not count:
                lines = list(dropwhile(lambda line: not begins(line), lines))
                skipped = batch.lines[: len(batch.lines) - len(lines)]
                self.notes.count(NO_HEADER, sum(bool(_ROW.search(line)) for line in skipped))
            if lines:
                count += len(lines)
                with self._changed:
                    self._arrivals.appendleft((count, batch.at_s))
                yield lines
        if self._error:
            raise self._error
        if self.latest.lines and not count:
            raise InputError(f"{self.name}: ended with no header that names its columns")

    def with_pauses(self, measurements: Iterator[Item]) -> Iterator[Item | None]:
        """What the reader makes of the batches, and None whenever it has had to wait `PAUSE_S`."""
        reading = ThreadPoolExecutor(1, "reader")
        try:
            while True:
                if self._hints_given:
                    self.say("measurements are arriving")
                self._restart_silence_timer()
                for warning in self.notes.warnings:  # nobody waits for the summary to read them
                    self.say_once(warning)
                future = reading.submit(lambda: next(measurements, None))
                while not wait([future], PAUSE_S).done:
                    with self._changed:
                        paused = self._waiting and not self._queue
                    if paused:
                        yield None
                if (item := future.result()) is None:
                    return
                yield item
        finally:
            reading.shutdown(wait=False)  # its thread ends when the stream is closed

    def _next(self) -> LineBatch | None:
        """None once the stream is closed and empty."""
        while True:
            self._hint_if_silent()
            with self._changed:
                self._waiting = True
                self._changed.wait_for(lambda: self._queue or self.closed.is_set(), POLL_S)
                self._waiting = False
                if self._queue:
                    return self._take()
                if self.closed.is_set():
                    return None

    def _take(self) -> LineBatch:
        """The oldest batch, joined by those of its device that came right after it."""
        first = self._pop()
        while self._queue and self._queue[0].tag == first.tag:
            if self._queue[0].at_s > first.at_s + SAME_BATCH_S:
                break
            first.lines.extend(self._pop().lines)
        self._changed.notify_all()
        return first

    def _pop(self) -> LineBatch:
        batch = self._queue.popleft()
        self._queued_bytes -= batch.size
        return batch

    def _restart_silence_timer(self) -> None:
        self._last_measurement_s = time.monotonic()
        self._hints_given = set()

    def _hint_if_silent(self) -> None:
        """Once for silence, and once more if lines come that are no measurements."""
        if self._lost or time.monotonic() < self._last_measurement_s + SILENT_S:
            return
        has_lines = self.latest.at_s > self._last_measurement_s
        if has_lines in self._hints_given:
            return
        self._hints_given.add(has_lines)
        hint = self.advice
        if has_lines:
            line = self.latest.lines[-1]
            if _ROW.search(line):
                hint = "it cannot be read" if self._arrivals else "rows need a header, or --header"
            hint = f"the last line was {line[:60]!r}; {hint}"
        self.say(f"no measurement for {SILENT_S:g} s; {hint}")

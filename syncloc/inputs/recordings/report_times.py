"""Times for rows that carry none: as they arrive, or a report's interval apart."""

import time
from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import TypeVar

import numpy as np

from protocol.arrays import Ints
from protocol.instants import PS_PER_S
from syncloc.inputs.recordings.blocks import Block
from syncloc.inputs.streams.stream import Stream
from syncloc.inputs.tables.values.exact import Exact

TABLE_INTERVAL_S = 0.1  # for the rows of a live table that arrive at once
BACKLOG_S = 0.002  # a report that took less waiting for was made long before it was read
GAP_WEIGHT = 0.2  # of the latest gap between arrivals, in the usual one
US_PER_S = 10**6
Item = TypeVar("Item")


class ArrivalTimer:
    """When the latest of a live source's batches came."""

    def __init__(self, stream: Stream | None = None) -> None:
        self._stream = stream
        self.at_s = 0.0
        self.waited_s = 0.0  # for all of them together

    def watch(self, batches: Iterator[Item]) -> Iterator[Item]:
        asked_s = time.monotonic()
        for batch in batches:
            if self._stream:  # its own thread has stamped the arrival
                self.at_s = self.waited_s = self._stream.latest.at_s
            else:
                self.at_s = time.monotonic()
                self.waited_s += self.at_s - asked_s
            yield batch
            asked_s = time.monotonic()


@dataclass
class _TagState:
    report: int = -1
    heard: set[tuple[int, int]] = field(default_factory=set)  # the links of this report
    time_s: float | None = None
    arrived_s: float = 0.0
    waited_s: float = 0.0


class ReportTimer:
    """Gives a row the later of two times: an interval after its tag's last report, and its arrival.

    The interval is the stated one, or else that between arrivals, or else the default.
    """

    def __init__(
        self, stated_s: float | None, default_s: float, arrivals: ArrivalTimer | None
    ) -> None:
        self._stated_s, self.default_s, self._arrivals = stated_s, default_s, arrivals
        self._tags: dict[int, _TagState] = defaultdict(_TagState)
        self._now_s = 0.0
        self._ahead_s: float | None = None  # our time less the host's; a backlog adds to it
        self._waited_s = 0.0  # at the last block
        self._usual_s: float | None = None  # between the arrivals of a tag's reports
        self.used_default = False

    def times_ps(self, block: Block, report: Ints | None) -> Exact:
        """Without the numbers of a device's reports, a tag begins one where a link repeats."""
        senders = block.sender.tolist()
        tags = [self._tags[sender] for sender in senders]
        steps = list(self._steps(tags, block, report))
        remaining = Counter(sender for sender, step in zip(senders, steps, strict=True) if step)
        in_block, times_s = dict(remaining), []
        for sender, tag, step in zip(senders, tags, steps, strict=True):
            if step:
                remaining[sender] -= 1
                self._now_s = max(self._now_s, self._earliest_s(tag, step, in_block[sender] == 1))
            self._now_s = max(self._now_s, self._arrival_s(remaining[sender]))
            if step:
                tag.time_s = self._now_s
            times_s.append(self._now_s)
        if arrivals := self._arrivals:
            ahead_s = self._now_s - arrivals.at_s
            self._ahead_s = ahead_s if self._ahead_s is None else max(self._ahead_s, ahead_s)
            self._waited_s = arrivals.waited_s
        times_us = np.rint(np.array(times_s) * US_PER_S).astype(np.int64)
        return np.asarray(times_us.astype(object) * (PS_PER_S // US_PER_S))

    def _steps(self, tags: list[_TagState], block: Block, report: Ints | None) -> Iterator[int]:
        """How many reports each row is on from its tag's last row."""
        if report is not None:
            for tag, number in zip(tags, report.tolist(), strict=True):
                yield number - tag.report
                tag.report = number
            return
        links = zip(block.receiver.tolist(), block.base.tolist(), strict=True)
        for tag, link in zip(tags, links, strict=True):
            begins = link in tag.heard or not tag.heard
            if begins:
                tag.heard.clear()
            tag.heard.add(link)
            yield int(begins)

    def _earliest_s(self, tag: _TagState, steps: int, alone: bool) -> float:
        """The earliest time of a tag's next report. One that came by itself needs no interval."""
        arrivals, came_alone = self._arrivals, False
        if arrivals:
            came_alone = alone and arrivals.waited_s > tag.waited_s + BACKLOG_S
            if came_alone and tag.time_s is not None:
                gap_s = (arrivals.at_s - tag.arrived_s) / steps
                usual_s = self._usual_s or gap_s
                self._usual_s = usual_s + GAP_WEIGHT * (min(gap_s, 2 * usual_s) - usual_s)
            tag.arrived_s, tag.waited_s = arrivals.at_s, arrivals.waited_s
        if tag.time_s is None or (came_alone and not self._stated_s):
            return 0.0
        self.used_default |= not (self._stated_s or self._usual_s)
        return tag.time_s + steps * self._interval_s

    def _arrival_s(self, later_reports: int) -> float:
        """Of the reports that came at once, it is the last that was made just now."""
        arrivals = self._arrivals
        if not arrivals or self._ahead_s is None or self._is_backlog(arrivals):
            return 0.0
        return arrivals.at_s + self._ahead_s - later_reports * self._interval_s

    def _is_backlog(self, arrivals: ArrivalTimer) -> bool:
        return arrivals.waited_s < self._waited_s + BACKLOG_S / 10

    @property
    def _interval_s(self) -> float:
        return self._stated_s or self._usual_s or self.default_s

"""Counters that wrap, continued; and a common time for rows that carry none."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from protocol.arrays import Ints
from syncloc.inputs.recordings.ticks import TickCounter
from syncloc.inputs.tables.exact import COMPACT_LIMIT, Exact, compact

BACKWARD_SHARE = 8  # without times, a row may be earlier than the last by 1/8 of a wrap
# Of t1 to t6, by place: each later stamp, and the one before it on the same clock.
SAME_CLOCK = ((2, 1), (3, 0), (4, 3), (5, 2))

NEVER = 2**200  # the period of a counter that does not wrap


class Timeline:
    """Follows every node's clock, in counts, against one `now`.

    The stamps move `now` on, and the rows' times only tell how many wraps lie between them. Each
    stamp then gets the wraps that put it nearest to where its clock should be by now. So all clocks
    stay in step, however long one of them is silent, and even where a time is wrong.
    """

    def __init__(self) -> None:
        self._ahead: dict[int, int] = {}  # each clock minus `now`, when it was last seen
        self._now: int | None = None
        self._time: int | None = None  # of the last row, in counts
        self._blink, self._blink_ahead = 0, 0  # the latest blink, and its last receiver's clock
        self.pauses = 0  # between times that differ
        self.doubtful = 0  # of those, where the stamps are over an eighth of a wrap from the time

    def follow(
        self, counter: TickCounter, ends: Ints, blink: Ints, stamps: Exact, time_ps: Exact | None
    ) -> tuple[Exact, Exact]:
        """The rows' stamps, continued, and their times, given or not. `ends` is (2, rows)."""
        passed = np.zeros(len(stamps), np.int64)
        if time_ps is not None:
            counts = counter.to_counts(time_ps.astype(object))
            passed = np.diff(counts, prepend=counts[:1] if self._time is None else self._time)
            self._time = counts[-1]
        period = counter.period or NEVER
        back = period // (BACKWARD_SHARE if time_ps is None else 2)
        columns = *ends.tolist(), blink.tolist(), *stamps.T[:2].tolist(), passed.tolist()
        firsts = self._follow(zip(*columns, strict=True), period, back)
        tx, rx, now = compact(np.array(firsts, object)).reshape(-1, 3).T
        if time_ps is not None:
            paused = np.flatnonzero(passed[1:] != 0) + 1
            miss = now[paused] - now[paused - 1] - passed[paused]
            self.pauses += len(paused)
            self.doubtful += int(np.count_nonzero(abs(miss) > period // 8))
        if counter.period:
            raw = stamps if period < COMPACT_LIMIT else stamps.astype(object)
            whole = [tx, rx, *raw.T[2:]]
            for later, earlier in SAME_CLOCK[: len(whole) - 2]:
                whole[later] = whole[earlier] + (raw[:, later] - raw[:, earlier]) % period
            stamps = np.column_stack(whole)
        return stamps, counter.to_ps(now) if time_ps is None else time_ps

    def _follow(self, packets: Iterable[tuple[Any, ...]], period: int, back: int) -> list[int]:
        """Each packet's tx, rx and now in turn. This loop sets the pace of reading ticks."""
        ahead, half, now = self._ahead, period // 2, self._now
        followed: list[int] = []
        for sender, receiver, blink, tx, rx, passed in packets:
            now = (rx if blink else tx) if now is None else now + passed
            if blink:
                rx, now = self._follow_blink(receiver, blink, rx, now, period, back)
                followed += 0, rx, now
                continue
            tx_ahead, rx_ahead, step = ahead.get(sender), ahead.get(receiver), 0
            if tx_ahead is not None:
                step = (tx - tx_ahead - now + back) % period - back
            if rx_ahead is not None:
                rx_step = (rx - rx_ahead - now + back) % period - back
                # Where the clocks disagree, one has stepped: believe the one that moved less.
                if tx_ahead is None or 2 * abs(rx_step) < abs(step):
                    step = rx_step
            now += step
            if tx_ahead is not None:
                tx += (now + tx_ahead - tx + half) // period * period
            if rx_ahead is not None:
                rx += (now + rx_ahead - rx + half) // period * period
            ahead[sender], ahead[receiver] = tx - now, rx - now
            followed += tx, rx, now
        self._now = now
        return followed

    def _follow_blink(
        self, receiver: int, blink: int, rx: int, now: int, period: int, back: int
    ) -> tuple[int, int]:
        """Its rx and now. The first receiver tells the time for the others."""
        ahead = self._ahead.get(receiver)
        if ahead is None:
            # Synchronised receivers share a counter, so they must share its wraps too.
            ahead = self._blink_ahead if self._blink else rx - now
        elif blink != self._blink:
            now += (rx - ahead - now + back) % period - back
        rx += (now + ahead - rx + period // 2) // period * period
        self._blink = blink
        self._blink_ahead = self._ahead[receiver] = rx - now
        return rx, now

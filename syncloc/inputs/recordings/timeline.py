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
    """Follows every node's clock, in counts, against one coarse `now`.

    A stamp gets the number of wraps that puts it nearest to where its clock should be by now.
    So all clocks stay in step, however long one of them is silent.
    """

    def __init__(self, counter: TickCounter) -> None:
        self._counter = counter
        self._ahead: dict[int, int] = {}  # each clock minus `now`, when it was last seen
        self._now: int | None = None
        self._blink, self._blink_ahead = 0, 0  # the latest blink, and its last receiver's clock

    def follow(
        self, ends: Ints, blink: Ints, stamps: Exact, time_ps: Exact | None
    ) -> tuple[Exact, Exact]:
        """The rows' stamps, continued, and their times, given or not."""
        counter = self._counter
        nows = [None] * len(ends) if time_ps is None else counter.to_counts(time_ps).tolist()
        rows = zip(*ends.T.tolist(), blink.tolist(), *stamps.T[:2].tolist(), nows, strict=True)
        firsts = self._follow(rows)
        tx, rx, now = compact(np.array(firsts, object)).reshape(-1, 3).T
        if period := counter.period:
            raw = stamps if period < COMPACT_LIMIT else stamps.astype(object)
            columns = [tx, rx, *raw.T[2:]]
            for later, earlier in SAME_CLOCK[: len(columns) - 2]:
                columns[later] = columns[earlier] + (raw[:, later] - raw[:, earlier]) % period
            stamps = np.column_stack(columns)
        return stamps, counter.to_ps(now) if time_ps is None else time_ps

    def _follow(self, packets: Iterable[tuple[Any, ...]]) -> list[int]:
        """Each packet's tx, rx and now in turn. This loop sets the pace of reading ticks."""
        ahead, period, last = self._ahead, self._counter.period or NEVER, self._now
        half, back = period // 2, period // BACKWARD_SHARE
        followed: list[int] = []
        for sender, receiver, blink, tx, rx, now in packets:
            if blink:
                rx, last = self._follow_blink(receiver, blink, rx, now, last)
                followed += 0, rx, last
                continue
            tx_ahead, rx_ahead = ahead.get(sender), ahead.get(receiver)
            if now is None:
                now = last = tx if last is None else last
                if tx_ahead is not None:
                    now += (tx - tx_ahead - last + back) % period - back
                if rx_ahead is not None:
                    passed = (rx - rx_ahead - last + back) % period - back
                    # Where the clocks disagree, one has stepped: believe the one that moved less.
                    if tx_ahead is None or 2 * abs(passed) < abs(now - last):
                        now = last + passed
            if tx_ahead is not None:
                tx += (now + tx_ahead - tx + half) // period * period
            if rx_ahead is not None:
                rx += (now + rx_ahead - rx + half) // period * period
            last, ahead[sender], ahead[receiver] = now, tx - now, rx - now
            followed += tx, rx, now
        self._now = last
        return followed

    def _follow_blink(
        self, receiver: int, blink: int, rx: int, now: int | None, last: int | None
    ) -> tuple[int, int]:
        """Its rx and now. The first receiver tells the time for the others."""
        period, ahead = self._counter.period or NEVER, self._ahead.get(receiver)
        if now is None:
            now = rx if last is None else last
            if ahead is not None and blink != self._blink:
                back = period // BACKWARD_SHARE
                now += (rx - ahead - now + back) % period - back
        if ahead is None:
            # Synchronised receivers share a counter, so they must share its wraps too.
            ahead = self._blink_ahead if self._blink else rx - now
        rx += (now + ahead - rx + period // 2) // period * period
        self._blink = blink
        self._blink_ahead = self._ahead[receiver] = rx - now
        return rx, now

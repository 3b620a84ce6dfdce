"""Counters that wrap, unwrapped; and a common time for rows that carry none."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from protocol.arrays import Ints
from syncloc.inputs.recordings.stamps.counter import TickCounter
from syncloc.inputs.tables.values.exact import COMPACT_LIMIT, Exact, compact

BACKWARD_SHARE = 8  # without times, a row may be earlier than the last by 1/8 of a wrap
# Of t1 to t6, by index: each later stamp, and the one before it on the same clock.
SAME_CLOCK = ((2, 1), (3, 0), (4, 3), (5, 2))

NEVER = 2**200  # the period of a counter that does not wrap


class Unwrapper:
    """Follows every node's clock, in counts, against one `now`.

    The stamps move `now` on, and the rows' times only tell how many wraps lie between them. Each
    stamp then gets the wraps that put it nearest to where its clock should be by now. So all clocks
    stay in step, however long one of them is silent, and even where a time is wrong.
    """

    def __init__(self) -> None:
        self._offsets: dict[int, int] = {}  # each clock minus `now`, when it was last seen
        self._now: int | None = None
        self._time: int | None = None  # of the last row, in counts
        self._blink, self._blink_offset = 0, 0  # the latest blink, and its last receiver's clock
        self.time_steps = 0  # rows whose time differs from the last
        self.mismatches = 0  # those whose stamps disagree with it by over an eighth of a wrap

    def unwrap(
        self, counter: TickCounter, ends: Ints, blink: Ints, stamps: Exact, time_ps: Exact | None
    ) -> tuple[Exact, Exact]:
        """The rows' stamps, unwrapped, and their times, given or not. `ends` is (2, rows)."""
        elapsed = np.zeros(len(stamps), np.int64)
        if time_ps is not None:
            counts = counter.to_counts(time_ps.astype(object))
            elapsed = np.diff(counts, prepend=counts[:1] if self._time is None else self._time)
            self._time = counts[-1]
        period = counter.period or NEVER
        max_back = period // (BACKWARD_SHARE if time_ps is None else 2)
        columns = *ends.tolist(), blink.tolist(), *stamps.T[:2].tolist(), elapsed.tolist()
        firsts = self._unwrap_packets(zip(*columns, strict=True), period, max_back)
        tx, rx, now = compact(np.array(firsts, object)).reshape(-1, 3).T
        if time_ps is not None:
            stepped = np.flatnonzero(elapsed[1:] != 0) + 1
            miss = now[stepped] - now[stepped - 1] - elapsed[stepped]
            self.time_steps += len(stepped)
            self.mismatches += int(np.count_nonzero(abs(miss) > period // 8))
        if counter.period:
            raw = stamps if period < COMPACT_LIMIT else stamps.astype(object)
            whole = [tx, rx, *raw.T[2:]]
            for later, earlier in SAME_CLOCK[: len(whole) - 2]:
                whole[later] = whole[earlier] + (raw[:, later] - raw[:, earlier]) % period
            stamps = np.column_stack(whole)
        return stamps, counter.to_ps(now) if time_ps is None else time_ps

    def _unwrap_packets(
        self, packets: Iterable[tuple[Any, ...]], period: int, max_back: int
    ) -> list[int]:
        """Each packet's tx, rx and now in turn. This loop limits how fast ticks are read."""
        offsets, half, now = self._offsets, period // 2, self._now
        unwrapped: list[int] = []
        for sender, receiver, blink, tx, rx, elapsed in packets:
            now = (rx if blink else tx) if now is None else now + elapsed
            if blink:
                rx, now = self._unwrap_blink(receiver, blink, rx, now, period, max_back)
                unwrapped += 0, rx, now
                continue
            tx_offset, rx_offset, step = offsets.get(sender), offsets.get(receiver), 0
            # The step of `now` that each clock implies, in [−max_back, period − max_back)
            if tx_offset is not None:
                step = (tx - tx_offset - now + max_back) % period - max_back
            if rx_offset is not None:
                rx_step = (rx - rx_offset - now + max_back) % period - max_back
                # Where the clocks disagree, one has stepped: believe the one that moved less.
                if tx_offset is None or 2 * abs(rx_step) < abs(step):
                    step = rx_step
            now += step
            # stamp += period · round((now + offset − stamp) / period)
            if tx_offset is not None:
                tx += (now + tx_offset - tx + half) // period * period
            if rx_offset is not None:
                rx += (now + rx_offset - rx + half) // period * period
            offsets[sender], offsets[receiver] = tx - now, rx - now
            unwrapped += tx, rx, now
        self._now = now
        return unwrapped

    def _unwrap_blink(
        self, receiver: int, blink: int, rx: int, now: int, period: int, max_back: int
    ) -> tuple[int, int]:
        """Its rx and now. The first receiver tells the time for the others."""
        offset = self._offsets.get(receiver)
        if offset is None:
            # Synchronised receivers share a counter, so they must share its wraps too.
            offset = self._blink_offset if self._blink else rx - now
        elif blink != self._blink:
            now += (rx - offset - now + max_back) % period - max_back
        rx += (now + offset - rx + period // 2) // period * period
        self._blink = blink
        self._blink_offset = self._offsets[receiver] = rx - now
        return rx, now

"""Which rows are one blink: a packet without a send stamp, as several receivers heard it.

The reader tells blinks apart by `seq`, or else by the order of rows. That order misleads once a
receiver misses a blink, so arrivals are grouped by their times when those are on one clock.
"""

from collections import defaultdict
from collections.abc import Hashable, Iterable
from typing import NamedTuple

import numpy as np

from protocol.arrays import Bools, Floats, Ints

OPEN_BLINKS = 128  # of each sender, by `seq`: half of what an 8-bit sequence number can count


class _Blink(NamedTuple):
    key: Hashable  # what its further rows have in common with the first
    number: int
    receivers: set[int]


class Blinks:
    """Numbers blinks from 1. A receiver that repeats always begins a new one."""

    def __init__(self) -> None:
        self._count = 0
        self._open: dict[int, dict[str, _Blink]] = defaultdict(dict)  # by sender and `seq`
        self._latest: _Blink | None = None  # of those without a `seq`

    def number(
        self,
        is_blink: Bools,
        sender: Ints,
        receiver: Ints,
        times: Iterable[Hashable],
        seqs: Iterable[str],
    ) -> Ints:
        """0 for a row that has its send stamp. A `seq` is "" where there is none."""
        if not is_blink.any():
            self._latest = None
            return np.zeros(len(sender), np.int64)
        numbers = []
        rows = zip(is_blink.tolist(), sender.tolist(), receiver.tolist(), times, seqs, strict=False)
        for blink, source, listener, time, seq in rows:
            if not blink:
                self._latest = None
                numbers.append(0)
            elif seq:
                numbers.append(self._by_seq(source, listener, seq))
            else:
                numbers.append(self._by_order((source, time), listener))
        return np.array(numbers, np.int64)

    def _by_seq(self, sender: int, receiver: int, seq: str) -> int:
        blinks = self._open[sender]
        blink = self._join(blinks.get(seq), seq, receiver)
        if blink is not blinks.get(seq):
            blinks.pop(seq, None)  # so that the oldest stays first
            blinks[seq] = blink
            if len(blinks) > OPEN_BLINKS:
                del blinks[next(iter(blinks))]
        return blink.number

    def _by_order(self, key: Hashable, receiver: int) -> int:
        self._latest = self._join(self._latest, key, receiver)
        return self._latest.number

    def _join(self, blink: _Blink | None, key: Hashable, receiver: int) -> _Blink:
        """This blink if the row can belong to it, or else a new one."""
        if blink is None or blink.key != key or receiver in blink.receivers:
            self._count += 1
            blink = _Blink(key, self._count, set())
        blink.receivers.add(receiver)
        return blink


def split_at_gaps(key: Ints, arrived_ps: Ints, longest_ps: Floats | float) -> Ints:
    """Each arrival's blink, numbered from 0. A blink has one key, and no gap over `longest_ps`."""
    order = np.lexsort((arrived_ps, key))
    longest_ps = np.broadcast_to(longest_ps, len(key))[order][1:]
    begins = (np.diff(key[order]) != 0) | (np.diff(arrived_ps[order]) > longest_ps)
    number = np.zeros(len(key), np.int64)
    number[order[1:]] = np.cumsum(begins)
    return number


def site_diagonal_m(position_m: Floats) -> float:
    """Of the box around the anchors, which bounds how far apart a blink's arrivals can be."""
    anchors_m = position_m[~np.isnan(position_m[:, 0])]
    return float(np.linalg.norm(np.ptp(anchors_m, axis=0))) if len(anchors_m) else 0.0

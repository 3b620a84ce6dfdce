"""Which rows are one blink: a packet without a send stamp, as several receivers heard it."""

from collections import defaultdict
from collections.abc import Hashable, Iterable

import numpy as np

from protocol.arrays import Bools, Ints

OPEN_BLINKS = 128  # of each sender, by `seq`: half of what an 8-bit sequence number can count


class Blinks:
    """Numbers blinks from 1. A receiver that repeats always begins a new one."""

    def __init__(self) -> None:
        self._count = 0
        # For each sender and `seq`, the blink's number and who has heard it
        self._open: dict[int, dict[Hashable, tuple[int, set[int]]]] = defaultdict(dict)
        self._latest: tuple[Hashable, int, set[int]] | None = None  # likewise, without a `seq`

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
        if seq not in blinks or receiver in blinks[seq][1]:
            self._count += 1
            blinks.pop(seq, None)
            blinks[seq] = self._count, set()
            if len(blinks) > OPEN_BLINKS:
                del blinks[next(iter(blinks))]
        number, heard = blinks[seq]
        heard.add(receiver)
        return number

    def _by_order(self, key: Hashable, receiver: int) -> int:
        if self._latest is None or self._latest[0] != key or receiver in self._latest[2]:
            self._count += 1
            self._latest = key, self._count, set()
        _, number, heard = self._latest
        heard.add(receiver)
        return number

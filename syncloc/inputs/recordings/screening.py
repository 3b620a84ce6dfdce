"""Rows that cannot be measurements are set aside, and counted under the first reason that fits."""

from collections.abc import Hashable, Iterable

import numpy as np

from protocol.arrays import Bools, Floats
from syncloc.inputs.recordings.ticks import TickCounter
from syncloc.inputs.recordings.timeline import SAME_CLOCK
from syncloc.inputs.tables.exact import Exact
from syncloc.inputs.tables.notes import Notes

MISSING = "with a missing value"
DUPLICATE = "duplicate"
RANGE_LIMITS_M = (-1e3, 1e5)  # an antenna delay that is set too high makes ranges negative
MAX_DIFFERENCE_M = 1e7
REMEMBERED_ROWS = 50_000  # a duplicate is noticed within at least this many rows
REPEATING_BITS = 36  # a narrower counter shows the same value again by chance


class Sieve:
    def __init__(self, rows: int, notes: Notes) -> None:
        self.kept = np.ones(rows, bool)
        self._notes = notes

    def drop(self, reason: str, rows: Bools) -> None:
        self._notes.count(reason, int((rows & self.kept).sum()))
        self.kept &= ~rows


class Seen:
    """The 64-bit hashes of the latest rows."""

    def __init__(self) -> None:
        self._recent: set[int] = set()
        self._older: set[int] = set()

    def drop_repeats(
        self, sieve: Sieve, keys: Iterable[Hashable], exempt: Bools | bool = False
    ) -> None:
        rows = np.flatnonzero(sieve.kept > exempt)
        hashes = np.fromiter(map(hash, keys), np.int64)[rows]
        unique, first = np.unique(hashes, return_index=True)
        fresh = set(unique.tolist())
        known = list((fresh & self._recent) | (fresh & self._older))
        repeated = np.zeros_like(sieve.kept)
        repeated[rows] = True
        repeated[rows[first[~np.isin(unique, known)]]] = False
        sieve.drop(DUPLICATE, repeated)
        self._recent |= fresh
        if len(self._recent) >= REMEMBERED_ROWS:
            self._older, self._recent = self._recent, set()


def screen_ranges(sieve: Sieve, range_m: Floats) -> None:
    sieve.drop(MISSING, np.isnan(range_m))
    sieve.drop(
        "with an impossible range", (range_m < RANGE_LIMITS_M[0]) | (range_m > RANGE_LIMITS_M[1])
    )


def screen_differences(sieve: Sieve, difference_m: Floats) -> None:
    sieve.drop(MISSING, np.isnan(difference_m))
    sieve.drop("with an impossible difference", np.abs(difference_m) > MAX_DIFFERENCE_M)


def screen_stamps(sieve: Sieve, stamps: Exact, missing: Bools, counter: TickCounter) -> Bools:
    """Which rows are double-sided exchanges."""
    zero = (stamps == 0) & ~missing
    needed = missing[:, 1:] if stamps.shape[1] == 2 else missing[:, :4]  # a blink has no tx
    sieve.drop(MISSING, _any(needed))
    # Seconds are often counted from the first packet, whereas a counter is hardly ever at 0.
    sieve.drop("with a stamp of 0", _any(zero if counter.tick_ps else zero[:, 1:]))
    double = ~_any(missing[:, 4:])
    if not counter.period:
        for later, earlier in SAME_CLOCK[: stamps.shape[1] - 2]:
            backward = (stamps[:, later] < stamps[:, earlier]) & (double | (later < 4))
            sieve.drop("with stamps out of order", backward)
    return double


def _any(cells: Bools) -> Bools:
    return np.asarray(cells.any(axis=1))


def stamp_keys(
    ends: Exact, stamps: Exact, is_blink: Bools, counter: TickCounter
) -> Iterable[Hashable]:
    """A packet that arrives twice was still sent once."""
    stamps = np.where(is_blink[:, None], stamps[:, 1:2], stamps) if is_blink.any() else stamps
    narrow = bool(counter.period and counter.period < 2**REPEATING_BITS)
    places = [0, 2] if stamps.shape[1] > 2 else [0, 1] if narrow else [0]
    return zip(*ends.T, *stamps.T[places].tolist(), strict=True)

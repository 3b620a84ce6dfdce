"""Rows that cannot be measurements are set aside, and counted under the first reason that fits."""

from collections.abc import Iterable

import numpy as np
from numpy.typing import NDArray

from protocol.arrays import Bools, look_up
from syncloc.inputs.notes import Notes
from syncloc.inputs.tables.text_column import mix_hash
from syncloc.inputs.tables.values.exact import Exact

DUPLICATE = "duplicate"
REMEMBERED_ROWS = 50_000  # a duplicate is noticed within at least this many rows


class RowFilter:
    """Which rows of a block are still kept."""

    def __init__(self, rows: int, notes: Notes) -> None:
        self.kept = np.ones(rows, bool)
        self._notes = notes

    def drop(self, reason: str, rows: Bools) -> None:
        if rows.any():
            self._notes.count(reason, int(np.count_nonzero(rows & self.kept)))
            self.kept &= ~rows


class DuplicateFinder:
    """Remembers the 64-bit hashes of the latest rows, in two sorted generations."""

    def __init__(self) -> None:
        self._recent = self._older = np.zeros(0, np.int64)

    def drop_repeats(
        self, row_filter: RowFilter, keys: Iterable[Exact], exempt: Bools | bool = False
    ) -> None:
        """`keys` are columns of integers, which together tell one row from another."""
        mixed = np.zeros(len(row_filter.kept), np.uint64)
        for column in keys:
            mixed = mix_hash(mixed, _words(column))
        rows = np.flatnonzero(row_filter.kept & np.logical_not(exempt))
        hashes = mixed[rows].view(np.int64)
        fresh = np.sort(hashes)
        known = look_up(self._recent, fresh)[1] | look_up(self._older, fresh)[1]
        if known.any() or (fresh[1:] == fresh[:-1]).any():
            repeated = np.zeros_like(row_filter.kept)
            repeated[rows] = True
            repeated[rows[np.unique(hashes, return_index=True)[1]]] = False
            repeated[rows[np.isin(hashes, fresh[known])]] = True
            row_filter.drop(DUPLICATE, repeated)
        self._recent = np.sort(np.concatenate([self._recent, fresh]), kind="stable")  # a merge
        if len(self._recent) >= REMEMBERED_ROWS:
            self._older, self._recent = self._recent, self._recent[:0]


def _words(column: Exact) -> NDArray[np.uint64]:
    """A small integer is its own hash, so it gives one word in either type of column."""
    if column.dtype == object:
        column = np.fromiter(map(hash, column.tolist()), np.int64, len(column))
    return column.view(np.uint64)

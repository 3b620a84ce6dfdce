"""Something to remember about each link that has been heard lately."""

import numpy as np

from protocol.arrays import Bools, Ints, Records


class LinkTable:
    """A row for each key, in the keys' order. A link that falls silent is forgotten."""

    def __init__(self, dtype: np.dtype[np.void], memory_s: float) -> None:
        self.keys = np.zeros(0, np.int64)
        self.rows: Records = np.zeros(0, dtype)
        self.heard_s = np.zeros(0)
        self._memory_s, self._swept_s = memory_s, 0.0

    def find(self, keys: Ints, now_s: float) -> Ints:
        """The rows of these links, valid until the next call. A new link gets a row of zeros."""
        if now_s > self._swept_s + self._memory_s / 4:
            self._swept_s = now_s
            self.keep(self.heard_s >= now_s - self._memory_s)
        at = np.searchsorted(self.keys, keys)
        known = self.keys.take(at, mode="clip") == keys if len(self.keys) else at < 0
        if not known.all():
            new = np.sort(keys[~known])
            self._add(new[np.diff(new, prepend=-1) > 0])  # np.unique would import numpy.ma
            at = np.searchsorted(self.keys, keys)
        self.heard_s[at] = now_s
        return at

    def keep(self, kept: Bools) -> None:
        if not kept.all():
            self.keys, self.heard_s = self.keys[kept], self.heard_s[kept]
            self.rows = self.rows.compress(kept)

    def _add(self, keys: Ints) -> None:
        order = np.argsort(np.concatenate([self.keys, keys]), kind="stable")
        self.keys = np.concatenate([self.keys, keys])[order]
        self.heard_s = np.concatenate([self.heard_s, np.zeros(len(keys))])[order]
        # Bytes are joined far faster than records.
        old = self.rows.view(np.uint8).reshape(-1, self.rows.itemsize)
        joined = np.concatenate([old, np.zeros((len(keys), old.shape[1]), np.uint8)])
        self.rows = joined[order].view(self.rows.dtype)[:, 0]

"""Something to remember about each link that has been heard lately."""

import numpy as np

from protocol.arrays import Bools, Ints, Records, look_up


def node_key(node: Ints, link: Ints) -> Ints:
    """A key for what one node of a batch knows of a link. Such keys sort by node."""
    return (node << 32) + link


class LinkTable:
    """A row for each key, in the keys' order. A link that falls silent is forgotten."""

    def __init__(self, dtype: np.dtype[np.void], memory_s: float = np.inf) -> None:
        self.keys = np.zeros(0, np.int64)
        self.rows: Records = np.zeros(0, dtype)
        self._heard_s = np.zeros(0)
        self._memory_s, self._swept_s = memory_s, 0.0

    @property
    def nodes(self) -> Ints:
        """Of each row, where the keys are `node_key`s."""
        return self.keys >> 32

    def forget_nodes(self, nodes: Ints) -> None:
        self._keep(~np.isin(self.nodes, nodes))

    def find(self, keys: Ints, now_s: float = 0.0) -> Ints:
        """The rows of these links, valid until the next call. A new link gets a row of zeros."""
        if now_s > self._swept_s + self._memory_s / 4:
            self._swept_s = now_s
            self._keep(self._heard_s >= now_s - self._memory_s)
        at, known = look_up(self.keys, keys)
        if not known.all():
            new = np.sort(keys[~known])
            self._add(new[np.diff(new, prepend=-1) > 0])  # np.unique would import numpy.ma
            at = np.searchsorted(self.keys, keys)
        self._heard_s[at] = now_s
        return at

    def _keep(self, kept: Bools) -> None:
        if not kept.all():
            self.keys, self._heard_s = self.keys[kept], self._heard_s[kept]
            self.rows = self.rows.compress(kept)

    def _add(self, keys: Ints) -> None:
        order = np.argsort(np.concatenate([self.keys, keys]), kind="stable")
        self.keys = np.concatenate([self.keys, keys])[order]
        self._heard_s = np.concatenate([self._heard_s, np.zeros(len(keys))])[order]
        # Bytes are joined far faster than records.
        old = self.rows.view(np.uint8).reshape(-1, self.rows.itemsize)
        joined = np.concatenate([old, np.zeros((len(keys), old.shape[1]), np.uint8)])
        self.rows = joined[order].view(self.rows.dtype)[:, 0]

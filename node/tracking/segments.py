"""Algebra between nodes and their equations, which are sorted by node and differ in number."""

import numpy as np

from protocol.arrays import Floats, Ints

MOST_PADDING = 3  # times the equations
LEAST_PADDED = 64  # equations: for fewer, padding costs more than it saves


class Segments:
    """Padded to one length, the products are batched matrix products, which are far quicker."""

    def __init__(self, node: Ints) -> None:
        starts = np.concatenate([[True], node[1:] != node[:-1]])
        self.first: Ints = np.flatnonzero(starts)  # each node's first equation
        self.owner: Ints = np.cumsum(starts) - 1  # each equation's place in `first`
        self._slot: Ints | None = None
        if len(node) >= LEAST_PADDED:
            place = np.arange(len(node)) - self.first[self.owner]
            self._width = int(place.max()) + 1
            if len(self.first) * self._width <= MOST_PADDING * len(node):
                self._slot = self.owner * self._width + place

    def outer_sums(self, left: Floats, right: Floats) -> Floats:
        """(n, A, B) Σ a bᵀ over each node's equations, from (E, A) and (E, B)."""
        if self._slot is None:
            return np.add.reduceat(left[:, :, None] * right[:, None], self.first)
        return self._padded(left).swapaxes(1, 2) @ self._padded(right)

    def products(self, matrices: Floats, vectors: Floats) -> Floats:
        """(E, A) M v, from the nodes' (n, A, B) and the equations' (E, B)."""
        if self._slot is None:
            return np.asarray(np.einsum("eab,eb->ea", matrices.take(self.owner, 0), vectors))
        # A transposed operand would take numpy's slow path.
        padded = self._padded(vectors) @ np.ascontiguousarray(matrices.swapaxes(1, 2))
        return padded.reshape(-1, matrices.shape[1]).take(self._slot, 0)

    def _padded(self, values: Floats) -> Floats:
        count = len(self.first)
        if count * self._width > len(values):
            padded = np.zeros((count * self._width, values.shape[1]))
            padded[self._slot] = values
            values = padded
        return np.ascontiguousarray(values).reshape(count, self._width, -1)

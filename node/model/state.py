"""A node's state, and how it evolves. Clocks and delays are in metres, like positions.

The state is some values, then the rates of those that change. Each rate does a random walk:

    x ← F x + w,   F = [[1, t], [0, 1]],   Cov w = q [[t³/3, t²/2], [t²/2, t]]

A clock runs on the node's own time, so it can be carried forward before the reference is known:

    reference = local − origin − (offset + rate × (local − at)) / speed

Only the integer `origin` is large, so floats lose nothing.
"""

import numpy as np

from protocol.arrays import Floats


class Layout:
    """Where each part is: position, offset, delay; velocity, rate."""

    def __init__(self, dimensions: int, clocked: bool, calibrate: bool) -> None:
        self.dimensions, self.clocked, self.calibrate = dimensions, clocked, calibrate
        self.walks = dimensions + clocked  # the values that have a rate
        self.values = self.walks + calibrate
        self.size = self.values + self.walks
        self.position = slice(0, dimensions)
        self.velocity = slice(self.values, self.values + dimensions)
        self.offset, self.rate = dimensions, self.size - 1  # only if clocked
        self.delay = self.walks  # only with calibrate
        self._value = np.arange(self.walks)
        self._rate = self._value + self.values
        self._identity = np.eye(self.size)

    def transition(self, elapsed_s: Floats) -> Floats:
        """(N, S, S) F, from the (N, walks) time that has passed on each axis."""
        transition = self._identity[None].repeat(len(elapsed_s), axis=0)
        transition[:, self._value, self._rate] = elapsed_s
        return transition

    def noise_root(self, elapsed_s: Floats, density: Floats) -> Floats:
        """(N, S, S) G with G Gᵀ = Cov w, from (N, walks) times and densities q in m²/s³."""
        root = np.zeros((len(elapsed_s), self.size, self.size))
        rate_sigma = np.sqrt(density * abs(elapsed_s))
        moved = rate_sigma * elapsed_s
        root[:, self._rate, self._rate] = rate_sigma
        root[:, self._value, self._rate] = moved / 2
        root[:, self._value, self._value] = moved / 12**0.5
        return root

    def values_after(self, state: Floats, after_s: Floats) -> Floats:
        """(E, values) of (E, S) states, each a little later."""
        values = state[:, : self.values].copy()
        values[:, : self.walks] += state[:, self.values :] * after_s[:, None]
        return values

"""Beliefs of up to two Gaussian modes."""

from dataclasses import dataclass

import numpy as np

from protocol.arrays import Bools, Floats, Ints

MODES = 2
VAGUE_M = 1e4  # a sigma from here on means "unknown"; float16 ends at 65,504


@dataclass(frozen=True)
class Modes:
    """For N nodes. Where there is one mode, the second repeats it.

    Modes carry no weights, so mirrored neighbours cannot talk each other into one of the images.
    """

    mean: Floats  # (MODES, P, N), the best first
    covariance: Floats  # (MODES, P, P, N)
    count: Ints  # (N,) 0 while nothing is known

    @classmethod
    def none(cls, size: int, count: int) -> "Modes":
        mean, covariance = np.zeros((MODES, size, count)), np.zeros((MODES, size, size, count))
        return cls(mean, covariance, np.zeros(count, np.int64))

    def copy(self) -> "Modes":
        return Modes(self.mean.copy(), self.covariance.copy(), self.count.copy())

    def take(self, rows: Ints) -> "Modes":
        return Modes(self.mean.take(rows, -1), self.covariance.take(rows, -1), self.count[rows])

    def put(self, rows: Ints, other: "Modes") -> None:
        """`other` may have the leading part of the state alone."""
        part = slice(other.mean.shape[1])
        self.mean[:, part, rows] = other.mean
        self.covariance[:, part, part, rows] = other.covariance
        self.count[rows] = other.count

    @property
    def knows_bias(self) -> Bools:
        """(N,), where the state has a bias."""
        return np.asarray((self.count > 0) & (self.covariance[0, -1, -1] < VAGUE_M**2))

    def width_m2(self, dimensions: int) -> Floats:
        """(N,) the trace of the position's covariance, in the wider mode."""
        spatial = self.covariance[:, :dimensions, :dimensions]
        return np.asarray(np.einsum("mii...->m...", spatial).max(axis=0))

"""Beliefs of up to two Gaussian modes."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from node.estimators.multimode.algebra import FINEST_M
from protocol.arrays import Floats, Ints

MODES = 2
VAGUE_M = 1e4  # a sigma from here on means "unknown"; float16 ends at 65,504
SURVEYED_M2 = 10 * FINEST_M**2  # a variance on the air below this marks an anchor


@dataclass(frozen=True)
class Modes:
    """For N nodes or links. Where there is one mode, the second repeats it."""

    mean: Floats  # (MODES, P, N), the best first
    covariance: Floats  # (MODES, P, P, N)
    count: Ints  # (N,) 0 while nothing is known

    @classmethod
    def none(cls, size: int, count: int) -> "Modes":
        mean, covariance = np.zeros((MODES, size, count)), np.zeros((MODES, size, size, count))
        return cls(mean, covariance, np.zeros(count, np.int64))

    def take(self, rows: Ints) -> "Modes":
        return Modes(self.mean.take(rows, -1), self.covariance.take(rows, -1), self.count[rows])

    def merge_within(self, distance_m: Floats, dimensions: int) -> None:
        """Where the modes are that close, the best one widens to cover the other."""
        apart = self.mean[1] - self.mean[0]
        close = (self.count > 1) & ((apart[:dimensions] ** 2).sum(axis=0) < distance_m**2)
        self.covariance[..., close] = (self.covariance[0] + apart * apart[:, None] / 2)[..., close]
        self.mean[1][:, close], self.count[close] = self.mean[0][:, close], 1

    def within(self, area_m: tuple[float, ...]) -> Floats:
        """The means, moved into the area along the direction that each covariance favours."""
        mean = self.mean.copy()
        for axis in (0, 1):
            move_m = mean[:, axis].clip(area_m[axis], area_m[axis + 2]) - mean[:, axis]
            column = self.covariance[:, :, axis]
            mean += column * (move_m / np.maximum(column[:, axis], FINEST_M**2))[:, None]
        mean[:, 0] = mean[:, 0].clip(area_m[0], area_m[2])
        return mean

    def put(self, rows: Ints, other: "Modes") -> None:
        self.mean[..., rows], self.covariance[..., rows] = other.mean, other.covariance
        self.count[rows] = other.count


@dataclass(frozen=True)
class Peers:
    """The belief at the far end of each link. In a large batch many links share one."""

    table: Modes
    row: Ints  # (E,) in the table

    @cached_property
    def count(self) -> Ints:
        return self.table.count[self.row]

    def mean(self, axis: int) -> Floats:
        """Of the best mode, for each link."""
        return np.take(self.table.mean[0, axis], self.row)

    def variance(self, axis: int) -> Floats:
        return np.take(self.table.covariance[0, axis, axis], self.row)

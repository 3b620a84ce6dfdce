"""One node's radio in a continuous run, as a node process needs it in each period."""

from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from node.radio.continuous import ContinuousMedium

BLOCK_PERIODS = 32  # worked out at a time: numpy's cost is in its calls, not in their sizes


class Arrival(NamedTuple):
    """One row of `Arrivals`."""

    rx_ps: int
    range_m: float | None
    late_periods: int
    doubled: bool


@dataclass(frozen=True)
class _Block:
    stamps_ps: list[tuple[int, int]]  # the node's clock at its step and its emission in each period
    audience: list[list[int]]
    arrivals: dict[int, tuple[int, float | None, int, bool]]  # by row × N + sender
    reached: list[bool]  # likewise


class Station:
    """Every node transmits at its `emission_ps`. After a change of medium, make a new station."""

    def __init__(self, medium: ContinuousMedium, number: int) -> None:
        self._medium, self._number, self._count = medium, number, len(medium.numbers)
        self._block = lru_cache(3)(self._work_out)

    def stamps_ps(self, period: int) -> tuple[int, int]:
        """What the node's clock reads as it steps, and as its frame leaves."""
        block, row = divmod(period - 1, BLOCK_PERIODS)
        return self._block(block).stamps_ps[row]

    def audience(self, period: int) -> list[int]:
        """The nodes in range of its frame. Their own stations decide whether they hear it."""
        block, row = divmod(period - 1, BLOCK_PERIODS)
        return self._block(block).audience[row]

    def arrival(self, sender: int, period: int) -> Arrival | None:
        """What becomes of another node's frame; None if it does not get through."""
        block, row = divmod(period - 1, BLOCK_PERIODS)
        found = self._block(block).arrivals.get(row * self._count + sender)
        return Arrival(*found) if found else None

    def reaches(self, sender: int, period: int) -> bool:
        """Whether that frame is on the air here, even if it does not get through."""
        block, row = divmod(period - 1, BLOCK_PERIODS)
        return self._block(block).reached[row * self._count + sender]

    def _work_out(self, index: int) -> _Block:
        medium, first = self._medium, index * BLOCK_PERIODS + 1
        shape = BLOCK_PERIODS, self._count
        rows, others = np.indices(shape).reshape(2, -1)
        own = np.full(len(others), self._number)
        own_ps = medium.emission_ps(own, first + rows)
        position_m = medium.position_m(others, first, own_ps).reshape(*shape, -1)
        in_range = medium.in_range(position_m[:, self._number, None], position_m)
        in_range[:, self._number] = False
        got = medium.receive(others, own, first, medium.emission_ps(others, first + rows))
        ranges_m = [None] * len(got.frame) if got.range_m is None else got.range_m.tolist()
        columns = got.rx_ps.tolist(), ranges_m, got.late_periods.tolist(), got.doubled.tolist()
        own, own_ps = own[:: self._count], own_ps[:: self._count]
        wake_ps = medium.wake_ps(own, first + np.arange(BLOCK_PERIODS))
        stamps_ps = (medium.stamp(own, first, at_ps).tolist() for at_ps in (wake_ps, own_ps))
        return _Block(
            list(zip(*stamps_ps, strict=True)),
            [np.flatnonzero(row).tolist() for row in in_range],
            dict(zip(got.frame.tolist(), zip(*columns, strict=True), strict=True)),
            got.reached.tolist(),
        )

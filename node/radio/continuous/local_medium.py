"""A continuous run's medium as one node sees it, tabulated for a block of periods at a time."""

from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from node.radio.continuous.medium import ContinuousMedium
from protocol.arrays import Ints

BLOCK_PERIODS = 32  # numpy's cost is in its calls, not in their sizes
CACHED_BLOCKS = 3


class LocalArrival(NamedTuple):
    """One row of `FrameArrivals`."""

    rx_ps: int
    range_m: float | None
    late_periods: int
    duplicated: bool


@dataclass(frozen=True)
class _Block:
    """A row is one of the block's periods, and a frame's index is row × N + sender."""

    stamps_ps: list[tuple[int, int]]  # by row
    audience: list[list[int]]  # by row
    arrivals: dict[int, tuple[int, float | None, int, bool]]  # by frame
    reached: list[bool]  # by frame


class LocalMedium:
    """Every node transmits at its `emission_ps`. After a change of medium, make a new one."""

    def __init__(self, medium: ContinuousMedium, number: int) -> None:
        self._medium, self._number, self._count = medium, number, len(medium.numbers)
        self._block = lru_cache(CACHED_BLOCKS)(self._tabulate)

    def stamps_ps(self, period: int) -> tuple[int, int]:
        """What the node's clock reads as it steps, and as its frame leaves."""
        block, row = self._locate(period)
        return block.stamps_ps[row]

    def audience(self, period: int) -> list[int]:
        """The nodes in range of its frame. Each of them decides whether it hears it."""
        block, row = self._locate(period)
        return block.audience[row]

    def arrival(self, sender: int, period: int) -> LocalArrival | None:
        """What becomes of another node's frame; None if it does not get through."""
        block, row = self._locate(period)
        found = block.arrivals.get(row * self._count + sender)
        return LocalArrival(*found) if found else None

    def reaches(self, sender: int, period: int) -> bool:
        """Whether that frame is on the air here, even if it does not get through."""
        block, row = self._locate(period)
        return block.reached[row * self._count + sender]

    def _locate(self, period: int) -> tuple[_Block, int]:
        index, row = divmod(period - 1, BLOCK_PERIODS)
        return self._block(index), row

    def _tabulate(self, index: int) -> _Block:
        medium, first = self._medium, index * BLOCK_PERIODS + 1
        periods = first + np.arange(BLOCK_PERIODS)
        own = np.full(BLOCK_PERIODS, self._number)
        emission_ps = medium.emission_ps(own, periods)
        wake_stamps_ps = medium.stamp(own, first, medium.wake_ps(own, periods)).tolist()
        emission_stamps_ps = medium.stamp(own, first, emission_ps).tolist()

        senders = np.tile(medium.numbers, BLOCK_PERIODS)
        sent_ps = medium.emission_ps(senders, periods.repeat(self._count))
        got = medium.receive(senders, own.repeat(self._count), first, sent_ps)
        ranges_m = [None] * len(got.frame) if got.range_m is None else got.range_m.tolist()
        columns = got.rx_ps.tolist(), ranges_m, got.late_periods.tolist(), got.duplicated.tolist()
        return _Block(
            stamps_ps=list(zip(wake_stamps_ps, emission_stamps_ps, strict=True)),
            audience=self._audiences(first, emission_ps),
            arrivals=dict(zip(got.frame.tolist(), zip(*columns, strict=True), strict=True)),
            reached=got.reached.tolist(),
        )

    def _audiences(self, period: int, emission_ps: Ints) -> list[list[int]]:
        """The other nodes in range at each of the instants."""
        medium = self._medium
        numbers = np.tile(medium.numbers, len(emission_ps))
        position_m = medium.position_m(numbers, period, emission_ps.repeat(self._count))
        position_m = position_m.reshape(len(emission_ps), self._count, -1)
        in_range = medium.in_range(position_m[:, self._number, None], position_m)
        in_range[:, self._number] = False
        return [np.flatnonzero(row).tolist() for row in in_range]

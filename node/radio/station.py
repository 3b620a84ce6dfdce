"""One node's radio in a continuous run, as a node process needs it in each period."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from node.radio.continuous import Arrivals, ContinuousMedium
from protocol.arrays import Bools, Ints

BLOCK_PERIODS = 32  # worked out at a time: numpy's cost is in its calls, not in their sizes


@dataclass(frozen=True)
class _Block:
    stamp_ps: Ints  # (P,) the node's clock at its own emissions
    audience: Bools  # (P, N)
    arrivals: Arrivals
    place: Ints  # (P, N) of each sender's frame among the arrivals, or −1


class Station:
    """Every node transmits at its `emission_ps`. After a change of medium, make a new station."""

    def __init__(self, medium: ContinuousMedium, number: int) -> None:
        self._medium, self._number = medium, number
        self._block = lru_cache(3)(self._work_out)

    def stamp_ps(self, period: int) -> int:
        """What the node's clock reads as its frame leaves."""
        block, row = divmod(period - 1, BLOCK_PERIODS)
        return int(self._block(block).stamp_ps[row])

    def audience(self, period: int) -> Ints:
        """The nodes in range of its frame. Their own stations decide whether they hear it."""
        block, row = divmod(period - 1, BLOCK_PERIODS)
        return np.flatnonzero(self._block(block).audience[row])

    def hear(self, senders: Ints, period: int) -> Arrivals:
        """What becomes of the frames that these nodes sent in one period."""
        index, row = divmod(period - 1, BLOCK_PERIODS)
        block = self._block(index)
        place = block.place[row, senders]
        frame = np.flatnonzero(place >= 0)
        place, arrivals = place[frame], block.arrivals
        return Arrivals(
            frame,
            arrivals.rx_ps[place],
            None if arrivals.range_m is None else arrivals.range_m[place],
            arrivals.late_periods[place],
            arrivals.doubled[place],
        )

    def _work_out(self, index: int) -> _Block:
        medium, first = self._medium, index * BLOCK_PERIODS + 1
        shape = BLOCK_PERIODS, len(medium.numbers)
        rows, others = np.indices(shape).reshape(2, -1)
        own = np.full(len(others), self._number)
        own_ps = medium.emission_ps(own, first + rows)
        position_m = medium.position_m(others, first, own_ps).reshape(*shape, -1)
        distance_m = np.linalg.norm(position_m - position_m[:, self._number, None], axis=-1)
        audience = (distance_m <= medium.range_m) & (medium.numbers != self._number)
        arrivals = medium.receive(others, own, first, medium.emission_ps(others, first + rows))
        place = np.full(len(others), -1)
        place[arrivals.frame] = np.arange(len(arrivals.frame))
        place[others == self._number] = -1
        stamp_ps = medium.stamp(own[:: shape[1]], first, own_ps[:: shape[1]])
        return _Block(stamp_ps, audience, arrivals, place.reshape(shape))

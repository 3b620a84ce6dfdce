"""What a running node asks of its radio, and the emulated radio that answers from the truth."""

from collections import defaultdict
from typing import NamedTuple, Protocol

import numpy as np

from node.radio.continuous import ContinuousMedium
from node.radio.station import Station
from protocol.frames import Frame
from protocol.instants import PS_PER_S


class Heard(NamedTuple):
    frame: Frame
    rx_ps: int  # on the node's own clock
    range_m: float | None  # from a radio that reports ranges
    doubled: bool  # a second copy came too


class BeaconRadio(Protocol):
    ranging: bool

    def stamp_ps(self, sequence: int) -> int:
        """What the node's clock reads as it steps and sends in this period."""

    def audience(self, sequence: int) -> list[int]:
        """The nodes that are to be sent a copy of its frame."""

    def is_down(self, sequence: int) -> bool: ...

    def offer(self, frame: Frame) -> None:
        """A sound and new frame has come over the network."""

    def heard(self, sequence: int) -> list[Heard]:
        """What the node has heard since the last call, up to its step in this period."""


class EmulatedRadio:
    """Time is modelled: a frame leaves at its sender's phase, however late its process woke."""

    def __init__(self, medium: ContinuousMedium, number: int) -> None:
        self.ranging = medium.ranging
        self.phases_s: list[float] = (medium.phase_ps / PS_PER_S).tolist()  # of every node
        self._medium, self._number = medium, number
        self._station = Station(medium, number)
        self._waiting: dict[int, list[Heard]] = defaultdict(list)  # by the period that takes them

    def change_medium(self, medium: ContinuousMedium) -> None:
        self._medium, self._station = medium, Station(medium, self._number)

    def stamp_ps(self, sequence: int) -> int:
        return self._station.stamp_ps(sequence)

    def audience(self, sequence: int) -> list[int]:
        return self._station.audience(sequence)

    def is_down(self, sequence: int) -> bool:
        medium = self._medium
        return bool(medium.faults and medium.down(np.array([self._number]), sequence)[0])

    def offer(self, frame: Frame) -> None:
        if arrival := self._station.arrival(frame.sender, frame.sequence):
            after_own_step = self.phases_s[frame.sender] >= self.phases_s[self._number]
            due = frame.sequence + after_own_step + arrival.late_periods
            self._waiting[due].append(Heard(frame, arrival.rx_ps, arrival.range_m, arrival.doubled))

    def heard(self, sequence: int) -> list[Heard]:
        due = sorted(period for period in self._waiting if period <= sequence)
        return [heard for period in due for heard in self._waiting.pop(period)]

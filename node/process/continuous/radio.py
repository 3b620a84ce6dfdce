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
        self._offered: dict[int, list[Frame]] = defaultdict(list)  # by their own

    def stamp_ps(self, sequence: int) -> int:
        return self._station.stamp_ps(sequence)

    def audience(self, sequence: int) -> list[int]:
        numbers: list[int] = self._station.audience(sequence).tolist()
        return numbers

    def is_down(self, sequence: int) -> bool:
        medium = self._medium
        return bool(medium.faults and medium.down(np.array([self._number]), sequence)[0])

    def offer(self, frame: Frame) -> None:
        self._offered[frame.sequence].append(frame)

    def heard(self, sequence: int) -> list[Heard]:
        for sent_in in sorted(self._offered):
            self._measure(sent_in, self._offered.pop(sent_in))
        due = sorted(period for period in self._waiting if period <= sequence)
        return [heard for period in due for heard in self._waiting.pop(period)]

    def _measure(self, sent_in: int, frames: list[Frame]) -> None:
        arrivals = self._station.hear(np.array([frame.sender for frame in frames]), sent_in)
        ranges_m = [None] * len(arrivals.frame)
        if arrivals.range_m is not None:
            ranges_m = arrivals.range_m.tolist()
        columns = arrivals.frame, arrivals.rx_ps, arrivals.late_periods, arrivals.doubled
        for range_m, *row in zip(ranges_m, *(it.tolist() for it in columns), strict=True):
            place, rx_ps, late_periods, doubled = row
            frame = frames[place]
            after_own_step = self.phases_s[frame.sender] >= self.phases_s[self._number]
            due = sent_in + after_own_step + late_periods
            self._waiting[due].append(Heard(frame, rx_ps, range_m, doubled))

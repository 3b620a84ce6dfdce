"""What a running node asks of its radio, and the emulated radio that answers from the truth."""

from collections import defaultdict
from typing import NamedTuple, Protocol

import numpy as np

from node.channel.profile import frame_limit
from node.radio.collisions import Intervals, collided
from node.radio.continuous import ContinuousMedium
from node.radio.faults import MAX_DELAY_ROUNDS
from node.radio.station import Station
from protocol.control import AIRTIME, BUSY, COLLISIONS, RADIO_COUNTERS
from protocol.frames import Frame
from protocol.instants import PS_PER_NS, PS_PER_S


class Heard(NamedTuple):
    frame: Frame
    rx_ps: int  # on the node's own clock
    range_m: float | None  # from a radio that reports ranges
    doubled: bool  # a second copy came too


class BeaconRadio(Protocol):
    ranging: bool
    max_frame_bytes: int | None  # of a radio with a profile

    def stamps_ps(self, sequence: int) -> tuple[int, int]:
        """What the node's clock reads as it steps in this period, and as it sends."""

    def audience(self, sequence: int) -> list[int]:
        """The nodes that are to be sent a copy of its frame."""

    def is_down(self, sequence: int) -> bool: ...

    def transmit(self, frame: Frame) -> None:
        """The node's own frame is about to leave."""

    def offer(self, frame: Frame) -> None:
        """A sound and new frame has come over the network."""

    def heard(self, sequence: int) -> list[Heard]:
        """What the node has heard since the last call, up to its step in this period."""

    def take_use(self) -> tuple[int, ...]:
        """With a profile, the `RADIO_COUNTERS` since the last call."""


class EmulatedRadio:
    """Time is modelled: a frame leaves at its `emission_ps`, however late its process woke."""

    def __init__(self, medium: ContinuousMedium, number: int) -> None:
        self.ranging, self.max_frame_bytes = medium.ranging, frame_limit(medium.profile)
        self.phases_s: list[float] = (medium.phase_ps / PS_PER_S).tolist()  # of every node
        self._medium, self._number = medium, number
        self._station = Station(medium, number)
        self._waiting: dict[int, list[Heard]] = defaultdict(list)  # by the period that takes them
        self._on_air_ns: dict[int, dict[int, int]] = defaultdict(dict)  # by period and sender
        self._use = [0] * RADIO_COUNTERS

    def change_medium(self, medium: ContinuousMedium) -> None:
        self._medium, self._station = medium, Station(medium, self._number)

    def stamps_ps(self, sequence: int) -> tuple[int, int]:
        return self._station.stamps_ps(sequence)

    def audience(self, sequence: int) -> list[int]:
        return self._station.audience(sequence)

    def is_down(self, sequence: int) -> bool:
        medium = self._medium
        return bool(medium.faults and medium.down(np.array([self._number]), sequence)[0])

    def transmit(self, frame: Frame) -> None:
        self._use[AIRTIME] += self._occupy(frame)

    def offer(self, frame: Frame) -> None:
        if self._medium.profile and self._station.reaches(frame.sender, frame.sequence):
            self._occupy(frame)
        if arrival := self._station.arrival(frame.sender, frame.sequence):
            after_own_step = self.phases_s[frame.sender] >= self.phases_s[self._number]
            due = frame.sequence + after_own_step + arrival.late_periods
            self._waiting[due].append(Heard(frame, arrival.rx_ps, arrival.range_m, arrival.doubled))

    def heard(self, sequence: int) -> list[Heard]:
        due = sorted(period for period in self._waiting if period <= sequence)
        heard = [it for period in due for it in self._waiting.pop(period)]
        if self._medium.collisions:
            heard = self._survivors(heard)
        for old in [it for it in self._on_air_ns if it < sequence - MAX_DELAY_ROUNDS]:
            del self._on_air_ns[old]
        return heard

    def take_use(self) -> tuple[int, ...]:
        use, self._use = self._use, [0] * RADIO_COUNTERS
        return tuple(use) if self._medium.profile else ()

    def _occupy(self, frame: Frame) -> int:
        """Note a frame that is on the air here, and return its length."""
        if not self._medium.profile:
            return 0
        length_ns = self._medium.profile.frame_ns(frame)
        self._on_air_ns[frame.sequence][frame.sender] = length_ns
        if not self.is_down(frame.sequence):
            self._use[BUSY] += length_ns
        return length_ns

    def _survivors(self, heard: list[Heard]) -> list[Heard]:
        lost = {period: self._collided(period) for period in {it.frame.sequence for it in heard}}
        survivors = []
        for it in heard:
            if it.frame.sender not in lost[it.frame.sequence]:
                survivors.append(it)
            elif not self.is_down(it.frame.sequence):
                self._use[COLLISIONS] += 1
        return survivors

    def _collided(self, period: int) -> set[int]:
        """The senders whose frames of that period overlapped another here."""
        medium, lengths_ns = self._medium, self._on_air_ns[period]
        senders = np.array(list(lengths_ns), np.int64)
        frames = Intervals(
            np.zeros_like(senders),
            medium.emission_ps(senders, period) // PS_PER_NS,
            np.array(list(lengths_ns.values()), np.int64),
        )
        hit = collided(frames, np.arange(len(senders)), frames, medium.period_ps // PS_PER_NS)
        return set(senders[hit].tolist())

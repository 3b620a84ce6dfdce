"""A running node's emulated radio: it turns the frames that arrive by UDP into receptions."""

from collections import defaultdict
from typing import NamedTuple

import numpy as np

from node.channel.profile import frame_limit
from node.radio.collisions import Intervals, RadioCounters, collided
from node.radio.continuous.local_medium import LocalMedium
from node.radio.continuous.medium import ContinuousMedium
from node.radio.faults import MAX_DELAY_ROUNDS
from protocol.frames import Frame
from protocol.instants import PS_PER_NS, PS_PER_S


class Reception(NamedTuple):
    frame: Frame
    rx_ps: int  # on the node's own clock
    range_m: float | None  # from a radio that reports ranges
    duplicated: bool  # a second copy came too


class EmulatedRadio:
    """Time is modelled: a frame leaves at its `emission_ps`, however late its process woke."""

    def __init__(self, medium: ContinuousMedium, number: int) -> None:
        self.ranging = medium.ranging
        self.max_frame_bytes = frame_limit(medium.profile)
        self.phases_s: list[float] = (medium.phase_ps / PS_PER_S).tolist()  # of every node
        self.medium = medium
        self.local_medium = LocalMedium(medium, number)
        self._number = number
        self._waiting: dict[int, list[Reception]] = defaultdict(list)  # by the period when due
        self._on_air_ns: dict[int, dict[int, int]] = defaultdict(dict)  # by period and sender
        self._counters = RadioCounters()

    def change_medium(self, medium: ContinuousMedium) -> None:
        self.medium = medium
        self.local_medium = LocalMedium(medium, self._number)

    def stamps_ps(self, sequence: int) -> tuple[int, int]:
        """What the node's clock reads as it steps in this period, and as it sends."""
        return self.local_medium.stamps_ps(sequence)

    def audience(self, sequence: int) -> list[int]:
        """The nodes that are to be sent a copy of this period's frame."""
        return self.local_medium.audience(sequence)

    def is_down(self, sequence: int) -> bool:
        medium = self.medium
        return bool(medium.faults and medium.down(np.array([self._number]), sequence)[0])

    def transmit(self, frame: Frame) -> None:
        """Count the airtime of the node's own frame."""
        self._counters.airtime_ns += self._occupy(frame)

    def offer(self, frame: Frame) -> None:
        """Take a checked frame from the socket. The medium decides if and when it is heard."""
        if self.medium.profile and self.local_medium.reaches(frame.sender, frame.sequence):
            self._occupy(frame)
        if arrival := self.local_medium.arrival(frame.sender, frame.sequence):
            after_own_step = self.phases_s[frame.sender] >= self.phases_s[self._number]
            due = frame.sequence + after_own_step + arrival.late_periods
            reception = Reception(frame, arrival.rx_ps, arrival.range_m, arrival.duplicated)
            self._waiting[due].append(reception)

    def heard(self, sequence: int) -> list[Reception]:
        """What has been received since the last call, up to the step in this period."""
        due = sorted(period for period in self._waiting if period <= sequence)
        receptions = [it for period in due for it in self._waiting.pop(period)]
        if self.medium.collisions:
            receptions = self._without_collisions(receptions)
        for old in [it for it in self._on_air_ns if it < sequence - MAX_DELAY_ROUNDS]:
            del self._on_air_ns[old]
        return receptions

    def take_use(self) -> tuple[int, ...]:
        """With a profile, the `RADIO_COUNTERS` since the last call."""
        counts = self._counters.take()
        return counts if self.medium.profile else ()

    def _occupy(self, frame: Frame) -> int:
        """Note a frame that is on the air here, and return its length in nanoseconds."""
        if not self.medium.profile:
            return 0
        length_ns = self.medium.profile.frame_ns(frame)
        self._on_air_ns[frame.sequence][frame.sender] = length_ns
        if not self.is_down(frame.sequence):
            self._counters.busy_ns += length_ns
        return length_ns

    def _without_collisions(self, receptions: list[Reception]) -> list[Reception]:
        periods = {it.frame.sequence for it in receptions}
        lost = {period: self._collided(period) for period in periods}
        intact = []
        for it in receptions:
            if it.frame.sender not in lost[it.frame.sequence]:
                intact.append(it)
            elif not self.is_down(it.frame.sequence):
                self._counters.collisions += 1
        return intact

    def _collided(self, period: int) -> set[int]:
        """The senders whose frames of that period overlapped another here."""
        medium = self.medium
        lengths_ns = self._on_air_ns[period]
        senders = np.array(list(lengths_ns), np.int64)
        frames = Intervals(
            np.zeros_like(senders),
            medium.emission_ps(senders, period) // PS_PER_NS,
            np.array(list(lengths_ns.values()), np.int64),
        )
        hit = collided(frames, np.arange(len(senders)), frames, medium.period_ps // PS_PER_NS)
        return set(senders[hit].tolist())

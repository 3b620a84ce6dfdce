"""A node process's radio in a finite run with a profile: it times frames, and loses collisions."""

import struct
from collections import defaultdict
from dataclasses import dataclass, field
from itertools import compress

import numpy as np

from node.channel.profile import Profile
from node.radio.collisions import Intervals, RadioCounters, collided
from node.radio.faults import MAX_DELAY_ROUNDS
from node.radio.finite.medium import Medium
from node.radio.finite.radios import ModelledRadio
from node.rounds.framing import Arrival
from protocol.datagrams import TRAILER_BYTES
from protocol.frames import Frame
from protocol.instants import PS_PER_NS

# The trailer's end, in nanoseconds: the length of the sender's burst, how far into it this frame
# begins, and this frame's length.
_BURST = struct.Struct("<qqq")
_OWN = -1  # stands for a link, in the node's own burst
_FrameKey = tuple[int, bool]  # its link, and whether it is addressed


@dataclass
class _Round:
    """All that was on the air around the node, as starts and lengths in nanoseconds."""

    bursts: dict[int, tuple[int, int]] = field(default_factory=dict)  # by link
    frames: dict[_FrameKey, tuple[int, int]] = field(default_factory=dict)  # that it could hear
    lost: set[_FrameKey] = field(default_factory=set)


class ProfiledRadio(ModelledRadio):
    """A node gets only its own frame of a neighbour's burst, so the trailer tells of the rest."""

    trailer_bytes = TRAILER_BYTES + _BURST.size

    def __init__(self, medium: Medium, number: int, profile: Profile) -> None:
        super().__init__(medium, number)
        self.max_frame_bytes, self._profile = profile.max_frame_bytes, profile
        self._trailers: dict[int, bytes] = {}  # of this round's frames, by their `to`
        self._rounds: dict[int, _Round] = defaultdict(_Round)
        self._counters = RadioCounters()

    def begin_round(self, frames: list[Frame]) -> None:
        lengths_ns = [self._profile.frame_ns(frame) for frame in frames]
        burst_ns, after_ns, sequence = sum(lengths_ns), 0, frames[0].sequence
        for frame, length_ns in zip(frames, lengths_ns, strict=True):
            self._trailers[frame.to] = _BURST.pack(burst_ns, after_ns, length_ns)
            after_ns += length_ns
        self._rounds[sequence].bursts[_OWN] = self._emission_ps(sequence) // PS_PER_NS, burst_ns
        self._counters.airtime_ns += burst_ns

    def transmit(self, frame: Frame, host_ps: int) -> tuple[Frame, bytes]:
        frame, trailer = super().transmit(frame, host_ps)
        return frame, trailer + self._trailers[frame.to]

    def receive(self, link: int, frame: Frame, trailer: bytes, host_ps: int) -> Arrival:
        emission, air = trailer[:TRAILER_BYTES], self._rounds[frame.sequence]
        start_ns = int.from_bytes(emission, "little", signed=True) // PS_PER_NS
        burst_ns, after_ns, length_ns = _BURST.unpack(trailer[TRAILER_BYTES:])
        if self._medium.in_range(frame.sequence)[link]:
            air.bursts[link] = start_ns, burst_ns
        if not self._delivery(frame.sequence).lost[link]:
            air.frames[_key(link, frame)] = start_ns + after_ns, length_ns
        return super().receive(link, frame, emission, host_ps)

    def end_round(self, sequence: int, arrivals: list[Arrival]) -> list[Arrival]:
        air = self._rounds[sequence]
        if self._profile.collisions and air.frames:
            air.lost = self._collided(air)
        if not self.is_down(sequence):
            self._counters.busy_ns += sum(length_ns for _, length_ns in air.bursts.values())
            self._counters.collisions += len(air.lost)
        intact = [
            arrival
            for arrival in arrivals
            if _key(arrival.link, arrival.frame) not in self._rounds[arrival.frame.sequence].lost
        ]
        for old in [it for it in self._rounds if it <= sequence - MAX_DELAY_ROUNDS]:
            del self._rounds[old]
        return intact

    def take_use(self) -> tuple[int, ...]:
        return self._counters.take()

    def _collided(self, air: _Round) -> set[_FrameKey]:
        index = {link: at for at, link in enumerate(air.bursts)}
        part_of = np.array([index[link] for link, _ in air.frames])
        frames = Intervals.at_one_receiver(air.frames.values())
        bursts = Intervals.at_one_receiver(air.bursts.values())
        hit = collided(frames, part_of, bursts, self._medium.round_ps // PS_PER_NS)
        return set(compress(air.frames, hit))


def _key(link: int, frame: Frame) -> _FrameKey:
    return link, frame.to >= 0

"""Radios: they stamp frames, and apply the loss and faults that the coordinator injects."""

import struct
from dataclasses import replace
from functools import lru_cache

import numpy as np

from node.radio.faults import down
from node.radio.medium import Medium
from node.rounds.framing import Arrival
from protocol.arrays import Records
from protocol.datagrams import TRAILER_BYTES
from protocol.frames import COMPACT_ECHO, DEPARTURE, FIRST_MESSAGE, STAMP, STAMP_BYTES, Frame
from protocol.records import LINK, PACKET_FIELDS

_TIMING_PARTS = (*range(FIRST_MESSAGE), COMPACT_ECHO)  # they get through when messages are missed
_OWN_ROW = np.zeros(1, np.int64)
DEPARTURE_RECORD = struct.Struct("<Qq")  # an earlier frame's sequence, and when it really left


class Radio:
    """The replay radio. What it measured is already in the plan, so frames pass untouched.

    `host_ps` is real time since the start of the run, on the host's clock.
    """

    trailer_bytes = 0
    wall = False
    max_frame_bytes: int | None = None  # of a radio with a profile

    def is_down(self, sequence: int) -> bool:
        return False

    def doubles(self, link: int, sequence: int) -> bool:
        return False

    def begin_round(self, frames: list[Frame]) -> None:
        """These are about to be transmitted."""

    def end_round(self, sequence: int, arrivals: list[Arrival]) -> list[Arrival]:
        """Those that did not collide, which only the whole round shows."""
        return arrivals

    def take_use(self) -> tuple[int, ...]:
        """With a profile, the `RADIO_COUNTERS` since the last call."""
        return ()

    def transmit(self, frame: Frame, host_ps: int) -> tuple[Frame, bytes]:
        """The frame with its stamp filled in, and the trailer for its datagrams."""
        return frame, b""

    def stamp_ps(self, host_ps: int) -> int:
        """What the node's clock shows at that instant."""
        return host_ps

    def receive(self, link: int, frame: Frame, trailer: bytes, host_ps: int) -> Arrival:
        return Arrival(link, frame, None, frame.sequence)


class WallRadio(Radio):
    """The software clock runs over the host's clock, and delays are the real ones."""

    wall = True

    def __init__(self, medium: Medium, number: int) -> None:
        self._medium, self._number = medium, np.array([number])
        self._fate = lru_cache(4)(self._listed_fate)
        self._arrivals: dict[int, tuple[int, int]] = {}  # each link's latest sequence and rx_ps

    def is_down(self, sequence: int) -> bool:
        return bool(self._medium.faults and down(self._medium.faults, self._number, sequence)[0])

    def doubles(self, link: int, sequence: int) -> bool:
        return self._fate(sequence)[link][2]

    def transmit(self, frame: Frame, host_ps: int) -> tuple[Frame, bytes]:
        if STAMP in frame.parts:
            stamp = self.stamp_ps(host_ps).to_bytes(STAMP_BYTES, "little", signed=True)
            frame = replace(frame, parts=frame.parts | {STAMP: stamp})
        return frame, b""

    def receive(self, link: int, frame: Frame, trailer: bytes, host_ps: int) -> Arrival:
        lost, missed, _, delay_rounds = self._fate(frame.sequence)[link]
        measured = None
        if STAMP in frame.parts and not lost and not delay_rounds:
            measured = self._measure(link, frame, trailer, host_ps)
        # A lost frame still arrives, but empty. That stands for its slot passing in silence.
        if lost or missed:
            kept = {k: part for k, part in frame.parts.items() if k in _TIMING_PARTS and not lost}
            frame = replace(frame, parts=kept)
        return Arrival(link, frame, measured, frame.sequence + delay_rounds)

    def stamp_ps(self, host_ps: int) -> int:
        return int(self._medium.clocks.stamp(_OWN_ROW, np.array([host_ps]))[0])

    def _measure(self, link: int, frame: Frame, trailer: bytes, host_ps: int) -> Records | None:
        """A frame that tells a departure completes the measurement of the frame before it."""
        tx_ps, rx_ps = _stamp_in(frame), self.stamp_ps(host_ps)
        if DEPARTURE in frame.parts:
            earlier = self._arrivals.get(link)
            self._arrivals[link] = frame.sequence, rx_ps
            sequence, tx_ps = DEPARTURE_RECORD.unpack(frame.parts[DEPARTURE])
            if earlier is None or earlier[0] != sequence:
                return None
            rx_ps = earlier[1]
        return np.array([(link, tx_ps, rx_ps)], [LINK, *PACKET_FIELDS])

    def _listed_fate(self, sequence: int) -> list[tuple[bool, bool, bool, int]]:
        fate = self._medium.fate(sequence)
        columns = (fate.lost, fate.missed, fate.doubled, fate.delay_rounds)
        return list(zip(*(column.tolist() for column in columns), strict=True))


class ModelledRadio(WallRadio):
    """Time is modelled. The trailer carries a frame's true instant of emission."""

    trailer_bytes = TRAILER_BYTES
    wall = False

    def __init__(self, medium: Medium, number: int) -> None:
        super().__init__(medium, number)
        self._emission_ps = lru_cache(1)(lambda at: int(medium.emission_ps(self._number, at)[0]))

    def transmit(self, frame: Frame, host_ps: int) -> tuple[Frame, bytes]:
        emission_ps = self._emission_ps(frame.sequence)
        trailer = emission_ps.to_bytes(TRAILER_BYTES, "little", signed=True)
        return super().transmit(frame, emission_ps)[0], trailer

    def _measure(self, link: int, frame: Frame, trailer: bytes, host_ps: int) -> Records | None:
        emission_ps, tx_ps = np.frombuffer(trailer, "<i8"), np.array([_stamp_in(frame)])
        return self._medium.measure(np.array([link]), frame.sequence, emission_ps, tx_ps)


def _stamp_in(frame: Frame) -> int:
    return int.from_bytes(frame.parts[STAMP], "little", signed=True)

"""A node process's radio in a finite run: it stamps frames, and applies loss and faults."""

import struct
from abc import ABC, abstractmethod
from dataclasses import replace
from functools import lru_cache

import numpy as np

from node.radio.faults import down
from node.radio.finite.medium import Medium
from node.rounds.framing import Arrival
from protocol.arrays import Records
from protocol.datagrams import TRAILER_BYTES
from protocol.frames import COMPACT_ECHO, DEPARTURE, FIRST_MESSAGE, STAMP, STAMP_BYTES, Frame
from protocol.records import LINK, PACKET_FIELDS

_TIMING_PARTS = (*range(FIRST_MESSAGE), COMPACT_ECHO)  # they get through when messages are missed
_OWN_ROW = np.zeros(1, np.int64)  # a node's medium has only its own clock
CACHED_ROUNDS = 4  # neighbours' frames come from a few rounds around the node's own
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
        """Whether a fault delivers that frame twice."""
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


class _MediumRadio(Radio, ABC):
    """A radio with a medium, from which it takes its clock and each frame's delivery."""

    def __init__(self, medium: Medium, number: int) -> None:
        self._medium, self._number = medium, np.array([number])
        self._delivery = lru_cache(CACHED_ROUNDS)(medium.delivery)

    def is_down(self, sequence: int) -> bool:
        return bool(self._medium.faults and down(self._medium.faults, self._number, sequence)[0])

    def doubles(self, link: int, sequence: int) -> bool:
        return bool(self._delivery(sequence).duplicated[link])

    def stamp_ps(self, host_ps: int) -> int:
        return int(self._medium.clocks.stamp(_OWN_ROW, np.array([host_ps]))[0])

    def receive(self, link: int, frame: Frame, trailer: bytes, host_ps: int) -> Arrival:
        delivery = self._delivery(frame.sequence)
        due = frame.sequence + int(delivery.delay_rounds[link])
        if delivery.lost[link]:
            # It still arrives, but empty. That stands for its slot passing in silence.
            return Arrival(link, replace(frame, parts={}), None, due)
        measured = None
        if STAMP in frame.parts and due == frame.sequence:
            measured = self._measure(link, frame, trailer, host_ps)
        if delivery.missed[link]:
            timing = {code: part for code, part in frame.parts.items() if code in _TIMING_PARTS}
            frame = replace(frame, parts=timing)
        return Arrival(link, frame, measured, due)

    @abstractmethod
    def _measure(self, link: int, frame: Frame, trailer: bytes, host_ps: int) -> Records | None:
        """The row that a stamped frame gives, if any."""

    def _stamped(self, frame: Frame, at_ps: int) -> Frame:
        if STAMP not in frame.parts:
            return frame
        stamp = self.stamp_ps(at_ps).to_bytes(STAMP_BYTES, "little", signed=True)
        return replace(frame, parts=frame.parts | {STAMP: stamp})


class WallRadio(_MediumRadio):
    """The software clock runs over the host's clock, and delays are the real ones."""

    wall = True

    def __init__(self, medium: Medium, number: int) -> None:
        super().__init__(medium, number)
        self._latest: dict[int, tuple[int, int]] = {}  # by link: a frame's sequence and rx_ps

    def transmit(self, frame: Frame, host_ps: int) -> tuple[Frame, bytes]:
        return self._stamped(frame, host_ps), b""

    def _measure(self, link: int, frame: Frame, trailer: bytes, host_ps: int) -> Records | None:
        """A frame that tells a departure completes the measurement of the frame before it."""
        tx_ps, rx_ps = _stamp_in(frame), self.stamp_ps(host_ps)
        if DEPARTURE in frame.parts:
            departed, tx_ps = DEPARTURE_RECORD.unpack(frame.parts[DEPARTURE])
            arrived, earlier_rx_ps = self._latest.get(link, (None, 0))
            self._latest[link] = frame.sequence, rx_ps
            if arrived != departed:
                return None
            rx_ps = earlier_rx_ps
        return np.array([(link, tx_ps, rx_ps)], [LINK, *PACKET_FIELDS])


class ModelledRadio(_MediumRadio):
    """Time is modelled. The trailer carries a frame's true instant of emission."""

    trailer_bytes = TRAILER_BYTES

    def __init__(self, medium: Medium, number: int) -> None:
        super().__init__(medium, number)
        self._emission_ps = lru_cache(1)(lambda at: int(medium.emission_ps(self._number, at)[0]))

    def transmit(self, frame: Frame, host_ps: int) -> tuple[Frame, bytes]:
        emission_ps = self._emission_ps(frame.sequence)
        trailer = emission_ps.to_bytes(TRAILER_BYTES, "little", signed=True)
        return self._stamped(frame, emission_ps), trailer

    def _measure(self, link: int, frame: Frame, trailer: bytes, host_ps: int) -> Records | None:
        emission_ps, tx_ps = np.frombuffer(trailer, "<i8"), np.array([_stamp_in(frame)])
        return self._medium.measure(np.array([link]), frame.sequence, emission_ps, tx_ps)


def _stamp_in(frame: Frame) -> int:
    return int.from_bytes(frame.parts[STAMP], "little", signed=True)

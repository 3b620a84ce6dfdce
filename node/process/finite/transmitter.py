"""From a frame to datagrams for the neighbours, with every byte counted."""

import time
from collections import Counter
from collections.abc import Iterable
from dataclasses import replace

from node.process.udp import Udp, send_primed, sending_order
from node.radio.finite.radios import DEPARTURE_RECORD, Radio
from node.rounds.framing import HEADERS
from protocol.addresses import Address
from protocol.datagrams import Sealer
from protocol.frames import COMPACT_ECHO, DEPARTURE, ECHO, STAMP, Frame
from protocol.instants import PS_PER_NS

LEAD_NS = 300_000  # a one-step stamp names an instant this far ahead, and the frame waits for it
LATE_NS = 5_000  # a frame that misses its instant by more gets a new, later stamp
STAMP_ATTEMPTS = 4
BURST_FRAGMENTS = 16  # a pause after this many lets receivers keep up with a long frame
BURST_PAUSE_S = 0.001
COUNTED_AS = {DEPARTURE: STAMP, COMPACT_ECHO: ECHO}  # parts without an air counter of their own


class Transmitter:
    def __init__(self, udp: Udp, radio: Radio, sealer: Sealer, part_names: list[str]) -> None:
        self.addresses: dict[int, Address] = {}  # of the neighbours, by number
        self.origin_ns = 0  # Unix time at the start of the run
        self.two_step = False  # wall stamps: every node of the run knows the departure part
        self.emulation_bytes = 0
        self._udp = udp
        self._radio = radio
        self._sealer = sealer
        self._part_names = part_names
        self._air_bytes: Counter[str] = Counter()
        self._air_packets = 0
        self._departures: dict[int, tuple[int, int]] = {}  # by neighbour: sequence and tx_ps

    def send_round(self, frames: list[Frame]) -> None:
        self._radio.begin_round(frames)
        for frame in frames:
            self.send(frame)

    def send(self, frame: Frame) -> None:
        # An empty frame only spares its receivers the wait for their deadline. Where time is
        # modelled it stands for a silent slot, and belongs to the emulation.
        on_air = bool(frame.parts) or self._radio.wall
        stamped = self._radio.wall and STAMP in frame.parts
        if stamped and self.two_step:
            frame = _with_departure(frame, 0, 0)  # a sequence of 0 tells no departure
        datagrams = self._seal(frame, 0)  # a stamped frame is sealed again for each neighbour
        if DEPARTURE in frame.parts:
            self._send_two_step(frame)
        elif stamped:
            for target in self._targets(frame):
                self._send_one_step(frame, target)
        else:
            self._send_all(datagrams, self._targets(frame), on_air)
        if on_air:
            self._count(frame, datagrams)

    def take_air_counters(self) -> tuple[dict[str, int], int]:
        """Bytes by kind, and packets, since the last call."""
        counters = dict(self._air_bytes), self._air_packets
        self._air_bytes, self._air_packets = Counter(), 0
        return counters

    def _targets(self, frame: Frame) -> Iterable[Address]:
        if frame.to < 0:
            return self.addresses.values()
        return [self.addresses[frame.to]] if frame.to in self.addresses else []

    def _count(self, frame: Frame, datagrams: list[bytes]) -> None:
        """A broadcast counts once, and trailers are not on the air."""
        headers = sum(map(len, datagrams)) - len(datagrams) * self._radio.trailer_bytes
        for code, data in frame.parts.items():
            self._air_bytes[self._part_names[COUNTED_AS.get(code, code)]] += len(data)
            headers -= len(data)
        self._air_bytes[HEADERS] += headers
        self._air_packets += len(datagrams)
        if DEPARTURE in frame.parts:
            self._air_packets += 1  # the primer

    def _seal(self, frame: Frame, host_ps: int) -> list[bytes]:
        frame, trailer = self._radio.transmit(frame, host_ps)
        return self._sealer.seal_frame(frame, self._radio.max_frame_bytes, trailer)

    def _send_all(self, datagrams: list[bytes], targets: Iterable[Address], on_air: bool) -> None:
        for place, datagram in enumerate(datagrams, 1):
            sent = sum(self._udp.send(datagram, target) for target in targets)
            self.emulation_bytes += sent * (self._radio.trailer_bytes if on_air else len(datagram))
            if place % BURST_FRAGMENTS == 0:
                time.sleep(BURST_PAUSE_S)

    def _send_two_step(self, frame: Frame) -> None:
        """Each neighbour's copy leaves at its own instant, which its next copy tells, as in PTP."""
        earlier, self._departures = self._departures, {}
        for number in sending_order(list(self.addresses), frame.sequence):
            sequence, tx_ps = earlier.get(number, (0, 0))
            follows = sequence == frame.sequence - 1
            copy = _with_departure(frame, sequence, tx_ps) if follows else frame
            datagrams = self._seal(copy, self._host_ps(time.time_ns()))
            if left_ns := send_primed(self._udp, datagrams, self.addresses[number]):
                tx_ps = self._radio.stamp_ps(self._host_ps(left_ns))
                self._departures[number] = frame.sequence, tx_ps

    def _send_one_step(self, frame: Frame, target: Address) -> None:
        """Stamp a future instant, and send at that instant.

        Older nodes do this. Beside them, any other way would make a link's delay asymmetric.
        """
        for attempt in range(STAMP_ATTEMPTS):
            lead_ns = LEAD_NS << attempt
            give_up_ns = time.monotonic_ns() + 2 * lead_ns  # in case the host's clock steps back
            leave_ns = time.time_ns() + lead_ns
            datagrams = self._seal(frame, self._host_ps(leave_ns))
            while (now_ns := time.time_ns()) < leave_ns and time.monotonic_ns() < give_up_ns:
                pass
            if abs(now_ns - leave_ns) < LATE_NS:
                break
        for datagram in datagrams:
            self._udp.send(datagram, target)

    def _host_ps(self, unix_ns: int) -> int:
        return (unix_ns - self.origin_ns) * PS_PER_NS


def _with_departure(frame: Frame, sequence: int, tx_ps: int) -> Frame:
    return replace(frame, parts=frame.parts | {DEPARTURE: DEPARTURE_RECORD.pack(sequence, tx_ps)})

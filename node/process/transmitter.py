"""From a frame to datagrams for the neighbours, with every byte counted."""

import time
from collections import Counter
from collections.abc import Iterable
from dataclasses import replace

from node.process.udp import Udp
from node.radio.kinds import DEPARTURE_RECORD, Radio
from node.rounds.framing import HEADERS
from protocol.addresses import Address
from protocol.datagrams import Sealer
from protocol.frames import COMPACT_ECHO, DEPARTURE, ECHO, STAMP, Frame, encode

LEAD_NS = 300_000  # a one-step stamp names an instant this far ahead, and the frame waits for it
LATE_NS, STAMP_ATTEMPTS = 5_000, 4  # a frame that missed its instant gets a new, later stamp
BURST_FRAGMENTS, BURST_PAUSE_S = 16, 0.001  # lets receivers keep up with a long frame
COUNTED_AS = {DEPARTURE: STAMP, COMPACT_ECHO: ECHO}


class Transmitter:
    def __init__(self, udp: Udp, radio: Radio, sealer: Sealer, part_names: list[str]) -> None:
        self.addresses: dict[int, Address] = {}  # of the neighbours, by number
        self.origin_ns = 0
        self.two_step = False  # wall stamps: every node of the run knows the departure part
        self.emulation_bytes = 0
        self._udp, self._radio, self._sealer, self._part_names = udp, radio, sealer, part_names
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
        targets: Iterable[Address] = self.addresses.values()
        if frame.to >= 0:
            targets = [self.addresses[frame.to]] if frame.to in self.addresses else []
        stamped = self._radio.wall and STAMP in frame.parts
        if stamped and self.two_step:
            frame = _with_departure(frame, 0, 0)
        datagrams = self._seal(frame, 0)
        if DEPARTURE in frame.parts:
            self._send_two_step(frame)
        elif stamped:
            for target in targets:
                self._send_one_step(frame, target)
        else:
            self._send_all(datagrams, targets, on_air)
        if on_air:
            headers = sum(map(len, datagrams)) - len(datagrams) * self._radio.trailer_bytes
            for code, data in frame.parts.items():
                self._air_bytes[self._part_names[COUNTED_AS.get(code, code)]] += len(data)
                headers -= len(data)
            self._air_bytes[HEADERS] += headers
            self._air_packets += len(datagrams) + (DEPARTURE in frame.parts)  # and its primer

    def take_air_counters(self) -> tuple[dict[str, int], int]:
        """Bytes by kind, and packets, since the last call."""
        counters = dict(self._air_bytes), self._air_packets
        self._air_bytes, self._air_packets = Counter(), 0
        return counters

    def _seal(self, frame: Frame, host_ps: int) -> list[bytes]:
        frame, trailer = self._radio.transmit(frame, host_ps)
        fragments = encode(frame, self._radio.max_frame_bytes)
        return [self._sealer.seal(fragment + trailer) for fragment in fragments]

    def _send_all(self, datagrams: list[bytes], targets: Iterable[Address], on_air: bool) -> None:
        for place, datagram in enumerate(datagrams, 1):
            sent = sum(self._udp.send(datagram, target) for target in targets)
            self.emulation_bytes += sent * (self._radio.trailer_bytes if on_air else len(datagram))
            if place % BURST_FRAGMENTS == 0:
                time.sleep(BURST_PAUSE_S)

    def _send_two_step(self, frame: Frame) -> None:
        """Each neighbour's copy leaves at its own instant, which its next copy tells, as in PTP."""
        earlier, self._departures = self._departures, {}
        for number in in_turn(list(self.addresses), frame.sequence):
            sequence, tx_ps = earlier.get(number, (0, 0))
            follows = sequence == frame.sequence - 1
            copy = _with_departure(frame, sequence, tx_ps) if follows else frame
            datagrams = self._seal(copy, self._host_ps(time.time_ns()))
            if left_ns := send_primed(self._udp, datagrams, self.addresses[number]):
                tx_ps = self._radio.stamp_ps(self._host_ps(left_ns))
                self._departures[number] = frame.sequence, tx_ps

    def _send_one_step(self, frame: Frame, target: Address) -> None:
        """As older nodes do, or the link's delays would differ by the time that encoding takes."""
        for attempt in range(STAMP_ATTEMPTS):
            lead_ns = LEAD_NS << attempt
            give_up_ns, leave_ns = time.monotonic_ns() + 2 * lead_ns, time.time_ns() + lead_ns
            datagrams = self._seal(frame, self._host_ps(leave_ns))
            while (now_ns := time.time_ns()) < leave_ns and time.monotonic_ns() < give_up_ns:
                pass
            if abs(now_ns - leave_ns) < LATE_NS:
                break
        for datagram in datagrams:
            self._udp.send(datagram, target)

    def _host_ps(self, unix_ns: int) -> int:
        return (unix_ns - self.origin_ns) * 1000


def in_turn(neighbours: list[int], sequence: int) -> list[int]:
    """Later copies find warmer caches and travel faster, so the neighbours take turns."""
    first = sequence % max(len(neighbours), 1)
    return neighbours[first:] + neighbours[:first]


def send_primed(udp: Udp, datagrams: list[bytes], target: Address) -> int | None:
    """The departure of the last datagram, whose arrival the receiver stamps.

    After a pause the first packet takes about 10 µs longer, by an amount that differs between the
    two ends of a link. An empty primer goes first, and takes that delay.
    """
    return [udp.send_timed(datagram, target) for datagram in (b"", *datagrams)][-1]


def _with_departure(frame: Frame, sequence: int, tx_ps: int) -> Frame:
    return replace(frame, parts=frame.parts | {DEPARTURE: DEPARTURE_RECORD.pack(sequence, tx_ps)})

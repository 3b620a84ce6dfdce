"""From a frame to datagrams for the neighbours, with every byte counted."""

import time
from collections import Counter
from collections.abc import Iterable

from node.process.udp import Udp
from node.radio.kinds import Radio
from node.rounds.framing import HEADERS
from protocol.addresses import Address
from protocol.datagrams import Sealer
from protocol.frames import STAMP, Frame, encode

LEAD_NS = 300_000  # a wall stamp names an instant this far ahead, and the frame waits for it
LATE_NS, STAMP_ATTEMPTS = 5_000, 4  # a frame that missed its instant gets a new, later stamp
BURST_FRAGMENTS, BURST_PAUSE_S = 16, 0.001  # lets receivers keep up with a long frame


class Transmitter:
    def __init__(self, udp: Udp, radio: Radio, sealer: Sealer, part_names: list[str]) -> None:
        self.addresses: dict[int, Address] = {}  # of the neighbours, by number
        self.origin_ns = 0
        self.emulation_bytes = 0
        self._udp, self._radio, self._sealer, self._part_names = udp, radio, sealer, part_names
        self._air_bytes: Counter[str] = Counter()
        self._air_packets = 0

    def send(self, frame: Frame) -> None:
        # An empty frame only spares its receivers the wait for their deadline. Where time is
        # modelled it stands for a silent slot, and belongs to the emulation.
        on_air = bool(frame.parts) or self._radio.wall
        targets: Iterable[Address] = self.addresses.values()
        if frame.to >= 0:
            targets = [self.addresses[frame.to]] if frame.to in self.addresses else []
        datagrams = self._seal(frame, 0)
        if self._radio.wall and STAMP in frame.parts:
            for target in targets:
                self._send_stamped(frame, target)
        else:
            self._send_all(datagrams, targets, on_air)
        if on_air:
            headers = sum(map(len, datagrams)) - len(datagrams) * self._radio.trailer_bytes
            for code, data in frame.parts.items():
                self._air_bytes[self._part_names[code]] += len(data)
                headers -= len(data)
            self._air_bytes[HEADERS] += headers
            self._air_packets += len(datagrams)

    def take_air_counters(self) -> tuple[dict[str, int], int]:
        """Bytes by kind, and packets, since the last call."""
        counters = dict(self._air_bytes), self._air_packets
        self._air_bytes, self._air_packets = Counter(), 0
        return counters

    def _seal(self, frame: Frame, host_ps: int) -> list[bytes]:
        frame, trailer = self._radio.transmit(frame, host_ps)
        return [self._sealer.seal(fragment + trailer) for fragment in encode(frame)]

    def _send_all(self, datagrams: list[bytes], targets: Iterable[Address], on_air: bool) -> None:
        for place, datagram in enumerate(datagrams, 1):
            sent = sum(self._udp.send(datagram, target) for target in targets)
            self.emulation_bytes += sent * (self._radio.trailer_bytes if on_air else len(datagram))
            if place % BURST_FRAGMENTS == 0:
                time.sleep(BURST_PAUSE_S)

    def _send_stamped(self, frame: Frame, target: Address) -> None:
        """Each copy has its own stamp, and no encoding comes between stamp and system call."""
        for attempt in range(STAMP_ATTEMPTS):
            lead_ns = LEAD_NS << attempt
            give_up_ns, leave_ns = time.monotonic_ns() + 2 * lead_ns, time.time_ns() + lead_ns
            datagrams = self._seal(frame, (leave_ns - self.origin_ns) * 1000)
            while (now_ns := time.time_ns()) < leave_ns and time.monotonic_ns() < give_up_ns:
                pass
            if abs(now_ns - leave_ns) < LATE_NS:
                break
        for datagram in datagrams:
            self._udp.send(datagram, target)

"""One running node under wall timing: real stamps, and a copy of its beacon for each neighbour."""

import time
from collections.abc import Mapping

import numpy as np

from node.continuous.wall_clock import WallClock, check_parts
from node.process.continuous.node import Step, air_bytes_of, lost_estimate
from node.process.continuous.radio import EmulatedRadio
from node.process.continuous.receiver import BeaconReceiver
from node.process.udp import Udp, send_primed, sending_order
from node.settings import Nodes, Settings
from protocol.addresses import Address
from protocol.datagrams import Sealer
from protocol.frames import EVERYONE, Frame
from protocol.instants import PS_PER_NS, wrapped


class WallNode:
    """The software clock runs over the host's. Of the medium, only reach and loss apply."""

    def __init__(
        self, node: Nodes, settings: Settings, radio: EmulatedRadio, sealer: Sealer, udp: Udp
    ) -> None:
        self.origin_ns = 0  # Unix time at the start of the run
        self.sequence = 0  # of the latest step
        self._node = node
        self._number = int(node.number[0])
        self._settings = settings
        self._radio = radio
        self._sealer = sealer
        self._udp = udp
        self._receiver = BeaconReceiver(
            sealer, self._number, len(radio.medium.numbers), check_parts
        )
        self.rejected = self._receiver.rejected
        self._clock: WallClock | None = None  # None while the node is down
        udp.use_kernel_stamps()

    def receive(self, datagram: bytes, period: int, arrival_ns: int) -> Frame | None:
        if not datagram:  # a primer
            return None
        frame = self._receiver.take(datagram, period)
        if frame is None:
            return None
        arrival = self._radio.local_medium.arrival(frame.sender, frame.sequence)
        if arrival and not arrival.late_periods and self._clock:
            self._clock.hear(frame.sender, frame.sequence, frame.parts, self._stamp_ps(arrival_ns))
        return frame

    def step(self, sequence: int, targets: Mapping[int, Address]) -> Step:
        """Send each neighbour its copy. The datagrams returned are one copy's, for counting."""
        self.sequence = sequence
        medium = self._radio.medium
        if medium.down(self._node.number, sequence)[0]:
            self._clock = None
            return Step([], lost_estimate(self._settings), {})
        if self._clock is None:
            self._clock = WallClock(self._node, self._settings, medium.period_s)
        clock = self._clock
        now_ns = time.time_ns()
        estimate = clock.step(sequence, self._stamp_ps(now_ns))
        # Reports are for the instant at which the step was due.
        due_ps = int(medium.emission_ps(self._node.number, sequence)[0])
        late_ps = wrapped(self._host_ps(now_ns) - due_ps)
        estimate["reference_ps"] -= late_ps
        for peer in sending_order(list(targets), sequence):
            datagrams = self._seal(sequence, clock.parts(peer))
            if (left_ns := send_primed(self._udp, datagrams, targets[peer])) is not None:
                clock.note_departure(peer, sequence, self._stamp_ps(left_ns))
        parts = clock.parts(EVERYONE)
        datagrams = [b"", *self._seal(sequence, parts)]  # with the primer
        return Step(datagrams, estimate, air_bytes_of(parts, datagrams))

    def _seal(self, sequence: int, parts: dict[int, bytes]) -> list[bytes]:
        return self._sealer.seal_frame(Frame(self._number, EVERYONE, sequence, parts))

    def _host_ps(self, unix_ns: int) -> int:
        return wrapped((unix_ns - self.origin_ns) * PS_PER_NS)

    def _stamp_ps(self, unix_ns: int) -> int:
        host_ps = np.array([self._host_ps(unix_ns)])
        return int(self._radio.medium.stamp(self._node.number, max(self.sequence, 1), host_ps)[0])

"""A running node's one broadcast, as arrays and as the parts of a frame."""

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from node.continuous.belief_codec import BeliefCodec
from node.model.state import Layout
from node.settings import Settings
from protocol import records as wire
from protocol.arrays import Bools, Floats, Ints, Records
from protocol.errors import PeerError
from protocol.frames import EVERYONE, MAX_NODES, Frame, PacketSizes, chunk_bytes, packets_of

BELIEF, ECHOES = 0, 1  # the codes of the parts, in a continuous run
MAX_NEIGHBOURS = 64  # that a node uses in one period
MAX_ECHO_BYTES = 220  # of one beacon; in a crowd, neighbours take turns
LEAST_ECHOES = 6  # that a beacon has room for, where packets are small
_BODY_BYTES = 9  # at most, around the two parts


@dataclass(frozen=True)
class Beacons:
    """M broadcasts."""

    sender: Ints  # node numbers
    sequence: Ints  # each sender's own count of periods
    records: Records  # the stamp, and the sender's belief at that instant
    echoes: Records  # what the senders measured of their neighbours' last beacons
    echo_of: Ints  # each echo's row in the above; sorted


@dataclass(frozen=True)
class Receptions:
    """E beacons that reached a node."""

    node: Ints  # the receiver's row in its batch
    beacon: Ints  # the row in the beacons
    rx_ps: Ints  # on the receiver's clock
    range_m: Floats | None  # from a radio that reports ranges


class BeaconFormat:
    part_names = ("beliefs", "echoes")

    def __init__(
        self, settings: Settings, ranging: bool, max_frame_bytes: int | None = None
    ) -> None:
        self._max_frame_bytes = max_frame_bytes
        self.codec = BeliefCodec(Layout(settings.dimensions, not ranging, settings.calibrate))
        measured = ("range_m", "<f4") if ranging else ("rx_ps", "<i8")
        echo: wire.Fields = [("peer", "<u2"), ("sequence", "u1"), measured]
        self.belief, self.echo = self.codec.dtype, np.dtype(echo)
        self.most_echoes = MAX_ECHO_BYTES // self.echo.itemsize
        if max_frame_bytes:
            self.most_echoes = min(self.most_echoes, self._echoes_that_fit(max_frame_bytes))
        self._check_echoes = wire.RecordCheck(wire.Layout(echo, self.most_echoes))

    def none(self) -> Beacons:
        return self.read([])

    def parts(self, beacons: Beacons) -> dict[int, bytes]:
        """Of a batch of one."""
        parts = {BELIEF: beacons.records.tobytes(), ECHOES: beacons.echoes.tobytes()}
        return {code: data for code, data in parts.items() if data}

    def check(self, parts: Mapping[int, bytes]) -> None:
        if BELIEF not in parts or max(parts) > ECHOES:
            raise PeerError("malformed", "not a beacon")
        self.codec.check(parts[BELIEF])
        if ECHOES in parts:
            self._check_echoes(parts[ECHOES])

    def read(self, frames: Sequence[Frame]) -> Beacons:
        """Frames that have passed `check`."""
        echoes = [frame.parts.get(ECHOES, b"") for frame in frames]
        counts = [len(data) // self.echo.itemsize for data in echoes]
        return Beacons(
            np.array([frame.sender for frame in frames], np.int64),
            np.array([frame.sequence for frame in frames], np.int64),
            np.frombuffer(b"".join(frame.parts[BELIEF] for frame in frames), self.belief),
            np.frombuffer(b"".join(echoes), self.echo),
            np.arange(len(frames)).repeat(counts),
        )

    def air_cost(self, beacons: Beacons, sending: Bools) -> tuple[Counter[str], PacketSizes]:
        """Of the `sending` nodes: the bytes by kind, and the packets of each node's frame."""
        echoes = np.bincount(beacons.echo_of, minlength=len(sending))
        parts = [sending * self.belief.itemsize, sending * echoes * self.echo.itemsize]
        sequence = int(beacons.sequence.max(initial=1))
        to = np.full(len(sending), EVERYONE)
        packets = packets_of(beacons.sender, to, sequence, parts, self._max_frame_bytes)
        by_kind = Counter[str]()
        for name, size_bytes in zip(self.part_names, parts, strict=True):
            by_kind[name] = int(size_bytes.sum())
        by_kind["headers"] = int(packets.size_bytes.sum()) - by_kind.total()
        return +by_kind, packets  # the plus drops kinds without bytes

    def _echoes_that_fit(self, max_frame_bytes: int) -> int:
        """In the fewest packets that hold a useful beacon, since each costs a long preamble."""
        fixed = _BODY_BYTES + self.belief.itemsize
        least = fixed + LEAST_ECHOES * self.echo.itemsize
        room = int(chunk_bytes(max_frame_bytes, MAX_NODES, EVERYONE, 2**32 - 1, least))
        return (math.ceil(least / room) * room - fixed) // self.echo.itemsize

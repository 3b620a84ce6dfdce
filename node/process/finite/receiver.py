"""From a datagram to a checked frame. Whatever fails is counted by reason, and dropped."""

from collections import Counter
from collections.abc import Callable, Mapping
from functools import partial

from node.plan import Plan
from node.radio.finite.radios import Radio
from node.rounds.batch import wire_layouts
from node.rounds.framing import Arrival
from protocol.datagrams import Assembler, Sealer
from protocol.echoes import PEER_FIELD, unpack_echoes
from protocol.errors import PeerError
from protocol.frames import COMPACT_ECHO, DEPARTURE, MAX_NODES, Frame, decode_fragment
from protocol.records import Layout, RecordCheck, measurement_fields


class Receiver:
    def __init__(self, plan: Plan, radio: Radio, sealer: Sealer) -> None:
        self.rejected: Counter[str] = Counter()
        self._radio = radio
        self._sealer = sealer
        self._assembler = Assembler()
        self._number = int(plan.nodes.number[0])
        self._last_sequence = plan.schedule.last_sequence
        self._link_of = {peer: link for link, peer in enumerate(plan.peer.tolist())}
        self._check = PartChecks(plan, wire_layouts(plan))

    def take(self, datagram: bytes, host_ps: int) -> Arrival | None:
        if self._radio.wall and not datagram:  # the primer of a stamped frame
            return None
        try:
            arrival = self._decode(datagram, host_ps)
            if arrival and self._radio.doubles(arrival.link, arrival.frame.sequence):
                self.take(datagram, host_ps)  # so that the replay check rejects the duplicate
        except PeerError as error:
            self.rejected[error.reason] += 1
            return None
        return arrival

    def _decode(self, datagram: bytes, host_ps: int) -> Arrival | None:
        data = self._sealer.open(datagram)
        trailer_start = max(len(data) - self._radio.trailer_bytes, 0)
        fragment = decode_fragment(data[:trailer_start])
        link = self._link_of.get(fragment.sender)
        if link is None or (fragment.to >= 0 and fragment.to != self._number):
            raise PeerError("misaddressed")
        if fragment.sequence > self._last_sequence:
            raise PeerError("malformed", "a round beyond the last")
        frame = self._assembler.add(fragment, self._check)
        if frame is None:
            return None
        return self._radio.receive(link, frame, data[trailer_start:], host_ps)


class PartChecks:
    """What each part of a frame must look like in this run."""

    def __init__(self, plan: Plan, layouts: Mapping[str, Layout]) -> None:
        fields = measurement_fields(plan.recorded)
        stamp = Layout([("tx_ps", "<i8")])
        ask = Layout([PEER_FIELD], MAX_NODES)
        echo = Layout([PEER_FIELD, *fields], 2**32)
        # By the part's code, and whether its frame is addressed to one node.
        self._checks: dict[tuple[int, bool], Callable[[bytes], object]] = {
            (code, layout.per_neighbour): RecordCheck(layout)
            for code, layout in enumerate([stamp, ask, echo, *layouts.values()])
        }
        departure = Layout([("sequence", "<u8"), ("tx_ps", "<i8")])
        self._checks[DEPARTURE, False] = RecordCheck(departure)
        self._checks[COMPACT_ECHO, False] = partial(unpack_echoes, fields=fields)

    def __call__(self, frame: Frame) -> None:
        for code, data in frame.parts.items():
            check = self._checks.get((code, frame.to >= 0))
            if check is None:
                raise PeerError("malformed", "unknown part")
            check(data)

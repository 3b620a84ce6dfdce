"""From a datagram to a checked frame. Whatever fails is counted by reason, and dropped."""

from collections import Counter
from collections.abc import Callable, Mapping
from functools import partial

from node.plan import Plan
from node.radio.kinds import Radio
from node.rounds.batch import wire_layouts
from node.rounds.framing import PEER, Arrival
from protocol.datagrams import Assembler, Sealer
from protocol.echoes import unpack_echoes
from protocol.errors import PeerError
from protocol.frames import (
    COMPACT_ECHO,
    DEPARTURE,
    MAX_NODES,
    Frame,
    decode_fragment,
    decode_parts,
)
from protocol.records import Layout, RecordCheck, measurement_fields


class Receiver:
    def __init__(self, plan: Plan, radio: Radio, sealer: Sealer) -> None:
        self.rejected: Counter[str] = Counter()
        self._radio, self._sealer, self._assembler = radio, sealer, Assembler()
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
                self.take(datagram, host_ps)  # an injected duplicate meets the real guard
        except PeerError as error:
            self.rejected[error.reason] += 1
            return None
        return arrival

    def _decode(self, datagram: bytes, host_ps: int) -> Arrival | None:
        data = self._sealer.open(datagram)
        end = max(len(data) - self._radio.trailer_bytes, 0)
        fragment = decode_fragment(data[:end])
        link = self._link_of.get(fragment.sender)
        if link is None or (fragment.to >= 0 and fragment.to != self._number):
            raise PeerError("misaddressed")
        if fragment.sequence > self._last_sequence:
            raise PeerError("malformed", "a round beyond the last")
        body = self._assembler.add(fragment)
        if body is None:
            return None
        frame = Frame(fragment.sender, fragment.to, fragment.sequence, decode_parts(body))
        self._check(frame)
        self._assembler.accept(fragment)
        return self._radio.receive(link, frame, data[end:], host_ps)


class PartChecks:
    """What each part of a frame must look like in this run."""

    def __init__(self, plan: Plan, layouts: Mapping[str, Layout]) -> None:
        fields = measurement_fields(plan.recorded)
        timing = [
            Layout([("tx_ps", "<i8")]),
            Layout([("peer", PEER.str)], MAX_NODES),
            Layout([("peer", PEER.str), *fields], 2**32),
        ]
        self._checks: dict[tuple[int, bool], Callable[[bytes], object]] = {
            (code, layout.per_neighbour): RecordCheck(layout)
            for code, layout in enumerate([*timing, *layouts.values()])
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

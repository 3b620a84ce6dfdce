"""Between a batch's arrays and the parts of air frames."""

from collections import Counter
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from node.estimators.base import Mail
from node.rounds.batch import Batch, Incoming, IncomingMail, Outgoing
from protocol.arrays import Ints, Records
from protocol.echoes import PEER_FIELD, pack_echoes, packed_sizes, unpack_echoes
from protocol.frames import (
    ASK,
    COMPACT_ECHO,
    ECHO,
    EVERYONE,
    EVERYONE_THEN_EACH,
    FIRST_MESSAGE,
    STAMP,
    STAMP_BYTES,
    Frame,
    PacketSizes,
    packets_of,
)
from protocol.records import Fields, Layout, by_link, measurement_fields, with_key

PEER = np.dtype("<u2")
_TIMING_KINDS = ("stamps", "retries", "echoes")  # the names of the parts STAMP, ASK and ECHO
HEADERS = "headers"  # the kind under which everything but the parts is counted


class Arrival(NamedTuple):
    """A frame as the radio hands it over."""

    link: int
    frame: Frame
    measured: Records | None  # one row, if the frame was stamped
    due: int  # the round in which it is heard; later than its own if it was held up


class AirCost(NamedTuple):
    """What a batch puts on the air in one round."""

    by_kind: Counter[str]  # bytes
    broadcasts: PacketSizes  # of a frame for each node
    addressed: PacketSizes  # of a frame for each link


def part_names(layouts: Mapping[str, Layout]) -> list[str]:
    """The name of each part, by its code."""
    return [*_TIMING_KINDS, *layouts]


def to_frames(batch: Batch, outgoing: Outgoing, sequence: int) -> list[Frame]:
    """A single node's frames. The radio fills in the stamp.

    Every neighbour learns when the round's last frame has come, so some frames may be empty.
    """
    number, peers = int(batch.plan.nodes.number[0]), batch.plan.peer
    broadcast = _timing_parts(batch, outgoing)
    addressed: list[dict[int, bytes]] = [{} for _ in peers]
    for code, (name, mail) in enumerate(outgoing.mail.items(), FIRST_MESSAGE):
        data, size = mail.records.tobytes(), mail.records.itemsize
        stride = size * mail.records.shape[1]
        for row, count in enumerate(mail.count.tolist()):
            if count:
                parts = addressed[row] if batch.layouts[name].per_neighbour else broadcast
                parts[code] = data[row * stride : row * stride + count * size]
    if not any(addressed):
        return [Frame(number, EVERYONE, sequence, broadcast)]
    frames = [Frame(number, EVERYONE_THEN_EACH, sequence, broadcast)] if broadcast else []
    for peer, parts in zip(peers.tolist(), addressed, strict=True):
        frames.append(Frame(number, peer, sequence, parts))
    return frames


def to_incoming(batch: Batch, sequence: int, arrivals: list[Arrival]) -> Incoming:
    """What a single node takes from checked frames that were sent in one round."""
    number, nothing = batch.plan.nodes.number[0], batch.links.heard[:0]
    by_code: dict[int, dict[int, bytes]] = {}  # and then by link
    for link, frame, _, _ in arrivals:
        for code, data in frame.parts.items():
            by_code.setdefault(code, {})[link] = data
    asks = by_code.get(ASK, {})
    asked = [link for link, data in asks.items() if number in np.frombuffer(data, PEER)]
    fields, echoes = measurement_fields(nothing), []
    for code, unpack in ((ECHO, _unpack_plain_echoes), (COMPACT_ECHO, unpack_echoes)):
        for link, data in by_code.get(code, {}).items():
            rows = unpack(data, fields)
            echoes.append(by_link(rows[rows["peer"] == number], link))
    mail = {
        name: _unpack_mail(by_code[code], layout)
        for code, (name, layout) in enumerate(batch.layouts.items(), FIRST_MESSAGE)
        if code in by_code
    }
    measured = [arrival.measured for arrival in arrivals if arrival.measured is not None]
    return Incoming(
        sequence,
        measured=np.concatenate(measured) if measured else nothing,
        asked=np.array(asked, np.int64),
        echoes=np.concatenate(echoes) if echoes else nothing,
        mail=mail,
    )


def air_cost(batch: Batch, outgoing: Outgoing, sequence: int, max_bytes: int | None) -> AirCost:
    """Of the frames that `to_frames` would give, in packets of at most `max_bytes`."""
    plan, nodes = batch.plan, len(batch.plan.nodes)
    echoing, rows = plan.node[outgoing.echoes["link"]], _echoed(batch, outgoing)
    if batch.compact:
        echo_bytes = packed_sizes(echoing, rows, nodes)
    else:
        echo_bytes = rows.itemsize * np.bincount(echoing, minlength=nodes)
    timing = (
        STAMP_BYTES * outgoing.stamped.astype(np.int64),
        PEER.itemsize * np.bincount(plan.node[outgoing.asks], minlength=nodes),
        echo_bytes,
    )
    broadcast_bytes = dict(zip(_TIMING_KINDS, timing, strict=True))
    addressed_bytes: dict[str, Ints] = {}
    for name, mail in outgoing.mail.items():
        target = addressed_bytes if batch.layouts[name].per_neighbour else broadcast_bytes
        target[name] = mail.count * mail.records.itemsize
    numbers = plan.nodes.number
    everyone, nothing = np.full(nodes, EVERYONE), np.zeros(0, np.int64)
    broadcasts = packets_of(numbers, everyone, sequence, [*broadcast_bytes.values()], max_bytes)
    addressed = PacketSizes(len(plan.node), nothing, nothing)
    if addressed_bytes:
        ends = numbers[plan.node], plan.peer
        addressed = packets_of(*ends, sequence, [*addressed_bytes.values()], max_bytes)
    part_bytes = broadcast_bytes | addressed_bytes
    by_kind = Counter({name: int(size.sum()) for name, size in part_bytes.items()})
    total_bytes = int(broadcasts.size_bytes.sum() + addressed.size_bytes.sum())
    by_kind[HEADERS] = total_bytes - by_kind.total()
    return AirCost(+by_kind, broadcasts, addressed)  # the plus drops kinds without bytes


def _timing_parts(batch: Batch, outgoing: Outgoing) -> dict[int, bytes]:
    parts = {}
    if outgoing.stamped[0]:
        parts[STAMP] = bytes(STAMP_BYTES)
    if len(outgoing.asks):
        parts[ASK] = batch.plan.peer[outgoing.asks].astype(PEER).tobytes()
    if len(outgoing.echoes):
        rows = _echoed(batch, outgoing)
        if batch.compact:
            parts[COMPACT_ECHO] = pack_echoes(rows)
        else:
            parts[ECHO] = rows.tobytes()
    return parts


def _unpack_mail(parts: dict[int, bytes], layout: Layout) -> IncomingMail:
    size = layout.dtype.itemsize
    padded = b"".join(data.ljust(layout.limit * size, b"\0") for data in parts.values())
    records = np.frombuffer(padded, layout.dtype).reshape(len(parts), -1)
    count = np.array([len(data) // size for data in parts.values()])
    return IncomingMail(np.array(list(parts)), Mail(records, count), np.arange(len(parts)))


def _echoed(batch: Batch, outgoing: Outgoing) -> Records:
    """The echoes keyed by their peers' numbers, as they go on the air."""
    return with_key(outgoing.echoes, *PEER_FIELD, batch.plan.peer[outgoing.echoes["link"]])


def _unpack_plain_echoes(data: bytes, fields: Fields) -> Records:
    return np.frombuffer(data, [PEER_FIELD, *fields])

"""A whole recording as `RANGE` or `PACKET` rows, with an origin for each clock."""

from dataclasses import dataclass, field
from fractions import Fraction

import numpy as np

from node.links.measured import each_once
from node.links.statistics import rank_within
from node.plan import link_key
from protocol.arrays import Floats, Records
from protocol.errors import InputError
from protocol.instants import PS_PER_S
from protocol.records import PACKET, RANGE
from syncloc.inputs.notes import Notes
from syncloc.inputs.recordings.blocks import Block
from syncloc.inputs.recordings.reader import Reader
from syncloc.inputs.replay.clock_origins import MAX_REACH_DAYS, find_origins
from syncloc.inputs.replay.node_list import NodeList
from syncloc.inputs.tables.values.dates import DAY_S

MAX_ROWS = 10_000_000
_LOW_BITS = 40

# A packet before its clocks have origins. Each stamp is (high << _LOW_BITS) + low picoseconds.
# A `blink` has no send stamp, so it borrows the receive stamp of the node `clock`.
_RAW_PACKET = np.dtype(
    [
        ("row", "<i4"),
        ("ends", "<u2", 2),
        ("clock", "<u2"),
        ("blink", "<i4"),
        ("high", "<i8", 2),
        ("low", "<i8", 2),
    ]
)
BLINK = np.dtype([("sender", "<u2"), ("receiver", "<u2"), ("blink", "<i4"), ("rx_ps", "<i8")])
# The nodes are the tag, the base and the receiver. `instant` is the same for rows of one time.
DIFFERENCE = np.dtype(
    [("nodes", "<u2", 3), ("instant", "<i8"), ("difference_m", "<f8"), ("sigma_m", "<f8")]
)


@dataclass(frozen=True)
class NumberedRows:
    rows: Records
    origins_ps: tuple[int, ...]
    blinks: Records = field(default_factory=lambda: np.zeros(0, BLINK))


def read_whole(reader: Reader, scale: Fraction) -> Records:
    """Nodes are indices into `reader.ids`, for `number_rows`. Stamps are multiplied by `scale`."""
    pieces, count = [], 0
    convert = {"ranges": _ranges, "differences": _differences}.get(reader.kind)
    for block in reader.blocks():
        pieces.append(convert(block) if convert else _packets(block, scale))
        count += len(block.line)
        if count > MAX_ROWS:
            raise InputError(f"{reader.name}: more rows than the limit of {MAX_ROWS:,}")
    if not pieces:
        raise reader.nothing_usable()
    return np.concatenate(pieces)


def number_rows(rows: Records, node_list: NodeList, near_ps: int, notes: Notes) -> NumberedRows:
    """Number the nodes as listed. A clock within `near_ps` shares the masters' origin."""
    if rows.dtype == RANGE:
        return NumberedRows(_numbered_ranges(rows, node_list), (0,) * len(node_list.ids))
    blink = rows["blink"] > 0
    ends = node_list.number[rows["ends"]]
    senders = ends[:, 0].copy()
    ends[blink, 0] = node_list.number[rows["clock"][blink]]
    origins_ps = find_origins(ends, rough_ps(rows), node_list, near_ps, notes)
    high = rows["high"] - np.array([it >> _LOW_BITS for it in origins_ps])[ends]
    low = rows["low"] - np.array([it % 2**_LOW_BITS for it in origins_ps])[ends]
    too_high = np.abs(high) > (MAX_REACH_DAYS * DAY_S * PS_PER_S) >> _LOW_BITS
    far = too_high[:, 0] | too_high[:, 1]
    notes.count(f"over {MAX_REACH_DAYS} days from the rest", len(np.unique(rows["row"][far])))
    packets = np.zeros(len(rows), PACKET)
    packets["sender"], packets["receiver"] = ends.T
    packets["tx_ps"], packets["rx_ps"] = ((high << _LOW_BITS) + low).T
    heard = np.flatnonzero(blink & ~far)
    blinks = np.zeros(len(heard), BLINK)
    blinks["sender"], blinks["blink"] = senders[heard], rows["blink"][heard]
    blinks["receiver"], blinks["rx_ps"] = packets["receiver"][heard], packets["rx_ps"][heard]
    packets = packets.compress(~far & ~blink)
    # One exchange's final packet may be the next one's poll.
    link = link_key(packets["sender"], packets["receiver"])
    return NumberedRows(packets.take(each_once(link, packets["tx_ps"])), origins_ps, blinks)


def rough_ps(rows: Records) -> Floats:
    """(rows, 2): the stamps of packets whose clocks have no origins yet."""
    return np.asarray(rows["high"] * 2.0**_LOW_BITS + rows["low"])


def _numbered_ranges(rows: Records, node_list: NodeList) -> Records:
    """Sorted by link, and with serial numbers within each."""
    for end in ("sender", "receiver"):
        rows[end] = node_list.number[rows[end]]
    link = link_key(rows["sender"], rows["receiver"])
    order = np.argsort(link, kind="stable")
    rows, link = rows.take(order), link[order]
    rows["serial"] = rank_within(link)
    return rows


def _differences(block: Block) -> Records:
    rows = np.zeros(len(block.line), DIFFERENCE)
    rows["nodes"] = np.c_[block.sender, block.base, block.receiver]
    rows["difference_m"], rows["sigma_m"] = block.range_m, block.sigma_m
    if block.time_ps is not None:
        rows["instant"] = [hash(it or 0) for it in block.time_ps.tolist()]
    return rows


def _ranges(block: Block) -> Records:
    rows = np.zeros(len(block.line), RANGE)
    # Whoever asks for a range is the one who gets it.
    rows["sender"], rows["receiver"] = block.receiver, block.sender
    rows["range_m"], rows["sigma_m"] = block.range_m, block.sigma_m
    return rows


def _packets(block: Block, scale: Fraction) -> Records:
    per_row = block.stamps_ps.shape[1] // 2
    out, back = (block.sender, block.receiver), (block.receiver, block.sender)
    ends = np.array([out, back, out][:per_row]).transpose(2, 0, 1).reshape(-1, 2)
    sent = (np.arange(per_row) < block.packets[:, None]).ravel()
    stamps = block.stamps_ps.reshape(-1, 2)[sent]
    if scale != 1:
        stamps = stamps.astype(object) * scale.numerator // scale.denominator
    rows = np.zeros(len(stamps), _RAW_PACKET)
    rows["row"], rows["ends"] = np.repeat(block.line, per_row)[sent], ends[sent]
    rows["blink"] = np.repeat(block.blink, per_row)[sent]
    rows["high"] = np.clip((stamps >> _LOW_BITS).astype(float), -(2.0**52), 2.0**52)
    rows["low"] = stamps & (2**_LOW_BITS - 1)
    return rows

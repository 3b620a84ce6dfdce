"""A whole recording as `RANGE` or `PACKET` rows, with an origin for each clock."""

from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from node.links.measured import each_once
from node.plan import link_key
from protocol.arrays import Records
from protocol.errors import InputError
from protocol.instants import PS_PER_S
from protocol.records import PACKET, RANGE
from syncloc.inputs.recordings.blocks import Block
from syncloc.inputs.recordings.origins import MAX_REACH_DAYS, find_origins
from syncloc.inputs.recordings.reader import Reader
from syncloc.inputs.recordings.roster import Roster
from syncloc.inputs.tables.notes import Notes

MAX_ROWS = 10_000_000
_LOW_BITS = 40

# A packet before its clocks have origins. Each stamp is (high << _LOW_BITS) + low picoseconds.
_WIDE = np.dtype([("row", "<i4"), ("ends", "<u2", 2), ("high", "<i8", 2), ("low", "<i8", 2)])


@dataclass(frozen=True)
class Placed:
    rows: Records
    origins_ps: tuple[int, ...]


def read_whole(reader: Reader, scale: Fraction) -> Records:
    """Rows between places in `reader.ids`, for `place`. Stamps are multiplied by `scale`."""
    pieces, count = [], 0
    for block in reader.blocks():
        if reader.kind == "differences" or block.blink.any():
            raise InputError(f"{reader.name}: holds TDoA, which solve does not take")
        pieces.append(_ranges(block) if reader.kind == "ranges" else _packets(block, scale))
        count += len(block.line)
        if count > MAX_ROWS:
            raise InputError(f"{reader.name}: more rows than the limit of {MAX_ROWS:,}")
    if not pieces:
        raise reader.nothing_usable()
    return np.concatenate(pieces)


def place(rows: Records, roster: Roster, near_ps: int, notes: Notes) -> Placed:
    """Number the nodes as the roster does. A clock within `near_ps` shares the masters' origin."""
    if rows.dtype == RANGE:
        rows["sender"], rows["receiver"] = (roster.number[rows[e]] for e in ("sender", "receiver"))
        link = link_key(rows["sender"], rows["receiver"])
        order = np.argsort(link, kind="stable")
        rows, link = rows.take(order), link[order]
        rows["serial"] = np.arange(len(rows)) - np.searchsorted(link, link)
        return Placed(rows, (0,) * len(roster.ids))
    ends = roster.number[rows["ends"]]
    rough_ps = rows["high"] * 2.0**_LOW_BITS + rows["low"]
    origins_ps = find_origins(ends, rough_ps, roster, near_ps, notes)
    high = rows["high"] - np.array([it >> _LOW_BITS for it in origins_ps])[ends]
    low = rows["low"] - np.array([it % 2**_LOW_BITS for it in origins_ps])[ends]
    far = np.logical_or(*(np.abs(high) > MAX_REACH_DAYS * 86_400 * PS_PER_S >> _LOW_BITS).T)
    notes.count(f"over {MAX_REACH_DAYS} days from the rest", len(np.unique(rows["row"][far])))
    packets = np.zeros(len(rows), PACKET)
    packets["sender"], packets["receiver"] = ends.T
    packets["tx_ps"], packets["rx_ps"] = ((high << _LOW_BITS) + low).T
    packets = packets.compress(~far)
    # One exchange's final packet may be the next one's poll.
    link = link_key(packets["sender"], packets["receiver"])
    return Placed(packets.take(each_once(link, packets["tx_ps"])), origins_ps)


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
    stamps = block.stamps_ps.reshape(-1, 2)
    sent = (np.arange(per_row) < block.packets[:, None]).ravel()
    stamps = (
        stamps[sent]
        if scale == 1
        else stamps[sent].astype(object) * scale.numerator // scale.denominator
    )
    rows = np.zeros(len(stamps), _WIDE)
    rows["row"], rows["ends"] = np.repeat(block.line, per_row)[sent], ends[sent]
    rows["high"] = np.clip((stamps >> _LOW_BITS).astype(float), -(2.0**52), 2.0**52)
    rows["low"] = stamps & (2**_LOW_BITS - 1)
    return rows

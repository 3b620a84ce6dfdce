"""The compact form of a frame's echoes, which loses nothing. `docs/protocol.md` gives the bytes.

Rows become columns of integers that lie close together. A column travels as its least value and
each row's excess over that, in as few bits as the greatest needs: frame-of-reference packing.
Sums and differences wrap at 64 bits, so any stamps survive.
"""

from typing import Any

import numpy as np

from protocol.arrays import Ints, Records
from protocol.errors import PeerError
from protocol.frames import CHUNK_BYTES, MAX_FRAGMENTS
from protocol.records import RANGE_FIELDS, Fields, finite, is_stamped

PEER_FIELD = ("peer", "<u2")
# As many as the plain form could carry. A packed row can take no bytes, so size does not bound it.
MAX_ROWS = CHUNK_BYTES * MAX_FRAGMENTS // np.dtype([PEER_FIELD, *RANGE_FIELDS]).itemsize
_BITS = 64
_POWERS = np.uint64(1) << np.arange(_BITS, dtype=np.uint64)
_VARINT_BITS = 7


def pack_echoes(rows: Records) -> bytes:
    """One or more rows of `peer` and a measurement's fields."""
    _, least, excess = _columns(np.zeros(len(rows), np.int64), rows)
    widths = _bit_length(excess.max(axis=1)).tolist()
    header = [len(rows), *_zigzag(least[:, 0]).tolist(), *widths]
    octets = excess.astype("<u8").view(np.uint8).reshape(*excess.shape, -1)
    bits = [
        np.unpackbits(column, axis=1, count=width, bitorder="little").ravel()
        for column, width in zip(octets, widths, strict=True)
    ]
    body = np.packbits(np.concatenate(bits), bitorder="little")
    return b"".join(map(_varint, header)) + body.tobytes()


def unpack_echoes(data: bytes, fields: Fields) -> Records:
    """The rows, in order of time. `fields` are those of the run's measurements."""
    columns = 1 + len(fields)
    (count, *header), body = _read_varints(data, 1 + 2 * columns)
    least = np.array(header[:columns], np.uint64)
    widths = header[columns:]
    if not 0 < count <= MAX_ROWS or max(widths) > _BITS:
        raise PeerError("malformed", "compact echoes beyond their limits")
    if len(body) != -(-count * sum(widths) // 8):
        raise PeerError("malformed", "a part's length does not fit its records")
    bits = np.unpackbits(np.frombuffer(body, np.uint8), bitorder="little")
    pieces = np.split(bits, count * np.cumsum(widths))
    excess = np.array(
        [
            piece.reshape(count, width) @ _POWERS[:width]
            for piece, width in zip(pieces, widths, strict=False)  # the last piece is padding
        ]
    )
    excess[0] = np.cumsum(excess[0])
    return _rows(excess.view(np.int64) + _unzigzag(least)[:, None], fields)


def packed_sizes(sender: Ints, rows: Records, senders: int) -> Ints:
    """The length that `pack_echoes` gives each sender's rows; 0 for one that has none."""
    sizes = np.zeros(senders, np.int64)
    count = np.bincount(sender, minlength=senders)
    if len(rows):
        starts, least, excess = _columns(sender, rows)
        widths = _bit_length(np.maximum.reduceat(excess, starts, axis=1))
        sending = count > 0
        header = np.vstack([count[sending].astype(np.uint64), _zigzag(least)])
        varints = np.maximum(-(-_bit_length(header) // _VARINT_BITS), 1)
        body = -(-count[sending] * widths.sum(axis=0) // 8)
        sizes[sending] = varints.sum(axis=0) + len(widths) + body
    return sizes


def _columns(sender: Ints, rows: Records) -> tuple[Ints, Ints, Any]:
    """Where each sender's rows start, its (C, senders) least values, and the (C, rows) excess.

    The first column is time, which is sorted. Its excess is over the row before.
    """
    if is_stamped(rows):
        columns = [rows["rx_ps"], rows["peer"], rows["rx_ps"] - rows["tx_ps"]]
    else:
        lengths = [rows[name].view("<u4") for name in ("range_m", "sigma_m")]
        columns = [rows["serial"], rows["peer"], *lengths]
    order = np.lexsort((columns[0], sender))
    values = np.array(columns, np.int64).take(order, axis=1)
    starts = np.flatnonzero(np.diff(sender[order], prepend=-1))
    least = np.minimum.reduceat(values, starts, axis=1)
    excess = values - least.repeat(np.diff(starts, append=len(rows)), axis=1)
    excess[0] = np.diff(excess[0], prepend=0)
    excess[0, starts] = 0
    return starts, least, excess.view(np.uint64)


def _rows(columns: Ints, fields: Fields) -> Records:
    rows = np.zeros(columns.shape[1], [PEER_FIELD, *fields])
    rows["peer"] = _narrowed(columns[1], "<u2")
    if is_stamped(rows):
        rows["rx_ps"], rows["tx_ps"] = columns[0], columns[0] - columns[2]
        return rows
    rows["serial"] = _narrowed(columns[0], "<u4")
    rows["range_m"], rows["sigma_m"] = _narrowed(columns[2:], "<u4").view("<f4")
    if not finite(rows).all():
        raise PeerError("non-finite")
    return rows


def _narrowed(values: Ints, kind: str) -> Any:
    narrow = values.astype(kind)
    if (narrow != values).any():
        raise PeerError("malformed", "an echo's value does not fit its field")
    return narrow


def _bit_length(values: Any) -> Ints:
    return np.asarray(np.searchsorted(_POWERS, values, "right"))


def _zigzag(values: Ints) -> Any:
    """0, −1, 1, −2, … become 0, 1, 2, 3, …"""
    return ((values << 1) ^ (values >> (_BITS - 1))).view(np.uint64)


def _unzigzag(values: Any) -> Ints:
    signed: Ints = (values >> np.uint64(1)).view(np.int64) ^ -(values.view(np.int64) & 1)
    return signed


def _varint(value: int) -> bytes:
    """LEB128: seven bits in each byte, the lowest first. The top bit says that more follow."""
    rest, low = divmod(value, 1 << _VARINT_BITS)
    return bytes([low | 0x80]) + _varint(rest) if rest else bytes([low])


def _read_varints(data: bytes, count: int) -> tuple[list[int], bytes]:
    """The first `count` numbers, and what follows them."""
    values, value, shift = [], 0, 0
    for at, byte in enumerate(data, 1):
        value |= (byte & 0x7F) << shift
        if shift >= _BITS or value >> _BITS:
            break
        shift += _VARINT_BITS
        if byte < 0x80:
            values.append(value)
            value = shift = 0
        if len(values) == count:
            return values, data[at:]
    raise PeerError("malformed", "the header of compact echoes")

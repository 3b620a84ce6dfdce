"""The fixed-size, little-endian records that fill a frame's parts."""

import math
import struct
from dataclasses import dataclass
from functools import cached_property
from itertools import chain
from typing import Any

import numpy as np

from protocol.arrays import Bools, Records
from protocol.errors import PeerError

Fields = list[Any]  # numpy's list of (name, type[, shape])

# One measurement. `tx_ps` is on the sender's clock and `rx_ps` on the receiver's.
PACKET_FIELDS: Fields = [("tx_ps", "<i8"), ("rx_ps", "<i8")]
# `serial` tells one link's ranges apart. A `sigma_m` of 0 means that none was given.
RANGE_FIELDS: Fields = [("serial", "<u4"), ("range_m", "<f4"), ("sigma_m", "<f4")]

# Tables of measurements between node numbers. The receiver is the node that measured.
_ENDS: Fields = [("sender", "<u2"), ("receiver", "<u2")]
PACKET = np.dtype(_ENDS + PACKET_FIELDS)
RANGE = np.dtype(_ENDS + RANGE_FIELDS)
LINK = ("link", "<i4")  # within a batch, this key takes the place of the two ends


@dataclass(frozen=True)
class Layout:
    """One kind of message: between 1 and `limit` records of `fields`."""

    fields: Fields
    limit: int = 1
    per_neighbour: bool = False

    @cached_property
    def dtype(self) -> np.dtype[np.void]:
        return np.dtype(self.fields)


def finite(records: Records) -> Bools:
    """Which records hold no NaN and no infinity."""
    good = np.ones(records.shape, bool)
    for name in records.dtype.names or ():
        if records[name].dtype.kind == "f":
            values = np.isfinite(records[name])
            good &= values.all(axis=tuple(range(records.ndim, values.ndim)))
    return good


class RecordCheck:
    """Refuses a part that is not a whole number of finite records, within the layout's limit."""

    def __init__(self, layout: Layout) -> None:
        self._size = layout.dtype.itemsize
        self._limit = layout.limit
        # Only the floats are unpacked: for a short message, this is ten times faster than numpy.
        fields = [layout.dtype[name] for name in layout.dtype.names or ()]
        self._floats = struct.Struct("<" + "".join(map(_struct_code, fields)))
        self._has_floats = any(field.base.kind == "f" for field in fields)

    def __call__(self, data: bytes) -> None:
        if not 0 < len(data) <= self._limit * self._size or len(data) % self._size:
            raise PeerError("malformed", "a part's length does not fit its records")
        if not self._has_floats:
            return
        if not all(map(math.isfinite, chain.from_iterable(self._floats.iter_unpack(data)))):
            raise PeerError("non-finite")


def _struct_code(field: np.dtype[Any]) -> str:
    """The format that reads a field of floats, and skips any other field as padding."""
    if field.base.kind == "f":
        return f"{field.itemsize // field.base.itemsize}{field.base.char}"
    return f"{field.itemsize}x"


def with_key(rows: Records, name: str, kind: str, values: Any) -> Records:
    """The measurements of `rows`, keyed by one new leading field in place of their old keys."""
    fields = measurement_fields(rows)
    keyed = np.zeros(len(rows), [(name, kind), *fields])
    keyed[name] = values
    for field, _ in fields:
        keyed[field] = rows[field]
    return keyed


def by_link(rows: Records, links: Any) -> Records:
    return with_key(rows, *LINK, links)


def is_stamped(rows: Records) -> bool:
    """Whether the rows are packets with time stamps, rather than ranges."""
    return "tx_ps" in (rows.dtype.names or ())


def measurement_fields(rows: Records) -> Fields:
    return PACKET_FIELDS if is_stamped(rows) else RANGE_FIELDS

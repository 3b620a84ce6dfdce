"""Air frames: what a radio would send. `docs/protocol.md` gives the bytes."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import msgpack
import numpy as np

from protocol.arrays import Ints
from protocol.errors import InputError, PeerError

WIRE_VERSION = 1
MAX_NODES = 65_535
MAX_SEQUENCE = 1_000_000  # rounds of a finite run
MAX_PERIODS = 2**62  # of a continuous one
MAX_PARTS = 16
CHUNK_BYTES = 1_160  # with header, trailer and tag, within IPv6's smallest packet
MAX_FRAGMENTS = 4_096
TAG_BYTES = 8

# Values of `to` that are not a node's number.
EVERYONE = -1
EVERYONE_THEN_EACH = -2  # a frame for each neighbour follows in the same round

# Codes of the parts of a frame. An estimator's layouts take the codes from FIRST_MESSAGE on.
STAMP, ASK, ECHO, FIRST_MESSAGE = range(4)
DEPARTURE = MAX_PARTS  # under wall timing; it follows all the codes that an estimator may use
COMPACT_ECHO = DEPARTURE + 1  # in place of ECHO, where every node of the run knows it
STAMP_BYTES = 8
_MAX_ITEMS = 2 * (COMPACT_ECHO + 1)
_HEADER_TYPES = [int] * 6 + [bytes]
_PREFIX_BYTES = 2  # a fragment's array header and its version
_pack = msgpack.Packer().pack  # making a packer costs more than packing a short frame


@dataclass(frozen=True, slots=True)
class Frame:
    sender: int
    to: int
    sequence: int  # the round or period, counted from 1
    parts: dict[int, bytes]


class Fragment(NamedTuple):
    sender: int
    to: int
    sequence: int
    place: int  # among the frame's fragments, from 0
    fragments: int
    chunk: bytes  # its piece of the frame's body


class PacketSizes(NamedTuple):
    """The sizes of the tagged fragments of several frames."""

    frames: int
    frame: Ints  # (P,) the index of the frame that each packet belongs to
    size_bytes: Ints  # (P,)

    def total(self, values: Ints) -> Ints:
        """The sum of `values` over the packets of each frame."""
        return np.bincount(self.frame, values, self.frames).astype(np.int64)


def encode(frame: Frame, max_bytes: int | None = None) -> list[bytes]:
    """The frame's fragments, ready to be tagged. With its tag, each is within `max_bytes`."""
    body = _pack([item for part in frame.parts.items() for item in part])
    size = CHUNK_BYTES
    if max_bytes:
        size = int(chunk_bytes(max_bytes, frame.sender, frame.to, frame.sequence, len(body)))
    chunks = [body[start : start + size] for start in range(0, len(body), size)]
    _check_fragments(len(chunks), len(body))
    header = (WIRE_VERSION, frame.sender, frame.to, frame.sequence)
    return [_pack((*header, place, len(chunks), chunk)) for place, chunk in enumerate(chunks)]


def decode_fragment(data: bytes) -> Fragment:
    fields = _unpack_list(data)
    if not fields or type(fields[0]) is not int:
        raise PeerError("malformed", "no version")
    if fields[0] != WIRE_VERSION:
        raise PeerError("version", f"{fields[0]}, not {WIRE_VERSION}")
    if list(map(type, fields)) == _HEADER_TYPES:
        _, sender, to, sequence, place, fragments, chunk = fields
        if (
            0 <= sender < MAX_NODES
            and EVERYONE_THEN_EACH <= to < MAX_NODES
            and 1 <= sequence <= MAX_PERIODS
            and 0 <= place < fragments <= MAX_FRAGMENTS
            and 0 < len(chunk) <= CHUNK_BYTES
        ):
            return Fragment(sender, to, sequence, place, fragments, chunk)
    raise PeerError("malformed", "header")


def decode_parts(body: bytes) -> dict[int, bytes]:
    """The parts in a frame's joined chunks."""
    items = _unpack_list(body)
    parts: dict[int, bytes] = {}
    for code, data in zip(items[::2], items[1::2], strict=False):
        if type(code) is not int or type(data) is not bytes or not 0 <= code <= COMPACT_ECHO:
            raise PeerError("malformed", "part")
        parts[code] = data
    if 2 * len(parts) != len(items):
        raise PeerError("malformed", "unpaired or repeated part")
    return parts


def _unpack_list(data: bytes) -> list[Any]:
    try:
        items = msgpack.unpackb(data, max_array_len=_MAX_ITEMS, max_map_len=0, max_ext_len=0)
    except Exception as error:  # msgpack's errors share no base class
        raise PeerError("malformed", "not msgpack") from error
    if type(items) is not list:
        raise PeerError("malformed", "not an array")
    return items


def packets_of(
    sender: Ints, to: Ints, sequence: int, parts: Sequence[Ints], max_bytes: int | None = None
) -> PacketSizes:
    """The packets of frames, exactly as `encode` and the tag would make them.

    `parts` holds, for each kind of part, its length in every frame. A length of 0 is no part,
    and a frame without parts is not sent.
    """
    present = sum((length > 0 for length in parts), np.zeros_like(sender))
    # The body is an array header, then a one-byte code and a `bin` for each part.
    body = np.where(2 * present < 16, 1, 3)
    for length in parts:
        body = body + np.where(length > 0, 1 + _bin_size(length), 0)
    size = np.full(len(sender), CHUNK_BYTES)
    if max_bytes:
        size = chunk_bytes(max_bytes, sender, to, sequence, body)
    fragments = np.where(present > 0, -(-body // size), 0)
    _check_fragments(fragments.max(initial=0), body.max(initial=0))
    frame = np.repeat(np.arange(len(sender)), fragments)
    first_packet = np.cumsum(fragments) - fragments
    place = np.arange(len(frame)) - first_packet[frame]
    chunk = np.minimum(body[frame] - place * size[frame], size[frame])
    numbers = (sender[frame], to[frame], np.array(sequence), place, fragments[frame])
    sizes = _PREFIX_BYTES + sum(map(_int_size, numbers)) + _bin_size(chunk) + TAG_BYTES
    return PacketSizes(len(sender), frame, sizes)


def chunk_bytes(
    max_bytes: int, sender: Ints | int, to: Ints | int, sequence: int, body_bytes: Ints | int
) -> Ints:
    """How much of a frame's body one packet of `max_bytes` carries."""
    header = _PREFIX_BYTES + _int_size(sender) + _int_size(to) + _int_size(sequence)
    bin_header = 3 if max_bytes > 255 else 2
    room = max_bytes - header - bin_header - TAG_BYTES
    # `place` and `fragments` take a byte each up to 127, and then as many as three.
    size: Ints = np.where(body_bytes <= 127 * (room - 2), room - 2, room - 6)
    return size


def _check_fragments(fragments: int, body_bytes: int) -> None:
    if fragments > MAX_FRAGMENTS:
        raise InputError(f"a frame of {body_bytes} bytes needs over {MAX_FRAGMENTS} fragments")


def _int_size(value: Ints | int) -> Ints:
    """The bytes of a msgpack integer that is at least −32."""
    size: Ints = np.take([1, 2, 3, 5, 9], np.searchsorted([128, 256, 2**16, 2**32], value, "right"))
    return size


def _bin_size(length: Ints) -> Ints:
    """The bytes of a msgpack `bin`, with its header."""
    return length + 2 + (length > 255) + 2 * (length > 65_535)

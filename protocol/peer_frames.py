"""What stand-alone nodes send to each other. `docs/protocol.md` gives the bytes."""

import hashlib
import math
from typing import Any, NamedTuple

import msgpack

from protocol.datagrams import Sealer
from protocol.errors import PeerError
from protocol.keys import Keys

PEER_VERSION = 1
NONCE_BYTES = DIGEST_BYTES = 8
MAX_ID_CHARACTERS = 64
MAX_ECHOES = 32
MAX_ANCHORS = 6


class Belief(NamedTuple):
    age_s: float  # by its sender's timer, when the frame left
    speed_sigma_m_per_s: float  # on each axis
    origin_m: list[float]  # of the record's position; its length gives the dimensions
    anchors: dict[bytes, list[float]]  # a few of those that the sender knows, by their ids' digests
    reference: bytes  # the digest of its reference clock's id; empty if the record has no clock
    calibrated: bool
    record: bytes  # as in a running node's beacon


class PeerFrame(NamedTuple):
    id: str
    session: bytes  # drawn when the sender started
    counter: int  # of its frames since then
    challenge: bytes
    echoes: list[bytes]  # the challenges that it last heard from others
    belief: Belief | None


def peer_sealer(keys: Keys | None) -> Sealer:
    """Without keys the tag is a mere checksum, which anyone can make."""
    secret = keys.secret.encode() if keys else b""
    return Sealer(hashlib.blake2s(secret, person=b"peers").digest())


def digest(id_: str) -> bytes:
    return hashlib.blake2s(id_.encode(), digest_size=DIGEST_BYTES).digest()


def encode(frame: PeerFrame) -> bytes:
    return bytes(msgpack.packb([PEER_VERSION, *frame]))


def decode(data: bytes) -> PeerFrame:
    try:
        version, *fields = msgpack.unpackb(data, max_array_len=MAX_ECHOES, max_map_len=MAX_ANCHORS)
    except Exception as error:  # msgpack's errors share no base class
        raise PeerError("malformed", "not an array") from error
    if version != PEER_VERSION:
        raise PeerError("version", f"not {PEER_VERSION}")
    _require(list(map(type, fields[:-1])) == [str, bytes, int, bytes, list])
    frame = PeerFrame(*fields)
    _require(0 < len(frame.id) <= MAX_ID_CHARACTERS and frame.counter > 0)
    nonces = [frame.session, frame.challenge, *frame.echoes]
    _require(all(type(it) is bytes and len(it) == NONCE_BYTES for it in nonces))
    return frame if frame.belief is None else frame._replace(belief=_belief(frame.belief))


def _belief(fields: Any) -> Belief:
    _require(type(fields) is list)
    _require(list(map(type, fields)) == [float, float, list, dict, bytes, bool, bytes])
    belief = Belief(*fields)
    numbers = [belief.age_s, belief.speed_sigma_m_per_s]
    for position_m in (belief.origin_m, *belief.anchors.values()):
        _require(type(position_m) is list and len(position_m) == len(belief.origin_m) in (2, 3))
        numbers += position_m
    _require(all(type(it) is float for it in numbers))
    if not all(map(math.isfinite, numbers)):
        raise PeerError("non-finite")
    _require(belief.age_s >= 0 and belief.speed_sigma_m_per_s >= 0)
    return belief


def _require(holds: bool) -> None:
    if not holds:
        raise PeerError("malformed", "not a stand-alone node's frame")

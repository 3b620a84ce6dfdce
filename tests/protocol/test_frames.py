import hashlib

import msgpack
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from protocol.datagrams import MAX_DATAGRAM_BYTES, WINDOW_ROUNDS, Assembler, Sealer
from protocol.errors import PeerError
from protocol.frames import (
    MAX_NODES,
    MAX_PARTS,
    MAX_PERIODS,
    Frame,
    decode_fragment,
    encode,
    packets_of,
)
from protocol.records import Layout, RecordCheck, finite

SEALER = Sealer(bytes(range(32)))
lengths = st.one_of(st.integers(1, 300), st.sampled_from([1150, 1156, 1157, 65_536, 310_000]))
frames = st.builds(
    Frame,
    st.integers(0, MAX_NODES - 1),
    st.integers(-2, MAX_NODES - 1),
    st.integers(1, 2**17) | st.integers(2**32 - 2, MAX_PERIODS),
    st.dictionaries(st.integers(0, MAX_PARTS - 1), lengths.map(bytes), min_size=1, max_size=10),
)


def assemble(fragments):
    assembler = Assembler()
    return [assembler.add(fragment, lambda frame: None) for fragment in fragments]


@given(frames, st.randoms())
def test_a_frame_survives_fragments_in_any_order(frame, random):
    datagrams = SEALER.seal_frame(frame, trailer=bytes(8))
    random.shuffle(datagrams)
    assert max(map(len, datagrams)) <= MAX_DATAGRAM_BYTES
    fragments = [decode_fragment(SEALER.open(datagram)[:-8]) for datagram in datagrams]
    *early, last = assemble(fragments)
    assert not any(early)
    assert last == frame


@given(frames, st.none() | st.just(1023))
def test_the_simulated_size_is_the_encoded_size(frame, max_bytes):
    sealed = [SEALER.seal(fragment) for fragment in encode(frame, max_bytes)]
    parts = [np.array([len(data), 0]) for data in frame.parts.values()]
    ends = np.array([frame.sender, 1]), np.array([frame.to, 1])
    packets = packets_of(*ends, frame.sequence, parts, max_bytes)
    assert packets.size_bytes.tolist() == list(map(len, sealed))
    assert packets.total(packets.size_bytes)[1] == 0


@given(frames, st.integers(48, 1023), st.integers(1, 20_000))
def test_a_frame_is_split_into_packets_that_fit_the_radio(frame, max_bytes, length):
    frame = Frame(frame.sender, frame.to, frame.sequence, {3: bytes(length)})
    fragments = encode(frame, max_bytes)
    sizes = [len(SEALER.seal(fragment)) for fragment in fragments]
    assert max(sizes) <= max_bytes
    ends = np.array([[frame.sender], [frame.to]])
    packets = packets_of(*ends, frame.sequence, [np.array([length])], max_bytes)
    assert packets.size_bytes.tolist() == sizes
    assert all(size >= max_bytes - 5 for size in sizes[:-1])
    assert assemble(map(decode_fragment, fragments))[-1] == frame


def test_the_documented_example():
    (fragment,) = encode(Frame(7, -1, 1, {0: (5000).to_bytes(8, "little")}))
    assert fragment.hex(" ") == "97 01 07 ff 01 00 01 c4 0c 92 00 c4 08 88 13 00 00 00 00 00 00"
    tag = hashlib.blake2s(fragment, key=bytes(range(32)), digest_size=8).digest()
    assert SEALER.seal(fragment) == fragment + tag


@pytest.mark.parametrize(
    ("fields", "reason"),
    [
        ([2, 1, -1, 1, 0, 1, b"\x90"], "version"),
        ([1, 1, -3, 1, 0, 1, b"\x90"], "malformed"),
        ([1, 1, -1, 0, 0, 1, b"\x90"], "malformed"),
        ([1, 1, -1, 1, 1, 1, b"\x90"], "malformed"),
        ([1, True, -1, 1, 0, 1, b"\x90"], "malformed"),
        ([1, 1.0, -1, 1, 0, 1, b"\x90"], "malformed"),
        ([1, 1, -1, 1, 0, 1, "text"], "malformed"),
        ({"version": 1}, "malformed"),
    ],
)
def test_a_bad_header_is_refused(fields, reason):
    with pytest.raises(PeerError) as refusal:
        decode_fragment(msgpack.packb(fields))
    assert refusal.value.reason == reason


def test_a_frame_passes_once_and_only_within_the_window():
    assembler = Assembler()

    def offer(sequence, to=-1):
        fragment = decode_fragment(encode(Frame(3, to, sequence, {}))[0])
        assembler.add(fragment, lambda frame: None)

    for sequence in [*range(1, 200), 201, 200]:
        offer(sequence)
    offer(200, to=9)
    for sequence, to in [(200, -1), (200, -2), (200, 9), (190, -1), (201 - WINDOW_ROUNDS, 9)]:
        with pytest.raises(PeerError, match="replayed"):
            offer(sequence, to)


def test_a_refused_frame_does_not_block_a_valid_one():
    def refuse(frame):
        raise PeerError("malformed")

    assembler, frame = Assembler(), Frame(3, -1, 1, {})
    fragment = decode_fragment(encode(frame)[0])
    with pytest.raises(PeerError, match="malformed"):
        assembler.add(fragment, refuse)
    assert assembler.add(fragment, lambda frame: None) == frame


@given(st.binary(min_size=38, max_size=38), st.sampled_from([b"", b"\xff\x7f", b"\x00\x7c"]))
def test_the_quick_check_of_records_agrees_with_numpy(data, half):
    layout = Layout([("a", "<f2"), ("n", "u1"), ("b", "<f4", (2,)), ("c", "<f8")], limit=2)
    data = half + data[len(half) :]
    try:
        RecordCheck(layout)(data)
        accepted = True
    except PeerError:
        accepted = False
    assert accepted == finite(np.frombuffer(data, layout.dtype)).all()

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from protocol.echoes import MAX_ROWS, PEER_FIELD, _varint, pack_echoes, packed_sizes, unpack_echoes
from protocol.errors import PeerError
from protocol.records import PACKET_FIELDS, RANGE_FIELDS, finite, measurement_fields


def tables(fields, *columns):
    rows = st.lists(st.tuples(st.integers(0, 2**16 - 1), *columns), min_size=1, max_size=20)
    return rows.map(lambda it: np.array(it, [PEER_FIELD, *fields]))


stamps = st.integers(-(2**63), 2**63 - 1) | st.sampled_from([-(2**63), -1, 0, 2**63 - 1])
lengths = st.floats(width=32, allow_nan=False, allow_infinity=False)
echoes = tables(PACKET_FIELDS, stamps, stamps) | tables(
    RANGE_FIELDS, st.integers(0, 2**32 - 1), lengths, lengths
)
EXAMPLE = bytes.fromhex("02 9c 4e 06 c8 01 0b 03 03 00 30 22 6a 00")


def header(*numbers):
    return b"".join(map(_varint, numbers))


@given(echoes)
def test_every_bit_of_every_row_survives(rows):
    back = unpack_echoes(pack_echoes(rows), measurement_fields(rows))
    assert back.dtype == rows.dtype
    assert sorted(row.tobytes() for row in back) == sorted(row.tobytes() for row in rows)


@given(echoes, st.randoms())
def test_the_counted_size_is_the_real_one(rows, random):
    sender = np.array([random.randrange(4) for _ in rows])
    real = [len(pack_echoes(rows[sender == k])) if k in sender else 0 for k in range(5)]
    assert packed_sizes(sender, rows, 5).tolist() == real


@given(echoes, st.integers(0, 400), st.binary(max_size=2), st.integers(0, 2))
def test_damage_gives_sound_rows_or_a_refusal(rows, at, put, cut):
    data = pack_echoes(rows)
    at %= len(data)
    try:
        back = unpack_echoes(data[:at] + put + data[at + cut :], measurement_fields(rows))
    except PeerError as error:
        assert error.reason in ("malformed", "non-finite")
    else:
        assert 0 < len(back) <= MAX_ROWS and finite(back).all()


def test_the_example_of_the_manual():
    rows = np.array([(3, 4_900, 5_006), (8, 6_000, 6_100)], [PEER_FIELD, *PACKET_FIELDS])
    assert pack_echoes(rows).hex(" ") == EXAMPLE.hex(" ")
    assert unpack_echoes(EXAMPLE, PACKET_FIELDS).tolist() == rows.tolist()


@pytest.mark.parametrize(
    ("data", "fields", "reason"),
    [
        (b"", PACKET_FIELDS, "malformed"),
        (EXAMPLE[:-1], PACKET_FIELDS, "malformed"),
        (EXAMPLE + b"\0", PACKET_FIELDS, "malformed"),
        (b"\x80" * 100, PACKET_FIELDS, "malformed"),
        (header(0, 0, 0, 0, 0, 0, 0), PACKET_FIELDS, "malformed"),
        (header(MAX_ROWS + 1, 0, 0, 0, 0, 0, 0), PACKET_FIELDS, "malformed"),
        (header(1, 2**64, 0, 0, 0, 0, 0), PACKET_FIELDS, "malformed"),
        (header(1, 0, 0, 0, 72, 0, 0) + bytes(9), PACKET_FIELDS, "malformed"),
        (header(1, 0, 2 * 2**16, 0, 0, 0, 0), PACKET_FIELDS, "malformed"),
        (header(1, 1, 0, 0, 0, 0, 0, 0, 0), RANGE_FIELDS, "malformed"),
        (header(1, 0, 0, 2 * 0x7FC00000, 0, 0, 0, 0, 0), RANGE_FIELDS, "non-finite"),
    ],
    ids=[
        *("empty", "short", "long", "endless number", "no rows", "too many rows", "65 bits"),
        *("wide column", "peer too high", "negative serial", "NaN"),
    ],
)
def test_a_bad_part_is_refused(data, fields, reason):
    with pytest.raises(PeerError) as refusal:
        unpack_echoes(data, fields)
    assert refusal.value.reason == reason

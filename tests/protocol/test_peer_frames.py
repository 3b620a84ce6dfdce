"""The frames of stand-alone nodes, and which of them count as new."""

import msgpack
import pytest
from hypothesis import given
from hypothesis import strategies as st

from protocol import freshness
from protocol.errors import PeerError
from protocol.freshness import FORGET_S, VALID_S, Freshness
from protocol.keys import Keys, make_keys
from protocol.peer_frames import Belief, PeerFrame, decode, digest, encode, peer_sealer

BELIEF = Belief(0.25, 0.5, [6.0, 4.0], {digest("door"): [0.0, 8.0]}, b"", False, b"record")
FRAME = PeerFrame("cart", b"session!", 300, b"question", [b"an echo."], BELIEF)


def test_the_bytes_of_version_1():
    sealed = peer_sealer(Keys("node", "0" * 40, "1" * 40)).seal(encode(FRAME))
    assert sealed.hex() == (
        "9701a463617274c40873657373696f6e21cd012cc4087175657374696f6e91c408616e206563686f2e97cb3f"
        "d0000000000000cb3fe000000000000092cb4018000000000000cb401000000000000081c408e6450e9fe802"
        "f6ab92cb0000000000000000cb4020000000000000c400c2c4067265636f7264eade82efcc1fe43f"
    )
    assert decode(sealed[:-8]) == FRAME


def test_the_largest_frame_fits_a_datagram():
    anchors = {digest(str(k)): [1e6] * 3 for k in range(6)}
    belief = Belief(1.0, 1.0, [1e6] * 3, anchors, digest("a"), True, bytes(79 + 58 + 22))
    frame = PeerFrame("🛒" * 64, bytes(8), 2**63, bytes(8), [bytes(8)] * 32, belief)
    sealer = peer_sealer(None)
    assert decode(sealer.open(sealer.seal(encode(frame)))) == frame


@pytest.mark.parametrize("other", [None, make_keys()[1]], ids=["none", "other"])
def test_only_the_same_key_opens_a_frame(other):
    with pytest.raises(PeerError, match="forged"):
        peer_sealer(make_keys()[1]).open(peer_sealer(other).seal(encode(FRAME)))


@pytest.mark.parametrize(
    ("data", "reason"),
    [
        (msgpack.packb([2, "anything"]), "version"),
        (msgpack.packb([1]), "malformed"),
        (encode(FRAME._replace(session=b"short")), "malformed"),
        (encode(FRAME._replace(belief=BELIEF._replace(origin_m=[0.0] * 3))), "malformed"),
        (encode(FRAME._replace(belief=BELIEF._replace(age_s=-1.0))), "malformed"),
        (encode(FRAME._replace(belief=BELIEF._replace(age_s=float("nan")))), "non-finite"),
    ],
)
def test_a_bad_frame_is_refused_by_its_reason(data, reason):
    with pytest.raises(PeerError, match=reason):
        decode(data)


@given(st.integers(0, len(encode(FRAME))), st.binary(max_size=3), st.integers(0, 3))
def test_a_damaged_frame_decodes_or_is_refused(at, inserted, removed):
    data = encode(FRAME)
    try:
        frame = decode(data[:at] + inserted + data[at + removed :])
    except PeerError:
        return
    assert decode(encode(frame)) == frame


def taken(receiver, frame, now_s):
    try:
        return receiver.is_proven(frame, now_s)
    except PeerError:
        return False


@given(st.lists(st.tuples(st.sampled_from("tttrrSRw"), st.integers(0, 999)), max_size=60))
def test_no_frame_is_taken_twice_or_late_whoever_restarts(events):
    sender, receiver, now_s, recorded = Freshness("a"), Freshness("b"), 0.0, []
    for event, number in events:
        if event == "t":  # they talk; the sender's timer is an hour ahead
            for _ in range(2):
                recorded.append(sender.frame(None, now_s + 3600))
                proven = taken(receiver, recorded[-1], now_s)
                taken(sender, receiver.frame(None, now_s), now_s + 3600)
            assert proven
        elif event == "r" and recorded:
            assert not taken(receiver, recorded[number % len(recorded)], now_s)
        elif event == "w":
            withheld = sender.frame(None, now_s + 3600)
            now_s += VALID_S + number / 999 * FORGET_S
            receiver.frame(None, now_s)
            assert not taken(receiver, withheld, now_s)
        sender = Freshness("a") if event == "S" else sender
        receiver = Freshness("b") if event == "R" else receiver


def test_a_full_table_of_peers_stays_proven_and_replays_cannot_crowd_it():
    hub, peers = Freshness("hub"), [Freshness(str(k)) for k in range(freshness.MAX_SESSIONS - 1)]
    for step in range(40):
        now_s = step / 4
        frame = hub.frame(None, now_s)
        for peer in peers:
            assert taken(peer, frame, now_s) or now_s < 3
            assert taken(hub, peer.frame(None, now_s), now_s)
        for _ in range(5 * (now_s > 1)):
            assert not hub.is_proven(Freshness("old").frame(None, 0), now_s)
    last, extra = Freshness("last"), Freshness("extra")
    last.is_proven(hub.frame(None, now_s), now_s)
    assert hub.is_proven(last.frame(None, now_s), now_s)
    with pytest.raises(PeerError, match="crowded"):
        hub.is_proven(extra.frame(None, now_s), now_s)

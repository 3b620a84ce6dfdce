"""Frames between nodes, over real sockets on loopback."""

import socket
from contextlib import ExitStack

import pytest

from protocol.addresses import Address
from protocol.errors import InputError
from protocol.keys import make_keys
from protocol.peer_frames import Belief, decode
from syncloc.standalone import network
from syncloc.standalone import peers as peers_module
from syncloc.standalone.network import Addresses
from syncloc.standalone.peers import open_peers
from tests.live import HOST, PATIENCE_S, free_port, until

KEYS = make_keys()[1]
BELIEF = Belief(0.0, 0.5, [0.0, 0.0], {}, b"", False, b"record")


def address(host=HOST):
    return f"{host}:{free_port(socket.SOCK_DGRAM)}"


@pytest.fixture
def start(monkeypatch):
    """Starts a node's `Peers`, which gains `hints` and `stop`. Its belief never grows old."""
    monkeypatch.setattr(peers_module, "SHORTEST_INTERVAL_S", 0.01)
    monkeypatch.setattr(peers_module, "LONGEST_INTERVAL_S", 0.02)
    with ExitStack() as everything:

        def start(id_, bind, *peers, group=None, keys=KEYS):
            own, hints = everything.enter_context(ExitStack()), []
            addresses = Addresses(bind, peers, group)
            node = own.enter_context(open_peers(id_, addresses, keys, False, hints.append))
            node.hints, node.stop = hints, own.close
            node.share(BELIEF._replace(record=id_.encode()), float("inf"))
            return node

        yield start


def hears(node, id_):
    return (heard := node.latest(id_)) and heard.belief and heard.belief.record == id_.encode()


def test_it_is_enough_that_one_of_two_names_the_other(start):
    first = address()
    a, b = start("a", first, first), start("b", address(), first)
    until(lambda: hears(a, "b") and hears(b, "a"))
    assert not (a.latest("a") or a.hints or b.hints)
    assert b.traffic().socket_bytes >= b.traffic().air_bytes > 0


def test_nodes_of_one_host_meet_in_a_group(start):
    group = address("239.255.74.48")
    nodes = {id_: start(id_, HOST, group=group, keys=None) for id_ in "abc"}
    until(lambda: all(hears(nodes[it], other) for it in nodes for other in nodes if other != it))


def test_a_name_is_looked_up_until_it_resolves_and_again_when_it_moves(start, monkeypatch):
    hosts, resolve = {}, Address.resolved

    def resolved(self, *family):
        if self.host == "cart.test" and not hosts:
            raise OSError(0, "not known")
        return resolve(self._replace(host=hosts.get(self.host, self.host)), *family)

    monkeypatch.setattr(Address, "resolved", resolved)
    monkeypatch.setattr(network, "RESOLVE_S", 0.02)
    port = free_port(socket.SOCK_DGRAM)
    base = start("base", address(), f"cart.test:{port}")
    assert "no address for cart.test" in until(lambda: base.hints)[0]
    for hosts["cart.test"] in (HOST, "127.0.0.2"):
        cart = start("cart", f"{hosts['cart.test']}:{port}")
        until(lambda cart=cart: hears(cart, "base"))
        cart.stop()


def test_recorded_frames_are_refused_before_and_after_restarts(start):
    """The recorder is one more address in the sender's list of peers."""
    bind = address()
    target = HOST, int(bind.split(":")[1])
    with socket.socket(type=socket.SOCK_DGRAM) as recorder:
        recorder.bind((HOST, 0))
        recorder.settimeout(PATIENCE_S)
        receiver = start("b", bind)
        sender = start("a", address(), bind, f"{HOST}:{recorder.getsockname()[1]}")
        until(lambda: hears(receiver, "a"))
        recorded = []
        while len(recorded) < 5:
            frame = decode((datagram := recorder.recv(2000))[:-8])
            recorded += [datagram] * bool(frame.echoes and frame.belief)
        sender.stop()
        for reason in ("replayed", "stale"):
            for datagram in recorded:
                recorder.sendto(datagram, target)
            until(lambda: receiver.traffic().rejected.get(reason, 0) >= len(recorded))  # noqa: B023
            assert reason == "replayed" or not receiver.latest("a")
            receiver.stop()
            receiver = start("b", bind)
    start("a", address(), bind)
    until(lambda: hears(receiver, "a"))


def test_another_key_and_a_second_node_of_one_id_get_a_hint(start):
    bind = address()
    node = start("a", bind)
    start("stranger", address(), bind, keys=make_keys()[1])
    start("a", address(), bind)
    start("twin", address(), bind)
    start("twin", address(), bind)
    expected = {"two nodes have the id a", "two nodes have the id twin"}
    expected.add(f"frames from {HOST} have a wrong tag; do all nodes have the same --keys?")
    until(lambda: set(node.hints) == expected)
    assert node.traffic().rejected["forged"] and not node.latest("stranger")


@pytest.mark.parametrize(
    ("addresses", "cause"),
    [
        (Addresses("0.0.0.0"), "beyond loopback"),
        (Addresses(None, ["192.0.2.1"]), "beyond loopback"),
        (Addresses(group="239.255.74.48"), "beyond loopback"),
        (Addresses(HOST, group=HOST), "not an IPv4 multicast address"),
        (Addresses(HOST, ["[::1]"]), "no address for"),
    ],
)
def test_bad_addresses_are_refused_before_a_socket_opens(addresses, cause, monkeypatch):
    monkeypatch.setattr(network, "Udp", lambda _: pytest.fail("opened a socket"))
    with pytest.raises(InputError, match=cause), open_peers("a", addresses, None, False, print):
        pass

import socket

from node.process.addresses import Peers
from protocol.addresses import Address


def test_a_frame_teaches_a_new_host_but_not_a_relay():
    peers = Peers(socket.AF_INET)
    peers.update([(3, "127.0.0.3", 7500)])
    peers.learn(3, Address("127.0.0.9", 41000))
    assert peers.addresses[3] == ("127.0.0.3", 7500)
    peers.learn(3, Address("127.0.0.4", 7500))
    peers.learn(5, Address("127.0.0.5", 41000))
    assert peers.addresses == {3: ("127.0.0.4", 7500), 5: ("127.0.0.5", 41000)}


def test_only_news_from_the_coordinator_replaces_what_was_learnt():
    peers = Peers(socket.AF_INET)
    peers.update([(3, "127.0.0.3", 7500)])
    peers.learn(3, Address("127.0.0.4", 7500))
    peers.update([(3, "127.0.0.3", 7500)])
    assert peers.addresses[3].host == "127.0.0.4"
    peers.update([(3, "127.0.0.3", 7501)])
    assert peers.addresses[3] == ("127.0.0.3", 7501)

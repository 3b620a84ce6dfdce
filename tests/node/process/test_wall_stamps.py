"""Departures and arrivals under wall timing, on loopback."""

import errno
import select
import time

import numpy as np
import pytest

from node.plan import Pace
from node.process import udp as udp_module
from node.process.finite.receiver import Receiver
from node.process.finite.transmitter import Transmitter
from node.process.orders import Orders, radio_for
from node.process.udp import Udp
from protocol.addresses import LOOPBACK, Address
from protocol.datagrams import Sealer
from protocol.frames import DEPARTURE, EVERYONE, STAMP, STAMP_BYTES, Frame
from tests.helpers import network_of

SEALER = Sealer(bytes(32))
needs_kernel_stamps = pytest.mark.skipif(not udp_module._HAS_KERNEL_STAMPS, reason="needs Linux")


@pytest.fixture
def open_udp():
    opened = []

    def open_udp():
        opened.append(Udp(Address(LOOPBACK, 0)))
        opened[-1].use_kernel_stamps()
        return opened[-1], Address(*opened[-1].socket.getsockname())

    yield open_udp
    for udp in opened:
        udp.socket.close()


def wait_for(udp):
    assert select.select([udp.socket], [], [], 10)[0]
    return list(udp.drain())


@pytest.mark.parametrize("kernel", [pytest.param(True, marks=needs_kernel_stamps), False])
def test_a_departure_lies_between_the_call_and_the_arrival(open_udp, monkeypatch, kernel):
    monkeypatch.setattr(udp_module, "_HAS_KERNEL_STAMPS", kernel)
    (sender, source), (receiver, target) = open_udp(), open_udp()
    called_ns = time.time_ns()
    left_ns = sender.send_timed(b"beacon", target)
    [(datagram, came_ns, origin)] = wait_for(receiver)
    assert (datagram, origin) == (b"beacon", source)
    assert called_ns <= left_ns <= came_ns


@needs_kernel_stamps
def test_the_departure_is_the_kernels(open_udp, monkeypatch):
    (sender, _), (_, target) = open_udp(), open_udp()
    now_ns = time.time_ns()
    monkeypatch.setattr(udp_module.time, "time_ns", lambda: 1)
    assert sender.send_timed(b"beacon", target) >= now_ns


@needs_kernel_stamps
def test_a_late_stamp_is_neither_used_nor_left_to_wake_the_node(open_udp):
    (sender, _), (_, target) = open_udp(), open_udp()
    sender._write(b"early", target, stamped=True)
    called_ns = time.time_ns()
    assert sender.send_timed(b"beacon", target) >= called_ns
    sender._write(b"unread", target, stamped=True)
    assert wait_for(sender) == []
    assert not select.select([sender.socket], [], [], 0)[0]


@needs_kernel_stamps
def test_a_kernel_that_refuses_to_stamp_still_sends(open_udp, monkeypatch):
    def refuse(*_):
        raise OSError(errno.EINVAL, "Invalid argument")

    (sender, _), (receiver, target) = open_udp(), open_udp()
    monkeypatch.setattr(type(sender.socket), "sendmsg", refuse)
    assert sender.send_timed(b"beacon", target) <= wait_for(receiver)[0][1]


def test_a_socket_that_cannot_move_stays_and_one_that_can_keeps_its_counters(open_udp):
    (udp, before), (_, target) = open_udp(), open_udp()
    udp.send(b"one", target)
    with pytest.raises(OSError, match="assign"):
        udp.rebind("192.0.2.1")
    assert udp.socket.getsockname() == before
    udp.rebind(LOOPBACK)
    assert udp.send_timed(b"two", target) and udp.sent_datagrams == 2


class Wire:
    """Stands in for a socket. Each datagram leaves 1 ms after the last, and takes 7 µs."""

    def __init__(self):
        self.now_ns, self.sent = time.time_ns(), []

    def send_timed(self, datagram, address):
        self.now_ns += 1_000_000
        self.sent.append((address, datagram, self.now_ns + 7_000))
        return self.now_ns

    def send(self, datagram, address):
        return bool(self.send_timed(datagram, address))


def beacons(sequences, two_step=True, lost=()):
    """What node 0's two neighbours make of its beacons: for each, its arrivals by sequence."""
    keys = {"network__anchors_m": [[0, 0]], "network__anchor_spacing_m": None}
    keys |= {"network__agents": 2, "network__range_m": 99, "exchange__count": 9}
    keys |= {"clocks__offset_s": 0, "clocks__skew_sigma_ppm": 0, "clocks__drift_ppm": 0}
    network = network_of("small", timing="wall", **keys)
    plans = [network.plan.select(np.array([k])) for k in range(3)]
    media = [network.medium.select(np.array([k])) for k in range(3)]
    radios = [radio_for(Orders(p, Pace(1.0), m, True)) for p, m in zip(plans, media, strict=True)]
    wire = Wire()
    transmitter = Transmitter(wire, radios[0], SEALER, ["stamps"])
    transmitter.addresses, transmitter.two_step = {1: 1, 2: 2}, two_step
    transmitter.origin_ns = wire.now_ns
    receivers = {k: Receiver(plans[k], radios[k], SEALER) for k in (1, 2)}
    arrivals = {1: {}, 2: {}}
    for sequence in sequences:
        transmitter.send(Frame(0, EVERYONE, sequence, {STAMP: bytes(STAMP_BYTES)}))
        for to, datagram, came_ns in wire.sent if sequence not in lost else ():
            if arrival := receivers[to].take(datagram, (came_ns - transmitter.origin_ns) * 1000):
                arrivals[to][sequence] = arrival
        wire.sent.clear()
    assert not any(receiver.rejected for receiver in receivers.values())
    return arrivals.values()


def test_each_neighbour_measures_its_own_copy_once_the_next_has_come():
    for arrivals in beacons([1, 2, 3, 4, 5, 6, 8, 9], lost=[4]):
        rows = {k: it.measured for k, it in arrivals.items() if it.measured is not None}
        assert list(rows) == [2, 3, 6, 9]
        assert {int((row["rx_ps"] - row["tx_ps"])[0]) for row in rows.values()} == {7_000_000}


def test_beside_an_older_node_every_frame_is_measured_by_its_own_stamp():
    for arrivals in beacons([1, 2, 3], two_step=False):
        assert [len(it.measured) for it in arrivals.values()] == [1, 1, 1]
        assert not any(DEPARTURE in it.frame.parts for it in arrivals.values())

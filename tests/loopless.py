"""Real state machines, radios and codecs, joined by lists in place of sockets."""

from collections import Counter

import numpy as np

from node.plan import Pace
from node.process.finite.receiver import Receiver
from node.process.finite.transmitter import Transmitter
from node.process.orders import Orders, radio_for
from node.rounds.batch import wire_layouts
from node.rounds.framing import part_names
from node.rounds.machine import Machine, RoundEnded
from protocol.datagrams import Sealer

KEY = bytes(range(32))
PACE = Pace(deadline_s=1.0)


class Station:
    """One node. It also stands in for its own socket, where an address is a node's number."""

    def __init__(self, network, number, post):
        rows, self._post = np.array([number]), post
        plan, medium = network.plan.select(rows), network.medium and network.medium.select(rows)
        radio = radio_for(Orders(plan, PACE, medium, False))
        names = part_names(wire_layouts(plan))
        self.machine = Machine(plan, PACE, radio.is_down, radio.end_round)
        self.receiver = Receiver(plan, radio, Sealer(KEY))
        self.transmitter = Transmitter(self, radio, Sealer(KEY), names)
        self.transmitter.addresses = {peer: peer for peer in plan.peer.tolist()}
        self.radio, self.ended, self.radio_use = radio, {}, {}
        self.machine.start(1, 0.0)

    def send(self, datagram, address):
        self._post(datagram, address)
        return True

    def hear(self, datagram):
        if arrival := self.receiver.take(datagram, 0):
            self.machine.receive(arrival)

    def poll(self, now_s):
        event = self.machine.poll(now_s)
        if isinstance(event, RoundEnded):
            self.ended[event.sequence] = event, *self.transmitter.take_air_counters()
            self.radio_use[event.sequence] = self.radio.take_use()
        elif event:
            self.transmitter.send_round(event)
        return event is not None


class Loopless:
    def __init__(self, network, tamper=lambda datagram, to: [datagram]):
        """`tamper` returns what arrives in place of a datagram."""
        self.now_s = 0.0

        def post(datagram, to):
            for arriving in tamper(datagram, to) if to in self.stations else ():
                self.stations[to].hear(arriving)

        self.stations = {k: Station(network, k, post) for k in range(len(network.ids))}

    def play(self, last):
        """Until every node has ended round `last`. Time passes only when all are waiting."""
        while late := [s for s in self.stations.values() if max(s.ended, default=0) < last]:
            if not sum(station.poll(self.now_s) for station in late):
                self.now_s = min(station.machine.deadline_s for station in late)
        return self

    def at(self, sequence):
        """The estimates, air bytes by kind and air packets of one round."""
        ended, by_kind, packets = zip(
            *(s.ended[sequence] for s in self.stations.values()), strict=True
        )
        return (
            np.concatenate([e.estimate for e in ended]),
            sum(map(Counter, by_kind), Counter()),
            sum(packets),
        )

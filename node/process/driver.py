"""The thin loop that owns a node's sockets and its real clock, and drives the state machine."""

import contextlib
import os
import time

import zmq

from node.estimators.registry import files_in
from node.process.orders import Orders, radio_for
from node.process.receiver import Receiver
from node.process.transmitter import Transmitter
from node.process.udp import Udp
from node.process.uplink import Uplink
from node.rounds.batch import wire_layouts
from node.rounds.framing import part_names
from node.rounds.machine import Machine, RoundEnded
from protocol.addresses import Address
from protocol.codec import unpack
from protocol.control import (
    FIRST_REVISION,
    HEARTBEAT_S,
    Assign,
    Done,
    Ready,
    Report,
    Speaks,
    Start,
    Stop,
    Tally,
)
from protocol.datagrams import Sealer
from protocol.errors import RunError


class Driver:
    def __init__(self, assign: Assign, udp: Udp, uplink: Uplink, trusted: list[str]) -> None:
        """`trusted` are the estimator files that this node's own user has allowed."""
        orders = unpack(Orders, assign.orders)
        plan, radio, sealer = orders.plan, radio_for(orders), Sealer(assign.air_key)
        for path in files_in(plan.algorithm):
            if path not in trusted:
                raise RunError(f"the run uses the estimator {path}; allow it with --trust {path}")
        if orders.wall:
            udp.use_kernel_stamps()
        else:
            _wake_in_batches()
        names = part_names(wire_layouts(plan))
        self._udp, self._uplink = udp, uplink
        self._machine = Machine(plan, orders.pace, radio.is_down)
        self._machine.withholds_newer = True  # until a coordinator says that all nodes know them
        self._receiver = Receiver(plan, radio, sealer)
        self._transmitter = Transmitter(udp, radio, sealer, names)
        self._stopped = False

    def run(self, timeout_s: float) -> None:
        """The rounds do not depend on the coordinator, only the start and the farewell do."""
        self._uplink.send(Ready())
        while isinstance(
            start := self._uplink.await_message((Speaks, Start, Stop), timeout_s), Speaks
        ):
            self._obey(start)
        if isinstance(start, Start):
            self._obey(start)
            self._machine.start(start.sequence, time.monotonic())
            self._play()
        self._uplink.send(Done(self._tally(), self._machine.measurements().tobytes()))
        if isinstance(start, Start) and not self._stopped:
            self._uplink.await_message((Stop,), timeout_s)

    def _play(self) -> None:
        machine, poller, beat_s = self._machine, zmq.Poller(), time.monotonic()
        poller.register(self._udp.socket.fileno(), zmq.POLLIN)
        poller.register(self._uplink.socket, zmq.POLLIN)
        while not machine.finished and not self._stopped:
            now_s = time.monotonic()
            if now_s >= beat_s:
                self._uplink.send(self._tally())
                beat_s = now_s + HEARTBEAT_S
            wait_s = min(machine.deadline_s, beat_s) - now_s
            for source, _ in poller.poll(int(wait_s * 1000) + 1 if wait_s > 0 else 0):
                if source is self._uplink.socket:
                    self._obey(self._uplink.receive())
                else:
                    self._listen()
            while not self._stopped and (event := machine.poll(time.monotonic())) is not None:
                if isinstance(event, RoundEnded):
                    self._report(event)
                    continue
                for frame in event:
                    self._transmitter.send(frame)
                break

    def _listen(self) -> None:
        origin_ns = self._transmitter.origin_ns
        for datagram, arrival_ns in self._udp.drain():
            if arrival := self._receiver.take(datagram, (arrival_ns - origin_ns) * 1000):
                self._machine.receive(arrival)

    def _obey(self, message: object) -> None:
        if isinstance(message, Stop):
            self._stopped = True
        elif isinstance(message, Speaks):
            self._machine.withholds_newer = message.revision <= FIRST_REVISION
        elif isinstance(message, Start):
            self._transmitter.origin_ns = message.origin_ns
            for number, host, port in message.neighbours:
                with contextlib.suppress(OSError):  # out of reach, like a dead neighbour
                    address = Address(host, port).resolved(self._udp.socket.family)
                    self._transmitter.addresses[number] = address

    def _report(self, ended: RoundEnded) -> None:
        counters = self._transmitter.take_air_counters()
        self._uplink.send(Report(ended.sequence, ended.estimate.tobytes(), ended.active, *counters))

    def _tally(self) -> Tally:
        udp, rejected = self._udp, dict(self._receiver.rejected)
        return Tally(
            udp.sent_bytes, udp.sent_datagrams, self._transmitter.emulation_bytes, rejected
        )


def _wake_in_batches() -> None:
    """Many nodes share a core. Ask Linux not to switch to a receiver for every datagram."""
    with contextlib.suppress(AttributeError, OSError):
        os.sched_setscheduler(0, os.SCHED_BATCH, os.sched_param(0))

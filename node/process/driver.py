"""The thin loop of a finite run: it owns the sockets and the real clock, and drives `Machine`."""

import time
from typing import Any

import zmq

from node.estimates import estimate_dtype
from node.estimators.registry import files_in
from node.process.backlog import Backlog
from node.process.footprint import wake_in_batches
from node.process.orders import Orders, radio_for
from node.process.printer import Printer
from node.process.receiver import Receiver
from node.process.session import Session
from node.process.transmitter import Transmitter
from node.process.udp import Udp
from node.rounds.batch import wire_layouts
from node.rounds.framing import HEADERS, part_names
from node.rounds.machine import Machine, RoundEnded
from protocol.codec import unpack
from protocol.control import COMPACT_REVISION, DEPARTURE_REVISION, Assign, Start, Tally
from protocol.datagrams import Sealer
from protocol.errors import RunError
from protocol.records import is_stamped

BACKLOG_ROUNDS = 20_000


class Driver:
    def __init__(self, assign: Assign, udp: Udp, session: Session, trusted: list[str]) -> None:
        """`trusted` are the estimator files that this node's own user has allowed."""
        orders = unpack(Orders, assign.orders)
        plan, radio, sealer = orders.plan, radio_for(orders), Sealer(assign.air_key)
        for path in files_in(plan.algorithm):
            if path not in trusted:
                raise RunError(f"the run uses the estimator {path}; allow it with --trust {path}")
        if orders.wall:
            udp.use_kernel_stamps()
        else:
            wake_in_batches()
        names = part_names(wire_layouts(plan))
        self.node, self.settings = plan.nodes, plan.settings
        self.stamped = is_stamped(plan.recorded)
        self.backlog = Backlog(
            [*names, HEADERS],
            estimate_dtype(plan.settings.dimensions).itemsize,
            min(plan.schedule.last_sequence, BACKLOG_ROUNDS),
            profiled=radio.max_frame_bytes is not None,
        )
        self._udp, self._session, self._radio = udp, session, radio
        self._schedule, self._wall = plan.schedule, orders.wall
        self._machine = Machine(plan, orders.pace, radio.is_down, radio.end_round)
        self._receiver = Receiver(plan, radio, sealer)
        self._transmitter = Transmitter(udp, radio, sealer, names)
        self._transmitter.addresses = session.peers.addresses
        self._printed = 0, b""  # the step and the estimate of the last row

    def run(self, start: Start, printer: Printer | None) -> None:
        machine, session = self._machine, self._session
        self._transmitter.origin_ns = start.origin_ns
        machine.start(start.sequence, time.monotonic())
        while not machine.finished and not session.stopped:
            self._wait(min(machine.deadline_s, session.beat_s) - time.monotonic())
            machine.withholds_newer = session.revision < COMPACT_REVISION
            self._transmitter.two_step = session.revision >= DEPARTURE_REVISION
            while not session.stopped and (event := machine.poll(time.monotonic())) is not None:
                if isinstance(event, RoundEnded):
                    self._report(event, printer)
                    continue
                self._transmitter.send_round(event)
                break
        session.leave(machine.measurements().tobytes())
        session.await_stop()

    def tally(self) -> Tally:
        udp, rejected = self._udp, dict(self._receiver.rejected)
        return Tally(
            udp.sent_bytes, udp.sent_datagrams, self._transmitter.emulation_bytes, rejected
        )

    def _wait(self, wait_s: float) -> None:
        """Until a datagram or a control message has come, which is then taken in."""
        air, control = self._udp.socket.fileno(), self._session.socket
        wait_ms = int(wait_s * 1000) + 1 if wait_s > 0 else 0
        ready: dict[Any, int] = dict(
            zmq.zmq_poll([(air, zmq.POLLIN), (control, zmq.POLLIN)], wait_ms)
        )
        if air in ready:
            self._listen()
        if control in ready or time.monotonic() >= self._session.beat_s:
            self._session.serve()

    def _listen(self) -> None:
        origin_ns = self._transmitter.origin_ns
        for datagram, arrival_ns, source in self._udp.drain():
            if arrival := self._receiver.take(datagram, (arrival_ns - origin_ns) * 1000):
                self._session.peers.learn(arrival.frame.sender, source)
                self._machine.receive(arrival)

    def _report(self, ended: RoundEnded, printer: Printer | None) -> None:
        counters = *self._transmitter.take_air_counters(), self._radio.take_use()
        self._session.report(ended.sequence, ended.estimate, ended.active, *counters)
        self._session.flush()
        if printer:
            step = self._schedule.locate(ended.sequence)[0]
            if (news := (step, ended.estimate.tobytes())) != self._printed:
                self._printed = news
                time_ps = step * self._schedule.step_ps
                origin_ps = self._transmitter.origin_ns * 1000 * self._wall
                printer.print(time_ps, origin_ps + time_ps, ended.estimate)

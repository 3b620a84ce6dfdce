"""The loop of a finite run: it owns the sockets and the real clock, and drives `Machine`."""

import time
from typing import Any

import zmq

from node.estimates import estimate_dtype
from node.estimators.registry import files_in
from node.process.backlog import Backlog
from node.process.finite.receiver import Receiver
from node.process.finite.transmitter import Transmitter
from node.process.footprint import use_batch_scheduling
from node.process.orders import Orders, radio_for
from node.process.printer import Printer
from node.process.session import Session
from node.process.udp import Udp
from node.rounds.batch import wire_layouts
from node.rounds.framing import HEADERS, part_names
from node.rounds.machine import Machine, RoundEnded
from protocol.codec import unpack
from protocol.control import COMPACT_REVISION, DEPARTURE_REVISION, Assign, Report, Start, Tally
from protocol.datagrams import Sealer
from protocol.errors import RunError
from protocol.instants import PS_PER_NS
from protocol.records import is_stamped

BACKLOG_ROUNDS = 20_000


class FiniteDriver:
    def __init__(self, assign: Assign, udp: Udp, session: Session, trusted: list[str]) -> None:
        """`trusted` are the estimator files that this node's own user has allowed."""
        orders = unpack(Orders, assign.orders)
        plan = orders.plan
        radio = radio_for(orders)
        sealer = Sealer(assign.air_key)
        for path in files_in(plan.algorithm):
            if path not in trusted:
                raise RunError(f"the run uses the estimator {path}; allow it with --trust {path}")
        if orders.wall:
            udp.use_kernel_stamps()
        else:
            use_batch_scheduling()
        names = part_names(wire_layouts(plan))
        self.node = plan.nodes
        self.settings = plan.settings
        self.stamped = is_stamped(plan.recorded)
        self.backlog = Backlog(
            [*names, HEADERS],
            estimate_dtype(plan.settings.dimensions).itemsize,
            min(plan.schedule.last_sequence, BACKLOG_ROUNDS),
            profiled=radio.max_frame_bytes is not None,
        )
        self._udp = udp
        self._session = session
        self._radio = radio
        self._schedule = plan.schedule
        self._wall = orders.wall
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
            self._wait(min(machine.deadline_s, session.heartbeat_due_s) - time.monotonic())
            machine.withholds_newer = session.revision < COMPACT_REVISION
            self._transmitter.two_step = session.revision >= DEPARTURE_REVISION
            self._advance(printer)
        session.leave(machine.measurements().tobytes())
        session.await_stop()

    def tally(self) -> Tally:
        return Tally(
            socket_bytes=self._udp.sent_bytes,
            socket_datagrams=self._udp.sent_datagrams,
            emulation_bytes=self._transmitter.emulation_bytes,
            rejected=dict(self._receiver.rejected),
        )

    def _advance(self, printer: Printer | None) -> None:
        """Report the rounds that have ended, up to the next round's transmission."""
        while not self._session.stopped:
            event = self._machine.poll(time.monotonic())
            if event is None:
                return
            if not isinstance(event, RoundEnded):
                self._transmitter.send_round(event)
                return
            self._report(event)
            if printer:
                self._print(event, printer)

    def _wait(self, wait_s: float) -> None:
        """Wait for a datagram or a control message, and handle it."""
        air, control = self._udp.socket.fileno(), self._session.socket
        wait_ms = int(wait_s * 1000) + 1 if wait_s > 0 else 0
        ready: dict[Any, int] = dict(
            zmq.zmq_poll([(air, zmq.POLLIN), (control, zmq.POLLIN)], wait_ms)
        )
        if air in ready:
            self._listen()
        if control in ready or time.monotonic() >= self._session.heartbeat_due_s:
            self._session.serve()

    def _listen(self) -> None:
        origin_ns = self._transmitter.origin_ns
        for datagram, arrival_ns, source in self._udp.drain():
            if arrival := self._receiver.take(datagram, (arrival_ns - origin_ns) * PS_PER_NS):
                self._session.peers.learn(arrival.frame.sender, source)
                self._machine.receive(arrival)

    def _report(self, ended: RoundEnded) -> None:
        air_bytes, air_packets = self._transmitter.take_air_counters()
        report = Report(
            sequence=ended.sequence,
            estimate=ended.estimate.tobytes(),
            active=ended.active,
            air_bytes=air_bytes,
            air_packets=air_packets,
            radio_use=self._radio.take_use(),
        )
        self._session.report(report)
        self._session.flush()

    def _print(self, ended: RoundEnded, printer: Printer) -> None:
        """A row for each time step, and another whenever the estimate changes."""
        step, _ = self._schedule.locate(ended.sequence)
        row = step, ended.estimate.tobytes()
        if row != self._printed:
            self._printed = row
            time_ps = step * self._schedule.step_ps
            origin_ps = self._transmitter.origin_ns * PS_PER_NS if self._wall else 0
            printer.print(time_ps, origin_ps + time_ps, ended.estimate)

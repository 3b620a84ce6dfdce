"""The loop of a continuous run: sleep, drain the socket, step, send, and report."""

import contextlib
import time

from node.continuous.batch import track_dtype
from node.estimates import Status
from node.process.backlog import Backlog
from node.process.continuous.node import AIR_KINDS, RunningNode, Step
from node.process.continuous.radio import EmulatedRadio
from node.process.continuous.timer import Timer
from node.process.continuous.wall import WallNode
from node.process.footprint import use_batch_scheduling
from node.process.orders import ContinuousOrders
from node.process.printer import Printer
from node.process.session import Session, warn
from node.process.udp import MAX_BURST, Udp
from node.radio.continuous.changes import with_changes
from protocol.arrays import Records
from protocol.codec import unpack
from protocol.control import Assign, Change, Report, Start, Tally
from protocol.datagrams import Sealer
from protocol.errors import RunError
from protocol.frames import MAX_PERIODS
from protocol.instants import wrapped

BACKLOG_PERIODS = 6000
REPORT_S = 0.25  # reports go out in batches, at most this often
MAX_BURSTS = 32  # read at one wake-up, so that a flood cannot starve the steps


class ContinuousDriver:
    def __init__(self, assign: Assign, udp: Udp, session: Session) -> None:
        orders = unpack(ContinuousOrders, assign.orders)
        medium = orders.medium
        use_batch_scheduling()
        self.node = orders.node
        self.settings = orders.settings
        self.stamped = not medium.ranging
        self._last_period = orders.periods or MAX_PERIODS
        self.backlog = Backlog(
            AIR_KINDS,
            track_dtype(orders.settings.dimensions).itemsize,
            min(self._last_period, BACKLOG_PERIODS),
            profiled=medium.profile is not None,
        )
        self._udp = udp
        self._session = session
        self._medium = medium  # as the scenario has it, before any change
        self._number = int(orders.node.number[0])
        self._radio = EmulatedRadio(medium, self._number)
        sealer = Sealer(assign.air_key)
        self._running: RunningNode | WallNode
        if orders.settings.queued:
            self._running = WallNode(orders.node, orders.settings, self._radio, sealer, udp)
        else:
            senders = len(medium.numbers)
            self._running = RunningNode(
                orders.node, orders.settings, medium.period_s, self._radio, sealer, senders
            )
        self._changes: tuple[Change, ...] = ()
        self._flush_due_s = 0.0

    def run(self, start: Start, printer: Printer | None) -> None:
        """Ctrl-C or SIGTERM is an ordinary way for such a node to end."""
        if isinstance(self._running, WallNode):
            self._running.origin_ns = start.origin_ns
        try:
            self._run_periods(start.sequence, printer)
        except KeyboardInterrupt:
            self._session.leave()
            return
        self._session.leave()
        with contextlib.suppress(KeyboardInterrupt):
            try:
                self._session.await_stop()
            except RunError as error:
                warn(f"the run is over, but its last reports may be missing: {error}")

    def tally(self) -> Tally:
        return Tally(
            socket_bytes=self._udp.sent_bytes,
            socket_datagrams=self._udp.sent_datagrams,
            emulation_bytes=0,
            rejected=dict(self._running.rejected),
        )

    def _run_periods(self, sequence: int, printer: Printer | None) -> None:
        session = self._session
        phase_s = self._radio.phases_s[self._number]
        timer = Timer(self._medium.period_s, phase_s, sequence, time.monotonic())
        while self._running.sequence < self._last_period and not session.stopped:
            # A heartbeat rides on a step's wake-up, unless periods are too long for that.
            wake_s = min(timer.due_s(sequence), session.heartbeat_due_s + REPORT_S)
            time.sleep(max(wake_s - time.monotonic(), 0.0))
            self._apply_changes()
            self._listen(timer)
            if time.monotonic() >= timer.due_s(sequence):
                sequence = min(max(sequence, timer.latest(time.monotonic())), self._last_period)
                step = self._step(sequence)
                self._report(sequence, step)
                if printer:
                    self._print(sequence, step.estimate, printer)
                sequence += 1
            if (now_s := time.monotonic()) >= min(self._flush_due_s, session.heartbeat_due_s):
                self._flush_due_s = now_s + REPORT_S
                session.serve()
                session.flush()

    def _apply_changes(self) -> None:
        if self._session.changes is not self._changes:
            self._changes = self._session.changes
            self._radio.change_medium(with_changes(self._medium, self._changes))

    def _listen(self, timer: Timer) -> None:
        for _ in range(MAX_BURSTS):
            burst = list(self._udp.drain())
            now_s = time.monotonic()
            period = timer.latest(now_s)
            for datagram, arrival_ns, source in burst:
                if isinstance(self._running, WallNode):
                    frame = self._running.receive(datagram, period, arrival_ns)
                else:
                    frame = self._running.receive(datagram, period)
                if frame:
                    self._session.peers.learn(frame.sender, source)
                    timer.catch_up(frame.sequence, self._radio.phases_s[frame.sender], now_s)
            if len(burst) < MAX_BURST:
                return

    def _step(self, sequence: int) -> Step:
        """Update the estimate, and send the beacon to the nodes in range."""
        known = self._session.peers.addresses
        in_range = self._radio.audience(sequence)
        targets = {peer: known[peer] for peer in in_range if peer in known}
        if isinstance(self._running, WallNode):
            return self._running.step(sequence, targets)
        step = self._running.step(sequence)
        for address in targets.values():
            for datagram in step.datagrams:
                self._udp.send(datagram, address)
        return step

    def _report(self, sequence: int, step: Step) -> None:
        report = Report(
            sequence=sequence,
            estimate=step.estimate.tobytes(),
            active=True,
            air_bytes=step.air_bytes,
            air_packets=len(step.datagrams),
            radio_use=self._radio.take_use(),
        )
        self._session.report(report)

    def _print(self, sequence: int, estimate: Records, printer: Printer) -> None:
        if estimate["status"][0] == Status.LOST:
            return
        time_ps = (sequence - 1) * self._medium.period_ps + int(self._medium.phase_ps[self._number])
        # The estimate's reference time wraps at 64 bits, so take the value nearest to `time_ps`.
        at_ps = time_ps + wrapped(int(estimate["reference_ps"][0]) - time_ps)
        printer.print(time_ps, at_ps, estimate)

"""The thin loop of a continuous run: sleep, drain the socket, step, send, and report."""

import contextlib
import time

from node.continuous.batch import track_dtype
from node.estimates import Status
from node.process.backlog import Backlog
from node.process.continuous.node import AIR_KINDS, RunningNode
from node.process.continuous.radio import EmulatedRadio
from node.process.continuous.timer import Timer
from node.process.continuous.wall import WallNode
from node.process.footprint import wake_in_batches
from node.process.orders import ContinuousOrders
from node.process.printer import Printer
from node.process.session import Session, warn
from node.process.udp import MAX_BURST, Udp
from node.radio.changes import with_changes
from protocol.codec import unpack
from protocol.control import Assign, Change, Start, Tally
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
        medium, number = orders.medium, int(orders.node.number[0])
        wake_in_batches()
        self.node, self.settings, self.stamped = orders.node, orders.settings, not medium.ranging
        self._last = orders.periods or MAX_PERIODS
        self.backlog = Backlog(
            AIR_KINDS,
            track_dtype(orders.settings.dimensions).itemsize,
            min(self._last, BACKLOG_PERIODS),
            profiled=medium.profile is not None,
        )
        self._udp, self._session, self._medium, self._number = udp, session, medium, number
        self._radio = EmulatedRadio(medium, number)
        sealer, senders = Sealer(assign.air_key), len(medium.numbers)
        self._running: RunningNode | WallNode
        if orders.settings.queued:
            self._running = WallNode(orders.node, orders.settings, medium, sealer, udp)
        else:
            self._running = RunningNode(
                orders.node, orders.settings, medium.period_s, self._radio, sealer, senders
            )
        self._changes: tuple[Change, ...] = ()
        self._flush_s = 0.0

    def run(self, start: Start, printer: Printer | None) -> None:
        """Ctrl-C or SIGTERM is an ordinary way for such a node to end."""
        if isinstance(self._running, WallNode):
            self._running.origin_ns = start.origin_ns
        try:
            self._play(start.sequence, printer)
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
        udp = self._udp
        return Tally(udp.sent_bytes, udp.sent_datagrams, 0, dict(self._running.rejected))

    def _play(self, sequence: int, printer: Printer | None) -> None:
        session, phase_s = self._session, self._radio.phases_s[self._number]
        timer = Timer(self._medium.period_s, phase_s, sequence, time.monotonic())
        while self._running.sequence < self._last and not session.stopped:
            # A heartbeat rides on a step's wake-up, unless periods are too long for that.
            wake_s = min(timer.due_s(sequence), session.beat_s + REPORT_S)
            time.sleep(max(wake_s - time.monotonic(), 0.0))
            self._adopt_changes()
            self._listen(timer)
            if time.monotonic() >= timer.due_s(sequence):
                sequence = min(max(sequence, timer.latest(time.monotonic())), self._last)
                self._step(sequence, printer)
                sequence += 1
            if (now_s := time.monotonic()) >= min(self._flush_s, session.beat_s):
                self._flush_s = now_s + REPORT_S
                session.serve()
                session.flush()

    def _adopt_changes(self) -> None:
        if self._session.changes is not self._changes:
            self._changes = self._session.changes
            medium = with_changes(self._medium, self._changes)
            self._radio.change_medium(medium)
            if isinstance(self._running, WallNode):
                self._running.change_medium(medium)

    def _listen(self, timer: Timer) -> None:
        phases_s, peers = self._radio.phases_s, self._session.peers
        for _ in range(MAX_BURSTS):
            burst, now_s = list(self._udp.drain()), time.monotonic()
            period = timer.latest(now_s)
            for datagram, arrival_ns, source in burst:
                if isinstance(self._running, WallNode):
                    frame = self._running.receive(datagram, period, arrival_ns)
                else:
                    frame = self._running.receive(datagram, period)
                if frame:
                    peers.learn(frame.sender, source)
                    timer.catch_up(frame.sequence, phases_s[frame.sender], now_s)
            if len(burst) < MAX_BURST:
                return

    def _step(self, sequence: int, printer: Printer | None) -> None:
        known = self._session.peers.addresses
        audience = {peer: known[peer] for peer in self._radio.audience(sequence) if peer in known}
        if isinstance(self._running, WallNode):
            datagrams, estimate, air_bytes = self._running.step(sequence, audience)
        else:
            datagrams, estimate, air_bytes = self._running.step(sequence)
            for address in audience.values():
                for datagram in datagrams:
                    self._udp.send(datagram, address)
        counters = air_bytes, len(datagrams), self._radio.take_use()
        self._session.report(sequence, estimate, True, *counters)
        if printer and estimate["status"][0] != Status.LOST:
            medium = self._medium
            time_ps = (sequence - 1) * medium.period_ps + int(medium.phase_ps[self._number])
            at_ps = time_ps + wrapped(int(estimate["reference_ps"][0]) - time_ps)
            printer.print(time_ps, at_ps, estimate)

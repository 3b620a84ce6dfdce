"""The coordinator's side of the control protocol, without sockets or real time."""

import json
from dataclasses import replace
from types import SimpleNamespace

import pytest

from coordinator.engines.processes import server as server_module
from coordinator.engines.processes.server import Server
from coordinator.engines.processes.spec import ContinuousSpec
from coordinator.scenarios.continuous import build_continuous
from coordinator.scenarios.files import load_scenario
from node.process.backlog import Backlog
from protocol import control

HELLO = control.Hello("a1", "127.0.0.1", 7500)
TICK_S = 0.4


class FakeSocket:
    def __init__(self):
        self.inbox, self.sent, self.rejected = [], [], []

    def count_rejected(self, reason):
        self.rejected.append(reason)

    def send(self, routing_id, message):
        self.sent.append(message)

    def receive(self, wait_s):
        messages, self.inbox = self.inbox, []
        return [(b"node", message, control.REVISION) for message in messages]


class Coordinator:
    """A server whose clock advances by `TICK_S` each time that it serves."""

    def __init__(self, clock):
        spec = ContinuousSpec(build_continuous(load_scenario("warehouse")))
        self._clock, self._socket = clock, FakeSocket()
        self.server = Server(spec, self._socket, print)

    def serve(self, *messages):
        """What it sends in that tick."""
        self._socket.inbox, self._socket.sent = messages, []
        self._clock.now_s += TICK_S
        self.server.serve(0)
        return self._socket.sent

    def reports(self, after, newest):
        """Of a node that sends 20 bytes in each period."""
        size = self.server.spec.blank.itemsize
        backlog = Backlog(["headers"], size, 10)
        for sequence in range(1, newest + 1):
            backlog.add(control.Report(sequence, bytes(size), True, {"headers": 20}, 1))
        rows = backlog.after(after).tobytes()
        heartbeat = control.Heartbeat(HELLO, control.Tally(30 * newest, newest, 0, {"stale": 1}))
        return control.Reports(after, newest, backlog.kinds, rows, False, heartbeat, None)


@pytest.fixture
def clock(monkeypatch):
    clock = SimpleNamespace(now_s=100.0, time_ns=lambda: 10**18)
    clock.monotonic = lambda: clock.now_s
    monkeypatch.setattr(server_module, "time", clock)
    return clock


@pytest.fixture
def started(clock):
    coordinator = Coordinator(clock)
    coordinator.assign = coordinator.serve(HELLO, control.Ready())[0]
    coordinator.server.start_nodes()
    return coordinator


def test_missing_reports_are_asked_for_each_second_until_they_come(started):
    resend = control.Resend(0)
    assert resend in started.serve(started.reports(after=2, newest=3))
    assert [started.serve() for _ in range(3)] == [[], [], [resend]]
    started.serve(started.reports(after=0, newest=3))
    assert not any(started.serve() for _ in range(4))
    assert started.server.roster.counters().air_bytes == {"headers": 60}


def test_changes_are_sent_each_second_until_they_are_confirmed(started):
    changes = control.Changes((control.Change(9, "off", 0, ()),))
    started.server.take_changes(SimpleNamespace(schedule=lambda period: None, message=changes))
    assert [started.serve() for _ in range(4)] == [[changes], [], [], [changes]]
    started.serve(control.Changed(1))
    assert not any(started.serve() for _ in range(4))


def test_a_port_that_cannot_exist_is_not_passed_on_to_neighbours(started):
    hello, reports = replace(HELLO, port=2**16), started.reports(after=0, newest=1)
    fingerprint, revision = started.assign.terms.fingerprint, control.REVISION
    origin_ns, air_key = started.server.roster.origin_ns, started.assign.air_key
    started.serve(
        replace(reports, heartbeat=replace(reports.heartbeat, hello=hello)),
        control.Rejoin(
            replace(hello, id="a2"), revision, fingerprint, origin_ns, 1, revision, air_key
        ),
    )
    assert started.server.socket.rejected == ["malformed", "malformed"]
    assert [it.hello for it in started.server.roster.members.values()] == [HELLO]


def test_a_node_that_rejoins_after_a_checkpoint_is_counted_once(started, clock):
    started.serve(started.reports(after=0, newest=3))
    kept = json.loads(json.dumps(started.server.roster.checkpoint()))
    successor = Coordinator(clock)
    successor.server.resume(SimpleNamespace(period=3, kept=kept))
    assert successor.server.roster.counters() == started.server.roster.counters()

    fingerprint, revision = started.assign.terms.fingerprint, control.REVISION
    assert successor.serve(started.reports(after=4, newest=5)) == [control.Identify(fingerprint)]
    origin_ns, air_key = kept["origin_ns"], started.assign.air_key
    rejoin = control.Rejoin(HELLO, revision, fingerprint, origin_ns, 5, revision, air_key)
    assert control.Resend(3) in successor.serve(rejoin)
    successor.serve(started.reports(after=3, newest=5))
    counters = successor.server.roster.counters()
    assert (counters.air_packets, counters.sockets["socket_bytes"]) == (5, 150)

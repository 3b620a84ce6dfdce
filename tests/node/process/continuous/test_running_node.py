"""Running nodes and their timers, without sockets or real time."""

import random
from collections import Counter

import numpy as np
import pytest

from coordinator.scenarios.continuous import build_continuous
from coordinator.scenarios.files import load_scenario
from node.estimates import Status
from node.process.continuous.node import RunningNode
from node.process.continuous.radio import EmulatedRadio
from node.process.continuous.timer import Timer
from protocol.datagrams import WINDOW_ROUNDS, Sealer
from protocol.frames import MAX_SEQUENCE, TAG_BYTES

SEALER, AGENT = Sealer(bytes(32)), 3
ROOM = {
    "run": {"duration_s": float("inf")},
    "network": {"size_m": [20, 20], "anchors_m": [[0, 0], [20, 0], [10, 20]], "agents": 1},
    "channel": {"sigma_m": 0.05},
    "exchange": {"spacing_s": 0.1},
    "clocks": {"masters": "first", "offset_s": 10, "skew_sigma_ppm": 20},
    "mobility": {"speed_m_per_s": 1.0},
}


class Room:
    def __init__(self, overrides=None):
        scenario = load_scenario(ROOM, {"network.range_m": 40, **(overrides or {})})
        self.network = build_continuous(scenario)
        self.medium = self.network.medium
        self.nodes = [self.new_node(number) for number in range(4)]
        self.steps, self.sent = {}, []

    def new_node(self, number):
        network, radio = self.network, EmulatedRadio(self.medium, number)
        node = network.nodes.select(np.array([number]))
        return RunningNode(node, network.settings, self.medium.period_s, radio, SEALER, 4)

    def play(self, periods, awake=lambda number, period: True):
        for period in periods:
            for number in np.argsort(self.medium.phase_ps).tolist():
                if awake(number, period):
                    step = self.steps[number] = self.nodes[number].step(period)
                    for datagram in step.datagrams:
                        self.sent.append((number, period, datagram))
                        for node in self.nodes[:number] + self.nodes[number + 1 :]:
                            node.receive(datagram, period)
        return self

    def error_m(self):
        period, agent, estimate = self.nodes[AGENT].sequence, np.array([AGENT]), self.estimate()
        true_m = self.medium.position_m(agent, period, self.medium.emission_ps(agent, period))
        assert estimate["status"] == Status.LOCATED
        return np.linalg.norm(estimate["position_m"] - true_m[0])

    def estimate(self):
        return self.steps[AGENT].estimate[0]


# In the second case, picoseconds since the start overflow an int64 on the way.
@pytest.mark.parametrize("first", [MAX_SEQUENCE - 20, 2**63 // 10**11 - 20])
def test_nodes_track_however_late_in_a_run_they_start(first):
    room = Room().play(range(first, first + 30))
    assert room.error_m() < 0.4 and not any(node.rejected for node in room.nodes)
    own_ps = room.medium.emission_ps(np.array([AGENT]), first + 29)
    assert abs(room.estimate()["reference_ps"] - own_ps) < 3000


def test_nodes_that_often_wake_too_late_still_track():
    rng = random.Random(1)
    room = Room({"exchange.kind": "range"}).play(range(1, 41), lambda *_: rng.random() > 0.3)
    assert room.play([41]).error_m() < 0.4


def test_a_crash_silences_a_node_and_takes_its_state():
    room = Room({"faults": [{"kind": "crash", "nodes": ["a1"], "at": 16, "until": 19}]})
    assert room.play(range(1, 16)).error_m() < 0.5
    assert room.play(range(16, 19)).estimate()["status"] == Status.LOST
    assert [period for number, period, _ in room.sent if number == AGENT][-1] == 15
    assert room.play([19]).estimate()["status"] == Status.UNLOCATED


def test_a_restarted_node_takes_no_old_frame_and_none_twice():
    room, now = Room({"exchange.kind": "range"}).play(range(1, 21)), 20
    node = room.new_node(AGENT)
    others = [datagram for number, _, datagram in room.sent if number != AGENT]
    taken = [frame.sequence for it in others * 2 if (frame := node.receive(it, now))]
    assert Counter(taken) == dict.fromkeys(range(now - WINDOW_ROUNDS + 1, now + 1), 3)
    assert node.rejected == {"stale": 2 * 3 * (now - WINDOW_ROUNDS), "replayed": len(taken)}
    assert not node.receive(next(it for number, _, it in room.sent if number == AGENT), 1)
    assert node.rejected["misaddressed"] == 1


def test_damaged_frames_with_a_valid_tag_are_refused_or_survived():
    room, rng = Room().play(range(1, 9)), random.Random(2)
    node, rejected = room.nodes[AGENT], Counter()
    for period in range(9, 29):
        for number in range(AGENT):
            data = room.nodes[number].step(period).datagrams[0][:-TAG_BYTES]
            for _ in range(20):
                at = rng.randrange(len(data))
                damage = rng.choice([b"", b"\xff\xff\xff\xff", rng.randbytes(1)])
                node.receive(
                    SEALER.seal(data[:at] + damage + data[at + (len(damage) or 1) :]), period
                )
        with np.errstate(all="ignore"):
            assert node.step(period).datagrams
        rejected = node.rejected
    assert {"malformed", "non-finite", "replayed"} <= set(rejected)


def test_a_timer_skips_what_it_missed_and_follows_a_faster_host():
    timer = Timer(period_s=0.1, phase_s=0.03, sequence=11, now_s=500.0)
    assert timer.due_s(11) == pytest.approx(500.03)
    assert [timer.latest(now_s) for now_s in (500.02, 500.04, 501.0)] == [10, 11, 20]
    timer.catch_up(11, phase_s=0.01, now_s=500.05)  # this frame merely took a while
    assert timer.due_s(12) == pytest.approx(500.13)
    timer.catch_up(61, phase_s=0.01, now_s=500.05)
    assert timer.due_s(61) == pytest.approx(500.07)

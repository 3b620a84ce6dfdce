"""The medium of a continuous run: motion, clocks, and who hears whom."""

from dataclasses import replace

import numpy as np
import pytest

from coordinator.scenarios.continuous import build_continuous
from coordinator.scenarios.files import load_scenario
from node.channel.walls import crosses
from node.radio.continuous.clocks import DriftingClocks
from node.radio.continuous.local_medium import LocalMedium
from node.radio.continuous.medium import ContinuousMedium
from node.radio.faults import FOREVER, Fault
from protocol.codec import pack, unpack
from protocol.instants import M_PER_PS
from tests.helpers import network_of

WRAP_PERIOD = 2**63 // 10**11 + 1  # at 10 Hz, stamps wrap within it
NOBODY = np.zeros(0, np.int64)


def line(**overrides):
    """Three still nodes, at 0, 10 and 20 m, of which only the next are in range."""
    nodes = [{"id": id_, "position_m": [10 * k, 0]} for k, id_ in enumerate("abc")]
    keys = {"run": {"duration_s": 10}, "network": {"range_m": 15}, "nodes": nodes}
    keys |= {"exchange": {"kind": "range", "spacing_s": 0.1}, "channel": {"sigma_m": 0.1}}
    return network_of(keys, **overrides).medium


def frames(medium, sender, receiver, count, first=1):
    senders, receivers = np.full(count, sender), np.full(count, receiver)
    emission_ps = medium.emission_ps(senders, first + np.arange(count))
    return medium.receive(senders, receivers, first, emission_ps)


@pytest.mark.parametrize("name", ["swarm50", "warehouse"])
def test_motion_is_smooth_and_stays_clear_of_walls_and_edges(name):
    scenario = load_scenario(name)
    network = build_continuous(scenario)
    medium, time_s = network.medium, np.arange(0, 700, 0.25)  # more than once out and back
    paths_m = np.array(
        [medium.routes.position_m(np.full(len(time_s), k), time_s) for k in medium.numbers]
    )
    speed = np.linalg.norm(np.diff(paths_m, axis=1), axis=-1) / 0.25
    acceleration = np.linalg.norm(np.diff(paths_m, 2, axis=1), axis=-1) / 0.25**2
    moving = speed.max(axis=1) > 1e-6
    assert moving.sum() == scenario.network.agents * scenario.mobility.moving
    assert not moving[network.nodes.anchor].any()
    assert speed[moving].mean() == pytest.approx(1, abs=0.2)
    assert speed.max() <= medium.routes.top_speed_m_per_s
    assert 0.25 < np.sqrt(np.mean(acceleration[moving] ** 2)) < 0.6
    assert acceleration.max() < 2.5
    assert (abs(paths_m) <= np.array(scenario.network.size_m) / 2 + 1e-9).all()
    assert not crosses(medium.walls_m, paths_m[:, :-1], paths_m[:, 1:]).any()


@pytest.mark.parametrize(("start_s", "lag_s"), [(0, 1), (3.1, 0.1), (40, 1000), (3e7, 0.1)])
def test_the_skew_is_a_random_walk_at_any_time_and_scale(start_s, lag_s):
    count = 400
    zeros, numbers = np.zeros(count), np.arange(count)
    clocks = DriftingClocks(7, zeros.astype(np.int64), zeros, zeros + 1e-8, knot_s=0.025)
    times_s = [zeros + start_s + k * lag_s for k in range(3)]
    skew = [clocks.skew_at(numbers, time_s) for time_s in times_s]
    first, second = np.diff(skew, axis=0) / (1e-8 * lag_s**0.5)
    assert [first.std(), second.std()] == pytest.approx([1, 1], abs=0.12)
    assert abs(np.mean(first * second)) < 0.16
    # The offset is its integral.
    gained_s = clocks.gained_s(numbers, times_s[1]) - clocks.gained_s(numbers, times_s[0])
    unforeseen = (gained_s - skew[0] * lag_s) / (1e-8 * lag_s**1.5)
    assert unforeseen.std() == pytest.approx(3**-0.5, rel=0.12)
    assert np.mean(unforeseen * first) == pytest.approx(0.5, abs=0.12)


def in_range(medium, sender, receiver, period):
    at_ps = medium.emission_ps(np.array([sender, sender]), period)
    return medium.in_range(*medium.position_m(np.array([sender, receiver]), period, at_ps)[:, None])


@pytest.mark.parametrize("period", [2, 33, WRAP_PERIOD, 10**9])
def test_a_node_that_starts_at_any_time_finds_the_same_medium(period):
    medium = network_of("warehouse", channel__loss=0.2).medium
    local_medium = LocalMedium(unpack(ContinuousMedium, pack(medium)), 9)
    senders = np.delete(medium.numbers, 9)
    emission_ps = medium.emission_ps(senders, period)
    arrivals = medium.receive(senders, np.full(15, 9), period, emission_ps)
    heard = {
        sender: it for sender in senders.tolist() if (it := local_medium.arrival(sender, period))
    }
    assert 3 < len(heard) < 15
    assert list(heard) == senders[arrivals.frame].tolist()
    assert abs([it.rx_ps for it in heard.values()] - arrivals.rx_ps).max() <= 2
    assert local_medium.audience(period) == [
        number for number in senders.tolist() if in_range(medium, 9, number, period)
    ]
    ticks_ps = np.diff([local_medium.stamps_ps(period + k)[1] for k in range(-1, 2)])
    assert ticks_ps == pytest.approx(1e11, rel=1e-3)


def test_stamps_are_rounded_to_ticks_however_large_they_are():
    clocks = replace(line().clocks, tick_ps=1000.0)
    local_ps = np.random.default_rng(1).integers(-(2**62), 2**62, 200)
    rounded_ps = clocks.rounded(local_ps)
    assert not (rounded_ps % 1000).any()
    assert abs(rounded_ps - local_ps).max() <= 500


def test_frames_carry_the_channels_noise_and_loss_within_range():
    links = [{"between": ["b", "c"], "one_way": True, "sigma_m": 1.0, "loss": 0.0}]
    medium = line(channel__loss=0.3, links=links)
    usual, own = frames(medium, 2, 1, 2000), frames(medium, 1, 2, 2000)
    assert [len(usual.frame), len(own.frame)] == pytest.approx([1400, 2000], abs=70)
    assert [usual.range_m.std(), own.range_m.std()] == pytest.approx([0.1, 1], rel=0.07)
    assert usual.range_m.mean() == pytest.approx(10, abs=0.01)
    flight_ps = usual.rx_ps - medium.emission_ps(np.array([2]), 1 + usual.frame)
    assert flight_ps * M_PER_PS == pytest.approx(usual.range_m, abs=1e-3)
    assert not len(frames(medium, 0, 2, 10).frame)


def test_walls_lengthen_a_range_until_they_are_too_many():
    walls_m = [[5, -1, 5, 1], [14, -1, 14, 1], [16, -1, 16, 1]]
    medium = line(channel__walls_m=walls_m, channel__max_walls=1)
    assert frames(medium, 0, 1, 100).range_m.mean() > 10.2
    assert not len(frames(medium, 1, 2, 100).frame)


def test_faults_count_periods_and_can_be_appended():
    faults = [
        {"kind": "partition", "nodes": ["b"], "at": 20_003, "until": 20_006},
        {"kind": "move", "nodes": ["b"], "by_m": [-6, 0], "at": 20_003, "until": 20_006},
        {"kind": "delay", "rounds": 3, "at": 20_008},
    ]
    medium = line(faults=faults)
    arrivals = frames(medium, 0, 1, 9, first=20_001)
    assert arrivals.frame.tolist() == [0, 1, 5, 6, 7, 8]
    assert arrivals.range_m == pytest.approx([10, 10, 4, 4, 4, 4], abs=0.4)
    assert (arrivals.late_periods > 0).tolist() == [False] * 4 + [True] * 2
    step = Fault("clock-step", 20_007, FOREVER, np.array([1]), NOBODY, 1.0, 1, step_ps=60 * 10**12)
    stepped = frames(replace(medium, faults=(*medium.faults, step)), 0, 1, 9, first=20_001)
    assert (stepped.rx_ps - arrivals.rx_ps).tolist() == [0] * 3 + [60 * 10**12] * 3

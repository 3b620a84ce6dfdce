"""Whole networks that keep running. `benchmarks/continuous.py` has the same cases at full size."""

import numpy as np
import pytest

from benchmarks import continuous
from benchmarks.continuous import CORRIDOR, FAULTS, RANGES, SETTLED, errors_of, rms, swarm
from coordinator.engines.continuous import play_periods

SMALL = {"network.size_m": [25, 25], "network.agents": 8}


def test_a_swarm_is_located_and_timed_within_its_ellipses():
    errors = errors_of(swarm(1, {"run.duration_s": 5})).since(SETTLED)
    assert errors.located.all() and 0.88 < errors.coverage < 0.999
    assert rms(errors.position_m) < 0.1 and rms(errors.clock_ns) < 1


def test_the_masters_neighbours_do_not_outvote_it():
    clock_ns = errors_of(swarm(1004, {"run.duration_s": 14})).since(SETTLED).clock_ns
    assert rms(clock_ns) < 1.5


def test_a_node_learns_whether_it_stands_still():
    network = swarm(2, SMALL | RANGES | {"mobility.moving": 0.5, "run.duration_s": 10})
    periods, agent = list(play_periods(network)), ~network.nodes.anchor
    first_m, last_m = (
        network.medium.position_m(network.nodes.number, it.snapshot.period, it.snapshot.at_ps)
        for it in (periods[0], periods[-1])
    )
    parked = (abs(first_m - last_m).max(axis=1) < 1e-9)[agent]
    still = np.mean([it.snapshot.estimates["still"][agent] for it in periods[50:]], axis=0)
    assert parked.sum() == 4 and still[parked].mean() > 0.7 and still[~parked].max() < 0.1
    error_m = errors_of(network, iter(periods)).since(50).position_m
    assert rms(error_m[:, parked]) < 0.6 * rms(error_m[:, ~parked])


def test_faults_are_mended_one_after_another():
    silent = {"nodes": ["a2"], "at": 30, "until": 45}
    faults = [
        {"kind": "late-join", "nodes": ["a1"], "at": 20},
        silent | {"kind": "partition"},
        silent | {"kind": "move", "by_m": [1, -1]},
        {"kind": "move", "nodes": ["a4"], "at": 50, "by_m": [-1.5, 1.5]},
        {"kind": "clock-step", "nodes": ["a3"], "at": 60, "step_s": 60},
        {"kind": "crash", "nodes": ["A1"], "at": 90},
    ]
    keys = {"faults": faults, "run.duration_s": 12, "prior.know_area": False}
    errors = errors_of(swarm(3, SMALL | keys))
    assert not errors.located[43, 1], "a node that hears nobody is not located"
    assert errors.located[75:].all() and errors.position_m[75:].max() < 0.6
    assert abs(errors.clock_ns[75:88]).max() < 5
    assert errors.clock_ns[90:].std(axis=1).max() < 5


@pytest.mark.slow
@pytest.mark.parametrize("kind", FAULTS)
def test_a_swarm_mends_within_three_seconds(kind):
    assert max(continuous.recovery_s(1, kind)) <= 3


@pytest.mark.slow
def test_ellipses_hold_in_a_corridor():
    assert errors_of(swarm(1, CORRIDOR)).since(SETTLED).coverage >= 0.88


def test_a_bad_packet_does_not_take_the_time_from_a_nodes_user():
    keys = {"channel.jitter_s": 1e-9, "network.agents": 35, "run.duration_s": 8}
    assert abs(errors_of(swarm(212, keys)).since(SETTLED).clock_ns).max() < 50

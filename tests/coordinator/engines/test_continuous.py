"""The simulation engine of continuous runs."""

import math
import signal

import numpy as np
import pytest

import syncloc
from coordinator.engines.continuous import play_periods
from syncloc.studies.sweeps.grid import Grid
from syncloc.studies.sweeps.trial import run_trial
from tests.helpers import network_of


def periods_of(duration_s, **overrides):
    network = network_of("warehouse", run__duration_s=duration_s, **overrides)
    return network.medium, list(play_periods(network))


def test_nodes_hear_exactly_what_the_medium_lets_through():
    keys = {"network.range_m": 12, "mobility.speed_m_per_s": 30}
    keys["faults"] = [{"kind": "delay", "probability": 0.5, "rounds": 3}]
    medium, periods = periods_of(1.2, **keys)
    sender, receiver = np.nonzero(~np.eye(16, dtype=bool))
    expected = set()
    for sent in range(1, 12):
        arrivals = medium.receive(sender, receiver, sent, medium.emission_ps(sender, sent))
        due = sent + 1 + arrivals.late_periods
        rows = zip(
            due, sender[arrivals.frame], receiver[arrivals.frame], arrivals.rx_ps, strict=True
        )
        expected |= {(*row, sent) for row in rows if row[0] <= 12}
    found = {
        (it.snapshot.period, it.heard.sender[beacon], node, rx_ps, it.heard.sequence[beacon])
        for it in periods
        for node, beacon, rx_ps in zip(
            it.receptions.node, it.receptions.beacon, it.receptions.rx_ps, strict=True
        )
    }
    assert found == expected
    assert {row[0] - row[-1] for row in found} == {1, 2, 3, 4}


def test_a_crashed_node_is_silent_and_comes_back_knowing_nothing():
    _, periods = periods_of(1.5, faults=[{"kind": "crash", "nodes": ["a1"], "at": 12, "until": 14}])
    heard = [8 in it.heard.sender[it.receptions.beacon] for it in periods[11:]]
    assert heard == [True, False, False, True]
    assert [it.snapshot.reported[8] for it in periods[10:14]] == [True, False, False, True]
    assert periods[10].snapshot.estimates["neighbours"][8] > 0
    assert periods[13].snapshot.estimates["neighbours"][8] == 0
    assert periods[-1].snapshot.air_packets == 15 * 16 - 2


@pytest.mark.parametrize(
    ("duration", "number", "partial"), [(math.inf, signal.SIGTERM, False), (9, signal.SIGINT, True)]
)
def test_a_signal_ends_the_run_after_its_period(duration, number, partial):
    def on_progress(progress):
        if progress.round == 3:
            signal.raise_signal(number)

    before = signal.signal(number, signal.default_int_handler)
    try:
        result = syncloc.run(
            "warehouse", engine="simulation", duration=duration, on_progress=on_progress
        )
        assert signal.getsignal(number) is signal.default_int_handler
    finally:
        signal.signal(number, before)
    assert (result.rounds, result.partial, len(result.history)) == (3, partial, 3)
    assert result.score.position_rmse_m is None
    assert result.warnings[0].startswith("no score")


@pytest.mark.slow
def test_a_sweep_takes_a_finite_duration():
    (case,) = Grid("warehouse", overrides={"run.duration_s": 2.2}, details=True).cases()
    record = run_trial(case.trials[0])
    assert record.cells["rounds"] == len(record.details["history"]) == 22
    assert record.cells["position_rmse_m"] < 1
    assert len(record.details["agents"]) == 8

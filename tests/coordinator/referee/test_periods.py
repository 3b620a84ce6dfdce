"""The score of a continuous run, on estimates whose errors are known."""

from collections import Counter

import numpy as np
import pytest

import syncloc
from coordinator.engines.outcome import Outcome, PeriodSnapshot
from coordinator.referee import history
from coordinator.referee.periods import PeriodReferee
from coordinator.result import PeriodProgress
from coordinator.scenarios.continuous import build_continuous
from coordinator.scenarios.files import load_scenario
from node.continuous.batch import track_dtype
from node.estimates import Status

FIRST_AGENT = 8


def referee_of(**overrides):
    return PeriodReferee(build_continuous(load_scenario("warehouse", overrides)), "simulation")


def snapshot_of(network, period, off_m=0.3, early_ps=500):
    """Every node is off by as much, at its own phase, and claims a sigma of 0.2 m."""
    medium = network.medium
    at_ps = medium.emission_ps(medium.numbers, period)
    estimates = np.zeros(16, track_dtype(2))
    estimates["status"], estimates["neighbours"] = Status.LOCATED, 5
    estimates["position_m"] = medium.position_m(medium.numbers, period, at_ps) + np.r_[off_m, 0]
    estimates["covariance_m2"] = 0.04 * np.eye(2)
    estimates["reference_ps"] = at_ps - early_ps
    up = ~medium.down(medium.numbers, period)
    return PeriodSnapshot(period, estimates, at_ps, up, Counter(beliefs=10 * period), period)


def test_the_score_is_over_all_periods_from_two_seconds_in():
    referee = referee_of()
    for period, off_m in [(20, 50), (21, 0.3), (22, 0.3), (22, 50), (23, 0.3), (24, 1.5)]:
        referee.watch(snapshot_of(referee.network, period, off_m))
    result = referee.result(Outcome())
    assert result.score.position_rmse_m == pytest.approx(((3 * 0.3**2 + 1.5**2) / 4) ** 0.5)
    assert (result.score.coverage_95, result.score.outage_1m) == (0.75, 0.25)
    assert result.score.clock_rmse_s == pytest.approx(500e-12)
    assert result.traffic.air_bytes == 240
    assert result.missing_periods == [(1, 19)]
    assert result.warnings == ["19 periods are missing, and are not scored: 1 to 19"]


def test_clocks_are_scored_across_the_wrap_of_stamps():
    referee, period = referee_of(), 2**63 // 10**11 + 1
    snapshot = snapshot_of(referee.network, period, early_ps=10**11)
    assert snapshot.at_ps.min() < 0 < snapshot.at_ps.max()
    referee.watch(snapshot)
    result = referee.result(Outcome())
    assert result.score.clock_rmse_s == pytest.approx(0.1)
    assert all(0 <= node.clock.at_ps - (period - 1) * 10**11 < 10**11 for node in result.nodes)


def test_a_running_node_without_an_estimate_still_counts():
    referee = referee_of()
    network = referee.network
    snapshot = snapshot_of(network, 30, off_m=0, early_ps=0)
    true_m = snapshot.estimates["position_m"][FIRST_AGENT].copy()
    bad = snapshot.estimates[FIRST_AGENT : FIRST_AGENT + 1]
    bad["status"], bad["position_m"], bad["offset_s"] = Status.UNLOCATED, np.nan, np.nan
    referee.watch(snapshot)
    result = referee.result(Outcome())
    offset_s = network.medium.clocks.offset_ps[FIRST_AGENT] / 1e12
    assert result.score.position_rmse_m == pytest.approx(np.linalg.norm(true_m) / 8**0.5)
    assert result.score.clock_rmse_s == pytest.approx(abs(offset_s) / 15**0.5, rel=1e-3)
    assert {"never located: a1", "without reference time at the end: a1"} < set(result.warnings)


def test_absent_nodes_are_named_and_a_dead_master_means_holdover():
    referee = referee_of(faults=[{"kind": "crash", "nodes": ["A1"], "at": 23}])
    for period in range(1, 26):
        snapshot = snapshot_of(referee.network, period)
        snapshot.reported[FIRST_AGENT] = period < 25
        referee.watch(snapshot)
    result = referee.result(Outcome())
    assert result.score.position_rmse_m == pytest.approx(0.3)
    switched_off, silent, holdover = result.warnings
    assert switched_off.endswith("A1 (3)")
    assert silent.endswith("a1 (1)")
    assert holdover.startswith("no master was heard for 0.3 s")
    lost = {node.id: node.reason for node in result.nodes if node.status == "lost"}
    assert lost == {"A1": "a fault has switched it off", "a1": "it has stopped reporting"}


def test_a_thinned_history_keeps_the_mean_square_of_its_errors(monkeypatch):
    monkeypatch.setattr(history, "MAX_ROWS", 20)
    errors_m, thinned = np.random.default_rng(3).pareto(1.5, 640), history.History()
    for period, error_m in enumerate(errors_m.tolist(), 1):
        counts = {"located": 0, "air_bytes": period, "air_packets": 0}
        row = PeriodProgress(step=0, round=period, time_s=0, position_rmse_m=error_m, **counts)
        thinned.add(row)
        assert len(thinned.rows) <= 20
    assert [row.air_bytes for row in thinned.rows] == list(range(32, 641, 32))
    expected_m = np.sqrt((errors_m.reshape(20, 32) ** 2).mean(axis=1))
    assert [row.position_rmse_m for row in thinned.rows] == pytest.approx(expected_m)


@pytest.mark.parametrize("delay_s", [0, 1e-9])
def test_ellipses_that_fail_are_named(delay_s):
    keys = {"network.size_m": [25, 25], "network.agents": 10, "channel.delay_s": delay_s}
    result = syncloc.run("swarm50", engine="simulation", duration=5, overrides=keys)
    assert any("prior.calibrate" in it for it in result.warnings) == (delay_s > 0)

import numpy as np
import pytest

from coordinator.engines.simulation import simulate
from coordinator.referee.bounds import bounds
from coordinator.referee.clock_theory import bayesian_bound, spectral_radius
from coordinator.scenarios.files import load_scenario
from coordinator.scenarios.finite import build_network
from protocol.errors import InputError
from protocol.instants import LIGHT_M_PER_S


def measured(overrides=None):
    keys = {"run.algorithm": "lp-sync", "run.seed": 3, **(overrides or {})}
    network = build_network(load_scenario("clocks10", keys))
    return network, simulate(network, lambda snapshot: None).measurements


@pytest.mark.parametrize("skew_ppm", [0, 100])
def test_the_bound_agrees_with_the_joint_bound(skew_ppm):
    """Two-way packets make the delays, known here and unknown there, all but irrelevant."""
    network, rows = measured({"clocks.skew_sigma_ppm": skew_ppm})
    found, joint = bayesian_bound(network, rows), bounds(network, rows, 0)
    assert found.offset_s == pytest.approx(joint["clock_bound_s"], rel=0.01)
    assert found.skew_ppm == (
        pytest.approx(joint["skew_bound_ppm"], rel=0.01) if skew_ppm else None
    )


def test_the_bound_of_one_link_is_that_of_a_regression():
    network, rows = measured({"network.agents": 1, "network.range_m": 200})
    time_s, sigma_s = np.arange(40) * 0.01, 27.88 / LIGHT_M_PER_S
    covariance = np.polyfit(time_s, time_s, 1, cov="unscaled")[1] * sigma_s**2
    found = bayesian_bound(network, rows)
    assert [found.skew_ppm * 1e-6, found.offset_s] == pytest.approx(
        np.sqrt(np.diag(covariance)), rel=1e-3
    )


@pytest.mark.parametrize("count", [1, 5])
def test_the_radius_equals_that_of_the_papers_matrices(count):
    network, rows = measured({"exchange.count": count, "clocks.offset_s": 0.1})
    plan, settings = network.plan, network.plan.settings
    information = np.diag([settings.skew_sigma**-2, settings.offset_sigma_s**-2] * 10)
    for i, j in zip(plan.node, plan.peer, strict=True):
        if i < j:
            out = rows[(rows["sender"] == i) & (rows["receiver"] == j)]
            back = rows[(rows["sender"] == j) & (rows["receiver"] == i)]
            one = np.repeat([1, -1], count)
            # A and B of Sync (6). Eliminating the delay takes the mean off each column.
            a = np.c_[np.r_[-out["tx_ps"], back["rx_ps"]] / 1e12, one]
            b = np.c_[np.r_[out["rx_ps"], -back["tx_ps"]] / 1e12, -one]
            design = (np.c_[a, b] - np.c_[a, b].mean(axis=0)) * LIGHT_M_PER_S / settings.sigma_m
            columns = [2 * i, 2 * i + 1, 2 * j, 2 * j + 1]
            information[np.ix_(columns, columns)] += design.T @ design
    free = np.repeat(~plan.nodes.master, 2)
    information = information[np.ix_(free, free)]
    blocks = information * np.kron(np.eye(9), np.ones((2, 2)))
    wanted = np.abs(1 - np.linalg.eigvals(np.linalg.solve(blocks, information))).max()
    assert spectral_radius(network, rows) == pytest.approx(wanted, abs=1e-5)


def test_known_rates_give_the_radius_of_the_averaging_matrix():
    network, rows = measured({"clocks.skew_sigma_ppm": 0, "exchange.count": 2})
    plan, adjacency = network.plan, np.zeros((10, 10))
    adjacency[plan.node, plan.peer] = 1
    agent = ~plan.nodes.master
    averaging = (adjacency / adjacency.sum(axis=1, keepdims=True))[np.ix_(agent, agent)]
    wanted = np.abs(np.linalg.eigvals(averaging)).max()
    assert spectral_radius(network, rows) == pytest.approx(wanted, abs=1e-6)


def test_what_has_no_theory_is_refused():
    with pytest.raises(InputError, match="only ranges"):
        spectral_radius(*measured({"run.algorithm": "central", "exchange.kind": "range"}))
    with pytest.raises(InputError, match="level of the noise"):
        bayesian_bound(*measured({"prior.know_noise": False}))

"""The bound and the oracle, against the packet model written out again and given to scipy."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import approx_fprime, least_squares

from coordinator.engines.simulation import simulate
from coordinator.referee.bounds import bounds
from coordinator.referee.oracle import oracle
from coordinator.scenarios.files import load_scenario
from coordinator.scenarios.finite import build_network
from protocol.instants import LIGHT_M_PER_S as C

SKEWED = {"clocks.skew_sigma_ppm": 20, "exchange.count": 3}


def measured(overrides):
    network = build_network(load_scenario("small", overrides | {"run.algorithm": "central"}))
    return network, simulate(network, lambda snapshot: None).measurements


def dense_fit(network, rows):
    """Each agent's x, y, c × offset and c × skew, and their covariance by finite differences."""
    truth, settings, agent = network.truth, network.plan.settings, ~network.plan.nodes.anchor
    true = np.c_[truth.position_m[0], C * truth.offset_s[0], C * truth.skew[0]]
    sender, receiver = rows["sender"], rows["receiver"]
    width = 2 if "range_m" in rows.dtype.names else 4 if settings.skew_sigma else 3
    prior_sigma = np.array([C * settings.offset_sigma_s, C * settings.skew_sigma])[: width - 2]

    def misfit(unknowns):
        state = true.copy()
        state[agent, :width] = unknowns.reshape(-1, width)
        distance_m = np.linalg.norm(state[sender, :2] - state[receiver, :2], axis=1)
        if width == 2:
            return (rows["range_m"] - distance_m) / settings.sigma_m
        offset_s, skew = state[:, 2] / C, state[:, 3] / C
        arrival_s = (rows["tx_ps"] / 1e12 - offset_s[sender]) / (1 + skew[sender]) + distance_m / C
        late_s = rows["rx_ps"] / 1e12 - offset_s[receiver] - arrival_s * (1 + skew[receiver])
        return np.r_[C * late_s / settings.sigma_m, (state[agent, 2:width] / prior_sigma).ravel()]

    start = true[agent, :width].ravel()
    nudges = np.eye(len(start)) * 1e-3
    jacobian = np.array([misfit(start + nudge) - misfit(start - nudge) for nudge in nudges]) / 2e-3
    variance = np.diag(np.linalg.inv(jacobian @ jacobian.T)).reshape(-1, width)
    fitted = least_squares(misfit, start, "3-point", x_scale="jac", xtol=1e-12, ftol=1e-12).x
    return fitted.reshape(-1, width), variance


@pytest.mark.parametrize(
    "overrides",
    [{"exchange.kind": "range"}, {}, {"exchange.kind": "one-way"}, SKEWED],
    ids=["ranges", "two-way", "one-way", "skew"],
)
def test_bound_and_oracle(overrides):
    network, rows = measured(overrides)
    fitted, variance = dense_fit(network, rows)
    bound, width = bounds(network, rows, 0), fitted.shape[1]
    mean = variance.mean(axis=0)
    expected = [mean[:2].sum() ** 0.5, *(mean[2:] ** 0.5 / C * np.array([1, 1e6])[: width - 2])]
    assert list(bound.values())[: width - 1] == pytest.approx(expected, rel=1e-3, abs=0)
    assert list(bound.values())[width - 1 :] == [None] * (4 - width)
    best = oracle(network, rows)[~network.plan.nodes.anchor]
    found = np.c_[best["position_m"], C * best["offset_s"], C * best["skew"]][:, :width]
    assert (np.abs(found - fitted) < 0.02 * variance**0.5).all()


def test_survey_errors_enter_the_bound_and_the_oracle():
    network, rows = measured({"exchange.kind": "range"})
    plan, true_m = network.plan, network.truth.position_m[0]
    anchor, sigma_m = plan.nodes.anchor, 0.7
    nodes = replace(plan.nodes, sigma_m=sigma_m * plan.nodes.known)
    network = replace(network, plan=replace(plan, nodes=nodes))

    def misfit(unknowns):
        at_m = unknowns.reshape(true_m.shape)
        distance_m = np.linalg.norm(at_m[rows["sender"]] - at_m[rows["receiver"]], axis=1)
        moved_m = (at_m - true_m)[anchor].ravel()
        return np.r_[(rows["range_m"] - distance_m) / plan.settings.sigma_m, moved_m / sigma_m]

    jacobian = approx_fprime(true_m.ravel(), misfit)
    variance = np.diag(np.linalg.inv(jacobian.T @ jacobian)).reshape(true_m.shape)
    expected_m = variance[~anchor].sum(axis=1).mean() ** 0.5
    assert bounds(network, rows, 0)["position_bound_m"] == pytest.approx(expected_m, rel=0.01)
    fitted_m = least_squares(misfit, true_m.ravel()).x.reshape(true_m.shape)
    assert oracle(network, rows)["position_m"] == pytest.approx(fitted_m, abs=0.01)


def test_the_bound_is_for_the_measurements_that_were_taken():
    network, rows = measured({"exchange.count": 4})
    first = rows[rows["tx_ps"] < 19.5e9]
    assert len(first) == len(rows) // 4
    full, quarter = (bounds(network, taken, 0)["position_bound_m"] for taken in (rows, first))
    assert quarter == pytest.approx(2 * full, rel=1e-3)
    prior_m = network.plan.settings.prior_sigma_m * 2**0.5
    assert bounds(network, rows[:0], 0)["position_bound_m"] == pytest.approx(prior_m)

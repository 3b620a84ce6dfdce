import numpy as np
import pytest

from node.estimators.clocks.lines import relations
from node.estimators.clocks.loop_ls import recent_relations
from node.links.measured import links_from
from protocol.errors import InputError


def link_log_rates(played):
    """The incidence matrix, and each link's log(α_i / α_j)."""
    plan = played.network.plan
    eye = np.eye(len(plan.nodes))
    return eye[plan.node] - eye[plan.peer], -np.log1p(-links_from(plan, played.rows).fit.rate)


def test_loop_ls_reaches_the_least_squares_solution(play):
    played = play("loop-ls", {"options.forgetting": 1, "exchange.count": 5})
    incidence, measured = link_log_rates(played)
    agent = ~played.network.plan.nodes.master
    wanted = np.linalg.lstsq(incidence[:, agent], measured)[0]
    np.testing.assert_allclose(np.log1p(played.last["skew"][agent]), wanted, atol=1e-8)


def test_forgetting_is_a_weighted_regression(play):
    played = play("lp-sync", {"exchange.count": 6})
    links = links_from(played.network.plan, played.rows)
    heard, told = (rows[rows["link"] == 0] for rows in (links.heard, links.told))
    time_s = np.r_[heard["rx_ps"], told["tx_ps"]] / 1e12
    lag_s = time_s - np.r_[heard["tx_ps"], told["rx_ps"]] / 1e12
    root = np.tile(0.5 ** np.arange(5, -1, -1), 2) ** 0.5
    found = recent_relations(links, 0.5)
    design = np.c_[np.ones(12), time_s - found.at_s[0], np.repeat([1, -1], 6)]
    offset_s, slope, _ = np.linalg.lstsq(design * root[:, None], lag_s * root)[0]
    np.testing.assert_allclose([found.offset_s[0], found.slope[0]], [offset_s, slope], 0, 1e-12)
    assert abs(found.slope[0] - relations(links.fit).slope[0]) > 1e-9


def test_admm_follows_the_iteration_with_explicit_multipliers(play):
    played = play("admm", {"channel.sigma_m": 1e-3, "exchange.count": 3}, rounds=12)
    plan, true = played.network.plan, np.log1p(played.network.truth.skew[0])
    around = np.eye(len(true))
    around[plan.node, plan.peer] = 1
    mean = around / around.sum(axis=1, keepdims=True)
    x, multiplier = true, np.zeros(len(true))
    for estimates in played.rounds[1::2]:
        target = mean @ mean @ x
        multiplier += 2 * (x - target) * (x is not true)  # they start at 0
        x = (true - multiplier + 2 * target) / 3
        np.testing.assert_allclose(true - np.log1p(estimates["skew"]), x, atol=1e-9)


def test_ats_follows_the_published_recursion(play):
    played = play("ats", {"exchange.count": 4}, rounds=5)
    count, rows = len(played.last), np.sort(played.rows, order=["receiver", "sender", "tx_ps"])
    rate, phase_s = np.ones(count), np.zeros(count)
    for estimates in played.rounds:
        sent_rate, sent_phase_s = rate.copy(), phase_s.copy()
        for packets in rows.reshape(-1, 4):
            i, j = packets["receiver"][0], packets["sender"][0]
            own_s, peer_s = packets["rx_ps"] / 1e12, packets["tx_ps"] / 1e12
            eta, *later = np.diff(peer_s) / np.diff(own_s)
            for ratio in later:
                eta = 0.6 * eta + 0.4 * ratio
            virtual_s = rate[i] * own_s[-1] + phase_s[i]
            virtual_s += 0.4 * (sent_rate[j] * peer_s[-1] + sent_phase_s[j] - virtual_s)
            rate[i] = 0.6 * rate[i] + 0.4 * eta * sent_rate[j]
            phase_s[i] = virtual_s - rate[i] * own_s[-1]
        np.testing.assert_allclose(estimates["offset_s"], -phase_s / rate, 0, 1e-11)
        np.testing.assert_allclose(estimates["skew"], 1 / rate - 1, 0, 1e-12)


@pytest.mark.parametrize(
    ("algorithm", "key", "value"),
    [("ats", "memory", 1), ("admm", "penalty", 0), ("loop-ls", "forgetting", 1.5)],
)
def test_an_option_out_of_range_is_named(play, algorithm, key, value):
    with pytest.raises(InputError, match=f"options.{key}: must be from"):
        play(algorithm, {f"options.{key}": value})


@pytest.mark.slow
def test_all_three_are_behind_bp_and_in_offset_behind_mf(play):
    keys = {"channel.delay_s": 0, "exchange.count": 22, "exchange.piggyback_after": 2}
    rmse = {}
    for name in ("bp-sync", "mf-sync", "ats", "admm", "loop-ls"):
        errors = np.array([play(name, keys, seed=seed, rounds=20).errors() for seed in range(20)])
        if name in ("ats", "admm"):
            errors -= errors.mean(axis=2, keepdims=True)
        rmse[name] = np.sqrt(np.mean(errors**2, axis=(0, 2)))
    print(rmse)
    for name in ("ats", "admm", "loop-ls"):
        assert np.all(rmse[name] > rmse["bp-sync"]) and rmse[name][0] > rmse["mf-sync"][0]

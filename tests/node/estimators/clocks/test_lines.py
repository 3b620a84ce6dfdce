import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from node.estimators.base import Mail
from node.estimators.clocks.base import clock_fields, read_clocks
from node.estimators.clocks.lines import Lines, product, product_of_others
from node.settings import Settings
from protocol.records import Layout

SEEDS = st.integers(0, 2**32)


def random_lines(random, count):
    spread = random.uniform(0.1, 2, (2, count))
    return Lines(*random.normal(size=(2, count)), random.uniform(-0.3, 0.3, count), *spread)


def moments(lines, k):
    """The mean and covariance of (offset at local time 0, slope)."""
    shift = np.array([[1, -lines.at_s[k]], [0, 1]])
    variances = np.diag([lines.offset_variance_s2[k], lines.slope_variance[k]])
    return shift @ [lines.offset_s[k], lines.slope[k]], shift @ variances @ shift.T


def assert_is_product(found, k, factors, members):
    parts = [moments(factors, member) for member in members]
    if not parts:
        assert not found.has_offset[k] and not found.has_slope[k]
        return
    covariance = np.linalg.inv(sum(np.linalg.inv(c) for _, c in parts))
    mean = covariance @ sum(np.linalg.solve(c, m) for m, c in parts)
    for got, wanted in zip(moments(found, k), (mean, covariance), strict=True):
        np.testing.assert_allclose(got, wanted, atol=1e-9)


@given(SEEDS, st.integers(0, 14))
def test_products_equal_sums_of_information_matrices(seed, links):
    random = np.random.default_rng(seed)
    node, messages = np.sort(random.integers(0, 4, links)), random_lines(random, links)
    whole, others = product(messages, node, 4), product_of_others(messages, node)
    for k in range(4):
        assert_is_product(whole, k, messages, np.flatnonzero(node == k))
    for k in range(links):
        members = np.flatnonzero(node == node[k])
        assert_is_product(others, k, messages, members[members != k])


@given(SEEDS)
def test_a_message_over_a_link_is_the_marginal_of_the_joint(seed):
    random = np.random.default_rng(seed)
    link, peer = random_lines(random, 1), random_lines(random, 1)
    at, offset, rate = link.at_s[0], link.offset_s[0], link.slope[0]
    rows = np.array([[1, at, -1, offset - at], [0, 1, 0, rate - 1]])
    weight = np.diag(1 / np.r_[link.offset_variance_s2, link.slope_variance])
    information, vector = rows.T @ weight @ rows, rows.T @ weight @ [offset, rate]
    mean, covariance = moments(peer, 0)
    information[2:, 2:] += np.linalg.inv(covariance)
    vector[2:] += np.linalg.solve(covariance, mean)
    joint = np.linalg.inv(information)
    mean, covariance = moments(link.plus(peer), 0)
    np.testing.assert_allclose(mean, (joint @ vector)[:2], atol=1e-8)
    np.testing.assert_allclose(covariance, joint[:2, :2], atol=1e-8)


def test_a_dominant_link_leaves_the_others_their_digits():
    messages = Lines(*np.array([[0, 10, 0, 1e-24, 1e-24], [0, 3, 0, 30, 1e-8]], float).T)
    others = product_of_others(messages, np.zeros(2, np.int64))
    np.testing.assert_allclose([others.offset_s[0], others.offset_variance_s2[0]], [3, 30])


def test_a_message_that_no_clock_could_send_is_ignored():
    settings = Settings(2, (0, 0), 1, skew_sigma=1e-4)
    mail = Mail.empty(Layout(clock_fields(settings, sigmas=True)), 3)
    mail.count[:] = 1
    mail.records["slope"][:, 0], mail.records["offset_s"][:, 0] = [1, 0, 1e-4], [0, 1e300, 10]
    clocks, heard = read_clocks(mail)
    assert heard.tolist() == clocks.has_offset.tolist() == [False, False, True]

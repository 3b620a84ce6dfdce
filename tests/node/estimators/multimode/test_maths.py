"""Each part against something independent."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import least_squares

from node.estimators.base import Mail
from node.estimators.multimode import message
from node.estimators.multimode.algebra import inverse
from node.estimators.multimode.locator import cold_prior
from node.estimators.multimode.modes import Modes
from node.estimators.multimode.refine import loss, misfit, refine, trust
from node.estimators.multimode.view import Evidence, views
from node.settings import Nodes, Settings

seeds = st.integers(0, 2**32)


def spd(random, size, count):
    root = random.normal(size=(count, size, size))
    return (root @ root.transpose(0, 2, 1) + 0.1 * np.eye(size)).transpose(1, 2, 0)


def view_of(peers_m, range_m, peer_covariance=0.0):
    """One agent in 2-D, with a sigma of 0.1 m and no prior to speak of."""
    links = len(range_m)
    peers = Modes.none(2, links)
    peers.mean[:], peers.covariance[:], peers.count[:] = peers_m.T, peer_covariance, 1
    nodes = Nodes(np.arange(1), np.full((1, 2), np.nan), np.zeros(1, bool))
    evidence = Evidence.of_ranges(np.zeros(links, int), range_m, np.full(links, 0.01), peers)
    return next(views(evidence, cold_prior(nodes, Settings(2, (0, 0), 1e5)), np.ones(1, bool)))[1]


@given(seeds, st.integers(1, 4))
def test_the_inverse_is_numpys(seed, size):
    matrices = spd(np.random.default_rng(seed), size, 5)
    np.testing.assert_allclose(inverse(matrices).T, np.linalg.inv(matrices.T), atol=1e-9)


@given(seeds, st.integers(2, 3), st.booleans(), st.sampled_from([1e-2, 1.0, 1e3]))
def test_modes_survive_the_air(seed, dimensions, biased, sigma_m):
    random, size = np.random.default_rng(seed), dimensions + biased
    covariance = np.stack([spd(random, size, 3) for _ in range(2)]) * sigma_m**2
    sent = Modes(random.normal(0, 100, (2, size, 3)), covariance, np.full(3, 2))
    mail = Mail.empty(message.layout(dimensions, biased), 3)
    mail.count[:] = 2
    for name, values in message.to_fields(sent, dimensions, np.ones(3)).items():
        mail.records[name] = values
    heard = message.from_mail(mail)[0]
    np.testing.assert_allclose(heard.mean, sent.mean, atol=1e-4)
    np.testing.assert_allclose(heard.covariance, covariance, atol=0.03 * sigma_m**2)


@given(st.floats(0.1, 100), st.sampled_from([1.5, 2.5]))
def test_trust_is_the_slope_of_the_loss(residual, knee):
    low, high = loss(np.array([residual - 1e-6, residual + 1e-6]) ** 2, knee)
    assert (high - low) / 2e-6 == pytest.approx(residual * trust(residual**2, knee), rel=1e-3)


def test_refinement_is_least_squares_with_its_covariance():
    random = np.random.default_rng(1)
    peers_m = random.uniform(-20, 20, (8, 2))
    range_m = np.linalg.norm(peers_m - (3, 4), axis=1) + random.normal(0, 0.05, 8)
    best = least_squares(lambda x: (np.linalg.norm(peers_m - x, axis=1) - range_m) / 0.1, (0, 0))
    fit = refine(view_of(peers_m, range_m), np.array([2.0, 5.0]).reshape(2, 1, 1), 8)
    np.testing.assert_allclose(fit.state.ravel(), best.x, atol=1e-5)
    expected = np.linalg.inv(best.jac.T @ best.jac)
    np.testing.assert_allclose(fit.covariance[..., 0, 0], expected, atol=0.01 * expected.max())


def test_a_links_variance_is_that_of_sampled_neighbours():
    covariance, place_m = np.array([[0.02, 0.1], [0.1, 2.0]]), np.array([10.0, 0.0])
    view = view_of(np.zeros((1, 2)), np.array([10.0]), covariance[..., None])
    peers_m = np.random.default_rng(2).multivariate_normal((0, 0), covariance, 200_000)
    sampled_m2 = np.linalg.norm(peers_m - place_m, axis=1).var() + 0.01
    claimed_m2 = misfit(view, place_m.reshape(2, 1, 1), exact=True).variance_m2.item()
    assert claimed_m2 == pytest.approx(sampled_m2, rel=0.05)

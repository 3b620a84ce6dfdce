import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from node.model.link_errors import LONG_SCALE, LinkErrors, loss, weights
from node.model.priors import prior_loss, prior_weight
from node.model.ranges import distance_and_direction, distance_variance_m2

STEP = np.array([-1e-6, 1e-6])


@given(st.floats(0.05, 60), st.sampled_from([-1, 1]), st.floats(0.01, 0.5))
def test_a_weight_is_the_slope_of_its_loss(size, sign, share):
    z = np.array([sign * size])
    assert np.diff(loss(z + STEP, share)) / 2e-6 == pytest.approx(z * weights(z, share)[0], 1e-3)
    assert np.diff(prior_loss((z + STEP) ** 2)) / 2e-6 == pytest.approx(
        z * prior_weight(z**2), 1e-3
    )


@given(st.integers(0, 2**32))
def test_the_direction_is_the_jacobian_of_the_distance(seed):
    apart_m = np.random.default_rng(seed).normal(0, 10, (3, 1))
    distance_m, direction = distance_and_direction(apart_m)
    slope = (distance_and_direction(apart_m + 1e-6 * np.eye(3))[0] - distance_m) / 1e-6
    np.testing.assert_allclose(slope, direction[:, 0], atol=1e-4)


def test_a_links_variance_is_that_of_sampled_neighbours():
    covariance, place_m = np.array([[0.02, 0.1], [0.1, 2.0]]), np.array([10.0, 0.0])
    peers_m = np.random.default_rng(2).multivariate_normal((0, 0), covariance, 200_000)
    claimed_m2 = distance_variance_m2(covariance, *distance_and_direction(place_m))
    assert claimed_m2 == pytest.approx(np.linalg.norm(peers_m - place_m, axis=1).var(), rel=0.05)


@pytest.mark.parametrize("first_m", [0.01, 2.0])
@pytest.mark.parametrize("blocked", [0.0, 0.3])
def test_learning_finds_the_sigma_and_the_share_from_either_side(first_m, blocked):
    random = np.random.default_rng(3)
    error_m = random.normal(0, 0.1, 4000)
    error_m += (random.random(4000) < blocked) * random.exponential(0.15 * LONG_SCALE, 4000)
    variance_m2, share = first_m**2, 0.01
    for _ in range(60):
        outlier = weights(error_m / variance_m2**0.5, share)[1]
        learnt = LinkErrors.learn(error_m, np.full(4000, variance_m2), outlier, 0, np.sum)
        variance_m2, share = learnt.with_prior(1.0)
    assert variance_m2**0.5 == pytest.approx(0.1, rel=0.15)
    assert share == pytest.approx(blocked, abs=0.05)


def test_one_small_residual_does_not_refute_the_guess():
    variance_m2, _ = LinkErrors(np.zeros(2), np.zeros(2), np.array([1, 40])).with_prior(0.01)
    assert variance_m2[0] > 0.005 and variance_m2[1] < 1e-4
